"""BCMAR and its noniterative estimates."""

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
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


def revised(table: Table) -> list[Question]:
    form = Model(table, mechanism=BCMAR()).closed_form()
    unseen = {name: form[name] for name in ("phi_1^(1)", "phi_2^(1)")}
    return [
        Exercise(
            "5.2",
            unseen,
            hints=[
                "There is one linear equation for each count in the bottom margin.",
                "Solve for the chances of being seen, u_j. The matrix is the transpose of theta.",
            ],
            slips={
                "Those are the chances of being seen. Subtract each from one.": {
                    name: 1 - value for name, value in unseen.items()
                }
            },
        )
    ]


def _class_probabilities(
    theta: np.ndarray, phi: float, phi0: np.ndarray, phi1: np.ndarray
) -> np.ndarray:
    rows, columns = theta.shape
    model = Model(Table.symbolic(rows, columns), mechanism=BCMAR())
    point = dict(zip(model.parameters, [*theta.ravel()[:-1], phi, *phi0, *phi1], strict=True))
    values = [
        float(own.xreplace(model.definitions).xreplace(point))
        for own in model.class_probabilities().values()
    ]
    complete, right, bottom = np.split(np.array(values), [theta.size, theta.size + rows])
    return np.vstack([np.column_stack([complete.reshape(theta.shape), right]), bottom])


def added(table: Table) -> list[Question]:
    u, v, q, t, r1, r2 = sp.symbols("u v q t r_1 r_2")
    form = Model(table, mechanism=BCMAR()).closed_form()
    theta = np.array([[float(form[f"theta_{j}{k}"]) for k in (1, 2)] for j in (1, 2)])
    phi0, phi1 = (np.array([float(form[f"phi_{j}^({m})"]) for j in (1, 2)]) for m in (0, 1))
    wide = np.array([[0.3, 0.1, 0.15], [0.05, 0.2, 0.2]])
    return [
        Steps(
            "5.7",
            sp.Eq(t * u * r1 + (v - t * u) * r2, v * q),
            sp.Eq(u, v * (q - r2) / (t * (r1 - r2))),
            hints=[
                "The equation is linear in u. Multiply out the bracket.",
                "Collect the terms in t*u on the left, and those in v on the right.",
            ],
            slips={
                "That is the share of the bottom margin that comes from row 1, t*u/v.": sp.Eq(
                    u, (q - r2) / (r1 - r2)
                )
            },
            points=3,
        ),
        Implementation(
            "5.8",
            _class_probabilities,
            [
                (theta, float(form["phi"]), phi0, phi1),
                (wide, 0.2, np.array([0.1, 0.4]), np.array([0.7, 0.25])),
                (wide.T, 0.35, np.array([0.3, 0.2, 0.5]), np.array([0.15, 0.6, 0.0])),
            ],
            hints=[
                "For each pattern, multiply every cell by its chance of that pattern. Then add "
                "over whatever is unseen.",
                "phi0[:, None] scales the rows of theta, and (1 - phi1) @ theta adds over them.",
            ],
            slips={
                "The bottom row needs phi1, not phi0.": lambda theta, phi, phi0, phi1: (
                    _class_probabilities(theta, phi, phi0, phi0)
                ),
                "phi1 is the chance of being missing, not of being seen.": (
                    lambda theta, phi, phi0, phi1: _class_probabilities(theta, phi, phi0, 1 - phi1)
                ),
            },
            points=3,
        ),
    ]
