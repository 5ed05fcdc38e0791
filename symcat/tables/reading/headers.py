"""Finding the rows of names among the titles and the data of a text file or a worksheet."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from symcat.errors import DataError, listing
from symcat.markup import looks_like_formula
from symcat.tables.reading import exports, numbers
from symcat.tables.reading.markers import sounds_missing
from symcat.tables.reading.sheet import COUNT_NAMES, Across, Column, Sheet, folded, plain
from symcat.tables.reading.totals import TOTAL

SAMPLE_ROWS = 200
# A row that is this unlikely as data is refused, or warned about.
_TOO_UNLIKELY, _UNLIKELY = 0.003, 0.02
Rows = Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Placing:
    """The arguments that say where the data are. Rows are numbered from 1, as in the file."""

    header: int | Sequence[int] | None = None
    skip_rows: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            listed = given if isinstance(given, list | tuple | range) else [given]
            if given is not None and not all(isinstance(own, Integral) for own in listed):
                raise DataError(f"{name}= must be a whole number, or a list of row numbers.")

    @property
    def header_rows(self) -> list[int]:
        """Counted from 0."""
        return [] if self.header is None else sorted({int(n) - 1 for n in np.ravel(self.header)})

    @property
    def sample_size(self) -> int:
        leading = self.skip_rows if isinstance(self.skip_rows, int) else 0
        return SAMPLE_ROWS + max([*self.header_rows, leading, 0])

    def skipped(self, n_rows: int, source: str) -> set[int]:
        """Counted from 0. A number says how many to skip at the top; in a list, -1 is the last."""
        given: Any = self.skip_rows or ()
        is_count = isinstance(given, Integral)
        if any(not 0 < abs(n) <= n_rows or (is_count and n < 0) for n in np.ravel(given)):
            raise DataError(
                f"{source}: skip_rows= must be how many rows to skip at the top, or a list of row "
                f"numbers from 1 to {n_rows}, in which -1 is the last."
            )
        return {*range(given)} if is_count else {n - 1 if n > 0 else n_rows + n for n in given}


class Heading(NamedTuple):
    """The first and last rows of names, and what they call each column."""

    top: int
    bottom: int
    names: Sequence[Any]
    heads: Sequence[tuple[Any, ...]] = ()
    note: str = ""


def filled(row: Sequence[Any]) -> set[int]:
    return {n for n, cell in enumerate(row) if cell is not None and plain(cell)}


def find(rows: Rows, placing: Placing, source: str) -> Heading:
    given = placing.header_rows
    if placing.header is not None and not (
        given and all(0 <= n < len(rows) and filled(rows[n]) for n in given)
    ):
        raise DataError(f"{source}: header= must be the number of a row, from 1, that has names.")
    if not any(map(filled, rows)):
        raise DataError(f"{source}: The file is empty.")
    if placing.header is None or isinstance(placing.header, Integral):
        for top in given or range(min(len(rows), 10)):
            if found := exports.heading(rows[top : top + 3]):
                tool, depth, names = found
                note = f"Read as an export of {tool}, with {depth} rows of names."
                return Heading(top, top + depth - 1, names, note=note)
    if len(given) > 1:
        heads = [*itertools.zip_longest(*(rows[n] for n in given))]
        return Heading(given[0], given[-1], exports.joined_names(heads), heads)
    top = given[0] if given else _verified(rows, _first_full_row(rows), source)
    return Heading(top, top, rows[top])


def _is_comment(row: Sequence[Any]) -> bool:
    return bool(row) and str(row[0]).startswith("# ")


def _column(rows: Rows, number: int) -> list[str]:
    return [folded(row[number]) for row in rows if number < len(row) and row[number] is not None]


def _first_full_row(rows: Rows) -> int:
    """The first row with something in every column but the first, unless it is plainly a title."""
    cells = [filled(row) for row in rows]
    uses = np.bincount([n for row in cells for n in row])
    used = np.flatnonzero(uses >= min(2, uses.max())).tolist()
    wanted = set(used[1:] or used)
    full = [n for n, row in enumerate(cells) if row >= wanted and not _is_comment(rows[n])]
    if not full:
        return next(n for n, row in enumerate(cells) if row)
    for this, following in itertools.pairwise(full):
        if any(folded(cell) in COUNT_NAMES for cell in rows[this]):
            return this
        # A title can fill every column too. The next row then looks like names: nothing repeats it.
        names = rows[following]
        is_fresh = len(rows) > following + 4 and not _is_like_data(rows, following)
        is_set_apart = following > this + 1 and not cells[following - 1]
        is_spanner = len(cells[this]) == 1 < len(cells[following])
        has_count = any(folded(cell) in COUNT_NAMES[:1] + COUNT_NAMES[2:] for cell in names)
        is_lone_title = is_spanner and cells[this] == {0}
        if not (is_lone_title or (is_fresh and (is_set_apart or is_spanner or has_count))):
            return this
    return full[-1]


def _is_like_data(rows: Rows, number: int) -> bool:
    """Whether a row has a number, or a value that recurs below it."""
    row, below = rows[number], rows[number + 1 :]
    return any(
        numbers.parse(row[n]) is not None or folded(row[n]) in _column(below, n)
        for n in filled(row)
    )


def _verified(rows: Rows, top: int, source: str) -> int:
    """A column with no name makes the first full row one of data. The names are then above it."""
    run = itertools.takewhile(lambda n: filled(rows[n]), reversed(range(top)))
    wide = [n for n in run if len(filled(rows[n])) > 1 and not _is_comment(rows[n])]
    unrepeated = [rows[top], *(row for row in rows[top:] if row != rows[top])]
    if not wide or not _is_like_data(unrepeated, 0):
        return top
    above = next((n for n in wide if not _is_like_data(rows, n)), wide[-1])
    values = [numbers.parse(rows[top][n]) for n in sorted(filled(rows[top]) - {0})]
    steps = np.diff([value for value in values if value is not None])
    is_numbering = steps.size and np.all(steps == 1)
    if above == top - 1 and (is_numbering or len(filled(rows[above])) <= len(values) / 2):
        raise DataError(
            f"{source}: Rows {above + 1} and {top + 1} could each hold the column names. Give the "
            "right one with header=."
        )
    return above


def finished(sheet: Sheet, rows: Rows, heading: Heading, placing: Placing) -> Sheet:
    """Tidy a sheet cut from below its heading, and check that heading against the `rows`."""
    heads = itertools.chain(heading.heads, itertools.repeat(()))
    columns = [replace(unescaped(column), heads=next(heads)) for column in sheet.columns]
    columns = [column for column in columns if column.name or not column.is_blank().all()]
    sheet = replace(sheet, columns=tuple(columns)).noting(*[heading.note] * bool(heading.note))
    sheet = _with_titles(sheet, rows[: heading.top], placing)
    if not len(sheet) or not columns:
        return sheet
    echoes = np.array([c.matches([folded(c.name)]) for c in columns if c.name])
    repeated = echoes.all(axis=0) & (len(echoes) > 1)
    recurring = (echoes & ~repeated).any(axis=1)
    all_numbers = all(numbers.parse(c.name) is not None for c in columns)
    if placing.header is None and (recurring.sum() >= len(echoes) / 2 or all_numbers):
        raise sheet.error(
            f"Row {heading.top + 1} looks like data and not like column names. Add a row of names, "
            "or give its number with header=."
        )
    if repeated.any() and not recurring.any():
        sheet = sheet.rows(~repeated).noting(
            f"Repeated rows of names were skipped ({repeated.sum()})."
        )
    if heading.bottom > heading.top or isinstance(placing.header, Sequence) or not len(sheet):
        return sheet
    chance = chance_as_data(rows[(second := int(sheet.row_labels[0]) - 1) :], 0)
    doubt = (
        f"Rows {heading.top + 1} and {second + 1} both look like column names. List every row of "
        f"names in header=: [{heading.top + 1}] if the second is data."
    )
    if chance < _TOO_UNLIKELY and placing.header is None:
        raise sheet.error(doubt)
    return sheet.doubting(doubt) if chance < _UNLIKELY else sheet


def _with_titles(sheet: Sheet, above: Rows, placing: Placing) -> Sheet:
    if not any(map(filled, above)):
        return sheet
    sheet = sheet.noting(f"The names are in row {len(above) + 1}; the rows above were skipped.")
    if len(cells := filled(above[-1])) == 1 and min(cells) > 0:
        sheet = replace(sheet, across=(Across(plain(above[-1][min(cells)])),))
    wide = [n + 1 for n, row in enumerate(above) if len(filled(row)) > 1 and not _is_comment(row)]
    if wide and placing.header is None:
        return sheet.doubting(
            f"Rows with several cells were skipped as titles ({listing(wide)}). To confirm that, "
            "give header= or skip_rows=."
        )
    return sheet


def chance_as_data(rows: Rows, number: int) -> float:
    """How likely a row of data is to be as unlike the others as this one.

    Each of its cells must be text that occurs nowhere else in its column. The chance of that is
    the column's share of such cells (Good 1953), and the columns are taken as independent.
    """
    shares = []
    for n in filled(rows[number]) if rows else ():
        cells, own = Counter(filter(None, _column(rows, n))), folded(rows[number][n])
        texts = (text for text in cells if all(numbers.parse(text, p) is None for p in ".,"))
        single = {text for text in texts if cells[text] == 1 and not sounds_missing(text)}
        if own not in single or own in TOTAL:
            return 1
        shares.append(len(single) / cells.total())
    return math.prod(shares)


def unescaped(column: Column) -> Column:
    """Remove the apostrophe that keeps a spreadsheet from running a label as a formula."""

    def is_escaped(text: str) -> bool:
        return text[:1] == "'" and looks_like_formula(text[1:])

    if is_escaped(column.name):
        column = replace(column, name=column.name[1:])
    if escaped := {n: text[1:] for n, text in column.texts.items() if is_escaped(text)}:
        values = column.values.copy()
        values[list(escaped)] = list(escaped.values())
        column = replace(column, values=values)
    return column
