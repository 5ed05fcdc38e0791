"""Formulas as designs over units and occasions, where a term may have an unseen outcome in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from symcat.errors import DataError, ModelError, Remark
from symcat.measurement import formulas
from symcat.measurement.regression import lag_name, regression_formula
from symcat.measurement.scores import Scores, times_of, times_remark
from symcat.numeric.functions import Array
from symcat.tables.records import Records, columns_of
from symcat.tables.tally import Variable

Lags = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """A term is its `values` (unit, occasion, term) times the outcomes at its `lags`."""

    labels: tuple[str, ...]
    values: Array
    lags: tuple[Lags, ...]
    remarks: tuple[Remark, ...]

    @cached_property
    def by_lags(self) -> dict[Lags, Array]:
        """The values of the terms that share each set of outcomes, with zeros for the others."""
        return {
            own: self.values * [own == lags for lags in self.lags]
            for own in dict.fromkeys(self.lags)
        }

    def at(self, outcomes: Array) -> Array:
        """The columns (..., unit, occasion, term) for outcomes (..., unit, occasion)."""
        return np.asarray(self.values * np.stack([product(outcomes, own) for own in self.lags], -1))

    def generic(self) -> Array:
        """The columns for arbitrary outcomes, one row for each unit and occasion."""
        return self.at(_arbitrary(self.values.shape[:2])).reshape(-1, len(self.labels))

    def spans(self, other: "Design") -> bool:
        span = formulas.Span(self.generic().T)
        return not any(map(span.add, other.generic().T))


def product(outcomes: Array, lags: Lags) -> Array:
    """On each occasion, the product of the outcomes at these lags; 0 before the study began."""
    found = np.ones(outcomes.shape)
    for lag in lags:
        found[..., :lag] = 0
        found[..., lag:] *= outcomes[..., : outcomes.shape[-1] - lag]
    return found


def _arbitrary(shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(0).uniform(1, 2, shape)


def design(
    formula: str,
    records: Records,
    times: Sequence[float] | None,
    scores: Scores,
    first: int = 0,
    lagged: bool = False,
) -> Design:
    """An intercept and the formula's terms from occasion `first` on, less the redundant."""
    parsed, (n, size) = regression_formula(formula), columns_of(records).values.shape
    unit, number = (axis.ravel() for axis in np.indices((n, size - first)))
    lag_of = {lag_name(lag) if lag else "current": lag for lag in range(size if lagged else 0)}
    if curved := [own.label for own in parsed.factors if own.name in lag_of and not own.power]:
        raise ModelError(f"An outcome may have only whole powers, and not {curved[0]}.")
    outcomes = _arbitrary((n, size))
    numeric = {name: product(outcomes, (lag,))[:, first:].ravel() for name, lag in lag_of.items()}
    numeric["time"] = times_of(records.outcomes, times)[first + number]
    columns, used = [], parsed.names
    factors_read = {own.name: own for own in columns_of(records).orders.factors}
    for name in records.covariates:
        covariate = columns_of(records).covariate(name)
        if name in used and name in ("occasion", *numeric):
            raise ModelError(
                f"{name!r} has its own meaning in this formula. Rename that covariate."
            )
        if name in used and (n_missing := covariate.isna().sum()):
            raise DataError(
                f"The covariate {name!r} is missing in {n_missing} units, and a formula needs it "
                "in all. Leave it out, or those units."
            )
        if isinstance(covariate.dtype, pd.CategoricalDtype):
            variable = factors_read.get(name) or Variable(name, tuple(covariate.cat.categories))
            columns.append((variable, covariate.cat.codes.to_numpy()[unit]))
        else:
            numeric.setdefault(name, covariate.to_numpy()[unit])
    columns.append((Variable("occasion", records.outcomes[first:]), number))
    coding = formulas.Coding(parsed, columns, scores, numeric)
    found = coding.independent_columns(formulas.Span([unit * 0 + 1.0]))
    lags: list[Lags] = [()]
    for column in found:
        own = (lag_of[x.name] for x in column.term if x.name in lag_of for _ in range(x.power or 0))
        lags.append(tuple(sorted(own)))
    values = np.zeros((n, size, len(lags)))
    values[:, first:] = np.transpose([unit * 0 + 1.0, *(c.values for c in found)]).reshape(
        n, size - first, -1
    )
    factors = np.stack([product(outcomes, own) for own in lags], -1)
    values = np.divide(values, factors, out=values, where=factors != 0)
    remarks = (*[times_remark(records.outcomes, times)] * ("time" in used), *coding.remarks(found))
    return Design(("Intercept", *(column.label for column in found)), values, tuple(lags), remarks)
