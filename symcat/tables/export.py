"""A tally as a CSV file of grouped counts."""

import csv
from dataclasses import replace
from os import PathLike

import numpy as np
import pandas as pd

from symcat.errors import DataError
from symcat.markup import escape_csv
from symcat.tables.display import to_frame
from symcat.tables.tally import Tally

_MOST_EMPTY_CELLS = 100_000


def write_csv(tally: Tally, path: str | PathLike[str]) -> None:
    if tally.is_symbolic or tally.irregular:
        raise DataError("Symbols and arbitrary sets of cells have no CSV form. Use to_frame().")
    frame = to_frame(_complete_cells_first(tally)).astype(object)
    rows = [list(frame.columns), *frame.to_numpy().tolist()]
    is_taken = any(str(x).casefold() == "na" for v in tally.variables for x in v.levels)
    marker = "" if is_taken else "NA"
    try:
        with open(path, "w", newline="", encoding="utf-8-sig") as file:  # the mark is for Excel
            csv.writer(file).writerows(
                [marker if pd.isna(cell) else escape_csv(str(cell)) for cell in row] for row in rows
            )
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from None


def _complete_cells_first(tally: Tally) -> Tally:
    """With a row for every possible cell, the file keeps level order and sampling zeros."""
    n_strata = len(tally.stratum_labels)
    if np.prod(tally.grid.sizes) * n_strata <= _MOST_EMPTY_CELLS:
        cells = np.transpose(np.unravel_index(tally.grid.cells, tally.grid.sizes))
        tally = replace(
            tally,
            codes=np.vstack([tally.codes, np.tile(cells, (n_strata, 1))]),
            counts=np.append(tally.counts, np.zeros(len(cells) * n_strata)),
            stratum=np.append(tally.stratum, np.repeat(range(n_strata), len(cells))),
        ).merged()
    return tally.rows(np.argsort(np.any(tally.codes >= tally.grid.sizes, axis=1), kind="stable"))
