"""The BRD family and MAR counterparts."""

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.mechanisms.brd import BRD
from symcat.model import Model, assembly_of, quiet_fit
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


def exercises(table: Table) -> list[Exercise]:
    form = Model(table, mechanism=BRD(9)).closed_form()
    odds = [form["alpha_.2"], form["beta_2."]]
    symbolic = Model(Table.symbolic(2, 2), mechanism=BRD(9))
    n11, n12, n21, n22, r1, r2, c1, c2, corner = symbolic.counts
    counterpart, original, mar = _first_cells(table)
    wide, tall = (
        assembly_of(Model(Table.symbolic(*sizes), mechanism=BRD(7))) for sizes in ((3, 4), (4, 3))
    )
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
        Exercise(
            "9.2",
            odds,
            hints=["Column 2 expects alpha_.2 units without a row for each complete one."],
            slips={
                "Those are probabilities, and the parameters are odds.": [
                    x / (1 + x) for x in odds
                ],
                "Alpha belongs to the first variable, whose missing units have a column.": odds[
                    ::-1
                ],
            },
        ),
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
        Exercise(
            "9.5",
            [wide.n_parameters, wide.data_df],
            hints=["Both alpha and beta follow the column. Count the classes, and subtract one."],
            slips={
                "That is for 4 rows and 3 columns.": [tall.n_parameters, tall.data_df],
                "The counts add up to N, which costs a degree of freedom.": [
                    wide.n_parameters,
                    wide.data_df + 1,
                ],
            },
        ),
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
