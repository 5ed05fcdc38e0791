"""Designs of logistic regressions for a repeated binary outcome, from formulas.

A formula may name the strata, `time` (a number: 1, 2, ...), `occasion` (a factor), and where they
make sense the outcomes `previous`, `previous2`, ... and `current`, each 1 for the second level.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symcat.errors import ModelError
from symcat.measurement import formulas
from symcat.measurement.matrices import exact_matrix
from symcat.tables.dropout import sequences
from symcat.tables.reshape import stratum_variables
from symcat.tables.tally import Tally, Variable


@dataclass(frozen=True, eq=False)
class Regression:
    """`values` is (stratum, cell, occasion, term), and zero on occasions not modelled."""

    labels: tuple[str, ...]
    values: NDArray[Any]

    def symbols(self, stem: str) -> tuple[sp.Symbol, ...]:
        return tuple(sp.Symbol(f"{stem}_{number}") for number in range(len(self.labels)))

    def within(self, strata: NDArray[Any]) -> "Regression":
        """Without the terms that only the other strata need."""
        span = formulas.Span()
        kept = [span.add(own) for own in self.values[strata].reshape(-1, len(self.labels)).T]
        return Regression(tuple(itertools.compress(self.labels, kept)), self.values[..., kept])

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
) -> Regression:
    """An intercept and the formula's terms, less those that are redundant on these occasions."""
    size, occasions = len(tally.variables), list(occasions)
    times = range(1, size + 1) if times is None else times
    if len(times) != size:
        raise ModelError(f"times= has {len(times)} values, and there are {size} occasions.")
    shape = len(tally.stratum_labels), 2**size, len(occasions)
    stratum, cell, number = (axis.ravel() for axis in np.indices(shape))
    occasion, outcomes = np.array(occasions)[number], sequences(size)
    numeric = {"time": np.array(times, dtype=float)[occasion]}
    for lag in range(1, size if past else 0):
        numeric[lag_name(lag)] = np.where(occasion >= lag, outcomes[cell, occasion - lag], 0)
    if current:
        numeric["current"] = outcomes[cell, occasion]
    names = tuple(tally.variables[t].name for t in occasions)
    columns = [(variable, codes[stratum]) for variable, codes in stratum_variables(tally)]
    columns.append((Variable("occasion", names), number))
    terms = regression_terms(formula)
    if (
        clash := {name for term in terms for name, _ in term}
        & {"occasion", *numeric}
        & set(tally.strata)
    ):
        raise ModelError(
            f"{min(clash)!r} has its own meaning in this formula. Rename that stratum."
        )
    span = formulas.Span([np.ones(len(cell))])
    found = formulas.independent_columns(terms, columns, span, {}, numeric)
    values = np.zeros((*shape[:2], size, len(found) + 1))
    kept = [np.ones(len(cell)), *(column.values for column in found)]
    values[:, :, occasions] = np.transpose(kept).reshape(*shape, -1)
    return Regression(("Intercept", *(column.label for column in found)), values)


def regression_terms(formula: str) -> formulas.Terms:
    """Refuses what the parser would accept and then quietly leave out."""
    terms, bare = formulas.parse(formula), re.sub(r"`.*?`", "x", formula).replace(" ", "")
    if re.search(r"(^|[+~])0($|\+)|-1", bare):
        raise ModelError(f"The intercept cannot be removed, as {formula!r} would do.")
    if re.search(r"\btime(\*\*|\^|[:*]time\b)", bare):
        raise ModelError("A formula has no powers of time. Use occasion for a free course in time.")
    return terms


def lag_name(lag: int) -> str:
    return "previous" if lag == 1 else f"previous{lag}"


def every_stratum(tally: Tally) -> str:
    """A formula in all the stratifying columns."""
    return "*".join(f"`{name}`" for name in tally.strata) or "1"


def chance(predictor: sp.Expr, outcome: int) -> sp.Expr:
    """The logistic probability of a 1, or of a 0."""
    return sp.exp(predictor) ** int(outcome) / (1 + sp.exp(predictor))


def checked_times(times: Any) -> tuple[float, ...] | None:
    try:
        found = None if times is None else tuple(map(float, times))
    except (TypeError, ValueError):
        found = (np.nan,)
    is_listed = not isinstance(times, str | Mapping | set)
    if not (is_listed and np.all(np.isfinite(found or ())) and np.all(np.diff(found or ()) > 0)):
        raise ModelError(f"times= must be one number for each occasion, increasing; got {times!r}.")
    return found
