"""Dropout: weight or impute?"""

import math

import sympy as sp

from symcat import datasets, longitudinal
from symcat.course.exercise import Exercise
from symcat.tables.table import Table


def table() -> Table:
    girls = datasets.load("muscatine").where(gender="girl", age="9-11")
    return longitudinal.monotone_part(girls.select(*girls.variables, strata=()))


def _intercept_limit() -> float:
    """Exercise 13.5 by hand: the logit of the share of yeses among all the answers seen."""
    stay_no, stay_yes, repeat = (1 / (1 + math.exp(x)) for x in (-2, 1, -1))
    yeses = 1 + stay_no * (1 - repeat) + stay_yes * repeat
    return math.log(yeses / (2 + stay_no + stay_yes - yeses))


def exercises(table: Table) -> list[Exercise]:
    obese = table.to_frame().query("obese_1977 == 'yes'")
    staying = float(obese.dropna(subset="obese_1979")["count"].sum() / obese["count"].sum())
    t12, t21, control, treated = sp.symbols("theta_12 theta_21 d_c d_t")
    fit = longitudinal.weighted_gee(
        table, "time", "occasion + previous", "independence", weights="observation"
    )
    return [
        Exercise(
            "13.1",
            1 / staying,
            hints=["How many girls must each one who stayed stand for, herself included?"],
            slips={"That is the chance of staying. The weight is its reciprocal.": staying},
        ),
        Exercise(
            "13.2",
            (treated - control) * (t21 - t12),
            hints=["The lecture gives the bias in one arm. Put d_1 = d_2 in it."],
            slips={
                "The sign is reversed: LOCF keeps the yeses that would have become noes.": (
                    (treated - control) * (t12 - t21)
                ),
                "That is the bias in the treated arm alone.": treated * (t21 - t12),
            },
        ),
        Exercise(
            "13.3",
            "LOCF",
            choices=["completers", "GEE", "LOCF"],
            hints=["What kind of dropout is this, within one arm?"],
            slips={
                "Within an arm, the completers are a random sample.": "completers",
                "Within an arm, the residuals that are seen still have mean zero.": "GEE",
            },
        ),
        Exercise(
            "13.4",
            fit.params["time"],
            hints=['sc.longitudinal.weighted_gee takes weights="observation".'],
            slips={"That is the intercept.": fit.params["Intercept"]},
        ),
        Exercise(
            "13.5",
            _intercept_limit(),
            hints=[
                "Build the model on sc.longitudinal.planned_trial(2, 1).",
                "Its parameters are [0, 2, -2, 3], and the true intercept is 0.",
            ],
            slips={"The bias is the limit minus the truth.": -_intercept_limit()},
        ),
        Exercise(
            "13.6",
            "b",
            choices="abc",
            hints=["Where does each method get its knowledge of the severely ill?"],
            slips={
                "Imputation has no more data about them than weighting has.": "a",
                "Leaving because of an observed answer is MAR, however often it happens.": "c",
            },
        ),
    ]
