"""Boundaries, submodels and the bootstrap."""

import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.mechanisms.bcmar import BCMAR
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table


def table() -> Table:
    """Table 3B with its bottom margin pulled the other way."""
    return Table.from_margins([[100, 50, 30], [75, 75, 60], [80, 18, 50]])


def is_suitable(table: Table) -> bool:
    fit = quiet_fit(Model(table, mechanism=BCMAR()))
    formula = fit.model.closed_form()["theta_11"]
    return fit.boundary == ("phi_1^(1)",) and abs(fit.params["theta_11"] - float(formula)) > 2e-3


def exercises(table: Table) -> list[Exercise]:
    model = Model(table, mechanism=BCMAR())
    symbolic = Model(Table.symbolic(2, 2), mechanism=BCMAR())
    full, restricted = quiet_fit(model), quiet_fit(Model(table, mechanism=BCMAR("mar")))
    gain, score, s = full.loglik - restricted.loglik, symbolic.score()[6], symbolic.symbols

    line = Model(datasets.load("zhou_6b"), mechanism=BCMAR()).closed_form()
    (free,) = line.free
    (last,) = sp.solve(line["phi_1^(1)"], free)
    ends = [line["phi_2^(1)"].subs(free, value) for value in (last, 0, 1)]
    return [
        Exercise(
            "6.1",
            set(full.boundary),
            choices=[symbol.name for symbol in model.parameters],
            hints=[
                "Compare the bottom margin's share in column 1 with that of each row.",
                "The margin looks more like row 1 than row 1 does, so the fit wants all of row "
                "1 to be seen.",
            ],
            slips={
                "Both formulas are out of range, but only one constraint ends up active.": {
                    "phi_1^(1)",
                    "phi_2^(1)",
                },
                "That was the lecture's table. This margin leans the other way.": {"phi_2^(1)"},
            },
        ),
        Exercise(
            "6.2",
            full.params["theta_11"],
            hints=["The formula is not the maximum here. Use model.fit()."],
            slips={
                "That is the closed form, which is inadmissible.": model.closed_form()["theta_11"]
            },
        ),
        Exercise(
            "6.3",
            score,
            hints=[
                "Only the three classes in the bottom row contain this parameter.",
                "The factor phi drops out of each logarithmic derivative.",
            ],
            slips={
                "The units with nothing recorded contribute as well.": score.xreplace(
                    {s["n_(3),++"]: 0}
                )
            },
            model=symbolic,
        ),
        Exercise(
            "6.4",
            ends[:2],
            hints=[
                "closed_form() gives the line, with phi_3^(1) free.",
                "One end is at phi_3^(1) = 0. The other is where phi_1^(1) reaches zero.",
            ],
            slips={"At phi_3^(1) = 1 the line has already left the cube.": [ends[2], ends[1]]},
        ),
        Exercise(
            "6.5",
            2 * gain,
            hints=['Fit BCMAR() and BCMAR(restriction="mar"), and compare their log-likelihoods.'],
            slips={"The statistic is twice the difference in log-likelihoods.": gain},
            tolerance=0.005,
        ),
        Exercise(
            "6.6",
            "c",
            choices="abc",
            hints=["Why are the replicates equal? Would they be equal if the truth were 0.02?"],
            slips={
                "The replicates agree because they are on one boundary, not because the data are "
                "precise.": "a",
                "More replicates would describe the same spike more exactly.": "b",
            },
        ),
    ]
