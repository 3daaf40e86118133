"""What the two Gaussian process classifiers share. `classifier` is the plugin, and `model` is its prior.

The exact sampler is `moves`, on the density in `target` and the compiled loops in `sweeps`. `propagation` and `sparse`
are approximations, `paper` is the paper's own sampler, and `paths` turns a draw into a function.
"""
