"""Multiple imputation."""

import numpy as np
import sympy as sp

from symcat import bayes, datasets
from symcat.course.exercise import Exercise
from symcat.mechanisms.brd import BRD
from symcat.model import Model
from symcat.tables.table import Table

_ESTIMATES = np.array([0.212, 0.231, 0.198, 0.240, 0.219])
_ERRORS = np.array([0.011, 0.012, 0.011, 0.012, 0.011])


def table() -> Table:
    boys = datasets.load("muscatine").where(gender="boy")
    return boys.select("obese_1977", "obese_1981", strata=())


def exercises(table: Table) -> list[Exercise]:
    pooled = bayes.pool(list(_ESTIMATES), list(_ERRORS**2)).estimate()
    p, n, r = sp.symbols("p n r")
    share = Model(table, mechanism=BRD(9)).fit().estimate({"obese_1981": "yes"}).value
    return [
        Exercise(
            "12.1",
            pooled.std_error,
            hints=["T = W + (1 + 1/m) B, and the standard error is its square root."],
            slips={
                "That is the variance within the copies alone.": np.sqrt(pooled.within),
                "The factor 1 + 1/m is missing.": np.sqrt(pooled.within + pooled.between),
            },
        ),
        Exercise(
            "12.2",
            pooled.df,
            hints=["sc.bayes.pool takes the estimates and their variances."],
            slips={"Lambda is squared.": float(np.sqrt(4 * pooled.df))},
            tolerance=0.05,
        ),
        Exercise(
            "12.3",
            p * (1 - p) * (2 * n - r) / n**2,
            hints=["The lecture's total had three pieces. Which comes from drawing theta?"],
            slips={
                "That is the honest variance, which these copies do not reach.": p * (1 - p) / r,
                "The copies still differ in their imputed units.": p * (1 - p) / n,
            },
        ),
        Exercise(
            "12.4",
            "odds ratio",
            choices=["share", "odds ratio"],
            hints=["What does a boy who was measured only in 1981 say about each of them?"],
            slips={"Many incomplete boys were measured in 1981, and inform that share.": "share"},
        ),
        Exercise(
            "12.5",
            share,
            hints=["sc.bayes.impute takes a fit, and its result has an estimate method."],
            slips={"That is the share who are not obese.": 1 - share},
            tolerance=0.003,
        ),
        Exercise(
            "12.6",
            "a",
            choices="abc",
            hints=["How large is the interaction among the imputed values?"],
            slips={
                "The imputed values have no interaction, so the estimate is not unbiased.": "b",
                "More copies reduce noise, and this is not noise.": "c",
            },
        ),
    ]


def added(table: Table) -> list[Exercise]:
    levels, items, n, rho = sp.symbols("J K n rho")
    return [
        Exercise(
            "12.7",
            rho * n / (n + levels**items),
            hints=[
                "The posterior mean is a mixture of the true table and a uniform one.",
                "Both have the same means and variances, and the uniform one has no covariance.",
            ],
            slips={
                "The prior has a unit in every cell of the whole table, not of the pair's.": rho
                * n
                / (n + levels**2),
                "There are J**K cells, not J*K.": rho * n / (n + levels * items),
            },
        )
    ]
