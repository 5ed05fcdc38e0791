"""Excel workbooks, through openpyxl."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import DataError, listing
from symcat.tables.reading import headers
from symcat.tables.reading.sheet import Column, Sheet

_ERRORS = ("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")


def read(data: bytes, source: str, sheet: str | int | None, header: int | None) -> Sheet:
    worksheet = _choose(_open(data, source, data_only=False), source, sheet)
    rows = [[cell.value for cell in row] for row in worksheet.iter_rows()]
    formulas = [cell for row in worksheet.iter_rows() for cell in row if cell.data_type == "f"]
    if formulas:
        saved = _open(data, source, data_only=True)[worksheet.title]
        for cell in formulas:
            result = saved.cell(cell.row, cell.column)
            # With no saved result the formula's text is kept, and never read as an empty cell.
            if result.value is not None or result.data_type == "str":
                rows[cell.row - 1][cell.column - 1] = result.value
    for line, cell in ((n, c) for n, row in enumerate(rows) for c in range(len(row))):
        if rows[line][cell] == "#N/A":
            rows[line][cell] = "N/A"
        elif rows[line][cell] in _ERRORS:
            place = worksheet.cell(line + 1, cell + 1).coordinate
            raise DataError(
                f"{source}, cell {place}: The cell holds the error {rows[line][cell]}. Correct it."
            )
    for merged in worksheet.merged_cells.ranges:  # a label that spans several rows holds in each
        for row in rows[merged.min_row : merged.max_row]:
            label = rows[merged.min_row - 1][merged.min_col - 1]
            row[merged.min_col - 1] = label if merged.min_col == merged.max_col else None
    while rows and not headers.filled(rows[-1]):
        rows.pop()
    dropped = headers.footnotes(rows)
    del rows[len(rows) - dropped :]
    top = headers.header_row(rows[: headers.SAMPLE_ROWS], header, source)
    columns = tuple(
        Column.of("" if name is None else name, pd.Series(cells, dtype=object))
        for name, *cells in zip(*rows[top:], strict=True)
    )
    found = Sheet(columns, np.arange(top + 2, len(rows) + 1), source, decimal=None)
    if len(worksheet.parent.worksheets) > 1:
        found = found.noting(f"Read from the worksheet {worksheet.title}.")
    if dropped:
        found = found.noting("A footnote below the data was skipped.")
    return headers.finished(found, rows[:top], header is not None)


def _open(data: bytes, source: str, data_only: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which we do not read
            return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only)
    except Exception as error:  # a damaged archive raises errors of many kinds
        raise DataError(
            f"{source}: This cannot be opened as an xlsx workbook ({error}). Save it again as xlsx "
            "or CSV."
        ) from None


def _choose(book: Any, source: str, sheet: str | int | None) -> Any:
    titles = [worksheet.title for worksheet in book.worksheets]
    if sheet is None:
        used = [
            w
            for w in book.worksheets
            if w.sheet_state == "visible" and any(map(headers.filled, w.values))
        ]
        # A cover or read-me sheet has its text in one column.
        tables = [w for w in used if sum(len(headers.filled(row)) > 1 for row in w.values) > 1]
        if len(tables or used) == 1:
            return (tables or used)[0]
        if not used:
            raise DataError(f"{source}: The file is empty.")
    elif str(sheet) in titles:
        return book[str(sheet)]
    elif str(sheet).isdigit() and 1 <= int(sheet) <= len(titles):
        return book.worksheets[int(sheet) - 1]
    raise DataError(
        f"{source}: Choose a worksheet with sheet=, by its name or its number from 1: "
        f"{listing(map(repr, titles))}."
    )
