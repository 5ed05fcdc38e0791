"""Ignorance and influence."""

import sympy as sp

from symcat import datasets, sensitivity
from symcat.course.exercise import Exercise
from symcat.mechanisms.brd import BRD
from symcat.model import Model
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
