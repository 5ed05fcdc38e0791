"""More blocks, and continuous outcomes."""

import math

import sympy as sp

from symcat import datasets, inference
from symcat.course.exercise import Exercise
from symcat.tables.table import Table


def table() -> Table:
    boys = datasets.load("muscatine").where(gender="boy")
    return boys.select(*boys.variables, strata=())


def exercises(table: Table) -> list[Exercise]:
    reduced, tbar = inference.reduced_likelihood(table), sp.Symbol("tbar")
    frame = table.to_frame()
    incomplete = float(table.n - frame.dropna()["count"].sum())
    recovered = reduced.fit.estimate({"obese_1977": "yes", "obese_1979": "no"}).value
    obese = reduced.fit.estimate({"obese_1977": "yes"}).value
    odds = 0.4 / 0.6 * math.exp(4) / 27
    return [
        Exercise(
            "15.1",
            reduced.n_cut,
            hints=["A boy loses an answer if it comes after a hole."],
            slips={"That is every incomplete boy. A dropout has nothing to lose.": incomplete},
        ),
        Exercise(
            "15.2",
            recovered,
            hints=["Multiply the share obese in 1977 by a share among those of them seen in 1979."],
            slips={"That is the chance given obesity in 1977.": recovered / obese},
        ),
        Exercise(
            "15.3",
            "fewer",
            choices=["more", "fewer", "same"],
            hints=["Go through the patterns. What happens to a boy who was seen only in 1979?"],
            slips={
                "No answer that was kept before is lost now.": "more",
                "A block keeps all of its own answers, whichever are missing.": "same",
            },
        ),
        Exercise(
            "15.4",
            -1 / tbar,
            hints=["Write the density as exp(c + theta z). What is c?", "The mean is -c'(theta)."],
            slips={"That is the rate. Theta is negative.": 1 / tbar, "That is the mean.": tbar},
        ),
        Exercise(
            "15.5",
            odds / (odds + 3),
            hints=["Multiply each share by the chance of showing a count, and of that count."],
            slips={"That leaves out the chance that the count is seen.": odds / (odds + 1)},
        ),
        Exercise(
            "15.6",
            "c",
            choices="abc",
            hints=["On which unseen values may a block's missingness depend?"],
            slips={
                "BCMAR allows only some kinds of MNAR.": "a",
                "The first block must be MAR by itself.": "b",
            },
        ),
    ]
