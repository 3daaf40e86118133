"""Kernels, linear algebra and pathwise draws for Gaussian processes."""
