"""Pattern-mixture models."""

import numpy as np
import pandas as pd
import sympy as sp
from scipy.special import expit, logit

from symcat import datasets, longitudinal
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.numeric.functions import Array
from symcat.tables.table import Table


def table() -> Table:
    boys = datasets.load("muscatine").where(gender="boy")
    return longitudinal.monotone_part(boys.select(*boys.variables, strata=()))


def exercises(table: Table) -> list[Exercise]:
    a, b, p, q = sp.symbols("a b p q")
    slim = longitudinal.pattern_mixture(table, "NCMV").by_pattern[1].loc["no"]
    borrowed = float(slim.loc["yes"].sum() / slim.sum())
    share = longitudinal.pattern_mixture(table, 0.25).estimate({"obese_1979": "yes"})
    treated = float(np.mean(1 / (1 + np.exp([1, -3]))))
    return [
        Exercise(
            "14.1",
            borrowed,
            hints=["His donors were not obese in 1977, were seen in 1979, and then left."],
            slips={"That is the chance that he was not obese.": 1 - borrowed},
        ),
        Exercise(
            "14.2",
            (a * p + b * q) / (a + b),
            hints=["Put all the donors in one group, and count the obese among them."],
            slips={"The larger pattern counts for more.": (p + q) / 2, "That is CCMV.": q},
        ),
        Exercise(
            "14.3",
            "yes",
            choices=["yes", "no"],
            hints=["List the donors that each restriction would use."],
            slips={"Who else is there for ACMV to borrow from?": "no"},
        ),
        Exercise(
            "14.4",
            [share.value, share.std_error],
            hints=["With three occasions, the restriction can be the weight of pattern 2."],
            slips={"That is the share who are not obese.": [1 - share.value, share.std_error]},
            tolerance=0.0002,
        ),
        Exercise(
            "14.5",
            float(np.log(treated / (1 - treated))),
            hints=["Average the two probabilities in each arm, and take logits last."],
            slips={
                "That is Park and Lee's average of the coefficients.": 1,
                "That is the difference of the probabilities.": treated - 0.5,
            },
        ),
        Exercise(
            "14.6",
            "c",
            choices="abc",
            hints=["What do the three restrictions have in common?"],
            slips={
                "No observed data can show that.": "a",
                "They explore only the futures of people who stayed.": "b",
            },
        ),
    ]


def _counts_by_pattern(table: Table) -> list[Array]:
    """Each pattern's counts, with an axis for each year in which it is seen."""
    counts = [np.zeros((2,) * t) for t in (1, 2, 3)]
    for *answers, count in table.to_frame().itertuples(index=False):
        cell = tuple(int(answer == "yes") for answer in answers if pd.notna(answer))
        counts[len(cell) - 1][cell] += count
    return counts


def _mixture(n1: Array, n2: Array, n3: Array, w: float) -> Array:
    rows = [
        [*(("no", "yes")[y] for y in cell), *[None] * (3 - len(cell)), count]
        for counts in (n1, n2, n3)
        for cell, count in np.ndenumerate(counts)
    ]
    frame = pd.DataFrame(rows, columns=["y1", "y2", "y3", "count"])
    mixture = longitudinal.pattern_mixture(Table.from_frame(frame), w)
    return np.reshape(mixture.probabilities.to_numpy(), (2, 2, 2))


def _completers_only(n1: Array, n2: Array, n3: Array, w: float) -> Array:
    return np.asarray(n3 / n3.sum())


def revised(table: Table) -> list[Question]:
    share = longitudinal.pattern_mixture(table, 0.25).estimate({"obese_1979": "yes"})
    stayed = _counts_by_pattern(table)[2].sum() / table.n
    control, treated = (stayed * expit(x - 2) + (1 - stayed) * expit(x + 2) for x in (0, 1))
    return [
        Exercise(
            "14.4",
            {"estimate": share.value, "std_error": share.std_error},
            hints=["The mixture's estimate method gives a result with a value and a std_error."],
            slips={"That is the share who are not obese.": [1 - share.value, share.std_error]},
            tolerance=0.0002,
        ),
        Exercise(
            "14.5",
            float(logit(treated) - logit(control)),
            hints=["Mix the two probabilities in each arm, and take logits last."],
            slips={
                "That is Park and Lee's average of the coefficients.": 1,
                "That is the difference of the probabilities.": float(treated - control),
            },
        ),
    ]


def added(table: Table) -> list[Question]:
    pi, r, k, q = sp.symbols("pi r k q")
    small = np.array([10, 30]), np.array([[8, 2], [5, 15]]), np.arange(1, 9).reshape(2, 2, 2)
    other = np.array([50, 7]), np.array([[3, 9], [6, 4]]), np.arange(40, 0, -5).reshape(2, 2, 2)
    return [
        Steps(
            "14.7",
            pi * r / (pi * r + (1 - pi) * q),
            pi * k / (pi * k + (1 - pi) * (1 - q + k * q)),
            given={r: k * q / (1 - q + k * q)},
            hints=[
                "First put in what r stands for.",
                "Multiply above and below by 1 - q + k*q, and then cancel q.",
            ],
            slips={
                "It is the odds that are multiplied by k, and not the probability.": (
                    pi * k / (pi * k + 1 - pi)
                )
            },
            points=3,
        ),
        Implementation(
            "14.8",
            _mixture,
            [(*small, 0.25), (*_counts_by_pattern(table), 0.8), (*other, 1.0)],
            hints=[
                "Carry pattern 1 to the second year, and then both kinds of dropout to the third.",
                "A transition is counts / counts.sum(axis=-1, keepdims=True). For the completers' "
                "second year, first sum over their third.",
            ],
            slips={
                "w is the weight of pattern 2, and not of the completers.": (
                    lambda n1, n2, n3, w: _mixture(n1, n2, n3, 1 - w)
                ),
                "That is the completers' distribution: add the dropouts.": _completers_only,
            },
            points=3,
        ),
    ]
