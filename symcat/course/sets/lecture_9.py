"""The BRD family and MAR counterparts."""

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.mechanisms.brd import BRD
from symcat.model import Model, assembly_of, quiet_fit
from symcat.numeric.functions import Array
from symcat.sensitivity.counterpart import Counterpart
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("slovenia").select("secession", "attendance")


def _on_boundary(table: Table) -> set[str]:
    models = {f"BRD{number}": Model(table, mechanism=BRD(number)) for number in range(6, 10)}
    return {name for name, model in models.items() if not model.closed_form().admissible}


def _first_cells(table: Table) -> list[float]:
    """theta_11 under BRD5's counterpart, under BRD5, and under MAR."""
    fit = quiet_fit(Model(table, mechanism=BRD(5)))
    sources = (Counterpart(fit), fit, quiet_fit(Model(table)))
    return [source.probabilities.iloc[0] for source in sources]


def is_suitable(table: Table) -> bool:
    if _on_boundary(table) != {"BRD6", "BRD8"}:
        return False
    counterpart, *others = _first_cells(table)
    return all(abs(counterpart - other) > 1.2e-3 for other in others)


def _odds(table: Table, is_named: bool) -> Exercise:
    form = Model(table, mechanism=BRD(9)).closed_form()
    named = {name: form[name] for name in ("alpha_.2", "beta_2.")}
    odds = [*named.values()]
    return Exercise(
        "9.2",
        named if is_named else odds,
        hints=["Column 2 expects alpha_.2 units without a row for each complete one."],
        slips={
            "Those are probabilities, and the parameters are odds.": [x / (1 + x) for x in odds],
            "Alpha belongs to the first variable, whose missing units have a column.": odds[::-1],
        },
    )


def _sizes(is_named: bool) -> Exercise:
    wide, tall = (
        assembly_of(Model(Table.symbolic(*sizes), mechanism=BRD(7))) for sizes in ((3, 4), (4, 3))
    )
    named = {"parameters": wide.n_parameters, "df": wide.data_df}
    return Exercise(
        "9.5",
        named if is_named else [*named.values()],
        hints=["Both alpha and beta follow the column. Count the classes, and subtract one."],
        slips={
            "That is for 4 rows and 3 columns.": [tall.n_parameters, tall.data_df],
            "The counts add up to N, which costs a degree of freedom.": [
                wide.n_parameters,
                wide.data_df + 1,
            ],
        },
    )


def exercises(table: Table) -> list[Exercise]:
    symbolic = Model(Table.symbolic(2, 2), mechanism=BRD(9))
    n11, n12, n21, n22, r1, r2, c1, c2, corner = symbolic.counts
    counterpart, original, mar = _first_cells(table)
    return [
        Exercise(
            "9.1",
            _on_boundary(table),
            choices=[f"BRD{number}" for number in range(6, 10)],
            hints=[
                "An odds that follows its own unseen answer makes a margin a mixture.",
                "Is r1/r2 between n11/n21 and n12/n22? Is c1/c2 between n11/n12 and n21/n22?",
            ],
            slips={"Those are the models that mix the columns. Check the rows.": {"BRD7", "BRD8"}},
        ),
        _odds(table, is_named=False),
        Exercise(
            "9.3",
            symbolic.closed_form()["gamma"],
            hints=[
                "Cell (j, k) expects n_jk * alpha_.k * beta_j. * gamma units in the corner.",
                "Add that over the four cells, and set it equal to the corner's count.",
            ],
            slips={
                "That is gamma when one of the odds is constant. Here both vary by cell.": (
                    corner * (n11 + n12 + n21 + n22) / ((r1 + r2) * (c1 + c2))
                )
            },
            model=symbolic,
        ),
        Exercise(
            "9.4",
            counterpart,
            hints=["sc.sensitivity.mar_counterpart takes a fit, and has an estimate method."],
            slips={
                "That is BRD5's own estimate.": original,
                "That is the MAR fit to the data, not to BRD5's fitted counts.": mar,
            },
        ),
        _sizes(is_named=False),
        Exercise(
            "9.6",
            "b",
            choices="abc",
            hints=["What is the log-likelihood of BRD4's counterpart?"],
            slips={
                "An interior fit has a counterpart too.": "a",
                "BRD4 with equal betas is MCAR, so they are nested.": "c",
            },
        ),
    ]


def revised(table: Table) -> list[Question]:
    return [_odds(table, is_named=True), _sizes(is_named=True)]


def _brd9(complete: Array, rows: Array, columns: Array, corner: float) -> Array:
    margins = np.vstack([np.column_stack([complete, rows]), [*columns, corner]])
    fit = quiet_fit(Model(Table.from_margins(margins), mechanism=BRD(9)))
    return np.reshape(fit.probabilities.to_numpy(), complete.shape)


def _with_gamma_one(complete: Array, rows: Array, columns: Array, corner: float) -> Array:
    alpha, beta = columns / complete.sum(axis=0), rows / complete.sum(axis=1)
    completed = complete * np.outer(1 + beta, 1 + alpha)
    return np.asarray(completed / completed.sum())


def _without_corner(complete: Array, rows: Array, columns: Array, corner: float) -> Array:
    alpha, beta = columns / complete.sum(axis=0), rows / complete.sum(axis=1)
    completed = complete * (1 + np.add.outer(beta, alpha))
    return np.asarray(completed / completed.sum())


def added(table: Table) -> list[Question]:
    t11, t12, b1, b2, b = sp.symbols("theta_11 theta_12 beta_.1 beta_.2 beta")
    seen = t11 / (1 + b1) + t12 / (1 + b2)
    counts = np.array([*Model(table).counts.values()], dtype=int)
    cases = [
        (counts[:4].reshape(2, 2), counts[4:6], counts[6:8], int(counts[8])),
        (np.array([[40, 12, 9], [8, 25, 30]]), np.array([10, 21]), np.array([6, 15, 11]), 14),
        (np.array([[50, 10], [20, 20], [5, 35]]), np.array([9, 16, 4]), np.array([12, 30]), 25),
    ]
    return [
        Steps(
            "9.7",
            sp.Eq((t11 + t12) / (1 + b), seen),
            sp.Eq(b, (t11 + t12) / seen - 1),
            least=3,
            hints=[
                "Call the right side seen, and multiply both sides by 1 + b.",
                "Gather the terms in b on one side, and divide by their coefficient.",
            ],
            slips={
                "That is 1 + beta. Subtract the one.": sp.Eq(b, (t11 + t12) / seen),
                "That is the probability of dropping out, and beta is the odds.": sp.Eq(
                    b, 1 - seen / (t11 + t12)
                ),
            },
            points=3,
        ),
        Implementation(
            "9.8",
            _brd9,
            cases,
            hints=[
                "Find alpha for each column and beta for each row as in 9.2, and gamma as in 9.3.",
                "Each complete case stands for 1 + alpha + beta + alpha * beta * gamma units.",
                "beta[:, None] makes a column of the row odds, so that numpy repeats it across.",
            ],
            slips={
                "Gamma is left out, so the corner does not match its count.": _with_gamma_one,
                "The units with neither answer are left out.": _without_corner,
            },
            points=3,
        ),
    ]
