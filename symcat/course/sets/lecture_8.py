"""Log-linear, linear and hybrid models."""

import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.estimands import odds_ratio, risk_ratio
from symcat.inference import functional_model
from symcat.measurement.linear import Linear
from symcat.measurement.loglinear import LogLinear
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("muscatine").select("obese_1977", "obese_1981", strata=["gender"])


def _common_log_odds_ratio(table: Table) -> float:
    measurement = LogLinear("gender*obese_1977 + gender*obese_1981 + obese_1977:obese_1981")
    return float(quiet_fit(Model(table, measurement)).params["lambda_22^BC"])


def is_suitable(table: Table) -> bool:
    complete = Table.from_frame(table.to_frame().dropna(), strata=["gender"])
    return abs(_common_log_odds_ratio(table) - _common_log_odds_ratio(complete)) > 2e-3


def exercises(table: Table) -> list[Exercise]:
    complete = Table.from_frame(table.to_frame().dropna(), strata=["gender"])

    # Multiplying theta_22 by exp(lambda) and rescaling moves each free theta at -theta * theta_22.
    dropout = Model(Table.symbolic(2, 2, patterns="monotone"))
    last, partials = dropout.symbols["theta_22"], dropout.score(ignorable=True)[:3]
    score = -last * sp.Add(
        *(x * slope for x, slope in zip(dropout.parameters[:3], partials, strict=True))
    )

    square = Table.symbolic(3, 3)
    sizes = [
        len(Model(square, Linear(name)).parameters) for name in ("symmetry", "marginal homogeneity")
    ]
    df = [len(Model(square).parameters) - size for size in sizes]

    first = quiet_fit(Model(table))
    shares = [
        first.model.probability({"gender": gender, year: "yes"})
        for gender in ("boy", "girl")
        for year in table.variables
    ]
    design = [[1, girl, later] for girl in (0, 1) for later in (0, 1)]
    logits = functional_model(first, [sp.log(p / (1 - p)) for p in shares], design)
    return [
        Exercise(
            "8.1",
            _common_log_odds_ratio(table),
            hints=[
                "Cross gender with each year, and leave it out of the term that joins the years."
            ],
            slips={"This uses the complete cases only.": _common_log_odds_ratio(complete)},
        ),
        Exercise(
            "8.2",
            score,
            hints=[
                "The score is X'(completed counts - n theta).",
                "Which classes contain cell (2, 2)?",
            ],
            slips={
                "The constraint is forgotten: the fitted count must be subtracted.": score
                + dropout.table.n * last
            },
            model=dropout,
        ),
        Exercise(
            "8.3",
            df,
            hints=["Count the equations, and then ask whether any follows from the others."],
            slips={
                "Both margins sum to one, so one of their equations is redundant.": [
                    df[0],
                    df[1] + 1,
                ]
            },
        ),
        Exercise(
            "8.4",
            logits.params["beta_3"],
            hints=[
                "Build each prevalence with model.probability, and take its logit with sympy.log.",
                "X has a row for each logit: 1, girl, year 1981.",
            ],
            slips={
                "That is the effect on the probability scale. Take logits first.": functional_model(
                    first, shares, design
                ).params["beta_3"]
            },
        ),
        Exercise(
            "8.5",
            "b",
            choices="abc",
            hints=["Which method takes the logarithm of an estimate that can be zero?"],
            slips={
                "The result would depend on the constant that you chose.": "a",
                "An empty cell is not an impossible one.": "c",
            },
        ),
    ]


def added(table: Table) -> list[Exercise]:
    fit, girls = quiet_fit(Model(table)), {"gender": "girl"}
    events = {"obese_1981": "yes"}, {"obese_1977": "yes"}
    risks, odds = (fit.estimate(own(*events, given=girls)) for own in (risk_ratio, odds_ratio))
    return [
        Exercise(
            "8.6",
            risks.conf_int()[0],
            hints=[
                "sc.estimands.risk_ratio takes the outcome, the exposure, and given=.",
                "By hand: divide the ratio by exp(1.96 * std_error / ratio).",
            ],
            slips={
                "That is the symmetric interval. Work on the log scale.": risks.value
                - 1.96 * risks.std_error,
                "That is for the odds ratio.": odds.conf_int()[0],
            },
            tolerance=0.005,
        )
    ]
