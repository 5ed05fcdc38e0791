"""Identifiability."""

import sympy as sp

from symcat.course.exercise import Exercise
from symcat.course.sets.lecture_2 import table
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table

__all__ = ["exercises", "is_suitable", "table"]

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
                "A smaller error shows a stronger assumption, not a truer one.": "b",
                "Both models reproduce these proportions exactly, at any sample size.": "c",
            },
        ),
    ]
