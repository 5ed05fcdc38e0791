"""`Table`: counts of fully and partly classified units."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import pandas as pd

from symcat.markup import Block, Tabular
from symcat.tables import construct, display, export, reshape
from symcat.tables.reading import files, frames
from symcat.tables.reading import sheet as sheets
from symcat.tables.reading.headers import Placing
from symcat.tables.reading.tallying import tally_sheet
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
        frame: Any,
        variables: Sequence[str] | None = None,
        strata: Sequence[str] = (),
        count: str | Literal[False] | None = None,
        missing: Any = None,
        levels: Mapping[str, Sequence[Hashable]] | None = None,
        *,
        structural_zeros: Iterable[Any] = (),
        long: Sequence[str] | None = None,
        shape: Literal["rows", "grid"] | None = None,
        decimal: str | None = None,
    ) -> "Table":
        """A table from a pandas, polars or Arrow frame. The arguments are those of `read_table`.

        None, NaN and pd.NA are missing. A named index counts as columns, so the results of
        `value_counts(dropna=False)` and `pandas.crosstab` are read as they are.
        """
        options = sheets.Options(
            variables, strata, count, missing, levels, structural_zeros, long, shape, decimal
        )
        return cls(tally_sheet(frames.from_frame(frame), options))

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

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided when the data were read, or where built-in data come from."""
        return self._tally.notes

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

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write grouped counts that `read_table` and spreadsheets open, replacing any such file.

        A label that a spreadsheet would run as a formula gets a leading apostrophe, which
        `read_table` removes. The file does not record which columns are strata.
        """
        export.write_csv(self._tally, path)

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


def tally_of(table: Table) -> Tally:
    return table._tally


def read_table(
    path: str | PathLike[str],
    variables: Sequence[str] | None = None,
    strata: Sequence[str] = (),
    count: str | Literal[False] | None = None,
    missing: Any = None,
    levels: Mapping[str, Sequence[Hashable]] | None = None,
    *,
    structural_zeros: Iterable[Any] = (),
    long: Sequence[str] | None = None,
    shape: Literal["rows", "grid"] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | Sequence[int] | None = None,
    sheet: str | int | None = None,
    skip_rows: int | Sequence[int] | None = None,
) -> Table:
    """Read a text file, a workbook, or a file of SPSS, Stata, SAS, R or Parquet.

    The file may have one row per unit, one row per group with a count column, one row per subject
    and occasion, or be a cross-tabulation. The table's display says what was decided. What cannot
    be told from the file is asked for in an error, and what may be a wrong guess is warned about.

    variables: the response columns, in order. By default, all but strata, counts and identifiers.
    strata: fully observed columns that split the table.
    count: the column of counts or weights; False if each row is one unit. By default, a column
        named count, n, freq or frequency.
    missing: more markers of a missing value, as a list or a dict by column. Empty cells, NA, N/A,
        NaN, . and ? are missing already, unless the list is empty or contains "".
    levels: a dict from columns to their levels, in order. A listed level is always a level.
    structural_zeros: cells that cannot occur, each a tuple of levels or a dict of some of them; or
        "absent" for the cells that have no row.
    long: the subject, occasion and value columns of repeated measures.
    shape: "rows" or "grid". decimal: "." or ",".
    encoding, separator: those of a text file.
    header: the row of names, from 1, or a list of such rows.
    skip_rows: how many rows to skip at the top, or a list of row numbers, in which -1 is the last.
    sheet: a worksheet's name, or its number from 1; or the name of an object in an RData file.

    >>> import symcat as sc
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sc.datasets.load("zhou_3a").to_csv(f"{folder}/counts.csv")
    ...     table = read_table(f"{folder}/counts.csv")
    >>> table.variables, table.n
    (('Z1', 'Z2'), 578)
    """
    options = sheets.Options(
        variables, strata, count, missing, levels, structural_zeros, long, shape, decimal
    )
    found = files.read_sheet(path, encoding, separator, Placing(header, skip_rows), sheet)
    return Table(tally_sheet(found, options))
