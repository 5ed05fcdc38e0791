"""What the measurement models of a repeated binary outcome have in common."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symcat.errors import ModelError, Remark
from symcat.families import Probabilities
from symcat.measurement.base import Shaped
from symcat.measurement.matrices import thetas
from symcat.measurement.regression import Regression, regression
from symcat.measurement.scores import checked_scores, checked_times
from symcat.measurement.terms import parse
from symcat.tables.dropout import (
    check_repeated,
    event_remarks,
    order_remarks,
    outcome_of,
    sequence_numbers,
)
from symcat.tables.tally import Tally

Labels = dict[sp.Symbol, str]


class Repeated(Shaped):
    """The variables are the occasions, in order, and the strata are the covariates."""

    _has_positive_cells = True  # wherever they are defined

    def __init__(self, formula: str, times: Any, scores: Any, **options: Any) -> None:
        parse(formula)
        self._scores = checked_scores(scores, formula, options.get("first"))
        self._formula, self._times, self._options = formula, checked_times(times), options

    def _design(self, tally: Tally) -> Regression:
        occasions = range(len(tally.variables))
        return regression(self._formula, tally, occasions, self._times, scores=self._scores)

    def _remarks(self, tally: Tally) -> Sequence[Remark]:
        own = self._kept(tally, type(self)._design).remarks
        return [*order_remarks(tally), *event_remarks(tally), *own]

    @abstractmethod
    def _cells(self, tally: Tally) -> tuple[Sequence[sp.Expr], Labels]:
        """Every sequence of outcomes in every stratum, in parameters that may all start at zero."""

    def _derive(self, tally: Tally) -> Probabilities:
        check_repeated(tally, type(self).__name__)
        values, labels = self._cells(tally)
        first = next(iter(labels))
        labels[first] += f" (log odds of {outcome_of(tally).levels[1]!r})"
        cells = thetas(tally.grid, len(tally.stratum_labels))
        definitions = tuple(zip(cells, (values[n] for n in sequence_numbers(tally)), strict=True))
        start = (0.0,) * len(labels)
        named, positive = tuple(labels.items()), frozenset(cells * self._has_positive_cells)
        by_sequence = np.array(cells)[sequence_numbers(tally)]
        bounds = tuple(self._bounds(by_sequence.reshape(-1, *tally.grid.sizes)))
        return Probabilities(
            tuple(cells), tuple(labels), definitions, start, named, positive, bounds
        )

    def _bounds(self, cells: NDArray[Any]) -> Iterator[sp.Expr]:
        """In the cells (stratum, first outcome, ...), if the model is not defined everywhere."""
        return iter(())

    def _key(self) -> Any:
        return self._formula, self._times, self._scores, tuple(self._options.items())

    def __repr__(self) -> str:
        return f'{type(self).__name__}("{self._formula}")'


def until(model: Repeated, occasions: int) -> Repeated:
    """The same model for the first few occasions."""
    shortened = copy.copy(model)
    shortened._times = model._times and model._times[:occasions]
    return shortened


def check_choice(name: str, given: Any, choices: Sequence[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise ModelError(f"{name}= must be one of {', '.join(map(repr, choices))}; got {given!r}.")


def check_order(order: Any) -> None:
    if order is not None and not (isinstance(order, int) and order >= 1):
        raise ModelError(f"order= must be a whole number, at least 1; got {order!r}.")


def association(
    stem: str, what: str, occasions: Sequence[int], is_own: bool, names: Sequence[str]
) -> tuple[sp.Symbol, str]:
    """The parameter of some occasions: their own, or one that all sets of their size share."""
    if not is_own:
        return sp.Symbol(f"{stem}^({len(occasions)})"), f"{what} of order {len(occasions)}"
    marks = ("," if len(names) > 9 else "").join(str(t + 1) for t in occasions)
    return sp.Symbol(f"{stem}_{marks}"), f"{what} of {', '.join(names[t] for t in occasions)}"
