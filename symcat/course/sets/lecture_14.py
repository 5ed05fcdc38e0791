"""Pattern-mixture models."""

import numpy as np
import sympy as sp

from symcat import datasets, longitudinal
from symcat.course.exercise import Exercise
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
