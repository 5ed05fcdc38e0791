"""Identifiability."""

from typing import Any

import numpy as np
import sympy as sp

from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.sets.lecture_2 import dropout_counts, dropout_table, table
from symcat.course.steps import Steps
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table

__all__ = ["added", "exercises", "is_suitable", "table"]

Chances = dict[tuple[int, ...], sp.Expr]


def _self_censoring(*cell: int) -> Chances:
    psi, earlier = sp.Symbol(f"psi_{cell[-1]}"), (0,) * (len(cell) - 1)
    return {(*earlier, 0): 1 - psi, (*earlier, 1): psi}


def _censoring_in_row_1(j: int, k: int) -> Chances:
    chance = sp.Symbol(f"psi_{k}" if j == 1 else "tau")
    return {(0, 0): 1 - chance, (0, 1): chance}


def is_suitable(table: Table) -> bool:
    return bool(Model(table, mechanism=_self_censoring).closed_form().admissible)


def exercises(table: Table) -> list[Exercise]:
    wide = Model(Table.symbolic(3, 4, patterns="monotone"), mechanism=_self_censoring)
    counts = wide.identifiability()

    square = Table.symbolic(2, 2, patterns="monotone")
    rows, columns = sp.symbols("J K")
    whole = {size: sp.Symbol(size.name, integer=True) for size in (rows, columns)}
    formulas = Model(square).identifiability().formulas
    excess = formulas["n_parameters"] - rows + rows * columns - formulas["data_df"]
    excess = excess.xreplace(whole)

    alone = Model(Table.symbolic(2), mechanism=_self_censoring)
    (direction,) = alone.identifiability().directions
    rates = {symbol.name: rate for symbol, rate in direction.items()}

    partly = Model(square, mechanism=_censoring_in_row_1).identifiability()
    mnar, mar = Model(table, mechanism=_self_censoring), Model(table)
    obese = mar.probability(obese_1981="yes")
    return [
        Exercise(
            "4.1",
            [counts.n_parameters, counts.data_df],
            hints=["There is one psi for each column, and one margin count for each row."],
            slips={
                "The constraint is forgotten: probabilities and counts each have a fixed total.": [
                    counts.n_parameters + 1,
                    counts.data_df + 1,
                ]
            },
        ),
        Exercise(
            "4.2",
            excess,
            hints=["Count the free theta and the psi; then count the classes, and take off one."],
            slips={"The constraint is forgotten: only JK - 1 of the theta are free.": excess + 1},
        ),
        Exercise(
            "4.3",
            rates["psi_2"] / rates["theta_1"],
            hints=[
                "Along the ridge no class probability changes.",
                "Differentiate (1 - theta_1)(1 - psi_2) = constant with respect to theta_1.",
            ],
            slips={"That is the rate for psi_1.": rates["psi_1"] / rates["theta_1"]},
            model=alone,
        ),
        Exercise(
            "4.4",
            set(partly.identified),
            choices=sorted([*partly.unidentified, *partly.identified]),
            hints=[
                "The total of each row is known. Now take the rows one at a time.",
                "Row 2 is MAR. Row 1 is the one-variable problem from the start of the lecture.",
            ],
            slips={
                "A model that is not identified can still have identified parameters.": set(),
                "In row 2 the units that stayed speak for those that left.": {"tau"},
                "No other row shares the psi of row 1.": {
                    *partly.identified,
                    "theta_11",
                    "theta_12",
                },
            },
        ),
        Exercise(
            "4.5",
            quiet_fit(mnar).estimate(obese).value,
            hints=[
                "Copy self_censoring from the lecture, and use "
                "fit.estimate(model.probability(...))."
            ],
            slips={
                "That is the MAR estimate. Pass your function as mechanism=.": quiet_fit(mar)
                .estimate(obese)
                .value
            },
            tolerance=1e-4,
        ),
        Exercise(
            "4.6",
            "d",
            choices="abcd",
            hints=["Compare the two log-likelihoods. What else could a test be built from?"],
            slips={
                "Both models are identified, and they disagree. Identified does not "
                "mean true.": "a",
                "A smaller standard error shows a stronger assumption, not a truer one.": "b",
                "Both models reproduce these proportions exactly, at any sample size.": "c",
            },
        ),
    ]


def _fitted_chances(counts: Any) -> Any:
    fit = quiet_fit(Model(dropout_table(counts), mechanism=_self_censoring))
    return np.array([fit.params[f"psi_{k + 1}"] for k in range(len(counts))])


def added(table: Table) -> list[Question]:
    n11, n12, n21, n22 = (sp.Symbol(f"n_(0),{cell}") for cell in (11, 12, 21, 22))
    row1, row2, omega = sp.Symbol("n_(1),1+"), sp.Symbol("n_(1),2+"), sp.Symbol("omega_2")
    start = sp.Eq(n21 * (row1 - n12 * omega) / n11 + n22 * omega, row2)
    small = np.array([[60, 15, 30], [20, 45, 50]])
    large = np.array([[80, 20, 10, 35], [15, 70, 25, 60], [5, 30, 90, 110]])
    return [
        Steps(
            "4.7",
            start,
            sp.Eq(omega, sp.solve(start, omega)[0]),
            least=3,
            hints=["Multiply through by n11.", "Gather the two terms in omega_2 on one side."],
            slips={
                "The right-hand side must be multiplied by n11 too.": sp.Eq(
                    sp.expand(start.lhs * n11), row2
                )
            },
            points=3,
        ),
        Implementation(
            "4.8",
            _fitted_chances,
            [(dropout_counts(table),), (small,), (large,)],
            hints=[
                "The row equations are linear in the odds. What are their matrix and right side?",
                "Odds of omega mean a probability of omega / (1 + omega).",
            ],
            slips={
                "These are the odds. Turn them into probabilities.": lambda n: (
                    1 / (1 / _fitted_chances(n) - 1)
                ),
                "These are the dropout rates of the rows, as under MAR.": lambda n: (
                    n[:, -1] / n.sum(axis=1)
                ),
            },
            points=3,
        ),
    ]
