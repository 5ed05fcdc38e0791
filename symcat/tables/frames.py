"""A tally from a data frame of units or of grouped counts."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from symcat.errors import DataError
from symcat.tables.reshape import stratify
from symcat.tables.tally import Tally, Variable, check_size

_MISSING = ("", "NA", "N/A", "NaN", ".", "?")


def tally_frame(
    frame: pd.DataFrame,
    variables: Sequence[str] | None,
    strata: Sequence[str],
    count: str | None,
    missing: Any,
    levels: Mapping[str, Sequence[Hashable]] | None,
) -> Tally:
    if count is None and "count" in frame.columns and "count" not in (variables or ()):
        count = "count"
    if variables is None:
        variables = [name for name in frame.columns if name != count and name not in strata]
    for name in (*variables, *strata, *([count] if count else [])):
        if name not in frame.columns:
            raise DataError(f"There is no column {name!r}. The columns are {list(frame.columns)}.")
    counts = np.ones(len(frame))
    if count:
        counts = pd.to_numeric(frame[count], errors="coerce").to_numpy(float)
    if not len(frame) or not np.all(counts >= 0):
        raise DataError("The data need at least one row, and counts that are zero or more.")
    markers = _MISSING if missing is None else ("", *missing)
    coded = {
        name: _code(frame[name], markers, (levels or {}).get(name))
        for name in (*variables, *strata)
    }
    for name in strata:
        if np.any(coded[name][1] == coded[name][0].missing):
            raise DataError(f"The stratum {name!r} has missing values. Make it a variable.")
    stratum, labels = stratify([coded[name] for name in strata], len(frame))
    check_size({name: len(coded[name][0].levels) for name in variables}, len(labels))
    codes = np.column_stack([coded[name][1] for name in variables])
    chosen = tuple(coded[name][0] for name in variables)
    return Tally(chosen, codes, counts, stratum, tuple(strata), labels).merged()


def _code(
    column: pd.Series, markers: Sequence[Any], levels: Sequence[Hashable] | None
) -> tuple[Variable, NDArray[Any]]:
    codes, values = pd.factorize(column.mask(column.isin(markers)))
    if levels is None:
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        levels = list(column.cat.categories if ordered else values)
    if not levels:
        raise DataError(f"{column.name!r} is never observed. Leave it out with variables=.")
    variable = Variable(str(column.name), tuple(levels))
    return variable, np.array([*map(variable.index, values), variable.missing])[codes]
