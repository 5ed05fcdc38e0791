"""EM, Newton and scoring."""

import numpy as np
import sympy as sp

from symcat import datasets
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.question import Question
from symcat.course.steps import Steps
from symcat.model import Model, quiet_fit
from symcat.tables.table import Table


def table() -> Table:
    return datasets.load("slovenia").select("secession", "attendance")


def exercises(table: Table) -> list[Exercise]:
    model = Model(table)
    fit, n = quiet_fit(model, "em"), {symbol.name: count for symbol, count in model.counts.items()}
    first_step = fit.trace.loc[1, "theta_11"]
    complete = sum(count for name, count in n.items() if name.startswith("n_(0)"))

    p = fit.probabilities.to_numpy()[:3]
    observed = model.compile().information(fit.params)[:3, :3]
    kept = np.linalg.eigvals((np.diag(p) - np.outer(p, p)) / table.n @ observed).real

    # By Fisher's identity, a cell's expected count follows from the ignorable likelihood.
    symbolic = Model(Table.symbolic(2, 2))
    s, score = symbolic.symbols, symbolic.score(ignorable=True)
    mean_slope = sum(x * slope for x, slope in zip(symbolic.parameters[:3], score[:3], strict=True))
    filled = s["theta_12"] * (symbolic.table.n + score[1] - mean_slope)

    single = Model(Table.symbolic(2))
    theta, missing = single.symbols["theta_1"], single.symbols["n_(1),+"]
    seen = [single.symbols[name] for name in ("n_(0),1", "n_(0),2")]
    whole = (seen[0] + missing * theta) / theta**2 + (seen[1] + missing * (1 - theta)) / (
        1 - theta
    ) ** 2
    cases = np.array([float(count) for name, count in n.items() if name.startswith("n_(0)")])
    cases /= cases.sum()
    stepped = quiet_fit(
        model, "em", dict(zip(model.parameters, cases[:3], strict=False)), 1
    ).e_step(0)
    growth = float((stepped.sum(axis=1) / table.n / cases).max())
    return [
        Exercise(
            "3.1",
            first_step,
            hints=[
                "With equal probabilities, each incomplete count is shared equally among "
                "its cells.",
                "The cell gets half of its row's margin, half of its column's and a quarter of "
                "the corner.",
            ],
            slips={
                "This uses the complete cases only.": n["n_(0),11"] / complete,
                "Those who answered nothing must be shared out too.": first_step
                - n["n_(3),++"] / 4 / table.n,
            },
        ),
        Exercise(
            "3.2",
            filled,
            hints=[
                "Four of the nine classes contain cell (1, 2).",
                "From each, the cell gets the count times theta_12 over the class's total "
                "probability.",
            ],
            slips={
                "Those who answered nothing must be shared out too.": filled
                - s["n_(3),++"] * s["theta_12"]
            },
            model=symbolic,
        ),
        Exercise(
            "3.3",
            sp.factor(whole + single.hessian(ignorable=True)[0, 0]),
            hints=[
                "The missing information is the variance of the complete-data score given "
                "the data.",
                "The number of missing units at level 1 is binomial, and the score is "
                "linear in it.",
            ],
            slips={
                "That is the variance of the count. Multiply by the square of its coefficient "
                "in the score.": missing * theta * (1 - theta)
            },
            model=single,
        ),
        Exercise(
            "3.4",
            1 - kept.min(),
            hints=[
                "Either find the largest eigenvalue of the missing fraction, or watch EM.",
                "fit.trace holds the iterates. Take the ratio of two successive errors, "
                "neither too early nor too late.",
            ],
            slips={
                "That is the fraction of incomplete units, not of missing information.": 1
                - complete / table.n
            },
            tolerance=0.005,
        ),
        Exercise(
            "3.5",
            "c",
            choices="abcd",
            hints=["Those units add log 1 to the likelihood. What do they add to I_com and I_mis?"],
            slips={
                "They add nothing to the ignorable likelihood, so its maximum cannot move.": "a",
                "Standard errors come from the observed information, to which they add "
                "nothing.": "b",
                "The answer is unchanged, but the iterations are not.": "d",
            },
        ),
        Exercise(
            "3.6",
            table.n * np.log(growth),
            hints=[
                "A cell's factor g adds up, over the classes that contain it, the class's share of "
                "the sample divided by its total probability.",
                "Take the largest of the four factors, then its log, and multiply by n.",
            ],
            slips={"That is the bound for one person. Multiply by n.": np.log(growth)},
            tolerance=0.05,
        ),
    ]


def _em_step(counts: np.ndarray, theta: np.ndarray) -> np.ndarray:
    model = Model(Table.from_margins(counts))
    start = dict(zip(model.parameters, theta.ravel()[:-1], strict=False))
    completed = quiet_fit(model, "em", start, 1).e_step(0).sum(axis=1)
    return np.reshape(completed.to_numpy() / counts.sum(), theta.shape)


def _without_corner(counts: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return _em_step(counts, theta) - theta * counts[-1, -1] / counts.sum()


def added(table: Table) -> list[Question]:
    p, a, b = sp.symbols("p a b", positive=True)
    own = table.to_frame()["count"].to_numpy().reshape(3, 3)
    wide = np.array([[20, 5, 9, 12], [4, 16, 0, 7], [10, 3, 8, 6]])
    tall = np.array([[30, 10, 8], [12, 25, 0], [6, 9, 14], [11, 20, 5]])
    return [
        Steps(
            "3.7",
            sp.Eq(p, (2 * a + b * 2 * p * (1 - p) / (1 - p**2)) / (2 * (a + b))),
            sp.Eq(p, sp.sqrt(a / (a + b))),
            least=3,
            hints=[
                "Factorise 1 - p**2, and cancel what you can.",
                "Clear the fractions. The terms that are linear in p cancel.",
            ],
            slips={
                "That is the chance of two positives, which is the square of p.": sp.Eq(
                    p, a / (a + b)
                )
            },
            points=3,
        ),
        Implementation(
            "3.8",
            _em_step,
            [
                (own, np.array([[0.4, 0.1], [0.3, 0.2]])),
                (wide, np.array([[0.3, 0.1, 0.15], [0.05, 0.2, 0.2]])),
                (tall, np.array([[0.25, 0.1], [0.15, 0.3], [0.05, 0.15]])),
            ],
            hints=[
                "Share each row's margin along its row, and each column's down its column.",
                "theta / theta.sum(axis=1, keepdims=True) gives the shares within rows, and "
                "counts[:-1, -1:] is the right-hand margin as a column.",
            ],
            slips={
                "Those who answered nothing must be shared out too.": _without_corner,
                "That is the E step. The M step divides by n.": lambda counts, theta: (
                    counts.sum() * _em_step(counts, theta)
                ),
            },
            points=3,
        ),
    ]
