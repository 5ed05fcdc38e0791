"""Dropout: weight or impute?"""

import math

import numpy as np
import sympy as sp

from symcat import datasets, longitudinal
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.model import Model
from symcat.numeric.functions import Array
from symcat.tables.table import Table


def table() -> Table:
    girls = datasets.load("muscatine").where(gender="girl", age="9-11")
    return longitudinal.monotone_part(girls.select(*girls.variables, strata=()))


def _intercept_limit(log_odds_ratio: float = 2) -> float:
    """Exercise 13.5 by hand: the logit of the share of yeses among all the answers seen."""
    stay_no, stay_yes, repeat = (1 / (1 + math.exp(x)) for x in (-2, 1, -log_odds_ratio / 2))
    yeses = 1 + stay_no * (1 - repeat) + stay_yes * repeat
    return math.log(yeses / (2 + stay_no + stay_yes - yeses))


def exercises(table: Table) -> list[Exercise]:
    obese = table.to_frame().query("obese_1977 == 'yes'")
    staying = float(obese.dropna(subset="obese_1979")["count"].sum() / obese["count"].sum())
    t12, t21, control, treated = sp.symbols("theta_12 theta_21 d_c d_t")
    fit = longitudinal.weighted_gee(
        table, "time", "occasion + previous", "independence", weights="observation"
    )
    return [
        Exercise(
            "13.1",
            1 / staying,
            hints=["How many girls must each one who stayed stand for, herself included?"],
            slips={"That is the chance of staying. The weight is its reciprocal.": staying},
        ),
        Exercise(
            "13.2",
            (treated - control) * (t21 - t12),
            hints=["The lecture gives the bias in one arm. Put d_1 = d_2 in it."],
            slips={
                "The sign is reversed: LOCF keeps the yeses that would have become noes.": (
                    (treated - control) * (t12 - t21)
                ),
                "That is the bias in the treated arm alone.": treated * (t21 - t12),
            },
        ),
        Exercise(
            "13.3",
            "LOCF",
            choices=["completers", "GEE", "LOCF"],
            hints=["What kind of dropout is this, within one arm?"],
            slips={
                "Within an arm, the completers are a random sample.": "completers",
                "Within an arm, the residuals that are seen still have mean zero.": "GEE",
            },
        ),
        Exercise(
            "13.4",
            fit.params["time"],
            hints=["Give the table, the formula, dropout= and correlation=. Then look at params."],
            slips={"That is the intercept.": fit.params["Intercept"]},
        ),
        Exercise(
            "13.5",
            _intercept_limit(),
            hints=[
                "Build the model on sc.longitudinal.planned_trial(2, 1).",
                "Its parameters are [0, 2, -2, 3], and the true intercept is 0.",
            ],
            slips={"The bias is the limit minus the truth.": -_intercept_limit()},
        ),
        Exercise(
            "13.6",
            "b",
            choices="abc",
            hints=["Where does each method get its knowledge of the severely ill?"],
            slips={
                "Imputation has no more data about them than weighting has.": "a",
                "Leaving because of an observed answer is MAR, however often it happens.": "c",
            },
        ),
    ]


def _by_pattern(table: Table) -> tuple[Array, Array, Array]:
    """The counts of those seen three times, twice and once, indexed by their answers."""
    frame = table.to_frame()
    visits = frame[list(table.variables)].notna().sum(axis=1)
    thrice, twice, once = (
        frame[visits == k]
        .groupby(list(table.variables[:k]), observed=False)["count"]
        .sum()
        .to_numpy()
        .reshape([2] * k)
        for k in (3, 2, 1)
    )
    return thrice, twice, once


def revised(table: Table) -> list[Question]:
    complete, left_after_two, _ = _by_pattern(table)
    (n11, n12), (n21, n22) = complete.sum(axis=2) + left_after_two
    limit = _intercept_limit(math.log(n11 * n22 / (n12 * n21)))
    return [
        Exercise(
            "13.5",
            limit,
            hints=[
                "Build the model on sc.longitudinal.planned_trial(2, 1).",
                "Its parameters are 0, your log odds ratio, -2 and 3. The true intercept is 0.",
            ],
            slips={"The bias is the limit minus the truth.": -limit},
        )
    ]


def _sandwich() -> Steps:
    t11, t12, t21, t22, mu, rho, n = sp.symbols("theta_11 theta_12 theta_21 theta_22 mu rho n")
    variance = mu * (1 - mu)
    both = mu**2 + rho * variance
    spread = t11 * (2 * mu) ** 2 + (t12 + t21) * (1 - 2 * mu) ** 2 + t22 * (2 - 2 * mu) ** 2
    return Steps(
        "13.7",
        n * spread / (2 * n * variance) ** 2,
        (1 + rho) / (2 * n * variance),
        given={t22: both, t12: mu - both, t21: mu - both, t11: 1 - 2 * mu + both},
        hints=[
            "The chance of two yeses is the mean of the product of the two answers.",
            "So theta_22 is mu**2 + rho*mu*(1 - mu), and the margins give the other cells.",
        ],
        slips={
            "That takes the two answers to be independent.": 1 / (2 * n * variance),
            "A comes in twice, once on each side of B.": 1 + rho,
        },
        points=3,
    )


def _weights_by_likelihood(complete: Array, left_after_two: Array, left_after_one: Array) -> Array:
    """Saturated weights take each history's completers to its fitted count under MAR."""
    stayed = complete.sum(axis=2)
    rows = np.column_stack([stayed + left_after_two, left_after_one]).tolist()
    first_two = Table.from_margins([*rows, [0, 0, 0]])
    cells = Model(first_two).fit().probabilities.to_numpy().reshape(2, 2)
    return np.asarray(first_two.n * cells / stayed)


def _weights(table: Table) -> Implementation:
    def last_step(complete: Array, left_after_two: Array, left_after_one: Array) -> Array:
        return np.asarray(1 + left_after_two / complete.sum(axis=2))

    def chances(*counts: Array) -> Array:
        return np.asarray(1 / _weights_by_likelihood(*counts))

    made_up = [
        ([[[20, 10], [5, 15]], [[6, 4], [8, 32]]], [[10, 20], [5, 10]], [20, 65]),
        ([[[3, 9], [7, 2]], [[11, 5], [1, 4]]], [[6, 1], [2, 15]], [14, 3]),
    ]
    return Implementation(
        "13.8",
        _weights_by_likelihood,
        [*(tuple(map(np.array, own)) for own in made_up), _by_pattern(table)],
        tolerance=1e-4,
        hints=[
            "To give a third answer a patient must stay twice. Who was at risk each time?",
            "Those seen at the second visit are complete.sum(axis=2) + left_after_two.",
        ],
        slips={
            "That allows only for the last step. Multiply the chances of both.": last_step,
            "Those are the chances of being seen. The weights are their reciprocals.": chances,
        },
        points=3,
    )


def added(table: Table) -> list[Question]:
    return [_sandwich(), _weights(table)]
