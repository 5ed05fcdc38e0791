"""A table with holes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.model import Model, quiet_fit
from symcat.sensitivity import bounds
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("slovenia").select("secession", "independence")


def _share_of_none(counts: Sequence[int], missing: list[str] | None) -> float:
    frame = pd.DataFrame({"religion": ["None", "Other", "-9", "NA"], "n": counts})
    return float(quiet_fit(Model(Table.from_frame(frame, missing=missing))).probabilities["None"])


def exercises(table: Table) -> list[Exercise]:
    model = Model(table)
    n = {symbol.name: count for symbol, count in model.counts.items()}
    complete = sum(count for name, count in n.items() if name.startswith("n_(0)"))
    both, undecided = n["n_(0),11"], n["n_(1),1+"] + n["n_(2),+1"] + n["n_(3),++"]
    under_mar = quiet_fit(model).params["theta_11"]
    direction, opposite = ("below", "above") if under_mar < both / complete else ("above", "below")

    theta, q, r, s = sp.symbols("theta q r s")
    (corrected,) = sp.solve(theta * r / (theta * r + (1 - theta) * s) - q, theta)
    return [
        Exercise(
            "1.1",
            both / complete,
            hints=[
                "A complete case answered both questions.",
                "Divide the top left count by the sum of the four counts outside the margins.",
            ],
            slips={"You divided by everyone, not by the complete cases.": both / table.n},
        ),
        Exercise(
            "1.2",
            [both / table.n, (both + undecided) / table.n],
            hints=[
                "Sort the nine classes into surely in, surely out and undecided.",
                "Someone who said no to either question is out, whatever the other answer was.",
            ],
            slips={
                "Not every incomplete record is undecided: one no is enough to rule a "
                "person out.": [
                    both / table.n,
                    (both + table.n - complete) / table.n,
                ]
            },
        ),
        Exercise(
            "1.3",
            corrected,
            hints=[
                "The lecture gives q as a function of theta. You need the inverse.",
                "Each observed yes stands for 1/r people, and each observed no for 1/s.",
            ],
            slips={
                "You have r and s the wrong way round.": corrected.xreplace({r: s, s: r}),
                "The weights must be rescaled so that the two shares sum to one.": q / r,
            },
        ),
        Exercise(
            "1.4",
            direction,
            choices=["above", "below"],
            hints=[
                "MAR treats the answers that incomplete records do give as evidence about them.",
                "Compare the share of no in each margin with its share among the complete cases.",
            ],
            slips={"Look at who is in the margins, and at how they answered.": opposite},
        ),
        Exercise(
            "1.5",
            "b",
            choices="abcd",
            hints=["In each story, what does the chance of being missing depend on? Is it seen?"],
            slips={
                "That loss depends on nothing, so it is MCAR.": "a",
                "That depends on the very answer that is missing, so it is MNAR.": "c",
                "The secession answer is missing too for these people, so that is MNAR.": "d",
            },
        ),
        _reading([30, 50, 15, 5]),
    ]


def _reading(counts: Sequence[int]) -> Exercise:
    return Exercise(
        "1.6",
        _share_of_none(counts, ["-9"]),
        hints=["Which of the four labels are answers, and which stand for the lack of one?"],
        slips={
            "The code -9 was taken for a religion. Declare it in missing=.": _share_of_none(
                counts, None
            ),
            "None is an answer here: these people have no religion.": 0,
        },
    )


def revised(table: Table) -> list[Question]:
    return [_reading(table.to_frame()["count"].to_numpy()[3:7])]


def added(table: Table) -> list[Question]:
    return [
        Exercise(
            "1.7",
            _mean_score(["never", "sometimes", "often"]),
            hints=[
                "Read the frame, and look at table.levels. Who chose that order?",
                'Give levels={"smoking": [...]}, fit, and weight each score by its probability.',
            ],
            slips={
                "Those scores follow the order of the rows, which is alphabetical here. State the "
                "order in levels=.": _mean_score(["never", "often", "sometimes"])
            },
        ),
        _fixed_point(),
        _any_cell(table.to_frame()["count"].to_numpy().reshape(3, 3)),
    ]


def _mean_score(order: list[str]) -> float:
    frame = pd.DataFrame({"smoking": ["never", "often", "sometimes", None], "n": [50, 10, 40, 20]})
    fit = quiet_fit(Model(Table.from_frame(frame, levels={"smoking": order})))
    return float(fit.probabilities @ [1, 2, 3])


def _fixed_point() -> Steps:
    theta, a, b, u = sp.symbols("theta a b u")
    return Steps(
        "1.8",
        sp.Eq(theta, (a + u * theta) / (a + b + u)),
        sp.Eq(theta, a / (a + b)),
        hints=["Multiply both sides by the sample size.", "Collect the terms in theta."],
        slips={"This counts every missing answer as a no.": sp.Eq(theta, a / (a + b + u))},
        points=3,
    )


def _library_bounds(counts: Any, j: int, k: int) -> list[float]:
    found = bounds(Table.from_margins(counts), {"Z1": j + 1, "Z2": k + 1})
    return [found.lower, found.upper]


def _any_cell(counts: Any) -> Implementation:
    wide = np.array([[20, 9, 4, 7], [6, 15, 12, 3], [5, 2, 8, 10]])
    tall = np.array([[30, 5, 4], [12, 14, 9], [3, 25, 6], [7, 11, 2]])
    return Implementation(
        "1.9",
        _library_bounds,
        [(counts, 0, 1), (wide, 1, 2), (tall, 2, 0)],
        hints=["Which incomplete classes contain the cell? An index of -1 picks the margin."],
        slips={
            "Those who gave neither answer could be in the cell too.": lambda n, j, k: (
                np.array([n[j, k], n[j, k] + n[j, -1] + n[-1, k]]) / n.sum()
            ),
            "Only the margins of the cell's own row and column can add to it.": lambda n, j, k: (
                np.array([n[j, k], n[j, k] + n.sum() - n[:-1, :-1].sum()]) / n.sum()
            ),
        },
        points=3,
    )
