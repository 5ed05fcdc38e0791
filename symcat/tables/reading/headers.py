"""Finding the data among the titles, gaps and footnotes of a text file or a worksheet."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symcat.errors import DataError
from symcat.markup import looks_like_formula
from symcat.tables.reading import numbers
from symcat.tables.reading.sheet import COUNT_NAMES, Column, Sheet, folded, plain

SAMPLE_ROWS = 200
_FOOTNOTE = re.compile(r"(sources?|notes?)\s*:|[#*]+ ", re.IGNORECASE)


def filled(row: Sequence[Any]) -> set[int]:
    return {n for n, cell in enumerate(row) if cell is not None and plain(cell)}


def header_row(rows: Sequence[Sequence[Any]], header: int | None, source: str) -> int:
    """The index of the row of names: the first with something in every column but the first."""
    cells = [filled(row) for row in rows]
    if header is not None:
        if not (isinstance(header, int) and 1 <= header <= len(rows) and cells[header - 1]):
            raise DataError(
                f"{source}: header= must be the number of a row, from 1, that has names."
            )
        return header - 1
    if not any(cells):
        raise DataError(f"{source}: The file is empty.")
    uses = np.bincount([n for row in cells for n in row])
    used = np.flatnonzero(uses >= min(2, uses.max())).tolist()
    wanted = set(used[1:] or used)
    is_comment = [bool(row) and str(row[0]).startswith("# ") for row in rows]
    full = [n for n, row in enumerate(cells) if row >= wanted and not is_comment[n]]
    if not full:
        return next(n for n, row in enumerate(cells) if row)
    for this, following in zip(full, [*full[1:], None], strict=True):
        if following is None or any(folded(cell) in COUNT_NAMES for cell in rows[this]):
            return this
        # A title can fill every column too. The next row then looks like names: nothing repeats it.
        below, names = rows[following + 1 :], rows[following]
        is_fresh = len(below) >= 4 and all(
            numbers.parse(names[n]) is None
            and not any(folded(row[n]) == folded(names[n]) for row in below if n < len(row))
            for n in cells[following]
        )
        is_set_apart = following > this + 1 and not cells[following - 1]
        is_spanner = len(cells[this]) == 1 < len(cells[following])
        has_count = any(folded(cell) in COUNT_NAMES[:1] + COUNT_NAMES[2:] for cell in names)
        is_lone_title = is_spanner and cells[this] == {0}
        if is_lone_title or (is_fresh and (is_set_apart or is_spanner or has_count)):
            continue
        varied = [len({folded(row[n]) for row in below if n < len(row)}) for n in cells[following]]
        if is_fresh and len(below) >= 20 and sum(kinds <= len(below) / 5 for kinds in varied) > 1:
            raise DataError(
                f"{source}: Rows {this + 1} and {following + 1} both look like column names. Give "
                "the right one with header=, and remove any further row of names below it."
            )
        return this
    raise AssertionError("the last candidate is always returned")


def footnotes(rows: Sequence[Sequence[Any]]) -> int:
    """How many of the last rows are a source or a note, and the blank rows around it."""
    found = 0
    for number, row in enumerate(reversed(rows), 1):
        cells = filled(row)
        if cells and not _FOOTNOTE.match(plain(row[min(cells)])):
            break
        found = number if cells or found else 0
    return found


def finished(sheet: Sheet, above: Sequence[Sequence[Any]], header_given: bool) -> Sheet:
    """Tidy a sheet cut from below its header; `above` are the rows that were skipped."""
    columns = [_unescaped(c) for c in sheet.columns if c.name or not c.is_blank().all()]
    sheet = replace(sheet, columns=tuple(columns))
    if titles := [row for row in above if filled(row)]:
        sheet = sheet.noting(f"The names are in row {len(above) + 1}; the rows above were skipped.")
        if len(cells := filled(above[-1])) == 1 and min(cells) > 0:
            sheet = replace(sheet, spanner=plain(titles[-1][min(cells)]))
    if not len(sheet) or not columns:
        return sheet
    echoes = np.array([c.matches([folded(c.name)]) for c in columns if c.name])
    repeated = echoes.all(axis=0) & (len(echoes) > 1)
    recurring = (echoes & ~repeated).any(axis=1)
    all_numbers = all(numbers.parse(c.name) is not None for c in columns)
    if not header_given and (recurring.sum() >= len(echoes) / 2 or all_numbers):
        raise sheet.error(
            f"Row {len(above) + 1} looks like data and not like column names. Add a row of names, "
            "or give its number with header=."
        )
    if repeated.any() and not recurring.any():
        sheet = sheet.rows(~repeated).noting(
            f"Repeated rows of names were skipped ({repeated.sum()})."
        )
    return sheet


def _unescaped(column: Column) -> Column:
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
