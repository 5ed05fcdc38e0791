"""`Table`: counts of fully and partly classified units."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from symcat.markup import Block, Tabular
from symcat.tables import construct, display, files, frames, reshape
from symcat.tables.tally import Tally


class Table(Tabular):
    """Counts of units by stratum and observed class. A table never changes.

    An observed class is the set of cells that a unit may belong to: one cell for a complete
    case, a whole row when the column variable is missing. Make a table with `read_table`,
    `from_frame`, `from_margins`, `from_classes` or `symbolic`.

    >>> Table.from_margins([[50, 150, 30], [75, 75, 60], [28, 60, 50]]).n
    578
    """

    def __init__(self, _tally: Tally, /) -> None:
        if not isinstance(_tally, Tally):
            raise TypeError("Make a table with Table.from_margins, from_frame or read_table.")
        self._tally = _tally

    @classmethod
    def from_margins(
        cls,
        counts: Any,
        variables: Sequence[str] | None = None,
        levels: Mapping[str, Sequence[Hashable]] | None = None,
        *,
        structural_zeros: Iterable[Any] = (),
    ) -> "Table":
        """A table from an array whose last row and last column count the missing values.

        The array has one axis per variable, and holds numbers or SymPy expressions. Unless
        they are given, the variables are Z1, Z2, ... and their levels 1, 2, ...
        """
        tally = construct.from_margins(counts, variables, levels)
        return cls(construct.with_structural_zeros(tally, structural_zeros))

    @classmethod
    def symbolic(cls, *sizes: int, patterns: str | Iterable[tuple[int, ...]] = "all") -> "Table":
        """A table whose counts are symbols, with the given number of levels for each variable.

        `patterns` is "all", "monotone" (dropout after the first variable), or a list of tuples
        with 1 for a missing variable.
        """
        return cls(construct.symbolic(sizes, patterns))

    @classmethod
    def from_classes(
        cls, levels: Mapping[str, Sequence[Hashable]], classes: Iterable[tuple[Iterable[Any], Any]]
    ) -> "Table":
        """A table from (cells, count) pairs, where the cells are any set of tuples of levels.

        >>> agree = [("no", "no"), ("yes", "yes")]
        >>> levels = {"a": ["no", "yes"], "b": ["no", "yes"]}
        >>> Table.from_classes(levels, [([("no", "yes")], 4), (agree, 9)]).n
        13
        """
        return cls(construct.from_classes(levels, classes))

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        variables: Sequence[str] | None = None,
        strata: Sequence[str] = (),
        count: str | None = None,
        missing: Any = None,
        levels: Mapping[str, Sequence[Hashable]] | None = None,
    ) -> "Table":
        """A table from a data frame of units or of grouped counts; see `read_table`."""
        return cls(frames.tally_frame(frame, variables, strata, count, missing, levels))

    @property
    def n(self) -> Any:
        """The number of units: an int, a float if counts are fractional, or a SymPy sum."""
        total = self._tally.counts.sum() + sum(entry.units for entry in self._tally.irregular)
        if self._tally.is_symbolic:
            return total
        return int(total) if total == int(total) else float(total)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the response variables, in order."""
        return tuple(variable.name for variable in self._tally.variables)

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the columns that define the strata."""
        return self._tally.strata

    @property
    def levels(self) -> dict[str, tuple[Hashable, ...]]:
        """The levels of each stratifying column and variable, in order."""
        strata = [variable for variable, _ in reshape.stratum_variables(self._tally)]
        return {variable.name: variable.levels for variable in (*strata, *self._tally.variables)}

    def select(self, *variables: str, strata: Sequence[str] | None = None) -> "Table":
        """The table of these variables in this order, summed over the others.

        The strata are kept unless `strata` names those to keep; `strata=()` pools them all. A
        stratum may become a variable, and a variable with no missing values a stratum.
        """
        strata = [strata] if isinstance(strata, str) else strata
        return Table(reshape.select(self._tally, variables, strata))

    def where(self, labels: Mapping[str, Hashable] | None = None, /, **named: Hashable) -> "Table":
        """The strata that have these labels, as in `table.where(gender="girl")`."""
        return Table(reshape.where(self._tally, {**(labels or {}), **named}))

    def to_frame(self) -> pd.DataFrame:
        """One row per observed class: strata, variables (NaN where missing) and `count`.

        A coarsened answer reads `low|medium`. A class that is not a combination of answers has
        its cells in a further column, `cells`.
        """
        return display.to_frame(self._tally)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table):
            return NotImplemented
        ours, theirs = self._tally, other._tally
        return (
            list(self.levels.items()) == list(other.levels.items())
            and (ours.stratum_labels, ours.grid) == (theirs.stratum_labels, theirs.grid)
            and all(ours.classes(s) == theirs.classes(s) for s in range(len(ours.stratum_labels)))
        )

    def __hash__(self) -> int:
        return hash((self.variables, self.strata, self._tally.grid))

    def _blocks(self) -> list[Block]:
        return display.blocks(self._tally, self.n)


def read_table(
    path: str | PathLike[str],
    variables: Sequence[str] | None = None,
    strata: Sequence[str] = (),
    count: str | None = None,
    missing: Any = None,
    levels: Mapping[str, Sequence[Hashable]] | None = None,
) -> Table:
    """Read a CSV file with one row per unit, or per group with a count column."""
    return Table.from_frame(files.read_frame(path), variables, strata, count, missing, levels)
