"""A two-way table with margins, as one row per count."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.tables.display import count_text, unused_name
from symcat.tables.reading import numbers
from symcat.tables.reading.levels import DEFAULT_MISSING
from symcat.tables.reading.roles import has_id_name, look_like_counts
from symcat.tables.reading.sheet import COUNT_NAMES, Column, Options, Sheet, folded, plain
from symcat.tables.reading.totals import MAYBE_TOTAL, TOTAL, adds_up

_MISSING = ("missing", "(missing)", "<na>", "(blank)", "")
_NOTHING = ("-", "\N{EN DASH}", "\N{EM DASH}")
_MOST_ROWS = 200


def is_grid(sheet: Sheet, options: Options) -> bool:
    if options.shape or options.count is not None or options.long or options.strata:
        return options.shape == "grid"
    first, *rest = sheet.columns
    if len(rest) < 2 or len(sheet) > _MOST_ROWS or has_id_name(first):
        return False
    count_names = set(map(folded, sheet.names)) & set(COUNT_NAMES)
    if count_names - {"n"}:
        return False
    if options.variables and all(map(sheet.find, options.variables)):
        return False
    sheet = sheet.rows(~sheet.empty_rows())
    first, *rest = sheet.columns
    labels = [folded(first.at(row) or "") for row in range(len(sheet))]
    margins = {*_MISSING[:-1], *TOTAL, *MAYBE_TOTAL, *map(folded, DEFAULT_MISSING)}
    cells = _written(rest)
    numeric = [any(numbers.parse(value, point) is not None for point in ".,") for value in cells]
    if not cells or np.mean(numeric) < 0.75:
        return False
    if "\\" in first.name:
        return True
    if len(set(labels) - set(TOTAL)) < sum(label not in TOTAL for label in labels):
        return False
    is_numbered = all(numbers.parse(label) is not None for label in labels)
    if count_names:  # N may also be the level that goes with Y
        has_margin = margins & set(map(folded, sheet.names[1:]))
        return bool(has_margin or ("y" in map(folded, sheet.names) and "y" in labels))
    if margins & {*labels, *map(folded, sheet.names[1:])} or (sheet.spanner and first.name):
        return True
    every = [column.at(row) for column in rest for row in range(len(sheet))]
    if not all(numeric) or (is_numbered and not look_like_counts(every)):
        return False
    if not first.name or all(numbers.parse(column.name) is not None for column in rest):
        return True
    raise sheet.error(
        'This could be a two-way grid of counts, or one unit a row. Say which, with shape="grid" '
        'or shape="rows".'
    )


def as_rows(sheet: Sheet, options: Options) -> tuple[Sheet, Options]:
    """The grid's cells as grouped rows, once its totals are checked and set aside."""
    if len(sheet.columns) < 2:
        raise sheet.error("A grid needs a column of row labels and at least one of counts.")
    sheet = sheet.rows(~sheet.empty_rows())
    first, *rest = sheet.columns
    names = _names(sheet, options)
    decimal = options.decimal or _only_decimal(rest)
    counts = np.column_stack([_counts(sheet, column, decimal) for column in rest])
    down = [first.at(row) for row in range(len(sheet))]
    across = [column.name for column in rest]
    levels = options.levels or {}
    total_row = _total(sheet, down, counts, levels.get(names[0], ()))
    total_column = _total(sheet, across, counts.T, levels.get(names[1], ()))
    rows = [row for row in range(len(down)) if row != total_row]
    columns = [column for column in range(len(across)) if column != total_column]
    checks = [] if total_column is None else [(r, total_column, counts[r, columns]) for r in rows]
    checks += (
        [] if total_row is None else [(total_row, c, counts[rows, c]) for c in range(len(across))]
    )
    for row, column, parts in checks:
        if not rest[column].is_blank()[row] and not adds_up(parts, counts[row, column]):
            raise sheet.error(
                f"The total is {count_text(counts[row, column])}, but its counts add up to "
                f"{count_text(parts.sum())}. Correct the table, or remove its totals.",
                rest[column],
                row,
            )
    where = np.array([(row, column) for row in rows for column in columns]).reshape(-1, 2)
    count = unused_name("count", names)
    made = (
        Column.of(names[0], _labels(down, levels.get(names[0], ())).iloc[where[:, 0]]),
        Column.of(names[1], _labels(across, levels.get(names[1], ())).iloc[where[:, 1]]),
        Column.of(count, pd.Series(counts[tuple(where.T)])),
    )
    notes = [f"Read as a two-way grid of {names[0]} by {names[1]}."]
    notes += ["Its totals agree with its counts, and were not counted."] if checks else []
    if any((column.is_blank() | column.matches(_NOTHING))[rows].any() for column in rest):
        notes.append("Blank cells and dashes are zero counts; see structural_zeros= if impossible.")
    grouped = replace(sheet, columns=made, row_labels=sheet.row_labels[where[:, 0]])
    same_names = options.variables is not None and set(options.variables) <= set(names)
    variables = options.variables if same_names else None
    return grouped.noting(*notes), replace(options, variables=variables, count=count)


def _names(sheet: Sheet, options: Options) -> list[str]:
    corner = sheet.columns[0].name
    names = [plain(part) for part in re.split(r"\\| / | by | x ", corner)]
    if len(names) != 2 or not all(names):
        names = [corner or "row", sheet.spanner or "column"]
    if options.variables is not None and not set(options.variables) <= set(names):
        if len(options.variables) != 2:
            raise sheet.error("For a grid, variables= gives the names of its rows and its columns.")
        return list(options.variables)
    return names if names[0] != names[1] else [names[0], f"{names[1]}_2"]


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


def _total(sheet: Sheet, labels: Sequence[Any], counts: Any, levels: Sequence[Any]) -> int | None:
    """Which line holds totals. "All" may be an answer, so it must add up to be taken for one."""
    if not labels:
        return None
    for line, label in enumerate(labels):
        word = folded(label)
        others = np.delete(counts, line, axis=0).T
        fits = len(labels) > 2 and all(map(adds_up, others, counts[line]))
        if label not in levels and (word in TOTAL or (word in MAYBE_TOTAL and fits)):
            return line
    is_known = label in levels or word in (*_MISSING, *map(folded, DEFAULT_MISSING))
    if fits and counts.shape[1] > 1 and counts[-1].min() > 2 and not is_known:
        raise sheet.error(
            f"The counts of {label!r} equal the sum of the others. If they are totals, label them "
            "Total; if that is an answer, list the levels in levels=."
        )
    return None


def _labels(labels: Sequence[Any], levels: Sequence[Any] | Mapping[Any, Any]) -> pd.Series:
    gone = (x is None or (folded(x) in _MISSING and x not in levels) for x in labels)
    return pd.Series([None if g else x for x, g in zip(labels, gone, strict=True)], dtype=object)
