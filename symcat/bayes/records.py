"""Imputations written into the user's own rows."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from symcat.bayes.units import Units
from symcat.errors import DataError
from symcat.numeric.functions import Array
from symcat.tables.layout import ObservedClass
from symcat.tables.reading.frames import from_frame
from symcat.tables.reading.levels import Coder
from symcat.tables.reading.sheet import Options, plain
from symcat.tables.tally import Tally, Variable, group_rows


def completed_records(
    units: Units, draws: Sequence[Array], m: int, frame: Any, missing: Any, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Within a class the rows are interchangeable, so its imputed cells are dealt out at random."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"Give the records as a pandas DataFrame, not a {type(frame).__name__}.")
    tally, levels = units.tally, units.table.levels
    positions = [_position(frame, name) for name in levels]
    sheet = from_frame(
        frame.iloc[:, positions].set_axis(list(levels), axis=1).reset_index(drop=True)
    )
    options = Options(missing=missing, levels=levels)
    coded = [Coder(sheet, column, options).code(None) for column in sheet.columns]
    strata, responses = coded[: len(tally.strata)], coded[len(tally.strata) :]
    rows = _rows_by_class(tally, strata, responses)
    cells = np.zeros((m, len(frame)), dtype=int)
    for (_, entry), own in rows.items():
        cells[:, own] = entry.cells[0]
    for group, drawn in zip(units.groups, draws, strict=True):
        for key, counts in zip(group.keys, drawn.swapaxes(0, 1), strict=True):
            cells[:, rows[key]] = rng.permuted(
                [np.repeat(key[1].cells, n) for n in counts.astype(np.intp)], axis=1
            )
    frames = [frame.copy() for _ in range(m)]
    imputed = np.unravel_index(cells, tally.grid.sizes)
    for position, (variable, codes), new in zip(
        positions[len(strata) :], responses, imputed, strict=True
    ):
        column, is_open = frame.iloc[:, position], codes >= variable.missing
        values = _spellings(column, variable, codes)
        for completed, own in zip(frames, new, strict=True):
            completed.isetitem(position, _filled(column, is_open, values[own[is_open]]))
    return frames


def _position(frame: pd.DataFrame, name: str) -> int:
    found = [number for number, column in enumerate(frame.columns) if plain(column) == name]
    if len(found) != 1:
        raise DataError(f"The records need exactly one column named {name!r}, as in the table.")
    return found[0]


def _rows_by_class(
    tally: Tally,
    strata: Sequence[tuple[Variable, Array]],
    responses: Sequence[tuple[Variable, Array]],
) -> dict[tuple[int, ObservedClass], list[int]]:
    group, examples = group_rows([codes for _, codes in (*strata, *responses)])
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    numbers = {labels: stratum for stratum, labels in enumerate(tally.stratum_labels)}
    own = Tally(
        tuple(v for v, _ in responses),
        tally.codes,
        tally.counts,
        tally.stratum,
        impossible=tally.impossible,
    )
    rows: dict[tuple[int, ObservedClass], list[int]] = defaultdict(list)
    for row, found in zip(examples, members, strict=True):
        stratum = numbers.get(tuple(v.label(codes[row]) for v, codes in strata), -1)
        rows[stratum, own.class_of([int(codes[row]) for _, codes in responses])] += found.tolist()
    wanted = {(s, c): n for s in numbers.values() for c, n in tally.classes(s).items()}
    if {key: len(found) for key, found in rows.items()} != wanted:
        raise DataError(
            f"These {len(group):,} rows do not add up to the table of {sum(wanted.values()):,.0f} "
            "units. Give the frame that the table was made from, with one row for each unit, and "
            "the same missing= markers."
        )
    return rows


def _spellings(column: pd.Series, variable: Variable, codes: Array) -> Array:
    """Each level as the column itself writes it, so that an imputed value looks like the others."""
    values = np.empty(len(variable.levels), dtype=object)
    for code, level in enumerate(variable.levels):
        rows = np.flatnonzero(codes == code)
        values[code] = column.iloc[rows[0]] if rows.size else level
    return values


def _filled(column: pd.Series, is_open: Array, values: Array) -> Any:
    filled = column.to_numpy(dtype=object, copy=True)
    filled[is_open] = values
    if isinstance(column.dtype, pd.CategoricalDtype):
        added = [value for value in pd.unique(values) if value not in column.cat.categories]
        return pd.Categorical(filled, dtype=column.cat.add_categories(added).dtype)
    return pd.Series(filled, column.index, dtype=object).astype(column.dtype).array
