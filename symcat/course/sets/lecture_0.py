"""SymPy for likelihoods."""

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("slovenia").select("secession")


def _newton_step(eta: float, y: float, n: float) -> float:
    chance = 1 / (1 + np.exp(-eta))
    return float(eta + (y - n * chance) / (n * chance * (1 - chance)))


def exercises(table: Table) -> list[Question]:
    yes, no, _ = table.to_frame()["count"].tolist()
    found = quiet_fit(Model(table)).estimate({"secession": "yes"})
    (eta, omega), (y, n) = sp.symbols("eta omega"), sp.symbols("y n", integer=True)
    loglik = y * eta - n * sp.log(1 + sp.exp(eta))
    information = -loglik.diff(eta, 2)
    in_odds = y * sp.log(omega) - n * sp.log(1 + omega)
    return [
        Exercise(
            "0.1",
            found.value,
            hints=["The estimate is y / n. Who is among the n?"],
            slips={"Those who gave no answer are not among the n.": yes / table.n},
        ),
        Exercise(
            "0.2",
            loglik,
            up_to_constant=True,
            hints=["Write the log-likelihood in theta, and use subs to replace theta."],
            slips={"That is the log-likelihood of a no.": loglik.subs(eta, -eta)},
        ),
        Exercise(
            "0.3",
            float(information.subs({eta: sp.log(sp.Rational(yes, no)), n: yes + no})) ** -0.5,
            hints=[
                "Differentiate the last answer twice, and change its sign.",
                "Put in the estimate of eta, which is log(y / (n - y)), and then the counts.",
            ],
            slips={
                "That is the standard error of theta, and not of eta.": found.std_error,
                "That is the variance. Take its square root.": 1 / yes + 1 / no,
            },
        ),
        Exercise(
            "0.4",
            "b",
            choices="abc",
            hints=["How does the information depend on n, when y / n stays the same?"],
            slips={
                "That is what happens to the variance.": "a",
                "The estimate stays the same, but the log-likelihood curves more sharply.": "c",
            },
        ),
        Steps(
            "0.5",
            sp.Eq(in_odds.diff(omega), 0),
            sp.Eq(omega, y / (n - y)),
            hints=["Clear the two denominators.", "Collect the terms in omega on one side."],
            slips={"That is the probability, and not the odds.": sp.Eq(omega, y / n)},
            points=3,
        ),
        Implementation(
            "0.6",
            _newton_step,
            [(0.0, yes, yes + no), (1.0, 3, 10), (-2.0, 40, 50)],
            hints=["Make numpy functions of the score and the information with sp.lambdify."],
            slips={
                "The step has the wrong sign: the information is minus the second derivative.": (
                    lambda eta, y, n: 2 * eta - _newton_step(eta, y, n)
                ),
                "Return the new value, and not the step alone.": (
                    lambda eta, y, n: _newton_step(eta, y, n) - eta
                ),
            },
            points=3,
        ),
    ]
