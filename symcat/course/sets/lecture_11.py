"""Bayesian tables and Bayes factors."""

import numpy as np
import sympy as sp

from symcat import bayes, datasets
from symcat.course.exercise import Exercise
from symcat.model import Model
from symcat.tables.table import Table, tally_of


def table() -> Table:
    """The youngest girls who were measured in 1977."""
    girls = datasets.load("muscatine").where(gender="girl", age="5-7")
    tally = tally_of(girls.select("obese_1977", "obese_1981", strata=()))
    return Table(tally.rows(~tally.missing[:, 0]))


def exercises(table: Table) -> list[Exercise]:
    a, t12, t21 = sp.symbols("a theta_12 theta_21")
    symbolic = Model(Table.symbolic(2, 2, patterns="monotone"))
    variance = bayes.exact_posterior(symbolic.table, a).variance({"Z1": 2})
    *_, n21, n22, _, dropouts = Model(table).counts.values()
    rises = float(np.mean(bayes.posterior(table, chains=128, seed=0).values(t12 - t21) > 0))
    logs = [bayes.bayes_factors(table, prior=weight).table.log.iloc[0] for weight in (1, 20)]
    return [
        Exercise(
            "11.1",
            "below",
            choices=["above", "below", "equal"],
            hints=["The uniform prior acts like one more girl in each cell."],
            slips={
                "The prior pulls a share towards a half, and this one is above a half.": "above",
                "The posterior mode equals it, but the mean does not.": "equal",
            },
        ),
        Exercise(
            "11.2",
            (n22 + 1) / (n21 + n22 + 2),
            hints=["Which counts appear in the Dirichlet for the split of row 2?"],
            slips={
                "That is the maximum-likelihood estimate. Add the prior.": n22 / (n21 + n22),
                "The dropouts do not inform the split.": (n22 + 1) / (n21 + n22 + dropouts + 2),
            },
        ),
        Exercise(
            "11.3",
            variance,
            hints=["The two rows have a Dirichlet posterior with two weights, which is a beta."],
            slips={"Each row has two cells, so its prior weight is 2a.": variance.subs(a, a / 2)},
        ),
        Exercise(
            "11.4",
            rises,
            hints=["posterior.values(expression) gives the expression in every draw."],
            slips={"That is the probability of the opposite.": 1 - rises},
            tolerance=0.01,
        ),
        Exercise(
            "11.5",
            logs,
            hints=["bayes_factors(table, prior=...).table has a column named log."],
            slips={"Those are logarithms to base 10.": [log / np.log(10) for log in logs]},
            tolerance=0.01,
        ),
        Exercise(
            "11.6",
            "c",
            choices="abc",
            hints=["What happened in the lecture when every count was multiplied by ten?"],
            slips={
                "A proportion from a million people has a far smaller error.": "a",
                "More draws describe the same posterior more exactly.": "b",
            },
        ),
    ]
