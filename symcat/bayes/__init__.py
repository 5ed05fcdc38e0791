"""Posteriors, Bayes factors and multiple imputation.

>>> import symcat as sc
>>> imputations = sc.bayes.impute(sc.datasets.load("zhou_3a"), m=5, seed=1)
>>> len(imputations.tables)
5
"""

from symcat.bayes.evidence import bayes_factors
from symcat.bayes.exact import exact_posterior
from symcat.bayes.hyperprior import tau_prior
from symcat.bayes.ignorable import posterior, posterior_mode
from symcat.bayes.imputation import impute
from symcat.bayes.nonignorable import expansion_posterior, kappa_sensitivity
from symcat.bayes.pooling import pool

__all__ = [
    "bayes_factors",
    "exact_posterior",
    "expansion_posterior",
    "impute",
    "kappa_sensitivity",
    "pool",
    "posterior",
    "posterior_mode",
    "tau_prior",
]
