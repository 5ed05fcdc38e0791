"""Rows of totals among grouped counts: checked, and then left out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symcat.tables.display import count_text
from symcat.tables.reading.levels import for_column
from symcat.tables.reading.markers import DEFAULT_MISSING
from symcat.tables.reading.numbers import parse
from symcat.tables.reading.sheet import Column, Options, Sheet

TOTAL = (
    "total",
    "totals",
    "grand total",
    "row total",
    "column total",
    "sum",
    "total:",
    "grand total:",
)
MAYBE_TOTAL = ("all", "overall", "gesamt", "ensemble", "totale", "totaal")


def adds_up(parts: NDArray[Any], total: float) -> bool:
    """Whole counts must add up exactly; fractional ones may each have been rounded."""
    numbers = np.append(parts, total)
    digits = next((d for d in range(12) if np.allclose(numbers, numbers.round(d), 0, 1e-12)), 12)
    rounding = 0.5 * len(numbers) * 10.0**-digits if digits else 0
    return bool(abs(parts.sum() - total) <= rounding + 1e-12 * total)


def total_rows(
    sheet: Sheet, columns: Sequence[Column], counts: NDArray[Any], options: Options
) -> NDArray[Any]:
    """Which rows are totals or subtotals. One that does not add up is refused."""
    marks = np.array(
        [
            column.matches(TOTAL)
            & (not column.is_declared and for_column(options.levels, sheet, column) is None)
            for column in columns
        ]
    )
    is_total = marks.any(axis=0)
    blank = np.array([column.is_blank() for column in columns]) if is_total.any() else marks
    for row in np.flatnonzero(is_total):
        same = np.array([column.codes == column.codes[row] for column in columns])
        # A blank beside "Total" may be a missing answer, or part of the label of a wider total.
        narrow, wide = (
            counts[same[fixed].all(axis=0) & ~is_total]
            for fixed in (~marks[:, row], ~marks[:, row] & ~blank[:, row])
        )
        if not (adds_up(narrow, counts[row]) or adds_up(wide, counts[row])):
            raise sheet.error(
                f"The total is {count_text(counts[row])}, but its rows add up to "
                f"{count_text(wide.sum())}. Correct it, or if it is an answer list it in levels=.",
                columns[int(marks[:, row].argmax())],
                row,
            )
    if sheet.source and not is_total.any():
        _check_last_row(sheet, columns, counts, options)
    return np.asarray(is_total)


def _check_last_row(
    sheet: Sheet, columns: Sequence[Column], counts: NDArray[Any], options: Options
) -> None:
    """A sum under a label that we do not know, or under none, would double the table."""
    if len(counts) < 4 or not counts[-1] or not adds_up(counts[:-1], counts[-1]):
        return
    for column in columns:
        label = column.at(-1)
        is_answer = column.frequencies[column.codes[-1]] > 1 or for_column(
            options.levels, sheet, column
        )
        if not column.blanks[column.codes[-1]] and (is_answer or label in DEFAULT_MISSING):
            return
    raise sheet.error(
        "This count equals the sum of all the others. If it is a total, label it Total. If it "
        "counts units, write NA for each missing answer, or list the levels in levels=.",
        row=-1,
    )


def check_no_total(sheet: Sheet, options: Options) -> None:
    """Among records, a last row of totals would pass for one more unit."""
    if not sheet.source or len(sheet) < 3 or len(sheet.columns) < 2:
        return
    first, *rest = sheet.columns
    is_label = first.matches(TOTAL)[-1] and first.frequencies[first.codes[-1]] == 1
    are_sums = all(c.is_blank()[-1] or parse(c.at(-1)) is not None for c in rest)
    if is_label and are_sums and for_column(options.levels, sheet, first) is None:
        raise sheet.error(
            "This looks like a row of totals, and not a unit. Leave it out with skip_rows=, or if "
            "it is an answer list it in levels=.",
            row=-1,
        )
