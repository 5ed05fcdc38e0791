"""More blocks, and continuous outcomes."""

import math

import numpy as np
import sympy as sp
from scipy import stats

from symcat import datasets, inference
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.numeric.functions import Array
from symcat.tables.table import Table


def table() -> Table:
    boys = datasets.load("muscatine").where(gender="boy")
    return boys.select(*boys.variables, strata=())


def exercises(table: Table) -> list[Exercise]:
    reduced, tbar = inference.reduced_likelihood(table), sp.Symbol("tbar")
    frame = table.to_frame()
    incomplete = float(table.n - frame.dropna()["count"].sum())
    recovered = reduced.fit.estimate({"obese_1977": "yes", "obese_1979": "no"}).value
    obese = reduced.fit.estimate({"obese_1977": "yes"}).value
    odds = 0.4 / 0.6 * math.exp(4) / 27
    return [
        Exercise(
            "15.1",
            reduced.n_cut,
            hints=["A boy loses an answer if it comes after a missing one."],
            slips={"That is every incomplete boy. A dropout has nothing to lose.": incomplete},
        ),
        Exercise(
            "15.2",
            recovered,
            hints=["Multiply the share obese in 1977 by a share among those of them seen in 1979."],
            slips={"That is the chance given obesity in 1977.": recovered / obese},
        ),
        Exercise(
            "15.3",
            "fewer",
            choices=["more", "fewer", "same"],
            hints=["Go through the patterns. What happens to a boy who was seen only in 1979?"],
            slips={
                "No answer that was kept before is lost now.": "more",
                "A block keeps all of its own answers, whichever are missing.": "same",
            },
        ),
        Exercise(
            "15.4",
            -1 / tbar,
            hints=["Write the density as exp(c + theta z). What is c?", "The mean is -c'(theta)."],
            slips={"That is the rate. Theta is negative.": 1 / tbar, "That is the mean.": tbar},
        ),
        Exercise(
            "15.5",
            odds / (odds + 3),
            hints=["Multiply each share by the chance of showing a count, and of that count."],
            slips={"That leaves out the chance that the count is seen.": odds / (odds + 1)},
        ),
        Exercise(
            "15.6",
            "c",
            choices="abc",
            hints=["On which unseen values may a block's missingness depend?"],
            slips={
                "BCMAR allows only some kinds of MNAR.": "a",
                "The first block must be MAR by itself.": "b",
            },
        ),
    ]


def revised(table: Table) -> list[Question]:
    obese = inference.reduced_likelihood(table).fit.estimate({"obese_1977": "yes"}).value
    odds = obese / (1 - obese) * stats.poisson.pmf(3, mu=2) / stats.poisson.pmf(3, mu=6)
    shown = (1 - 0.7) / (1 - 0.1)
    return [
        Exercise(
            "15.5",
            odds * shown / (1 + odds * shown),
            hints=["Multiply each share by the chance of showing a count, and of that count."],
            slips={"That leaves out the chance that the count is seen.": odds / (1 + odds)},
        )
    ]


def _variance_of_a_product() -> Steps:
    p, q, r, n, cell = sp.symbols("p q r n theta_11", positive=True)
    variances = {p: p * (1 - p) / n, q: q * (1 - q) / (n * p * r)}
    return Steps(
        "15.7",
        sp.Add(*(sp.Derivative(p * q, x) ** 2 * own for x, own in variances.items())),
        cell * (1 - cell) / n + cell * (1 - q) * (1 - r) / (n * r),
        given={cell: p * q},
        hints=[
            "Work out the two derivatives, and take out the factor p q / n.",
            "Write q (1 - p) as (1 - p q) - (1 - q).",
        ],
        slips={
            "The delta method squares each derivative.": q * variances[p] + p * variances[q],
            "That is the variance when nobody is lost, with r = 1.": cell * (1 - cell) / n,
        },
        points=3,
    )


def _reduced_estimate(table: Table) -> Implementation:
    def reference(counts: Array) -> Array:
        fit = inference.reduced_likelihood(Table.from_margins(counts)).fit
        return np.asarray(fit.probabilities)

    def complete_cases(counts: Array) -> Array:
        return np.asarray(counts[:-1, :-1, :-1] / counts[:-1, :-1, :-1].sum())

    def without_returners(counts: Array) -> Array:
        counts[:, -1, :-1] = 0
        return reference(counts)

    boys = np.append(table.to_frame()["count"].to_numpy(float), 0).reshape(3, 3, 3)
    # Made-up counts, in which every class is occupied.
    others = [
        (5.0 + 7 * np.arange(math.prod(shape)) % 31).reshape(shape)
        for shape in ((3, 4, 3), (4, 3, 4))
    ]
    return Implementation(
        "15.8",
        reference,
        [(own,) for own in (boys, *others)],
        tolerance=1e-5,
        hints=[
            "Each of three factors uses the units that are complete up to its own variable.",
            "Drop the last level of its own and the earlier axes, and sum over the later axes.",
        ],
        slips={
            "This uses the complete cases only.": complete_cases,
            "A unit that misses the second occasion and returns still gives its first "
            "answer.": without_returners,
        },
        points=3,
    )


def added(table: Table) -> list[Question]:
    return [_variance_of_a_product(), _reduced_estimate(table)]
