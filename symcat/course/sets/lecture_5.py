"""BCMAR and its noniterative estimates."""

import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.mechanisms.bcmar import BCMAR
from symcat.model import Model
from symcat.tables.table import Table


def table() -> Table:
    return (
        datasets.load("muscatine").where(gender="boy").select("obese_1977", "obese_1981", strata=())
    )


def is_suitable(table: Table) -> bool:
    return bool(Model(table, mechanism=BCMAR()).closed_form().admissible)


def exercises(table: Table) -> list[Exercise]:
    numbers = Model(table, mechanism=BCMAR()).closed_form()
    complete = Model(Table.from_frame(table.to_frame().dropna())).closed_form()

    symbols = Table.symbolic(2, 2)
    model = Model(symbols, mechanism=BCMAR())
    form, s = model.closed_form(), model.symbols
    swapped = Model(symbols.select("Z2", "Z1"), mechanism=BCMAR()).closed_form()
    average = sp.Add(*(s[f"phi_{j}^(1)"] * model.probability(Z1=j) for j in (1, 2))).xreplace(
        form.formulas
    )
    average = sp.factor(average)
    asked = ("theta_11", "phi", "phi_1^(0)", "phi_1^(1)")
    moving = {name for name in asked if form[name].has(s["n_(2),+1"])}
    return [
        Exercise(
            "5.1",
            numbers["theta_22"],
            hints=[
                "Leave out the bottom row of the table.",
                "Multiply the share of row 2 among those seen in 1977 by the share of column 2 "
                "among its complete cases.",
            ],
            slips={"This uses the complete cases only.": complete["theta_22"]},
            tolerance=1e-4,
        ),
        Exercise(
            "5.2",
            [numbers["phi_1^(1)"], numbers["phi_2^(1)"]],
            hints=[
                "There is one linear equation for each count in the bottom margin.",
                "Solve for the chances of being seen, u_j. The matrix is the transpose of theta.",
            ],
            slips={
                "Those are the chances of being seen. Subtract each from one.": [
                    1 - numbers["phi_1^(1)"],
                    1 - numbers["phi_2^(1)"],
                ]
            },
        ),
        Exercise(
            "5.3",
            swapped["theta_11"],
            hints=[
                "Now it is the units without Z2 that are set aside.",
                "Exchange rows with columns, and pattern 1 with pattern 2, in the lecture's "
                "formula.",
            ],
            slips={"That is the formula for the original order.": form["theta_11"]},
            model=model,
        ),
        Exercise(
            "5.4",
            average,
            hints=[
                "Say in words what probability this sum is.",
                "It is the probability of pattern 3 divided by phi, and each is matched to "
                "a share.",
            ],
            slips={
                "That is the probability of missing both. Condition on missing the first.": average
                * form["phi"]
            },
            model=model,
        ),
        Exercise(
            "5.5",
            moving,
            choices=asked,
            hints=[
                "Look for n_(2),+1 in each formula, remembering that it is part of n and of n_2."
            ],
            slips={
                "While the closed form is admissible, the bottom margin does not reach theta.": {
                    *moving,
                    "theta_11",
                },
                "The share of units who miss the first measurement changes too.": moving - {"phi"},
            },
        ),
        Exercise(
            "5.6",
            "a",
            choices="abc",
            hints=["BCMAR lets missingness depend on earlier values, never on the current one."],
            slips={
                "That makes the first year's missingness depend on its own value.": "b",
                "That makes the second year's missingness depend on its own value.": "c",
            },
        ),
    ]
