"""Models stated by matrices: A g(theta) = X beta, or U A g(theta) = 0.

This is the notation of Poleto, Singer and Paulino (2014), with g the identity or the logarithm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from symcat.errors import ModelError
from symcat.families import side_by_side
from symcat.measurement.base import Shaped
from symcat.measurement.saturated import cell_symbols
from symcat.tables.layout import CellGrid


def as_matrix(given: Any, name: str) -> np.ndarray:
    """Numbers as a matrix. A flat list is one column of X, or one row of anything else."""
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if matrix.ndim not in (1, 2) or not np.all(np.isfinite(matrix)):
        raise ModelError(f"{name} must be a rectangular matrix of finite numbers.")
    return matrix if matrix.ndim == 2 else matrix[:, None] if name == "X" else matrix[None]


def column_labels(design: Any) -> tuple[str, ...]:
    return tuple(map(str, getattr(design, "columns", ())))


def exact_matrix(given: Any, name: str) -> sp.ImmutableMatrix:
    """Floats as the simple fractions that they stand for, so that ranks are exact."""
    matrix = as_matrix(given, name)
    entries = [sp.Rational(Fraction(x).limit_denominator(10**9)) for x in matrix.ravel().tolist()]
    return sp.ImmutableMatrix(*matrix.shape, entries)


def check_restrictable(grid: CellGrid) -> None:
    if grid.n_cells < 2:
        raise ModelError("A table with a single cell has nothing to restrict. Use Saturated().")


def thetas(grid: CellGrid, n_strata: int) -> list[sp.Symbol]:
    """The symbol of every possible cell, stratum by stratum."""
    check_restrictable(grid)
    return list(side_by_side([cell_symbols(grid)] * n_strata).values)


@dataclass(frozen=True)
class Matrices:
    """A (numbers, or one expression a row), with X in freedom form or U in constraint form."""

    functions: Any
    design: sp.ImmutableMatrix | None
    constraints: sp.ImmutableMatrix | None
    labels: tuple[str, ...]

    @staticmethod
    def of(functions: Any, design: Any, constraints: Any) -> "Matrices":
        if (design is None) == (constraints is None):
            raise ModelError("Give either X, for the freedom form, or U, for the constraint form.")
        is_symbolic = isinstance(functions, list | tuple) and any(
            getattr(row, "free_symbols", None) for row in functions
        )
        if functions is not None:
            functions = tuple(functions) if is_symbolic else exact_matrix(functions, "A")
        return Matrices(
            functions,
            None if design is None else exact_matrix(design, "X"),
            None if constraints is None else exact_matrix(constraints, "U"),
            column_labels(design),
        )

    @property
    def betas(self) -> list[sp.Symbol]:
        size = 0 if self.design is None else self.design.cols
        return [sp.Symbol(f"beta_{number + 1}") for number in range(size)]

    def equations(self, cells: Sequence[sp.Symbol], logarithmic: bool) -> sp.Matrix:
        """The rows E for which the model is E (g(theta), beta) = 0."""
        rows = sp.eye(len(cells)) if self.functions is None else self.functions
        if isinstance(rows, tuple):
            rows = sp.Matrix([_coefficients(row, cells, logarithmic) for row in rows])
        if rows.cols != len(cells):
            raise ModelError(
                f"A has {rows.cols} columns, but needs one for each of the {len(cells)} cells that "
                "are not structural zeros, in the order of fit.probabilities."
            )
        other = self.constraints.T if self.constraints is not None else sp.Matrix(self.design)
        if other.rows != rows.rows:
            wanted = "X needs one row" if self.design is not None else "U needs one column"
            raise ModelError(
                f"{wanted} for each of the {rows.rows} functions, but has {other.rows}."
            )
        if self.design is None:
            return sp.Matrix(other.T * rows)
        check_full_rank(np.array(other, dtype=float))
        return sp.Matrix(rows).row_join(-other)


class Restricted(Shaped):
    """A family that is linear on some scale, stated in words or by matrices."""

    def __init__(self, text: str | None, functions: Any, design: Any, constraints: Any) -> None:
        has_matrices = any(matrix is not None for matrix in (functions, design, constraints))
        if has_matrices == (text is not None) or not isinstance(text, str | None):
            raise ModelError(
                f"Give {type(self).__name__} either text, or matrices by keyword (A=, X=, U=)."
            )
        self._text = text
        self._matrices = Matrices.of(functions, design, constraints) if has_matrices else None

    def _key(self) -> Any:
        return self._text, self._matrices

    def __repr__(self) -> str:
        stated = "matrices" if self._text is None else f'"{self._text}"'
        return f"{type(self).__name__}({stated})"


def check_full_rank(design: np.ndarray) -> None:
    lengths = np.linalg.norm(design, axis=0)
    if (
        design.size
        and np.linalg.matrix_rank(design / np.where(lengths, lengths, 1)) < design.shape[1]
    ):
        raise ModelError("The columns of X are not independent. Remove the redundant ones.")


def _coefficients(expression: Any, cells: Sequence[sp.Symbol], logarithmic: bool) -> list[Any]:
    """A function that is linear in the thetas, or in their logs, as a row of A."""
    expression = sp.sympify(expression, strict=True)
    row = expression.xreplace({x: sp.Symbol(x.name) for x in expression.free_symbols})
    terms = [sp.log(cell) for cell in cells] if logarithmic else cells
    found = sp.expand(sp.expand_log(row, force=True), log=False).as_coefficients_dict()
    if not set(found) <= set(terms):
        kind = "logs of cell probabilities" if logarithmic else "cell probabilities"
        raise ModelError(f"{expression} is not a linear combination of {kind} such as {cells[0]}.")
    return [sp.nsimplify(found.get(term, 0), rational=True) for term in terms]


def solve_for(equations: sp.Matrix, unknowns: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """Solve equations @ (*unknowns, 1) = 0 for the earliest unknowns, in terms of the others."""
    reduced, pivots = equations.rref()
    if len(unknowns) in pivots:
        raise ModelError("No table of probabilities satisfies these restrictions.")
    everything = sp.Matrix([*unknowns, 1])
    return {
        unknowns[pivot]: unknowns[pivot] - reduced[row, :].dot(everything)
        for row, pivot in enumerate(pivots)
    }
