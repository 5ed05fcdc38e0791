"""Likelihood, score and Hessian."""

from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table, tally_of


def measured_in_1977(children: Table) -> Table:
    """The 1977 and 1981 table of the Muscatine children seen in 1977, with its source."""
    years = children.select("obese_1977", "obese_1981")
    seen = Table.from_frame(years.to_frame().dropna(subset="obese_1977"), strata=years.strata)
    return Table(replace(tally_of(seen), notes=years.notes))


def table() -> Table:
    boys = datasets.load("muscatine").where(gender="boy")
    return measured_in_1977(boys.select(*boys.variables, strata=()))


def exercises(table: Table) -> list[Exercise]:
    model, complete = Model(table), Model(Table.from_frame(table.to_frame().dropna()))
    obese = model.probability(obese_1981="yes")

    late = Model(Table.symbolic(2, 2, patterns=[(0, 0), (1, 0)]))
    s = late.symbols
    unconstrained = s["n_(0),12"] / s["theta_12"] + s["n_(2),+2"] / late.probability(Z2=2)

    dropout = Model(Table.symbolic(2, 2, patterns="monotone"))
    form, n = dropout.closed_form().formulas, dropout.symbols
    spread, stayers, leavers = [], [], []
    for j in (1, 2):
        beta = sp.cancel((n[f"theta_{j}2"] / dropout.probability(Z1=j)).xreplace(form))
        spread.append(beta * (1 - beta))
        stayers.append(n[f"n_(0),{j}1"] + n[f"n_(0),{j}2"])
        leavers.append(n[f"n_(1),{j}+"])
    variances = [spread[j] / stayers[j] for j in (0, 1)]
    return [
        Exercise(
            "2.1",
            quiet_fit(model).estimate(obese).value,
            hints=[
                "Take the 1977 shares from everyone, and the transitions from the complete cases.",
                "The answer is (1 - alpha) beta_1 + alpha beta_2.",
            ],
            slips={"This uses the complete cases only.": quiet_fit(complete).estimate(obese).value},
            tolerance=1e-4,
        ),
        Exercise(
            "2.2",
            late.loglik(ignorable=True),
            hints=[
                "Each class contributes its count times the log of the total of its cells.",
                "A unit counted in n_(2),+1 is in cell (1, 1) or in cell (2, 1).",
            ],
            model=late,
            up_to_constant=True,
        ),
        Exercise(
            "2.3",
            late.score(ignorable=True)[1],
            hints=[
                "When theta_12 goes up, which other probability must come down?",
                "Substitute theta_22 = 1 - theta_11 - theta_12 - theta_21, and then differentiate.",
            ],
            slips={
                "The constraint is forgotten: theta_22 falls when theta_12 rises.": unconstrained
            },
            model=late,
        ),
        Exercise(
            "2.4",
            variances[0] + variances[1],
            hints=[
                "The information in the factored parameters is diagonal. What does that say of "
                "covariances?",
                "Each beta has a binomial variance, and the gradient of the difference is "
                "(0, -1, 1).",
            ],
            slips={
                "The dropouts carry no information about a beta, so they do not count in its "
                "sample size.": sum(spread[j] / (stayers[j] + leavers[j]) for j in (0, 1)),
                "Variances add, even for a difference.": variances[1] - variances[0],
            },
            model=dropout,
        ),
        Exercise(
            "2.5",
            "b",
            choices="abcd",
            hints=["The prevalence depends on alpha, beta_1 and beta_2. Which do dropouts inform?"],
            slips={
                "The dropouts do tell us about alpha, and the prevalence depends on it.": "a",
                "The transitions rest on the complete cases alone, and their error remains.": "c",
                "Under MAR, more data on the first year cannot make us less sure.": "d",
            },
        ),
    ]


def dropout_counts(table: Table) -> Any:
    """The complete cases of a 2 x 2 table, with the dropouts as a last column."""
    return table.to_frame()["count"].to_numpy().reshape(2, 3)


def dropout_table(counts: Any) -> Table:
    return Table.from_margins(np.vstack([counts, np.zeros_like(counts[0])]))


def _fitted_cells(counts: Any) -> Any:
    return quiet_fit(Model(dropout_table(counts))).probabilities.to_numpy()


def added(table: Table) -> list[Question]:
    s, delta = Model(Table.symbolic(2, 2, patterns="monotone")).symbols, sp.Symbol("delta")
    changed, unchanged = s["n_(0),12"] + s["n_(0),21"], s["n_(0),11"] + s["n_(0),22"]
    row1, row2 = (s[f"n_(0),{j}1"] + s[f"n_(0),{j}2"] + s[f"n_(1),{j}+"] for j in (1, 2))
    alpha, everyone = sp.Symbol("alpha"), row1 + row2
    loglik = row1 * sp.log(1 - alpha) + row2 * sp.log(alpha)
    loglik += changed * sp.log(delta) + unchanged * sp.log(1 - delta)
    wide = np.array([[40, 12, 8, 15], [9, 21, 30, 45]])
    tall = np.array([[50, 10, 6], [20, 20, 25], [5, 35, 60]])
    return [
        Steps(
            "2.6",
            sp.Eq(sp.Derivative(loglik, delta), 0),
            sp.Eq(delta, changed / (changed + unchanged)),
            least=3,
            hints=[
                "Begin with sp.Eq(ell.diff(delta), 0). Which counts have gone?",
                "Multiply by delta * (1 - delta), and collect the terms in delta.",
            ],
            slips={
                "The dropouts say nothing about who changed.": sp.Eq(delta, changed / everyone),
                "The derivative of log(1 - delta) is negative.": sp.Eq(
                    changed / delta + unchanged / (1 - delta), 0
                ),
            },
            points=3,
        ),
        Implementation(
            "2.7",
            _fitted_cells,
            [(dropout_counts(table),), (wide,), (tall,)],
            hints=[
                "Estimate each row's chance of staying, and divide its complete cases by that.",
                "To divide each row of an array by one entry of a vector v, divide by v[:, None].",
            ],
            slips={
                "These are the complete-case shares, with no weights.": lambda n: (
                    n[:, :-1] / n[:, :-1].sum()
                ),
                "These are weighted counts. Divide them by the sample size.": lambda n: (
                    n.sum() * _fitted_cells(n)
                ),
            },
            points=3,
        ),
    ]
