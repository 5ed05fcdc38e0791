"""Telling a cross-tabulation from records, and reading it as one row per count."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.tables.display import unused_name
from symcat.tables.reading import numbers, sides
from symcat.tables.reading.levels import check_usable
from symcat.tables.reading.roles import (
    check_names_differ,
    has_id_name,
    look_like_counts,
    rows_differ,
)
from symcat.tables.reading.sheet import (
    COUNT_NAMES,
    Across,
    Column,
    Options,
    Sheet,
    folded,
    is_sorted,
    plain,
)
from symcat.tables.reading.totals import TOTAL

_NOTHING = ("-", "\N{EN DASH}", "\N{EM DASH}")
_MOST_ROWS = 10_000
_FEW = 5  # numbers up to this are more often codes than counts
_PAIRS = ({"yes", "no"}, {"true", "false"}, {"y", "n"})


def stub_of(sheet: Sheet, options: Options) -> int:
    """How many columns hold the row labels of a grid; 0 if the sheet is not one."""
    if options.shape == "rows" or (
        not options.shape and (options.count is not None or options.long)
    ):
        return 0
    if not options.shape and (len(sheet) > _MOST_ROWS or len(sheet.columns) < 3 - bool(sheet.stub)):
        return 0
    sheet = sheet.rows(~sheet.empty_rows())
    stub = sheet.stub or _label_columns(sheet)
    if options.shape:
        named = len(options.variables or ()) + len(options.strata) - 1
        is_renamed = not sheet.stub and all(map(sheet.find, (options.variables or ())[:-1]))
        return max(stub, named * is_renamed, 1)
    labels, rest = sheet.columns[:stub], sheet.columns[stub:]
    named_columns = [sheet.find(name) for name in (*(options.variables or ()), *options.strata)]
    if not stub or any(map(has_id_name, labels)) or {*named_columns} & {*rest}:
        return 0
    cells = _written(rest)
    if not cells or np.mean([*map(_is_number, cells)]) < 0.75:
        return 0
    if (is_grid := _is_grid(sheet, labels, rest)) is None and not (
        named_columns and all(named_columns)
    ):
        raise sheet.error(
            "This could be a cross-tabulation of counts, or one unit a row. Say which, with "
            'shape="grid" or shape="rows".'
        )
    return stub * bool(is_grid)


def _is_number(value: Any) -> bool:
    return any(numbers.parse(value, point) is not None for point in ".,")


def _label_columns(sheet: Sheet) -> int:
    """The fewest leading columns that tell the rows apart and leave only counts, or 0."""
    columns = sheet.columns
    if "\\" in columns[0].name:
        return 1
    is_text = [not any(map(_is_number, _written([c]))) and bool(_written([c])) for c in columns]
    least = max((n + 1 for n, own in enumerate(is_text) if own), default=1)
    # Where the levels across are numbers, the columns before them are labels whatever they hold.
    is_level = [_is_number(c.name) or sides.is_margin(c.name) for c in columns]
    if sum(_is_number(c.name) for c in columns) > 1 and is_level == sorted(is_level):
        least = max(least, is_level.index(True))
    body = sheet.rows(~columns[0].matches(TOTAL))
    for stub in range(least, len(columns) - 1):
        labels = body.columns[:stub]
        is_outlined = stub > 1 and labels[0].is_blank().mean() >= 0.25 and is_text[stub - 1]
        if len(body) and (rows_differ(body, labels) or is_outlined):
            possible = math.prod(np.count_nonzero(column.frequencies) for column in labels)
            # Counts also tell rows apart, but unlike labels they seldom recur.
            coded = [c for c, text in zip(labels, is_text, strict=False) if not text]
            recur = all(1 < np.count_nonzero(c.frequencies) < len(body) for c in coded)
            return stub if stub == 1 or (len(body) >= possible / 4 and recur) else 0
    return 0


def _is_grid(sheet: Sheet, labels: Sequence[Column], rest: Sequence[Column]) -> bool | None:
    """None if it could be either."""
    across = {folded(column.name) for column in rest}
    down = {folded(value) for column in labels for value in column.present()}
    if {*map(folded, sheet.names)} & {*COUNT_NAMES} - {"n"} and not sheet.is_printed:
        return False
    if sheet.stub or "\\" in labels[0].name:
        return True
    has_margin = any(map(sides.is_margin, across))
    if "n" in map(folded, sheet.names):  # N may also be the level that goes with Y
        return has_margin or ("y" in across and "y" in down)
    every = [column.at(row) for column in rest for row in range(len(sheet))]
    is_full = all(value is not None and _is_number(value) for value in every)
    are_large = look_like_counts(every) or max(numbers.parse(x) or 0 for x in every) > 2 * _FEW
    if len(labels) > 1 and not (is_full and (are_large or has_margin or across in _PAIRS)):
        return False
    has_missing_row = any(map(sides.is_margin, down)) or labels[-1].is_blank().any()
    if has_margin or (sheet.across and labels[0].name) or across == down or across in _PAIRS:
        return True
    if len(labels) > 1:
        is_named = all(_is_number(column.name) for column in rest)
        return True if is_named else None if look_like_counts(every) else False
    if any(map(sides.is_margin, down)) or (has_missing_row and look_like_counts(every)):
        return True
    if not all(map(_is_number, _written(rest))):
        return False
    is_named = all(_is_number(column.name) for column in rest)
    if all(map(_is_number, down)) and not look_like_counts(every):
        is_small = max(numbers.parse(x) or 0 for x in every) <= _FEW
        is_ordered = is_sorted([numbers.parse(value) for value in labels[0].present()])
        are_codes = len(sheet) >= 10 or not (is_full and is_ordered and labels[0].name)
        return False if (are_codes or is_small) and not (is_named and labels[0].name) else None
    return True if is_named or not labels[0].name else None


def as_rows(sheet: Sheet, options: Options, stub: int) -> tuple[Sheet, Options]:
    """The grid's cells as grouped rows, once its totals are checked and set aside."""
    if len(sheet.columns) <= stub:
        raise sheet.error("A grid needs a column of row labels and at least one of counts.")
    sheet = sheet.rows(~sheet.empty_rows())
    labels, rest = sheet.columns[:stub], sheet.columns[stub:]
    for column in sheet.columns:
        check_usable(sheet, column, options)
    check_names_differ(sheet, [column for column in rest if len(column.heads) < 2])
    heads = [column.heads or (column.name,) for column in rest]
    above = sheet.across if len(sheet.across) == len(heads[0]) else [Across("")] * len(heads[0])
    names = _names(sheet, options, [own.name for own in (*labels, *above)])
    decimal = options.decimal or _only_decimal(rest)
    counts = np.column_stack([_counts(sheet, column, decimal) for column in rest])
    stated = [(options.levels or {}).get(name, ()) for name in names]
    lines = [tuple(column.at(row) for column in labels) for row in range(len(sheet))]
    down = sides.Side.of(sheet, lines, stated[:stub], counts)
    across = sides.Side.of(sheet, heads, stated[stub:], counts.T)
    sides.check_totals(sheet, rest, counts, down, across)
    where = np.array([(row, column) for row in down.kept for column in across.kept]).reshape(-1, 2)
    keys = [down.keys[row] + across.keys[column] for row, column in where]
    made = [
        replace(Column.of(name, pd.Series([key[n] for key in keys], dtype=object)), order=own.order)
        for n, (name, own) in enumerate(zip(names, (*labels, *above), strict=True))
    ]
    made.append(Column.of(count := unused_name("count", names), pd.Series(counts[tuple(where.T)])))
    kind = "two-way grid" if len(names) == 2 else "grid"
    notes = [f"Read as a {kind} of {' by '.join(names)}."]
    if len(where) < counts.size:
        notes.append("Its totals agree with its counts, and were not counted.")
    if any((column.is_blank() | column.matches(_NOTHING))[down.kept].any() for column in rest):
        notes.append("Blank cells and dashes are zero counts; see structural_zeros= if impossible.")
    grouped = replace(sheet, columns=tuple(made), row_labels=sheet.row_labels[where[:, 0]])
    return grouped.noting(*notes), replace(options, count=count)


