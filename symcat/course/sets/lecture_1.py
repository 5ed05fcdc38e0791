"""A table with holes."""

import pandas as pd
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("slovenia").select("secession", "independence")


def _share_of_none(missing: list[str] | None) -> float:
    frame = pd.DataFrame({"religion": ["None", "Other", "-9", "NA"], "n": [30, 50, 15, 5]})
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
            hints=["For each story, list what the chance of a hole depends on. Was it recorded?"],
            slips={
                "That loss depends on nothing, so it is MCAR.": "a",
                "That depends on the very answer that is missing, so it is MNAR.": "c",
                "The secession answer is missing too for these people, so that is MNAR.": "d",
            },
        ),
        Exercise(
            "1.6",
            _share_of_none(["-9"]),
            hints=["Which of the four labels are answers, and which stand for the lack of one?"],
            slips={
                "The code -9 was taken for a religion. Declare it in missing=.": _share_of_none(
                    None
                ),
                "None is an answer here: these people have no religion.": 0,
            },
        ),
    ]


def added(table: Table) -> list[Exercise]:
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
        )
    ]


def _mean_score(order: list[str]) -> float:
    frame = pd.DataFrame({"smoking": ["never", "often", "sometimes", None], "n": [50, 10, 40, 20]})
    fit = quiet_fit(Model(Table.from_frame(frame, levels={"smoking": order})))
    return float(fit.probabilities @ [1, 2, 3])
