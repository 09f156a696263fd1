"""Distributions, priors, the score-matching likelihood and initial values.

The package root loads each name from its own module, so that the Numba kernels can be used without PyMC.
"""
