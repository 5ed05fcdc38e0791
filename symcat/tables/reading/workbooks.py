"""Workbooks: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from symcat.errors import DataError, listing
from symcat.tables.reading import cells
from symcat.tables.reading.frames import library
from symcat.tables.reading.headers import Placing
from symcat.tables.reading.sheet import Sheet, plain

_ERRORS = ("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
Cells = dict[tuple[int, int], Any]  # the filled cells, by row and column from 0


class _Worksheet(NamedTuple):
    title: str
    is_visible: bool
    cells: Callable[[], Cells]


def read(data: bytes, source: str, sheet: str | int | None, placing: Placing) -> Sheet:
    is_xlsx = data.startswith(b"PK") and not re.search(rb"xl/workbook\.bin|content\.xml", data)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            worksheets = [*(_xlsx(data) if is_xlsx else _others(data, source))]
            worksheet = _choose(worksheets, source, sheet)
            filled = worksheet.cells()
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file raises errors of many kinds, and Rust's panics
        raise DataError(
            f"{source}: This cannot be opened as a workbook ({error}). It may be damaged or have "
            "a password. Save it as xlsx or CSV."
        ) from None
    found = cells.as_sheet(_rows(filled), source, placing)
    faults = {
        x: f"The cell holds the error {x}. Correct it, or add it to missing=." for x in _ERRORS
    }
    found = replace(found, columns=tuple(replace(c, faults=faults) for c in found.columns))
    if len(worksheets) > 1:
        return found.noting(f"Read from the worksheet {worksheet.title}.")
    return found


def _rows(filled: Cells) -> list[list[Any]]:
    """Without the empty columns. The empty rows are one list, so a gap costs almost nothing."""
    used = sorted({column for (_, column), value in filled.items() if value != ""})
    places = {column: n for n, column in enumerate(used)}
    empty: list[Any] = [None] * len(places)
    rows = [empty] * (max((row for row, _ in filled), default=-1) + 1)
    for (row, column), value in filled.items():
        if rows[row] is empty:
            rows[row] = empty.copy()
        if column in places:
            rows[row][places[column]] = "N/A" if value == "#N/A" else value
    return rows


def _merged(found: Cells, ranges: Any) -> Cells:
    """The filled cells. A label that spans several rows holds in each.

    Empty text counts, since that is how pandas writes a last unit with every answer missing.
    """
    filled = {at: x for at, x in found.items() if x is not None and (x == "" or plain(x))}
    last = max((row for row, _ in filled), default=0)
    for (top, left), (bottom, right) in ranges:
        if left == right and (top, left) in filled:
            rows = range(top, min(bottom, last) + 1)
            filled |= {(row, left): filled[top, left] for row in rows}
    return filled


def _xlsx(data: bytes) -> Iterator[_Worksheet]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
    for own in book.worksheets:
        yield _Worksheet(own.title, own.sheet_state == "visible", cache(partial(_xlsx_cells, own)))


def _xlsx_cells(worksheet: Any) -> Cells:
    """openpyxl's public rows make every cell up to the farthest; its parser, only those saved."""
    from openpyxl.worksheet._reader import WorkSheetParser

    def parsed(data_only: bool) -> tuple[Cells, Any]:
        book = worksheet.parent
        formats = book.epoch, book._date_formats, book._timedelta_formats
        with worksheet._get_source() as xml:
            parser = WorkSheetParser(xml, worksheet._shared_strings, data_only, *formats)
            found = {(c["row"] - 1, c["column"] - 1): c for _, row in parser.parse() for c in row}
        return found, parser.merged_cells.mergeCell if parser.merged_cells else ()

    found, merged = parsed(data_only=False)
    if any(cell["data_type"] == "f" for cell in found.values()):
        # With no saved result the formula's text is kept, and never read as an empty cell.
        saved = parsed(data_only=True)[0].items()
        found |= {at: c for at, c in saved if c["value"] is not None or c["data_type"] == "str"}
    ranges = [((m.min_row - 1, m.min_col - 1), (m.max_row - 1, m.max_col - 1)) for m in merged]
    blanks = {at: "" for at, cell in found.items() if cell["data_type"] == "inlineStr"}
    values = {at: cell["value"] for at, cell in found.items() if cell["value"] is not None}
    return _merged({at: x for at, x in (blanks | values).items() if min(at) >= 0}, ranges)


def _others(data: bytes, source: str) -> Iterator[_Worksheet]:
    calamine = library("python_calamine", f"{source}: Reading xls and ods files")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    def filled(title: str) -> Cells:
        own = book.get_sheet_by_name(title)
        (top, left), rows = own.start or (0, 0), own.to_python()
        found = {
            (top + i, left + j): int(x) if isinstance(x, float) and x.is_integer() else x
            for i, row in enumerate(rows)
            for j, x in enumerate(row)
            if x != ""
        }
        if found:
            found.setdefault((top + len(rows) - 1, left), "")
        return _merged(found, own.merged_cell_ranges or ())

    for own in book.sheets_metadata:
        is_visible = own.visible == calamine.SheetVisibleEnum.Visible
        yield _Worksheet(own.name, is_visible, cache(partial(filled, own.name)))


def _is_table(filled: Cells) -> bool:
    """A cover or read-me sheet has its text in one column."""
    rows = sorted(row for (row, _), value in filled.items() if value != "")
    return len({row for row, following in itertools.pairwise(rows) if row == following}) > 1


def _choose(worksheets: list[_Worksheet], source: str, sheet: str | int | None) -> _Worksheet:
    titles = [worksheet.title for worksheet in worksheets]
    if sheet is None:
        used = [own for own in worksheets if own.is_visible and own.cells()]
        tables = [own for own in used if _is_table(own.cells())]
        if len(tables or used) == 1:
            return (tables or used)[0]
        if not used:
            raise DataError(f"{source}: The file is empty.")
    elif str(sheet) in titles:
        return worksheets[titles.index(str(sheet))]
    elif str(sheet).isdigit() and 1 <= int(sheet) <= len(titles):
        return worksheets[int(sheet) - 1]
    raise DataError(
        f"{source}: Choose a worksheet with sheet=, by its name or its number from 1: "
        f"{listing(map(repr, titles))}."
    )
