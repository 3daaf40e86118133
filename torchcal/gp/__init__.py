"""Kernels, linear algebra and pathwise draws for Gaussian processes.

Start at `kernels`, the GPyTorch kernels, and `correlation`, which evaluates one for a batch of hyperparameters.

Here and throughout, sections, equations and algorithms are those of Marcy and Storlie (arXiv 2006.07546), "the paper".
"""
