"""Ignorance and influence."""

import numpy as np
import sympy as sp

from symcat import datasets, sensitivity
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.mechanisms.brd import BRD
from symcat.model import Model
from symcat.numeric.functions import Array
from symcat.tables.table import Table, tally_of

_OBESE = {"obese_1981": "yes"}


def table() -> Table:
    """The girls who were measured in 1977."""
    girls = datasets.load("muscatine").where(gender="girl")
    tally = tally_of(girls.select("obese_1977", "obese_1981", strata=()))
    return Table(tally.rows(~tally.missing[:, 0]))


def _changes(table: Table) -> list[float]:
    """The largest change from deleting a unit, and the largest from adding one."""
    effects = sensitivity.global_influence(Model(table).fit(), _OBESE).table
    return [max(effects[change, "change"], key=abs) for change in ("delete", "add")]


def is_suitable(table: Table) -> bool:
    return Model(table).fit().estimate(_OBESE).value < 0.27 and _changes(table)[0] < 0


def exercises(table: Table) -> list[Exercise]:
    t11, t12, w = sp.symbols("theta_11 theta_12 w")
    within, joint = (sensitivity.bounds(table, estimand) for estimand in (t12 / (t11 + t12), t12))
    n11, n12, n21, n22, r1, r2 = Model(Table.symbolic(2, 2, patterns="monotone")).counts

    def share(ratio: sp.Expr) -> sp.Expr:
        added = sum(r * ratio * b / (a + ratio * b) for a, b, r in ((n11, n12, r1), (n21, n22, r2)))
        return (n12 + n22 + added) / (n11 + n12 + n21 + n22 + r1 + r2)

    odds, risk = (
        sensitivity.tipping_point(source, _OBESE, 0.3)
        for source in (Model(table, mechanism=BRD(10)), table)
    )
    deleted, added = _changes(table)
    return [
        Exercise(
            "10.1",
            [within.lower, within.upper],
            hints=["Put all of the first row's dropouts in one column, and then in the other."],
            slips={"Divide by the girls in that row, not by them all.": [joint.lower, joint.upper]},
        ),
        Exercise(
            "10.2",
            "a",
            choices="abc",
            hints=["Which of them could you compute without knowing any missing value?"],
            slips={
                "That share changes with every dropout who is moved.": "b",
                "The dropouts change the two rows' odds by different factors.": "c",
            },
        ),
        Exercise(
            "10.3",
            share(w),
            hints=[
                "Divide each row's dropouts between the columns, and add up the second column.",
                "In row 1 they are divided as n11 : w * n12.",
            ],
            slips={
                "That has the odds ratio upside down.": share(1 / w),
                "That is the MAR estimate, with no w in it.": share(sp.S.One),
            },
        ),
        Exercise(
            "10.4",
            odds.for_estimate,
            hints=["sc.sensitivity.tipping_point takes a model in place of a table."],
            slips={
                "That is rho, a ratio of probabilities. Pass the model.": risk.for_estimate,
                "That is where the interval reaches 0.30, not the estimate.": odds.for_interval,
            },
            tolerance=0.005,
        ),
        Exercise(
            "10.5",
            deleted,
            hints=['global_influence(fit, obese).table["delete", "change"] has every class.'],
            slips={"That is the effect of adding her, or a lost sign.": added},
            tolerance=1e-5,
        ),
        Exercise(
            "10.6",
            "c",
            choices="abc",
            hints=["Does the formula of 10.3 change if every count is multiplied by 100?"],
            slips={
                "The estimates depend only on proportions, so their range cannot shrink.": "a",
                "The standard errors do fall.": "b",
            },
        ),
    ]


def _interval(complete: Array, dropouts: Array, low: float, high: float) -> list[float]:
    margins = np.vstack([np.column_stack([complete, dropouts]), [0, 0, 0]])
    model = Model(Table.from_margins(margins), mechanism=BRD(10))
    found = sensitivity.ignorance(model, {"Z2": 2}, "beta_.2", limits=(low, high))
    return [found.lower, found.upper]


def _upside_down(complete: Array, dropouts: Array, low: float, high: float) -> list[float]:
    return _interval(complete, dropouts, 1 / high, 1 / low)


def _rows_pooled(complete: Array, dropouts: Array, low: float, high: float) -> list[float]:
    first, second = complete.sum(axis=0)
    drawn_in = (dropouts.sum() * w * second / (first + w * second) for w in (low, high))
    return [(second + own) / (complete.sum() + dropouts.sum()) for own in drawn_in]


def added(table: Table) -> list[Question]:
    n11, n12, _, _, r1, _ = Model(Table.symbolic(2, 2, patterns="monotone")).counts
    counts = np.array([*Model(table).counts.values()], dtype=int)
    cases = [
        (counts[:4].reshape(2, 2), counts[4:6], 1.0, 3.0),
        (np.array([[40, 10], [15, 35]]), np.array([10, 45]), 0.25, 2.0),
        (np.array([[50, 5], [30, 20], [8, 32]]), np.array([12, 25, 40]), 0.5, 10.0),
    ]
    return [
        Steps(
            "10.7",
            sp.Derivative((n11 + n12 + r1) * n12 / (n11 + n12), n12),
            1 + r1 * n11 / (n11 + n12) ** 2,
            least=3,
            hints=[
                "Before you differentiate, split the count into complete cases and dropouts.",
                "Only n12 / (n11 + n12) needs the quotient rule. sp.factor tidies the result.",
            ],
            slips={
                "The denominator depends on n12 too.": 1 + r1 / (n11 + n12),
                "That counts the dropouts, but not the girl herself.": r1 * n11 / (n11 + n12) ** 2,
            },
            points=3,
        ),
        Implementation(
            "10.8",
            _interval,
            cases,
            hints=[
                "First write the share for one value of w, as in 10.3 but for any number of rows.",
                "Does the share rise or fall with w? Then where are its extremes?",
            ],
            slips={
                "That has the odds ratio upside down.": _upside_down,
                "Divide each row's dropouts by that row's own complete cases.": _rows_pooled,
            },
            points=3,
        ),
    ]
