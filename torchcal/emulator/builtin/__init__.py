"""The built-in emulator "gp": one Gaussian process for each series, exact or sparse. It is private to `emulator`."""
