"""R's rds and RData files, through rdata: data frames, tables and ftables."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import DataError, listing
from symcat.tables.display import unused_name
from symcat.tables.reading import frames
from symcat.tables.reading.sheet import Sheet


def read(data: bytes, source: str, chosen: str | int | None, encoding: str | None) -> Sheet:
    rdata = frames.library("rdata", f"{source}: Reading R files")
    is_workspace = data.startswith(b"RD")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": _labelled}
    classes |= {"ftable": _ftable, "table": _table, "Date": _dates, "data.frame": _frame}
    try:
        with warnings.catch_warnings(action="ignore"):  # about classes, such as a tibble's
            parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
            found = rdata.conversion.convert(
                parsed, constructor_dict=classes, default_encoding=encoding or "utf-8"
            )
    except Exception as error:  # an object that rdata does not know raises errors of many kinds
        raise DataError(
            f"{source}: This cannot be read as an R file ({error}). Save the data with write.csv."
        ) from None
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(name): own for name, own in objects.items() if isinstance(own, pd.DataFrame)}
    if not tables:
        raise DataError(f"{source}: This R file holds no data frame or table.")
    if str(chosen) not in tables and (chosen is not None or len(tables) > 1):
        raise DataError(f"{source}: Choose an object with sheet=: {listing(map(repr, tables))}.")
    name = next(iter(tables)) if chosen is None else str(chosen)
    sheet = replace(frames.from_frame(tables[name]), across=())
    return sheet.noting(f"Read from the object {name}.") if len(objects) > 1 else sheet


def _frame(columns: Any, attributes: Any) -> pd.DataFrame:
    """Without its row names. A masked array, for a column with NA, would lose its mask."""

    def cells(column: Any) -> Any:
        if isinstance(column, pd.DataFrame | dict) or getattr(column, "ndim", 1) > 1:
            return [[]] * len(next(iter(columns.values())))  # several values in each cell
        return column.tolist() if isinstance(column, np.ma.MaskedArray) else column

    return pd.DataFrame({str(name): pd.Series(cells(own)) for name, own in columns.items()})


def _labelled(codes: Any, attributes: Any) -> Any:
    """haven's codes with value labels, as a factor in the order of the codes."""
    series = pd.Series(codes.tolist(), dtype=object)
    lower, upper = attributes.get("na_range", (np.inf, -np.inf))
    gone = [*attributes.get("na_values", ())]
    gone += [x for x in series.dropna() if not isinstance(x, str) and lower <= x <= upper]
    given = attributes.get("labels")
    labels = {} if given is None else given.to_series().dropna()
    shown = {code: str(label) for label, code in labels.items()}
    scale = sorted({*shown, *series.dropna()} - set(gone))
    shown = {code: shown.get(code, code) for code in scale}
    return pd.Categorical(series.map(shown), [*dict.fromkeys(shown.values())])


def _dates(days: Any, attributes: Any) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.array(days, float), np.nan), unit="D", errors="coerce")


def _counts(counts: Any, variables: Any) -> pd.DataFrame:
    """One row a cell, from counts in which the last variable changes fastest."""
    positions = np.indices([len(levels) for _, levels in variables]).reshape(len(variables), -1)
    columns = {}
    for number, ((name, levels), own) in enumerate(zip(variables, positions, strict=True), 1):
        codes, labels = pd.factorize(pd.Series([*levels], dtype=object))
        columns[str(name) or f"Var{number}"] = pd.Categorical.from_codes(codes[own], labels)
    return pd.DataFrame(columns | {unused_name("count", columns): np.ravel(counts)})


def _table(counts: Any, attributes: Any) -> pd.DataFrame:
    names = attributes["dimnames"]
    variables = [*names.items()] if isinstance(names, dict) else [("", own) for own in names]
    return _counts(np.asarray(counts), variables)


def _ftable(counts: Any, attributes: Any) -> pd.DataFrame:
    variables = [*attributes["row.vars"].items(), *attributes["col.vars"].items()]
    return _counts(np.asarray(counts), variables)
