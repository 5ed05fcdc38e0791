"""A table's units by class, and random ways of sharing them among the cells.

Every array has a leading axis of chains, or of imputations, so that all are advanced together.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from symcat.errors import DataError, ModelError, TooLargeError
from symcat.fitting.cells import cell_index
from symcat.inference.patterns import numeric_tally
from symcat.limits import MOST_ENTRIES
from symcat.numeric.classes import Classes, Key
from symcat.numeric.functions import Array, compact
from symcat.tables.table import Table
from symcat.tables.tally import Tally


@dataclass(frozen=True, eq=False)
class Group:
    """Classes with equally many cells, so that one call can draw them all."""

    classes: Classes
    counts: Array
    cells: Array  # (class, cell of the class), numbered through all the strata
    rows: Array  # of its classes, among those of the table

    @property
    def keys(self) -> list[Key]:
        return self.classes.keys

    @cached_property
    def sums(self) -> Any:
        """Adds the counts (cell of a class) up by cell, as far as the last that the group has."""
        entries = np.ones(self.cells.size), (np.arange(self.cells.size), self.cells.ravel())
        return compact(sparse.coo_array(entries))

    def shared(self, weights: Array, rng: np.random.Generator) -> Array:
        """Counts (chain, class, cell of the class), in proportion to weights of that shape."""
        weights = np.maximum(weights, 1e-300)
        if weights.shape[-1] == 2:  # the same draws, with less checking
            drawn = np.empty(weights.shape, dtype=np.int64)
            drawn[..., 0] = rng.binomial(
                self.counts, weights[..., 0] / (weights[..., 0] + weights[..., 1])
            )
            drawn[..., 1] = self.counts - drawn[..., 0]
            return drawn
        return rng.multinomial(self.counts, weights / weights.sum(axis=-1, keepdims=True))


class Units:
    def __init__(self, table: Table) -> None:
        self.table, self.tally = table, whole_tally(table)
        self.shape = len(self.tally.stratum_labels), len(self.tally.grid.cells)
        self.size = self.shape[0] * self.shape[1]
        classes, counts = Classes.observed(self.tally)
        matrix = classes.matrix
        lengths, self.groups = np.diff(matrix.indptr), []
        self.known = matrix.T @ (counts * (lengths == 1))  # the units whose cell is certain
        order = np.argsort(classes.stratum, kind="stable")
        for length in pd.unique(lengths[order][lengths[order] > 1]):
            rows = order[lengths[order] == length]
            cells = matrix.indices[matrix.indptr[rows, None] + np.arange(length)]
            self.groups.append(
                Group(classes.take(rows), counts[rows].astype(np.int64), cells, rows)
            )

    def check_room(self, m: int) -> None:
        """For so many imputations."""
        width = self.size + sum(group.cells.size for group in self.groups)
        if m > (most := MOST_ENTRIES // width):
            raise TooLargeError(
                f"There is room for {most:,} imputations of this table; got m={m:,}. Ask for "
                "fewer, or choose fewer variables."
            )

    def table_of(self, counts: Array) -> Table:
        """With these counts in the cells."""
        return Table(replace(self.tally.of_cells(counts), notes=("Imputed.",)))

    def _class_numbers(self) -> Array:
        """For each row of the tally that has units."""
        tally, classes = self.tally, Classes.observed(self.tally)[0]
        is_coarse = np.any(tally.codes > np.array(tally.grid.sizes), axis=1)
        numbers = np.cumsum((tally.counts != 0) & ~is_coarse) - 1
        sets = {(classes.stratum[number], own): number for number, own in classes.sets.items()}
        for row in np.flatnonzero((tally.counts != 0) & is_coarse):
            numbers[row] = sets[tally.stratum[row], tally.cells_of(tally.codes[row])]
        return numbers

    def by_group(self, rows: Array, cells: Array) -> list[Array]:
        """Each group's counts, from single units' tally rows and cells (imputation, unit)."""
        numbers, found = self._class_numbers()[rows], []
        for group in self.groups:
            is_own = np.isin(numbers, group.rows)
            entries = (group.rows[:, None] * np.int64(self.size) + group.cells).ravel()
            order = np.argsort(entries)
            wanted = numbers[is_own] * np.int64(self.size) + cells[:, is_own]
            places = order[np.searchsorted(entries, wanted, sorter=order)]
            counts = [np.bincount(own, minlength=len(entries)) for own in places]
            found.append(np.reshape(counts, (len(cells), *group.cells.shape)))
        return found

    @cached_property
    def informative(self) -> list[Group]:
        """Units with nothing recorded add nothing under ignorability, and only slow a chain."""
        return [group for group in self.groups if group.cells.shape[1] < self.shape[1]]

    def completed(self, groups: list[Group], draws: list[Array], chains: int) -> Array:
        """Counts (chain, cell): the certain units, and these draws of these groups."""
        total = np.zeros((chains, self.size)) + self.known
        for group, drawn in zip(groups, draws, strict=True):
            total[:, : group.sums.shape[1]] += drawn.reshape(chains, -1) @ group.sums
        return total

    def dirichlet(self, weights: Array, rng: np.random.Generator) -> Array:
        """Cell probabilities (chain, cell), which sum to one in each stratum."""
        return dirichlet(weights.reshape(-1, *self.shape), rng).reshape(weights.shape)


def dirichlet(weights: Array, rng: np.random.Generator) -> Array:
    """Along the last axis. Small weights are drawn on the log scale, so as not to underflow."""
    if weights.min() >= 0.1:
        draws = rng.standard_gamma(weights)
    else:
        logs = (
            np.log(rng.standard_gamma(weights + 1)) - rng.exponential(size=weights.shape) / weights
        )
        draws = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return np.asarray(draws / (draws @ np.ones(draws.shape[-1]))[..., None])


def whole_tally(table: Table) -> Tally:
    tally = numeric_tally(table)
    counts = np.append(tally.counts, [entry.units for entry in tally.irregular])
    if np.any(counts % 1) or counts.sum() > 2**53:
        raise DataError(
            "This method shares whole units among the cells, and the table has fractional or "
            "enormous counts. Use unweighted counts, or maximum likelihood."
        )
    return tally


def prior_counts(tally: Tally, prior: Any, convert: Callable[[Any], Any] = float) -> Array:
    """One Dirichlet parameter for each possible cell of each stratum."""
    strata, every = len(tally.stratum_labels), int(np.prod(tally.grid.sizes))
    if isinstance(prior, pd.Series | pd.DataFrame):
        prior = _by_label(tally, prior.stack() if prior.ndim == 2 else prior)
    given = np.array(prior, dtype=object).ravel()
    used = np.resize(given, (strata, every))[:, tally.grid.cells].ravel()
    is_valid = all(
        is_positive(x) or (convert is not float and getattr(x, "free_symbols", ())) for x in used
    )
    if not is_valid or len(given) not in (1, every, strata * every):
        raise ModelError(
            f"prior= must be a positive number, or one for each of the {every} cells in the order "
            f"of fit.probabilities, where those of structural zeros are ignored; got {prior!r}."
        )
    return np.array([convert(x) for x in used])


def _by_label(tally: Tally, prior: pd.Series) -> list[Any]:
    cells = cell_index(tally)
    if prior.index.nlevels < cells.nlevels:  # the same in every stratum
        cells = cells.droplevel(list(tally.strata)) if tally.strata else cells
    known = prior.to_dict()
    if not set(cells) <= set(known) or any(
        a not in (None, b) for a, b in zip(prior.index.names, cells.names, strict=True)
    ):
        raise ModelError(
            "A labelled prior must be indexed like fit.probabilities. Or give a plain list."
        )
    return [known[cell] for cell in cells]


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed= must be a whole number, not negative; got {seed!r}.") from None


def is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < np.inf


def check_at_most(most: int, **given: Any) -> None:
    """Before anything of that size is made."""
    for name, value in given.items():
        if value > most:
            raise TooLargeError(f"Here {name}= can be at most {most:,}; got {value:,}.")


def check_whole(least: int, **given: Any) -> None:
    for name, value in given.items():
        if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
            raise ModelError(f"{name}= must be a whole number, at least {least}; got {value!r}.")
