"""A large table with its families: its names, its design, and its maxima."""

import itertools
import math
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from symcat.errors import TooLargeError
from symcat.fitting import parts
from symcat.fitting.cells import event_cells
from symcat.large.classes import Classes
from symcat.large.loglinear import LogLinearMaximum
from symcat.large.saturated import SaturatedMaximum
from symcat.measurement import formulas
from symcat.measurement.base import Measurement
from symcat.measurement.loglinear import LogLinear
from symcat.measurement.saturated import Saturated
from symcat.mechanisms.base import IgnorableMechanism, Mechanism, best_multinomial_loglik
from symcat.numeric.functions import Array
from symcat.numeric.kronecker import KroneckerDesign, centred_gram, independent
from symcat.tables.layout import ObservedClass
from symcat.tables.tally import Tally, group_rows

LIMITS = (
    f"A table of over {parts.MOST_CELLS:,} cells is not written out in symbols. Its model has the "
    "default fit(), and that has probabilities, estimate, marginal, wald_test and compare. For "
    "anything else, choose fewer variables with table.select(...) or --variables."
)
_MOST_CANDIDATES = 4000
_MOST_CELLS_TO_WRITE_FIRST = 200


class LargeTable:
    def __init__(
        self, tally: Tally, measurement: Measurement, mechanism: IgnorableMechanism
    ) -> None:
        self.tally, self.measurement, self.mechanism = tally, measurement, mechanism
        self.title = f"{measurement!r} measurement, {mechanism!r} mechanism"
        self.n_strata, self.width = len(tally.stratum_labels), math.prod(tally.grid.sizes)
        self._is_coarse = np.any(tally.codes > np.array(tally.grid.sizes), axis=1)
        if tally.irregular or np.any(tally.counts[self._is_coarse]):
            mechanism._coarse_classes([ObservedClass(None, ())])
        self.columns: list[formulas.DesignColumn] = []
        if isinstance(measurement, LogLinear):
            columns, axes = formulas.factored(str(measurement._text), measurement._scores, tally)
            if len(columns) > _MOST_CANDIDATES:
                raise TooLargeError(
                    f"The formula's terms have {len(columns):,} combinations of levels, and the "
                    f"limit is {_MOST_CANDIDATES:,}. Simplify it."
                )
            gram = self.gram(axes)
            kept = independent(gram)
            self.columns, self.axes = [columns[i] for i in kept], [axis[kept] for axis in axes]
            self._gram = gram[np.ix_(kept, kept)]

    @staticmethod
    def of(tally: Tally, measurement: Measurement, mechanism: Mechanism) -> "LargeTable | None":
        """None if the table is small enough for symbols, or the model needs them."""
        cells = _cells_at_once(tally, measurement)
        if cells <= parts.MOST_CELLS and not (
            cells > _MOST_CELLS_TO_WRITE_FIRST
            and isinstance(measurement, LogLinear)
            and not tally.is_symbolic
            and parts.is_left_out(
                tally, mechanism, [*map(tally.classes, range(len(tally.stratum_labels)))]
            )
        ):
            return None
        try:
            return LargeTable.if_possible(tally, measurement, mechanism)
        except TooLargeError:
            if cells > parts.MOST_CELLS:
                raise
            return None

    @staticmethod
    def if_possible(
        tally: Tally, measurement: Measurement, mechanism: Mechanism
    ) -> "LargeTable | None":
        is_formula = isinstance(measurement, LogLinear) and measurement._text is not None
        if (is_formula or measurement == Saturated()) and isinstance(mechanism, IgnorableMechanism):
            return LargeTable(tally, measurement, mechanism)
        return None

    @property
    def can_have_symbols(self) -> bool:
        return _cells_at_once(self.tally, self.measurement) <= parts.MOST_CELLS

    @cached_property
    def sample_rank(self) -> int:
        """The parameters, less those that only a stratum with no units would determine."""
        has_units = np.zeros(self.n_strata, dtype=bool)
        has_units[self.tally.stratum[self.tally.counts > 0]] = True
        has_units[[entry.stratum for entry in self.tally.irregular if entry.units > 0]] = True
        if self.is_saturated:
            size = int(has_units.sum()) * (self.possible.shape[1] - 1)
        else:
            size = len(independent(self.gram([self.axes[0][:, has_units], *self.axes[1:]])))
        return size + self.n_mechanism_parameters

    @property
    def is_saturated(self) -> bool:
        return self.measurement == Saturated()

    def gram(self, axes: list[Array]) -> Array:
        return centred_gram(axes, np.array(sorted(self.tally.impossible), dtype=int))

    def maxima(self, max_iterations: int | None) -> list[Any]:
        if self.is_saturated:
            return self.saturated_maxima(max_iterations)
        classes = Classes.of(self.tally, range(self.n_strata))
        return [
            LogLinearMaximum(
                classes, KroneckerDesign(self.axes), self._gram, max_iterations or 1000
            )
        ]

    def saturated_maxima(self, max_iterations: int | None = None) -> list[SaturatedMaximum]:
        strata = (Classes.of(self.tally, [stratum]) for stratum in range(self.n_strata))
        return [SaturatedMaximum(classes, max_iterations or 5000) for classes in strata]

    @cached_property
    def possible(self) -> Array:
        """The cells that are not structural zeros, numbered through all the strata."""
        cells = np.delete(np.arange(self.width), list(self.tally.impossible))
        return np.asarray(np.add.outer(self.width * np.arange(self.n_strata), cells))

    @cached_property
    def cell_names(self) -> Array:
        """Of every cell, as `cell_thetas` names them."""
        sizes = self.tally.grid.sizes
        marks = itertools.product(*([str(level + 1) for level in range(size)] for size in sizes))
        names = [f"theta_{mark}" for mark in map(("," * (max(sizes) > 9)).join, marks)]
        if self.n_strata > 1:
            names = [f"{name}|{s + 1}" for s in range(self.n_strata) for name in names]
        return np.array(names, dtype=object)

    @cached_property
    def names(self) -> list[str]:
        if self.is_saturated:
            return list(self.cell_names[self.possible[:, :-1].ravel()])
        return [column.name for column in self.columns]

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        return tuple(map(sp.Symbol, self.names))

    def event(self, levels: Mapping[str, Hashable]) -> Array:
        return np.asarray(self.possible.ravel()[event_cells(self.tally, levels)])

    def probability(self, levels: Mapping[str, Hashable]) -> sp.Expr:
        return sp.Add(*map(sp.Symbol, self.cell_names[self.event(levels)]))

    def spans(self, other: "LargeTable") -> bool:
        if self.is_saturated or other.is_saturated:
            return self.is_saturated
        axes = [np.vstack(pair) for pair in zip(self.axes, other.axes, strict=True)]
        return len(independent(self.gram(axes))) == len(self.columns)

    def _by_stratum(self) -> list[tuple[Tally, list[float]]]:
        """The rows of each stratum that has units, and the counts of its other sets of cells."""
        tally = self.tally
        strata = [
            (
                tally.rows((tally.stratum == s) & (tally.counts > 0)),
                [x.units for x in tally.irregular if x.stratum == s],
            )
            for s in range(self.n_strata)
        ]
        return [(rows, sets) for rows, sets in strata if len(rows.counts) or sets]

    def mechanism_loglik(self, saturated: Any) -> float:
        """The maximum of its factor. `saturated()` gives the best that the other can be."""
        if not self.mechanism._allows_coarsening:
            patterns = (
                np.bincount(group_rows(list(1 * own.missing.T))[0], own.counts)
                for own, _ in self._by_stratum()
            )
            return sum(best_multinomial_loglik(list(own)) for own in patterns)
        return float(
            sum(best_multinomial_loglik([*own.counts, *sets]) for own, sets in self._by_stratum())
            - saturated()
        )

    @cached_property
    def n_mechanism_parameters(self) -> int:
        total, grid = 0, self.tally.grid
        for own, sets in self._by_stratum():
            is_coarse = np.any(own.codes > np.array(grid.sizes), axis=1)
            patterns = {
                grid.complete,
                *map(tuple, np.unique(1 * own.missing[~is_coarse], axis=0).tolist()),
            }
            total += int(self.mechanism._count_parameters(grid.sizes, sorted(patterns)) or 0)
            total += int(is_coarse.sum()) + len(sets)
        return total


def _cells_at_once(tally: Tally, measurement: Measurement) -> int:
    cells = math.prod(tally.grid.sizes) - len(tally.impossible)
    return cells * (len(tally.stratum_labels) if measurement._spans_strata else 1)
