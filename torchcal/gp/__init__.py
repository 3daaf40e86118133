"""Kernels, linear algebra and pathwise draws for Gaussian processes.

Here and throughout, sections, equations and algorithms are those of Marcy and Storlie (arXiv 2006.07546), "the paper".
"""
