"""Tests of fit, weighted least squares, the hybrid approach, and simulation.

>>> import symcat as sc
>>> sc.inference.mcar_test(sc.datasets.load("six_cities")).df
8
"""

from symcat.inference.functional import functional_model
from symcat.inference.goodness import goodness_of_fit, mcar_test, residuals
from symcat.inference.least_squares import wls
from symcat.inference.patterns import replace_zeros
from symcat.inference.reduced import reduced_likelihood
from symcat.inference.simulation import simulate
from symcat.inference.study import monte_carlo

__all__ = [
    "functional_model",
    "goodness_of_fit",
    "mcar_test",
    "monte_carlo",
    "reduced_likelihood",
    "replace_zeros",
    "residuals",
    "simulate",
    "wls",
]
