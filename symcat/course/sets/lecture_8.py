"""Log-linear, linear and hybrid models."""

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.estimands import odds_ratio, risk_ratio
from symcat.inference import functional_model
from symcat.measurement.linear import Linear
from symcat.measurement.loglinear import LogLinear
from symcat.model import Model, quiet_fit
from symcat.numeric.functions import Array
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("muscatine").select("obese_1977", "obese_1981", strata=["gender"])


def _common_log_odds_ratio(table: Table) -> float:
    measurement = LogLinear("gender*obese_1977 + gender*obese_1981 + obese_1977:obese_1981")
    return float(quiet_fit(Model(table, measurement)).params["lambda_22^BC"])


def is_suitable(table: Table) -> bool:
    complete = Table.from_frame(table.to_frame().dropna(), strata=["gender"])
    return abs(_common_log_odds_ratio(table) - _common_log_odds_ratio(complete)) > 2e-3


def exercises(table: Table) -> list[Exercise]:
    complete = Table.from_frame(table.to_frame().dropna(), strata=["gender"])

    # Multiplying theta_22 by exp(lambda) and rescaling moves each free theta at -theta * theta_22.
    dropout = Model(Table.symbolic(2, 2, patterns="monotone"))
    last, partials = dropout.symbols["theta_22"], dropout.score(ignorable=True)[:3]
    score = -last * sp.Add(
        *(x * slope for x, slope in zip(dropout.parameters[:3], partials, strict=True))
    )

    square = Table.symbolic(3, 3)
    sizes = [
        len(Model(square, Linear(name)).parameters) for name in ("symmetry", "marginal homogeneity")
    ]
    df = [len(Model(square).parameters) - size for size in sizes]

    first = quiet_fit(Model(table))
    shares = [
        first.model.probability({"gender": gender, year: "yes"})
        for gender in ("boy", "girl")
        for year in table.variables
    ]
    design = [[1, girl, later] for girl in (0, 1) for later in (0, 1)]
    logits = functional_model(first, [sp.log(p / (1 - p)) for p in shares], design)
    return [
        Exercise(
            "8.1",
            _common_log_odds_ratio(table),
            hints=[
                "Cross gender with each year, and leave it out of the term that joins the years."
            ],
            slips={"This uses the complete cases only.": _common_log_odds_ratio(complete)},
        ),
        Exercise(
            "8.2",
            score,
            hints=[
                "The score is X'(completed counts - n theta).",
                "Which classes contain cell (2, 2)?",
            ],
            slips={
                "The constraint is forgotten: the fitted count must be subtracted.": score
                + dropout.table.n * last
            },
            model=dropout,
        ),
        Exercise(
            "8.3",
            df,
            hints=["Count the equations, and then ask whether any follows from the others."],
            slips={
                "Both margins sum to one, so one of their equations is redundant.": [
                    df[0],
                    df[1] + 1,
                ]
            },
        ),
        Exercise(
            "8.4",
            logits.params["beta_3"],
            hints=[
                "Build each prevalence with model.probability, and take its logit with sympy.log.",
                "X has a row for each logit: 1, girl, year 1981.",
            ],
            slips={
                "That is the effect on the probability scale. Take logits first.": functional_model(
                    first, shares, design
                ).params["beta_3"]
            },
        ),
        Exercise(
            "8.5",
            "b",
            choices="abc",
            hints=["Which method takes the logarithm of an estimate that can be zero?"],
            slips={
                "The result would depend on the constant that you chose.": "a",
                "An empty cell is not an impossible one.": "c",
            },
        ),
    ]


def _information_of_a_dropout() -> Steps:
    lam, cell, share = sp.symbols("lambda theta_22 q")
    weight = sp.exp(lam)
    return Steps(
        "8.7",
        -sp.Derivative(sp.log((1 + weight) / (3 + weight)), lam, 2),
        cell * (1 - cell) - share * (1 - share),
        given={cell: weight / (3 + weight), share: weight / (1 + weight)},
        hints=[
            "Split the logarithm, and differentiate once. Do you recognise the two terms?",
            "The derivative of exp(lam) / (a + exp(lam)) is that fraction times one minus itself.",
        ],
        slips={
            "That is the information of a complete table. The class's own term is lost.": cell
            * (1 - cell),
            "The information is minus the second derivative.": share * (1 - share)
            - cell * (1 - cell),
        },
        points=3,
    )


def _loglinear_score(table: Table) -> Implementation:
    def reference(counts: Array, theta: Array, x: Array) -> float:
        """The log-likelihood's derivative by a complex step, which needs no E step."""
        step = 1e-20
        moved = theta * np.exp(1j * step * x)
        moved /= moved.sum()
        loglik = (
            np.sum(counts[:-1, :-1] * np.log(moved))
            + counts[:-1, -1] @ np.log(moved.sum(axis=1))
            + counts[-1, :-1] @ np.log(moved.sum(axis=0))
        )
        return float(loglik.imag / step)

    def complete_cases(counts: Array, theta: Array, x: Array) -> float:
        return reference(np.pad(counts[:-1, :-1], (0, 1)), theta, x)

    def unshared(counts: Array, theta: Array, x: Array) -> float:
        return reference(counts, theta, x) - float(counts[-1, -1] * np.sum(theta * x))

    girls = table.where(gender="girl").to_frame()["count"].to_numpy(float).reshape(3, 3)
    cases = [
        (girls, np.array([[0.6, 0.15], [0.1, 0.15]]), np.array([[0.0, 0], [0, 1]])),
        (
            np.array([[30.0, 11, 8, 14], [9, 21, 17, 25], [12, 0, 10, 0]]),
            np.array([[0.3, 0.1, 0.05], [0.15, 0.2, 0.2]]),
            np.outer([1.0, 2], [1, 2, 3]),
        ),
        (
            np.array([[25.0, 5, 10], [12, 14, 0], [4, 19, 7], [6, 9, 3]]),
            np.array([[0.25, 0.1], [0.2, 0.15], [0.05, 0.25]]),
            np.outer([0.0, 1, 4], [0, 1]),
        ),
    ]
    return Implementation(
        "8.8",
        reference,
        cases,
        hints=[
            "Do an E step: share each incomplete count among its cells, in proportion to theta.",
            "Subtract the fitted counts, multiply by x, and add up.",
        ],
        slips={
            "This uses the complete cases only.": complete_cases,
            "The units with nothing recorded are in n, but not in your completed table.": unshared,
        },
        points=3,
    )


def added(table: Table) -> list[Question]:
    fit, girls = quiet_fit(Model(table)), {"gender": "girl"}
    events = {"obese_1981": "yes"}, {"obese_1977": "yes"}
    risks, odds = (fit.estimate(own(*events, given=girls)) for own in (risk_ratio, odds_ratio))
    return [
        Exercise(
            "8.6",
            risks.conf_int()[0],
            hints=[
                "sc.estimands.risk_ratio takes the outcome, the exposure, and given=.",
                "By hand: divide the ratio by exp(1.96 * std_error / ratio).",
            ],
            slips={
                "That is the symmetric interval. Work on the log scale.": risks.value
                - 1.96 * risks.std_error,
                "That is for the odds ratio.": odds.conf_int()[0],
            },
            tolerance=0.005,
        ),
        _information_of_a_dropout(),
        _loglinear_score(table),
    ]
