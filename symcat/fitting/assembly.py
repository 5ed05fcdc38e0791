"""A table and its families, assembled into parts: what a model and all its results share."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.fitting.cells import cell_index, cell_thetas, event_cells
from symcat.fitting.maximum import find_maximum
from symcat.fitting.names import Names
from symcat.fitting.parts import count_all_classes, count_mechanism_parameters, split
from symcat.measurement.base import Measurement
from symcat.measurement.saturated import Saturated
from symcat.mechanisms.base import IgnorableMechanism, Mechanism
from symcat.numeric.functions import Array, dense, weighted_log
from symcat.tables.tally import Tally


class Assembly(Names):
    """The parts of a model, with the names and labels that join them."""

    sources = "model.probability(...) or model.symbols"

    def __init__(self, tally: Tally, measurement: Measurement, mechanism: Mechanism) -> None:
        self.tally, self.measurement, self.mechanism = tally, measurement, mechanism
        self.parts = split(tally, measurement, mechanism)
        self.parameters = tuple(symbol for part in self.parts for symbol in part.parameters)
        self.ignores_mechanism = self.parts[0].spec.ignores_mechanism

    @property
    def title(self) -> str:
        return f"{self.measurement!r} measurement, {self.mechanism!r} mechanism"

    @cached_property
    def definitions(self) -> dict[sp.Symbol, sp.Expr]:
        return {
            part.renaming[name]: part.renamed(value)
            for part in self.parts
            for name, value in part.spec.definitions.items()
        }

    @cached_property
    def symbols(self) -> dict[str, sp.Symbol]:
        return {s.name: s for part in self.parts for s in part.renaming.values()}

    @cached_property
    def observed(self) -> list[dict[Any, Any]]:
        return [found for part in self.parts for found in part.observed]

    @cached_property
    def n_ignored_parameters(self) -> int:
        if not self.ignores_mechanism:
            return 0
        return sum(count_mechanism_parameters(self.tally, self.mechanism, s) for s in self.observed)

    @property
    def n_parameters(self) -> int:
        return len(self.parameters) + self.n_ignored_parameters

    @property
    def data_df(self) -> int:
        if self.ignores_mechanism:
            return sum(count_all_classes(self.tally, found) - 1 for found in self.observed)
        return sum(int(p.spec.possible_classes.sum()) - len(p.strata) for p in self.parts)

    @property
    def rank(self) -> int:
        """How many combinations of the parameters the data can determine."""
        return self.n_parameters - sum(p.engine.unseen_directions.shape[1] for p in self.parts)

    @cached_property
    def sample_rank(self) -> int:
        """The rank without what only a stratum with no units would determine."""
        lost = 0
        for part in self.parts:
            if not all(part.observed):
                engine, has_units = part.engine, part.totals > 0
                slopes = dense(engine.likelihood.jacobian(engine.generic_points[:, 0]))
                kept = np.linalg.matrix_rank(slopes[has_units], 1e-9) if has_units.any() else 0
                lost += len(part.parameters) - engine.unseen_directions.shape[1] - int(kept)
        return self.rank - lost

    @property
    def sample_df(self) -> int:
        """The degrees of freedom of the strata that have units."""
        return (
            self.data_df - (len(self.tally.grid.cells) - 1) * self.observed.count({})
            if self.ignores_mechanism
            else sum(
                int(p.spec.possible_classes[p.totals > 0].sum()) - sum(map(bool, p.observed))
                for p in self.parts
            )
        )

    def expression(self, given: Any) -> sp.Expr:
        """A dict of levels is an event, and theta_11 is a cell under any measurement."""
        return super().expression(self.probability(given) if isinstance(given, Mapping) else given)

    def _further_symbols(self) -> dict[str, sp.Expr]:
        return dict(zip(map(str, cell_thetas(self.tally)), self._cells, strict=True))

    @cached_property
    def _cells(self) -> list[sp.Expr]:
        return [p.renamed(value) for p in self.parts for value in p.spec.measurement.values]

    @cached_property
    def labels(self) -> dict[sp.Symbol, str]:
        return {
            part.own(symbol): text
            for part in self.parts
            for symbol, text in (*part.spec.measurement.labels, *part.spec.mechanism.labels)
        }

    def by_part(self, point: Array) -> list[Array]:
        return np.split(point, np.cumsum([len(part.parameters) for part in self.parts])[:-1])

    def probability(self, levels: Mapping[str, Hashable]) -> sp.Expr:
        return sp.Add(*(self._cells[cell] for cell in event_cells(self.tally, levels)))

    @cached_property
    def cell_index(self) -> pd.Index:
        """Every cell of every stratum, the structural zeros included."""
        return cell_index(self.tally)

    def ignorable_logliks(self, point: Array) -> list[float]:
        """The measurement factor of each stratum."""
        logliks: list[float] = []
        for part, own in zip(self.parts, self.by_part(point), strict=True):
            spec = part.spec
            cells = spec.measurement_function.values(own)[spec.term_cell]
            with np.errstate(all="ignore"):
                terms = weighted_log(part.counts, np.bincount(spec.term_class, cells))
            logliks += np.bincount(spec.class_stratum, terms).tolist()
        return logliks

    def ignored_loglik(self, point: Array) -> float:
        """The maximum of the mechanism's factor, where that was left out of the likelihood."""
        if not (self.ignores_mechanism and isinstance(self.mechanism, IgnorableMechanism)):
            return 0.0
        pairs = zip(self.observed, self._saturated_logliks(point), strict=True)
        return sum(self.mechanism._maximum(found, best) for found, best in pairs)

    def _saturated_logliks(self, point: Array) -> list[float]:
        if self.measurement == Saturated():
            return self.ignorable_logliks(point)
        full = Assembly(self.tally, Saturated(), self.mechanism)
        return full.ignorable_logliks(
            np.concatenate([find_maximum(p, "auto").point for p in full.parts])
        )
