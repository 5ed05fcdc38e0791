"""Cross-tabulations whose layout shows which cells are names, which labels and which counts."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.tables.reading import numbers
from symcat.tables.reading.headers import Rows, filled, unescaped
from symcat.tables.reading.sheet import Across, Column, Sheet, folded, plain

_MOST_HEADING_ROWS = 12


def recognised(rows: Rows, source: str, is_printed: bool = False) -> Sheet | None:
    numbered = {n: row for n, row in _without_matrix_names(rows) if filled(row)}
    width = max((max(filled(row)) + 1 for row in numbered.values()), default=0)
    cells = np.full((len(numbered), width), None, dtype=object)
    for line, row in zip(cells, numbered.values(), strict=True):
        for n in filled(row):
            line[n] = row[n]
    for start in range(2, min(len(cells), _MOST_HEADING_ROWS)):
        if sheet := _flat(cells, start, is_printed) or _spss(cells, start):
            labels = np.array([*numbered])[sheet.row_labels]
            return replace(sheet, row_labels=labels, source=source)
    return None


def _without_matrix_names(rows: Rows) -> list[tuple[int, Sequence[Any]]]:
    """R's write.csv puts V1, V2, ... and row numbers round the text of a formatted ftable."""
    first = [*map(str, rows[0] if rows else ())]
    offset = int(first[:1] == [""])
    if first[offset:] != [f"V{n + 1}" for n in range(len(first) - offset)] or not first:
        return [*enumerate(rows, 1)]
    return [*enumerate(([str(x).strip('"') for x in row[offset:]] for row in rows[1:]), 2)]


def _sheet(
    body: Any, rows: Any, names: Sequence[Any], across: Sequence[Any], heads: Any, is_printed: bool
) -> Sheet:
    keys = [()] * len(names) + [*map(tuple, heads.T)]
    titles = [*names, *(" ".join(str(x) for x in key if x is not None) for key in heads.T)]
    columns = (
        replace(unescaped(Column.of(title, pd.Series(own, dtype=object))), heads=key)
        for title, key, own in zip(titles, keys, body.T, strict=True)
    )
    named = tuple(Across(plain(name)) for name in across)
    return Sheet(tuple(columns), rows, "", None, named, len(names), is_printed)


def _are_counts(cells: Any) -> bool:
    return cells.size > 0 and all(
        any(numbers.parse(cell, point) is not None for point in ".,") for cell in cells.flat
    )


def _flat(cells: Any, start: int, is_printed: bool) -> Sheet | None:
    """R's ftable, and pandas: a row for each column variable, then the row variables' names."""
    stub = len(named := filled(cells[start - 1]))
    if named != {*range(stub)} or stub >= cells.shape[1]:
        return None
    first = stub + (not filled(cells[start:, stub]))  # ftable has a column for the names alone

    def is_head(number: int) -> bool:
        return len(filled(cells[number, :first])) == 1 and bool(filled(cells[number, first:]))

    heads = cells[sorted(itertools.takewhile(is_head, reversed(range(start - 1))))]
    if not len(heads) or not _are_counts(cells[start:, first:]):
        return None
    is_printed |= first > stub
    # Records with a nearly empty row can look like this too, but their names are all different.
    if not is_printed and (
        len(heads) < 2 or len({*heads[0, first:]} - {None}) == len(heads.T) - first
    ):
        return None
    across = [head[min(filled(head))] for head in heads]
    body, rows = (
        np.hstack([cells[start:, :stub], cells[start:, first:]]),
        np.arange(start, len(cells)),
    )
    return _sheet(body, rows, cells[start - 1, :stub], across, heads[:, first:], is_printed)


def _spss(cells: Any, start: int) -> Sheet | None:
    """SPSS's CROSSTABS: any layers, the row variable's name, its labels, and any statistics."""
    above, labels, body = cells[start - 2], cells[start - 1].copy(), cells[start:].copy()
    first = max(filled(above[:-1]), default=0)
    if first < 2 or folded(above[-1]) != "total" or labels[first] is None:
        return None
    statistics = [*map(folded, body[:, first - 1])]
    name = first - 2 - (has_statistics := "count" in statistics)
    if name < 0 or filled(above[name:first]) or filled(labels[name:first]):
        return None
    layers, variable = [above[n] or labels[n] for n in range(name)], body[0, name]
    others = {folded(cell) for cell in body[:, name] if cell not in (None, variable)}
    if None in (*layers, variable) or others - {"total"}:
        return None
    labels[-1] = body[[folded(cell) == "total" for cell in body[:, name]], name + 1] = "Total"
    keys = body[:, [*range(name), name + 1]]
    keys = np.array([[*itertools.accumulate(own, _or_before)] for own in keys.T], object)
    rows = np.flatnonzero([word == "count" or not has_statistics for word in statistics])
    body = np.hstack([keys.T, body[:, first:]])[rows]
    return _sheet(
        body, rows + start, [*layers, variable], [above[first]], labels[None, first:], True
    )


def _or_before(before: Any, label: Any) -> Any:
    return before if label is None else label
