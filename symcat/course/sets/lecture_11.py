"""Bayesian tables and Bayes factors."""

import warnings

import numpy as np
import sympy as sp

from symcat import bayes, datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.errors import SymcatWarning
from symcat.model import Model
from symcat.numeric.functions import Array
from symcat.tables.table import Table, tally_of

_N_DRAWS, _BURN_IN = 12_000, 200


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


def _exact_moments(
    complete: Array, dropouts: Array, a: int, n_draws: int, rng: np.random.Generator
) -> list[float]:
    margins = np.vstack([np.column_stack([complete, dropouts]), np.zeros(complete.shape[1] + 1)])
    with warnings.catch_warnings(action="ignore", category=SymcatWarning):  # of a heavy prior
        exact = bayes.exact_posterior(Table.from_margins(margins), a)
    spreads = [float(exact.variance(cell)) ** 0.5 for cell in exact.means]
    return [*map(float, exact.means.values()), *spreads]


def _moments(draws: Array) -> Array:
    kept = np.asarray(draws, dtype=float)[_BURN_IN:]
    return np.append(kept.mean(axis=0), kept.std(axis=0))


def _with_e_step(
    complete: Array, dropouts: Array, a: int, n_draws: int, rng: np.random.Generator
) -> Array:
    draws = [np.full(complete.shape, 1 / complete.size)]
    for _ in range(n_draws):
        filled = complete + draws[-1] * (dropouts / draws[-1].sum(axis=1))[:, None]
        draws.append(rng.dirichlet(filled.ravel() + a).reshape(complete.shape))
    return np.array(draws[1:])


def _without_dropouts(
    complete: Array, dropouts: Array, a: int, n_draws: int, rng: np.random.Generator
) -> Array:
    return rng.dirichlet(complete.ravel() + a, n_draws).reshape(n_draws, *complete.shape)


def added(table: Table) -> list[Question]:
    a, mu = sp.symbols("a mu")
    *_, n21, n22, _, r2 = Model(Table.symbolic(2, 2, patterns="monotone")).counts
    weight = n21 + n22 + r2 + 2 * a
    counts = np.array([*Model(table).counts.values()], dtype=int)
    # The first table is small and has many dropouts, which tells the slips apart.
    tables = [
        (np.array([[6, 2], [1, 5]]), np.array([18, 3]), 2),
        (counts[:4].reshape(2, 2), counts[4:6], 1),
        (np.array([[12, 5, 1], [3, 9, 14]]), np.array([6, 20]), 3),
    ]
    return [
        Steps(
            "11.7",
            sp.Eq(mu, (n22 + r2 * mu + a) / weight),
            sp.Eq(mu, (n22 + a) / (n21 + n22 + 2 * a)),
            least=3,
            hints=[
                "The unknown is on both sides. Multiply by the denominator first.",
                "Gather the terms in mu on the left, and see what cancels.",
            ],
            slips={
                "The term r2 * mu has been lost from the right.": sp.Eq(mu, (n22 + a) / weight),
                "The term r2 * mu changes sign when it crosses over.": sp.Eq(
                    mu, (n22 + a) / (weight + r2)
                ),
            },
            points=3,
        ),
        Implementation(
            "11.8",
            _exact_moments,
            [(*own, _N_DRAWS, np.random.default_rng(11)) for own in tables],
            summary=_moments,
            tolerance=0.008,
            hints=[
                "Each iteration draws the dropouts' columns given theta, and then theta.",
                "rng.multinomial(dropouts, shares) draws every row at once. Each row of shares "
                "must sum to one.",
                "rng.dirichlet takes a flat array of weights: the completed counts plus a.",
            ],
            slips={
                "The I step must draw the counts. Expected counts make the spread too small.": (
                    _with_e_step
                ),
                "The dropouts are left out, but they inform the rows.": _without_dropouts,
            },
            points=3,
        ),
    ]