def _names(sheet: Sheet, options: Options, written: list[str]) -> list[str]:
    corner = [plain(part) for part in re.split(r"\\| [/|x] | by ", written[-2])]
    if len(corner) == 2 and all(corner) and not written[-1]:
        written = [*written[:-2], *corner]
    names: list[str] = []
    for number, name in enumerate(written):
        name = name or ("column" if number else "row")
        names.append(f"{name}_{number + 1}" if name in names else name)
    if options.variables is None or set(options.variables) <= set(names):
        return names
    given, free = iter(options.variables), [name for name in names if name not in options.strata]
    if len(options.variables) != len(free):
        raise sheet.error("For a grid, variables= gives the names of its rows and its columns.")
    if all(name in options.variables for name in free[:-1]):  # only the columns lacked a name
        given = iter([*free[:-1], *({*options.variables} - {*free})])
    return [next(given) if name in free else name for name in names]


def _written(columns: Sequence[Column]) -> list[Any]:
    return [value for column in columns for value in column.present() if value not in _NOTHING]


def _only_decimal(columns: Sequence[Column]) -> str | None:
    """The decimal mark, if just one of the two reads the whole grid."""
    cells = _written(columns)
    points = [p for p in ".," if all(numbers.parse(value, p) is not None for value in cells)]
    return points[0] if len(points) == 1 else None


def _counts(sheet: Sheet, column: Column, decimal: str | None) -> Any:
    zeroed = [0 if v is None or plain(v) in ("", *_NOTHING) else v for v in column.values]
    return numbers.counts(sheet, replace(column, values=np.array(zeroed, dtype=object)), decimal)
