"""Multiple imputation."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from symcat import bayes, datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.measurement.loglinear import LogLinear
from symcat.mechanisms.brd import BRD
from symcat.model import Model
from symcat.numeric.functions import Array
from symcat.tables.table import Table

_ESTIMATES = np.array([0.212, 0.231, 0.198, 0.240, 0.219])
_ERRORS = np.array([0.011, 0.012, 0.011, 0.012, 0.011])


def table() -> Table:
    boys = datasets.load("muscatine").where(gender="boy")
    return boys.select("obese_1977", "obese_1981", strata=())


def _pooling(estimates: Array, variances: Array) -> list[Exercise]:
    """The first two exercises, on the results of five imputations."""
    pooled = bayes.pool(list(estimates), list(variances)).estimate()
    return [
        Exercise(
            "12.1",
            pooled.std_error,
            hints=["T = W + (1 + 1/m) B, and the standard error is its square root."],
            slips={
                "That is the variance within the imputations alone.": np.sqrt(pooled.within),
                "The factor 1 + 1/m is missing.": np.sqrt(pooled.within + pooled.between),
            },
        ),
        Exercise(
            "12.2",
            pooled.df,
            hints=["sc.bayes.pool takes the estimates and their variances."],
            slips={"The fraction is squared.": float(np.sqrt(4 * pooled.df))},
            tolerance=0.05,
        ),
    ]


def exercises(table: Table) -> list[Exercise]:
    p, n, r = sp.symbols("p n r")
    share = Model(table, mechanism=BRD(9)).fit().estimate({"obese_1981": "yes"}).value
    return [
        *_pooling(_ESTIMATES, _ERRORS**2),
        Exercise(
            "12.3",
            p * (1 - p) * (2 * n - r) / n**2,
            hints=["The lecture's total had three pieces. Which comes from drawing theta?"],
            slips={
                "That is what proper imputations would report.": p * (1 - p) / r,
                "The imputations still differ in their imputed units.": p * (1 - p) / n,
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
                "More imputations reduce noise, and this is not noise.": "c",
            },
        ),
    ]


def _counts(table: Table) -> Array:
    return np.asarray(table.to_frame()["count"])


def _from_the_wrong_model(table: Table) -> Exercise:
    """Under a right model the pooled estimate is the fit's own, and nobody would need to impute."""
    t11, t12, t21, t22 = sp.symbols("theta_11 theta_12 theta_21 theta_22")
    estimand = sp.log(t11 * t22 / (t12 * t21))
    fit = Model(table, LogLinear("obese_1977 + obese_1981")).fit()
    pooled = bayes.impute(fit, m=2000, seed=12).estimate(estimand)
    saturated = Model(table).fit().estimate(estimand)
    return Exercise(
        "12.5",
        {"estimate": pooled.value, "spread": np.sqrt(pooled.between)},
        hints=[
            "The completed tables keep the real pairs, whatever the imputer's model says.",
            "sc.bayes.impute takes a fit. Its estimate method gives a .value and a .between.",
        ],
        slips={
            "That is read off the imputer's fit, without imputing.": [0, 0],
            "That is read off the saturated fit, without imputing.": [
                saturated.value,
                saturated.std_error,
            ],
            "The spread is the square root of B, which takes many imputations.": [pooled.value, 0],
            "That is the pooled standard error, which includes W.": [
                pooled.value,
                pooled.std_error,
            ],
        },
        tolerance=0.012,  # over four Monte Carlo standard errors of the difference of two runs
    )


def revised(table: Table) -> list[Question]:
    cells = np.array([*map(_counts, bayes.impute(Model(table).fit(), m=5, seed=1))])
    estimates = np.log(cells) @ [1, -1, -1, 1]
    return [*_pooling(estimates, (1 / cells).sum(axis=1)), _from_the_wrong_model(table)]


def _number_of_imputations() -> Steps:
    within, between, m, f, e = sp.symbols("W B m f e")
    return Steps(
        "12.8",
        sp.Eq((within + (1 + 1 / m) * between) / (within + between), (1 + e) ** 2),
        sp.Eq(m, f / (e * (2 + e))),
        given={f: between / (within + between)},
        least=3,
        hints=[
            "The numerator is the denominator and a little more.",
            "Write the left side as 1 plus a term in f and m, and expand the right side.",
        ],
        slips={
            "The factor 1 + e is for the standard error, so it is squared.": sp.Eq(f / m, e),
            "The square of 1 + e also has the term 2e.": sp.Eq(f / m, e**2),
        },
        points=3,
    )


def _exact_moments(complete: Array, dropouts: Array, m: int, rng: np.random.Generator) -> Array:
    """The completed share's mean and standard deviation: each row's yeses are beta-binomial."""
    size, n = complete.sum(axis=1) + 2, complete.sum() + dropouts.sum()
    chance = (complete[:, 1] + 1) / size
    variance = dropouts * chance * (1 - chance) * (size + dropouts) / (size + 1)
    return np.array([complete[:, 1].sum() + dropouts @ chance, np.sqrt(variance.sum())]) / n


def _proper_imputation(table: Table) -> Implementation:
    def share(complete: Array, dropouts: Array, imputed: Array) -> Array:
        yeses = complete[:, 1].sum() + imputed.sum(axis=1)
        return np.asarray(yeses / (complete.sum() + dropouts.sum()))

    def fixed(prior: int) -> Callable[..., Array]:
        def improper(complete: Array, dropouts: Array, m: int, rng: np.random.Generator) -> Array:
            chance = (complete[:, 1] + prior) / (complete.sum(axis=1) + 2 * prior)
            return share(complete, dropouts, rng.binomial(dropouts, chance, (m, len(dropouts))))

        return improper

    def no_noise(complete: Array, dropouts: Array, m: int, rng: np.random.Generator) -> Array:
        chances = rng.beta(complete[:, 1] + 1, complete[:, 0] + 1, (m, len(dropouts)))
        return share(complete, dropouts, dropouts * chances)

    own = _counts(table).reshape(3, 3)
    tables = [  # a small one first, in which the slips differ most
        ([[9, 1], [2, 6]], [14, 5]),
        ([[12, 3], [5, 5], [0, 9]], [4, 0, 20]),
        (own[:2, :2], own[:2, 2]),
    ]
    return Implementation(
        "12.9",
        _exact_moments,
        [(np.array(a), np.array(b), 50_000, np.random.default_rng(12)) for a, b in tables],
        summary=lambda shares: [np.mean(shares), np.std(shares)],
        tolerance=0.002,
        hints=[
            "There are two draws for each row of each imputation: a chance, and then the yeses.",
            "A row's chance of a yes has the posterior Beta(yeses + 1, noes + 1).",
        ],
        slips={
            "Every imputation uses the estimated chances, which is improper.": fixed(prior=0),
            "Every imputation uses the posterior means, which is improper.": fixed(prior=1),
            "Draw the number of yeses too, and do not use its expected value.": no_noise,
        },
        points=3,
    )


def added(table: Table) -> list[Question]:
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
        ),
        _number_of_imputations(),
        _proper_imputation(table),
    ]
