"""Gaussian elimination in exact arithmetic, or at 60 digits where an entry is irrational."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

DIGITS = 60
NEGLIGIBLE = 1e-35
_PRIME = 2**31 - 1


@dataclass(frozen=True)
class Echelon:
    """A reduced row echelon form: row i has its leading 1 in column pivots[i]."""

    pivots: tuple[int, ...]
    null_vectors: tuple[dict[int, sp.Expr], ...]  # sparse; each has a 1 in its own free column
    is_exact: bool

    @property
    def rank(self) -> int:
        return len(self.pivots)


def echelon(rows: Sequence[Sequence[sp.Expr]], n_columns: int) -> Echelon:
    """Pivots are taken from the left, so they are the first independent columns."""
    exact = all(entry.is_Rational for row in rows for entry in row)
    if exact and _has_full_column_rank(rows, n_columns):
        return Echelon(tuple(range(n_columns)), (), True)
    if exact:
        matrix, pivots = DomainMatrix.from_list_sympy(len(rows), n_columns, rows).rref()
        reduced = matrix.to_Matrix()
    else:
        reduced, pivots = _approximate_rref(rows, n_columns)
    null = tuple(
        {p: -reduced[r, free] for r, p in enumerate(pivots) if reduced[r, free] != 0}
        | {free: sp.S.One}
        for free in sorted(set(range(n_columns)) - set(pivots))
    )
    return Echelon(tuple(pivots), null, exact)


def _approximate_rref(rows: Sequence[Sequence[sp.Expr]], n_columns: int) -> tuple[Any, list[int]]:
    """SymPy's own takes no tolerance, and would count rounding as rank."""
    with mpmath.workdps(DIGITS):
        matrix = np.array([[mpmath.mpf(entry.evalf(DIGITS)) for entry in row] for row in rows])
        pivots: list[int] = []
        sizes: Any
        for column in range(n_columns):
            top = len(pivots)
            if top == len(rows) or max(sizes := abs(matrix[top:, column])) <= NEGLIGIBLE:
                continue
            matrix[[top, top + int(sizes.argmax())]] = matrix[[top + int(sizes.argmax()), top]]
            used = np.flatnonzero(matrix[top])
            matrix[top, used] /= matrix[top, column]
            for row in np.setdiff1d(np.flatnonzero(matrix[:, column]), top):
                matrix[row, used] -= matrix[row, column] * matrix[top, used]
            pivots.append(column)
        return sp.Matrix(np.where(abs(matrix) > NEGLIGIBLE, matrix, 0)[: len(pivots)]), pivots


def independent_rows(rows: Sequence[Sequence[sp.Expr]]) -> tuple[int, ...]:
    return echelon(list(zip(*rows, strict=True)), len(rows)).pivots


def _has_full_column_rank(rows: Sequence[Sequence[sp.Expr]], n_columns: int) -> bool:
    """A quick proof by arithmetic modulo a prime, which can lower a rank but never raise it."""
    if len(rows) < n_columns or any(entry.q % _PRIME == 0 for row in rows for entry in row):
        return False
    residues = [[e.p * pow(e.q, -1, _PRIME) % _PRIME for e in row] for row in rows]
    matrix = np.array(residues, dtype=np.int64).reshape(len(rows), n_columns)
    for column in range(n_columns):
        live = np.flatnonzero(matrix[:, column])
        if not live.size:
            return False
        pivot = matrix[live[0]] * pow(int(matrix[live[0], column]), -1, _PRIME) % _PRIME
        matrix[live] = (matrix[live] - np.outer(matrix[live, column], pivot)) % _PRIME
    return True
