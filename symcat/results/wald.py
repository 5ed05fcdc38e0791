"""Wald tests of several restrictions at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symcat.errors import ModelError
from symcat.markup import Block, Paragraph, Tabular, number
from symcat.measurement.matrices import as_matrix
from symcat.numeric.functions import Array


def chi_square_tail(statistic: float, df: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic)) if df > 0 else np.nan


def p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {number(p_value)}"


def chi_square_text(statistic: float, df: int) -> str:
    tail = "" if df == 0 else f", {p_text(chi_square_tail(statistic, df))}"
    return f"{number(statistic, 3)} on {df} df{tail}"


@dataclass(frozen=True, repr=False)
class WaldTest(Tabular):
    """A quadratic form in estimates and their inverse covariance, referred to chi-square."""

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return chi_square_tail(self.statistic, self.df)

    def _blocks(self) -> list[Block]:
        return [Paragraph(f"Wald statistic {chi_square_text(self.statistic, self.df)}.")]


def restrictions(given: Any, parameters: tuple[sp.Symbol, ...]) -> list[Any]:
    """Names, expressions, equations or a contrast matrix, as things that are zero if H0 holds."""
    if isinstance(given, str | sp.Basic) and not isinstance(given, sp.MatrixBase):
        given = [given]
    if any(isinstance(item, str) or getattr(item, "free_symbols", None) for item in given):
        return [item.lhs - item.rhs if isinstance(item, sp.Equality) else item for item in given]
    matrix = as_matrix(given, "A contrast")
    if not matrix.size or matrix.shape[1] != len(parameters):
        raise ModelError(
            f"A contrast needs one entry for each of the {len(parameters)} parameters."
        )
    return [
        sp.Add(*(c * x for c, x in zip(row, parameters, strict=True) if c))
        for row in matrix.tolist()
    ]


def whitening(loadings: Array) -> Array:
    """W with W V W' = I for the covariance V = loadings @ loadings.T, one row per unit of rank."""
    lengths = np.linalg.norm(loadings, axis=1)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    left, singular, _ = np.linalg.svd(loadings * scale[:, None], full_matrices=False)
    kept = singular > 1e-9
    return np.asarray(left[:, kept].T * scale / singular[kept, None])


def wald_test(values: Array, loadings: Array) -> WaldTest:
    """Redundant restrictions are allowed, and do not count as degrees of freedom."""
    whiten = whitening(loadings)
    standardised = whiten @ values
    if not np.allclose(loadings @ (whiten @ loadings).T @ standardised, values, atol=1e-9):
        raise ModelError(
            "The restrictions contradict one another, or what the model already fixes."
        )
    return WaldTest(float(standardised @ standardised), len(whiten))
