"""The multivariate normal density in SymPy, as one outcome after another."""

from collections.abc import Sequence
from typing import Any

import sympy as sp


def pair_name(stem: str, first: Any, second: Any, size: int) -> str:
    return f"{stem}_{first + 1}{',' * (size > 9)}{second + 1}"


def upper_factor(covariance: sp.Matrix) -> sp.Matrix:
    """U with U'U the covariance, left as nested roots so that its parts stay shared."""
    size = covariance.rows
    upper = sp.zeros(size)
    for row in range(size):
        for column in range(row, size):
            rest = covariance[row, column] - sp.Add(
                *(upper[k, row] * upper[k, column] for k in range(row))
            )
            upper[row, column] = sp.sqrt(rest) if row == column else rest / upper[row, row]
    return upper


def in_turn(
    means: Sequence[sp.Expr],
    upper: sp.Matrix,
    seen: Sequence[sp.Expr],
    noise: Sequence[sp.Expr] = (),
) -> tuple[sp.Expr, list[sp.Expr]]:
    """The log density of the first outcomes, and the next ones given them and standard `noise`.

    Each outcome is its mean plus a combination of independent standard normal shocks: its own and
    the earlier outcomes'. So the shocks of those that are seen can be solved for in turn.
    """
    shocks: list[sp.Expr] = []

    def expected(t: int) -> sp.Expr:
        return means[t] + sp.Add(*(upper[s, t] * shock for s, shock in enumerate(shocks)))

    for t, outcome in enumerate(seen):
        shocks.append((outcome - expected(t)) / upper[t, t])
    terms = [
        -(e**2) / 2 - sp.log(upper[t, t]) - sp.log(2 * sp.pi) / 2 for t, e in enumerate(shocks)
    ]
    unseen = []
    for t, shock in enumerate(noise, len(seen)):
        shocks.append(shock)
        unseen.append(expected(t))
    return sp.Add(*terms), unseen
