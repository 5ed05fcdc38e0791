"""A stratum as one multinomial for each pattern, and the replacement of its zero counts."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from symcat.errors import ModelError
from symcat.numeric.functions import Array, compact
from symcat.tables.layout import CellGrid, ObservedClass
from symcat.tables.table import Table
from symcat.tables.tally import CellSet, Tally

Zeros = float | str | None


@dataclass(frozen=True, eq=False)
class Patterned:
    """Every class of each pattern that occurs, the empty classes included."""

    classes: tuple[ObservedClass, ...]
    counts: Array
    pattern: Array  # each class's pattern, numbered from 0
    membership: Any  # (class, possible cell)

    @property
    def totals(self) -> Array:
        """For each class, the number of units in its pattern."""
        return np.bincount(self.pattern, self.counts)[self.pattern]

    @property
    def df(self) -> int:
        """The free class shares, less the combinations of cell probabilities that they fix."""
        gram = sparse.csr_array(self.membership.T @ self.membership).toarray()
        fixed = np.linalg.matrix_rank(gram, hermitian=True) - 1 if self.classes else 0
        return int(len(self.classes) - len(set(self.pattern)) - fixed)

    def expected(self, cells: Array) -> Array:
        """The counts under MCAR: each pattern's units, shared out by these cell probabilities."""
        return np.asarray(self.totals * (self.membership @ cells))

    def without_zeros(self, zeros: Zeros) -> Array:
        if zeros is None:
            return self.counts
        if zeros == "koch":  # Koch, Imrey and Reinfurt (1972)
            small = 1 / (np.bincount(self.pattern)[self.pattern] * self.totals)
            return np.where(self.counts == 0, small, self.counts)
        if isinstance(zeros, bool) or not isinstance(zeros, numbers.Real) or not 0 < zeros < np.inf:
            raise ModelError(f'zeros= must be a positive number, or "koch"; got {zeros!r}.')
        return np.where(self.counts == 0, float(zeros), self.counts)


def membership(grid: CellGrid, classes: Sequence[ObservedClass]) -> Any:
    rows = np.repeat(np.arange(len(classes)), [len(entry.cells) for entry in classes])
    columns = np.searchsorted(
        grid.cells, [cell for entry in classes for cell in entry.cells]
    ).astype(int)
    entries = (np.ones(len(rows)), (rows, columns))
    return compact(sparse.coo_array(entries, shape=(len(classes), len(grid.cells))))


def numeric_tally(table: Table) -> Tally:
    if not isinstance(table, Table) or table._tally.is_symbolic:
        raise ModelError("This needs a Table of numeric counts.")
    return table._tally


def by_pattern(table: Table) -> list[Patterned]:
    tally, strata = numeric_tally(table), []
    for stratum in range(len(tally.stratum_labels)):
        observed = tally.classes(stratum)
        if any(entry.pattern is None for entry in observed):
            raise ModelError(
                "This method needs each unit's missingness pattern, and coarsened answers have "
                "none. Fit the table by maximum likelihood under MAR()."
            )
        patterns = sorted({entry.pattern for entry in observed if entry.pattern is not None})
        classes = [entry for pattern in patterns for entry in tally.grid.classes(pattern)]
        counts = np.array([observed.get(entry, 0) for entry in classes], dtype=float)
        number = np.array([patterns.index(entry.pattern or ()) for entry in classes], dtype=int)
        strata.append(Patterned(tuple(classes), counts, number, membership(tally.grid, classes)))
    return strata


def zero_note(strata: Iterable[Patterned], zeros: Zeros) -> str:
    """What was replaced, for a result's display; empty if nothing was."""
    replaced = sum(int(np.sum(stratum.counts == 0)) for stratum in strata)
    value = "1 / (classes x pattern total)" if zeros == "koch" else zeros
    return f"Zero counts ({replaced}) were replaced by {value}" if replaced and zeros else ""


def blank_tally(like: Tally, classes: Sequence[Sequence[ObservedClass]]) -> Tally:
    """A row for each ordinary class of each stratum, in order, with no units yet."""
    rows = [(s, c) for s, own in enumerate(classes) for c in own if c.pattern is not None]
    codes = [like.grid.codes(c) for _, c in rows]
    stratum = np.array([s for s, _ in rows])
    return replace(
        like, codes=np.array(codes), counts=np.zeros(len(rows)), stratum=stratum, irregular=()
    )


def filled(
    blank: Tally, classes: Sequence[Sequence[ObservedClass]], counts: Array, note: str
) -> Table:
    """The blank tally with a count for every class, the coarsened ones included."""
    rows = [(stratum, entry) for stratum, own in enumerate(classes) for entry in own]
    ordinary = np.array([entry.pattern is not None for _, entry in rows])
    sets = (
        CellSet(s, c.cells, n) for (s, c), n in zip(rows, counts, strict=True) if c.pattern is None
    )
    return Table(
        replace(blank, counts=counts[ordinary], notes=(note,) if note else ()).with_sets(sets)
    )


def replace_zeros(table: Table, zeros: float | str) -> Table:
    """The table with a small count in each empty class of the patterns that occur.

    `zeros` is that count, or "koch" for 1 / (classes x units in the pattern). Maximum likelihood
    never needs this; it is for functions such as log odds ratios, which a zero makes infinite.

    >>> import symcat as sc
    >>> table = sc.Table.from_margins([[5, 0, 2], [3, 4, 1], [0, 0, 0]])
    >>> replace_zeros(table, 0.5).n - table.n
    0.5
    """
    strata = by_pattern(table)
    classes = [stratum.classes for stratum in strata]
    counts = np.concatenate([stratum.without_zeros(zeros) for stratum in strata])
    if not (note := zero_note(strata, zeros)):
        return table
    return filled(
        blank_tally(table._tally, classes), classes, counts, " ".join([*table.notes, f"{note}."])
    )
