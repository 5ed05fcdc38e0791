"""Strata, testing MCAR and weighted least squares."""

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.sets.lecture_2 import measured_in_1977
from symcat.course.steps import Steps
from symcat.inference import mcar_test, wls
from symcat.mechanisms.ignorable import MCAR
from symcat.model import Model, quiet_fit
from symcat.numeric.functions import Array
from symcat.tables.table import Table


def table() -> Table:
    children = datasets.load("muscatine")
    return measured_in_1977(children.select(*children.variables, strata=["gender"]))


def _least_squares_shift(table: Table) -> float:
    model = Model(table)
    obese = model.probability(gender="girl", obese_1977="yes")
    return wls(table).estimate(obese).value - quiet_fit(model).estimate(obese).value


def is_suitable(table: Table) -> bool:
    test = mcar_test(table)
    return _least_squares_shift(table) < -1e-3 and abs(test.pearson - test.likelihood_ratio) > 0.02


def exercises(table: Table) -> list[Exercise]:
    test, pooled = mcar_test(table), mcar_test(table.select(*table.variables, strata=()))

    dropout = Model(Table.symbolic(2, 2, patterns="monotone"), mechanism=MCAR())
    form = dropout.closed_form()
    expected = dropout.table.n * form["pi_0"] * form["theta_11"]

    formulas = Model(Table.symbolic(2, 2), mechanism=MCAR()).identifiability().formulas
    spare = sp.Symbol("S") * (formulas["data_df"] - formulas["n_parameters"])
    spare = spare.xreplace({x: sp.Symbol(x.name, integer=True) for x in spare.free_symbols})
    direction, opposite = (
        ("below", "above") if _least_squares_shift(table) < 0 else ("above", "below")
    )
    return [
        Exercise(
            "7.1",
            test.pearson,
            hints=[
                "For dropout, cross the first variable with staying or leaving.",
                "Do that in each stratum, and add.",
            ],
            slips={
                "You pooled the strata. Test within each, and add the statistics.": pooled.pearson,
                "That is the likelihood-ratio statistic.": test.likelihood_ratio,
            },
            tolerance=0.005,
        ),
        Exercise(
            "7.2",
            expected,
            hints=[
                "An expected count is its pattern's total times the fitted probability of "
                "its cells."
            ],
            slips={
                "That is the count that the whole sample would give, not the complete "
                "pattern.": dropout.table.n * form["theta_11"]
            },
            model=dropout,
        ),
        Exercise(
            "7.3",
            spare,
            hints=["In one stratum: classes, less patterns, less free cell probabilities."],
            slips={"That is for one stratum.": spare / sp.Symbol("S", integer=True)},
        ),
        Exercise(
            "7.4",
            direction,
            choices=["above", "below"],
            hints=[
                "Each pattern's proportion p gets the weight m / (p (1 - p)). Which p is favoured?"
            ],
            slips={
                "A proportion nearer to a half has the larger variance, and so "
                "less weight.": opposite
            },
        ),
        Exercise(
            "7.5",
            "c",
            choices="abc",
            hints=["Which answers does the test compare between patterns?"],
            slips={
                "Failing to reject is not proof, and the test cannot see unrecorded values.": "a",
                "The test assumes MAR. It cannot establish it.": "b",
            },
        ),
    ]


def _minimum_of_neyman() -> Steps:
    theta, p1, p2, w1, w2 = sp.symbols("theta p_1 p_2 w_1 w_2", positive=True)
    neyman = w1 * (p1 - theta) ** 2 + w2 * (p2 - theta) ** 2
    start = neyman.subs(theta, sp.solve(neyman.diff(theta), theta)[0])
    return Steps(
        "7.8",
        start,
        sp.factor(start),
        hints=[
            "Put each proportion's distance from the estimate over the denominator w1 + w2.",
            "Both distances are multiples of p1 - p2. Take out the common factor.",
        ],
        slips={
            "Each distance carries the weight of the other sample.": (w1**3 + w2**3)
            * (p1 - p2) ** 2
            / (w1 + w2) ** 2
        },
        points=3,
    )


def _g_squared(table: Table) -> Implementation:
    def reference(counts: Array, theta: Array) -> float:
        return mcar_test(Table.from_margins(counts)).likelihood_ratio

    def with_one_total(counts: Array, theta: Array) -> float:
        shares = np.pad(theta, (0, 1))
        shares[:-1, -1] = theta.sum(axis=1)
        shares[-1] = shares.sum(axis=0)
        shares[-1, -1], seen = 1, counts > 0
        return float(2 * counts[seen] @ np.log(counts[seen] / (counts.sum() * shares[seen])))

    girls = table.where(gender="girl").to_frame()["count"].to_numpy(float).reshape(2, 3)
    tables = [
        np.array([[40.0, 12, 20], [15, 33, 9], [18, 7, 6]]),
        np.array([[30.0, 11, 8, 14], [9, 21, 17, 25], [12, 0, 10, 0]]),
        np.vstack([girls, np.zeros(3)]),
    ]
    fits = [quiet_fit(Model(Table.from_margins(own))).probabilities for own in tables]
    cases = [
        (own, fit.to_numpy().reshape(len(own) - 1, -1))
        for own, fit in zip(tables, fits, strict=True)
    ]
    return Implementation(
        "7.9",
        reference,
        cases,
        tolerance=1e-4,
        hints=[
            "Pair each pattern's counts with its probabilities: cells, row sums or column sums.",
            "Leave out the empty classes. The units with nothing recorded are fitted exactly.",
        ],
        slips={
            "Use each pattern's own total, not the size of the whole sample.": with_one_total,
            "The factor 2 is missing.": lambda counts, theta: reference(counts, theta) / 2,
        },
        points=3,
    )


def added(table: Table) -> list[Question]:
    levels = sp.Symbol("J")
    return [
        Exercise(
            "7.6",
            3 * (levels - 1),
            hints=[
                "Each form is a J x J table with its own total. How many free shares is that?",
                "The forms show three margins and three associations, but no three-way term.",
            ],
            slips={
                "You took off all the parameters of theta, but the forms cannot show the three-way "
                "term.": 3 * (levels**2 - 1) - (levels**3 - 1)
            },
        ),
        Exercise(
            "7.7",
            "b",
            choices="abc",
            hints=["What is the average count in a class?"],
            slips={
                "With counts this small a true MCAR often gives such a p-value.": "a",
                "Pearson's statistic is not chi-square here either, and may have no power.": "c",
            },
        ),
        _minimum_of_neyman(),
        _g_squared(table),
    ]
