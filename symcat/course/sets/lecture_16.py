"""Nonignorable dropout and stochastic EM. Its data are simulated records, the same for all."""

import math
from functools import cache

import sympy as sp

from symcat import continuous, datasets
from symcat.course.exercise import Exercise
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("zhou_3a")


@cache
def _statistic() -> float:
    plan = continuous.DiggleKenward(continuous.planned_study(2, 500))
    records = plan.simulate([0, 1, 1, 0.6, 0.8, -2, -0.5, 1.5], seed=1)
    mar = continuous.DiggleKenward(records, dropout="previous").fit()
    return continuous.DiggleKenward(records).fit().compare(mar).statistic


def exercises(table: Table) -> list[Exercise]:
    y1, mu1, mu2, u11, u12 = sp.symbols("y_1 mu_1 mu_2 u_11 u_12")
    low, middle, high = (1 / (1 + math.exp(1 - 2 * node * math.sqrt(3))) for node in (-1, 0, 1))
    return [
        Exercise(
            "16.1",
            mu2 + u12 * (y1 - mu1) / u11,
            hints=["Solve the first equation of the lecture for e_1, and put it in the second."],
            slips={"The first shock is in units of u_11.": mu2 + u12 * (y1 - mu1)},
        ),
        Exercise(
            "16.2",
            (low + 4 * middle + high) / 6,
            hints=["Turn each node into a probability, and only then average."],
            slips={"That is the chance at the average shock, and not the average chance.": middle},
        ),
        Exercise(
            "16.3",
            "low",
            choices=["low", "high", "unbiased"],
            hints=["Among patients with the same first value, who is more likely to stay?"],
            slips={
                "It is the high values that go unseen.": "high",
                "That would need psi_2 = 0.": "unbiased",
            },
        ),
        Exercise(
            "16.4",
            _statistic(),
            hints=['The submodel has dropout="previous". A fit has a compare method.'],
            slips={"The statistic is twice the gain in log-likelihood.": _statistic() / 2},
            tolerance=0.01,
        ),
        Exercise(
            "16.5",
            0.1,
            hints=["The observed information is the complete less the missing."],
            slips={
                "That is the error if nothing were missing.": 0.05,
                "That is the variance.": 0.01,
            },
        ),
        Exercise(
            "16.6",
            "b",
            choices="abc",
            hints=["Recall the study whose dropout was completely at random."],
            slips={
                "Skewed outcomes with MCAR dropout give the same result.": "a",
                "Normal outcomes with nonignorable dropout give the same result.": "c",
            },
        ),
    ]
