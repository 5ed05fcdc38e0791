"""A sheet from rows of cells that are all in memory."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from symcat.tables.reading import crosstabs, footnotes, headers
from symcat.tables.reading.headers import Placing, Rows
from symcat.tables.reading.sheet import Column, Sheet


def as_sheet(rows: Rows, source: str, placing: Placing, is_printed: bool = False) -> Sheet:
    skipped = placing.skipped(len(rows), source)
    rows = [[] if number in skipped else row for number, row in enumerate(rows)]
    while rows and all(cell is None for cell in rows[-1]):
        rows.pop()
    tail = rows[placing.sample_size :][-footnotes.LAST_ROWS :]
    footer = footnotes.find([*rows[: placing.sample_size], *tail], placing)
    del rows[len(rows) - footer.n_rows :]
    sample = rows[: placing.sample_size]
    is_crosstab = placing.header is None and crosstabs.recognised(sample, source, is_printed)
    if is_crosstab and (found := crosstabs.recognised(rows, source, is_printed)):
        return footer.noted(found)
    heading = headers.find(sample, placing, source)
    kept = [number for number in range(heading.bottom + 1, len(rows)) if number not in skipped]
    by_column = itertools.zip_longest(heading.names, *(rows[number] for number in kept))
    columns = tuple(
        Column.of("" if name is None else name, pd.Series(cells, dtype=object))
        for name, *cells in by_column
    )
    found = Sheet(columns, np.array(kept, dtype=int) + 1, source, decimal=None)
    found = replace(found, is_printed=is_printed, decimal="." if is_printed else None)
    return headers.finished(footer.noted(found), sample, heading, placing)
