"""Priors as Pyro distributions, and the unconstrained coordinates that samplers move in. Start at `space.Space`."""
