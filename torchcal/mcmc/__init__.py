"""Markov chain Monte Carlo on any log density. Nothing here knows about calibration.

Hamiltonian Monte Carlo is one `integrator` and one `adaptation`, which `hamiltonian`, `reflective`, `host_hamiltonian`
and `tempering` use. `surrogate_transition`, `jump`, `discrete` and `metropolis` are the other kernels. `chains` runs a
sampler until `diagnostics` finds it converged, on `workers`, with checkpoints in a `store`.
"""
