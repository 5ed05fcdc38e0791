"""Designs of logistic regressions for a repeated binary outcome, from formulas.

A formula may name the strata, `time` (a number: 1, 2, ...), `occasion` (a factor), and where they
make sense the outcomes `previous`, `previous2`, ... and `current`, each 1 for the second level.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symcat.errors import ModelError, Remark, TooLargeError
from symcat.limits import MOST_ENTRIES
from symcat.measurement import formulas
from symcat.measurement.matrices import exact_matrix
from symcat.measurement.scores import Scores, times_of, times_remark
from symcat.measurement.terms import Formula, parse
from symcat.tables.reshape import stratum_variables
from symcat.tables.tally import Tally, Variable


@dataclass(frozen=True, eq=False)
class Regression:
    """`values` is (stratum, cell, occasion, term), and zero on occasions not modelled."""

    labels: tuple[str, ...]
    values: NDArray[Any]
    remarks: tuple[Remark, ...] = ()

    def symbols(self, stem: str) -> tuple[sp.Symbol, ...]:
        return tuple(sp.Symbol(f"{stem}_{number}") for number in range(len(self.labels)))

    def within(self, strata: NDArray[Any]) -> "Regression":
        """Without the terms that only the other strata need."""
        span = formulas.Span()
        kept = [span.add(own) for own in self.values[strata].reshape(-1, len(self.labels)).T]
        labels = tuple(itertools.compress(self.labels, kept))
        return Regression(labels, self.values[..., kept], self.remarks)

    def predictors(self, stem: str) -> NDArray[Any]:
        """The linear predictor of each (stratum, cell, occasion), as an expression."""
        rows, which = np.unique(
            self.values.reshape(-1, len(self.labels)), axis=0, return_inverse=True
        )
        distinct = np.array(list(exact_matrix(rows, "The design") * sp.Matrix(self.symbols(stem))))
        return np.asarray(distinct[which.reshape(self.values.shape[:-1])])


def regression(
    formula: str,
    tally: Tally,
    occasions: Sequence[int],
    times: Sequence[float] | None = None,
    past: bool = False,
    current: bool = False,
    scores: Scores = (),
) -> Regression:
    """An intercept and the formula's terms, less those that are redundant on these occasions."""
    size, occasions = len(tally.variables), list(occasions)
    names = [variable.name for variable in tally.variables]
    parsed = regression_formula(formula)
    lags = {lag_name(lag): lag for lag in range(1, size if past else 0)} | {"current": 0}
    shape = len(tally.stratum_labels), 2**size if parsed.names & set(lags) else 1, len(occasions)
    if math.prod(shape) * (size + len(parsed.terms)) > MOST_ENTRIES / 5:
        raise TooLargeError(
            f"A formula in earlier outcomes is written out for each of the {2**size:,} sequences "
            f"of {size} occasions, which is too many. Use fewer occasions or strata."
        )
    stratum, cell, number = (axis.ravel() for axis in np.indices(shape))
    occasion = np.array(occasions)[number]
    numeric = {"time": times_of(names, times)[occasion]}
    for name, lag in lags.items():
        if lag or current:  # a cell's number, in binary, is its sequence of outcomes
            numeric[name] = (occasion >= lag) * (cell >> (size - 1 - occasion + lag) & 1)
    if clash := parsed.names & {"occasion", *numeric} & set(tally.strata):
        raise ModelError(
            f"{min(clash)!r} has its own meaning in this formula. Rename that stratum."
        )
    columns = [(variable, codes[stratum]) for variable, codes in stratum_variables(tally)]
    columns.append((Variable("occasion", tuple(names[t] for t in occasions)), number))
    coding = formulas.Coding(parsed, columns, scores, numeric)
    found = coding.independent_columns(formulas.Span([np.ones(len(cell))]))
    values = np.zeros((*shape[:2], size, len(found) + 1))
    kept = [np.ones(len(cell)), *(column.values for column in found)]
    values[:, :, occasions] = np.transpose(kept).reshape(*shape, -1)
    return Regression(
        ("Intercept", *(column.label for column in found)),
        np.broadcast_to(values, (shape[0], 2**size, *values.shape[2:])),
        (*[times_remark(names, times)] * ("time" in parsed.names), *coding.remarks(found)),
    )


def regression_formula(formula: str) -> Formula:
    if not (parsed := parse(formula)).has_intercept:
        raise ModelError(f"The intercept cannot be removed, as {formula!r} would do.")
    return parsed


def lag_name(lag: int) -> str:
    return "previous" if lag == 1 else f"previous{lag}"


def every_stratum(tally: Tally) -> str:
    """A formula in all the stratifying columns."""
    return "*".join(f"`{name}`" for name in tally.strata) or "1"


def chance(predictor: sp.Expr, outcome: int) -> sp.Expr:
    """The logistic probability of a 1, or of a 0."""
    return sp.exp(predictor) ** int(outcome) / (1 + sp.exp(predictor))
