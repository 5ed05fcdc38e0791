"""Data frames as sheets: those of pandas, and through Arrow those of polars and others."""

import importlib
from dataclasses import replace
from typing import Any

import pandas as pd

from symcat.errors import DataError
from symcat.tables.reading.sheet import Across, Column, Sheet, plain

_SEVERAL_VALUES = "The frame has lists or dicts in its cells. Each cell must be one value."


def library(name: str, purpose: str) -> Any:
    """A module of the files extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f'{purpose} needs the files extra. From a clone of symcat, run: pip install ".[files]"'
        ) from None


def is_frame(source: Any) -> bool:
    return isinstance(source, pd.DataFrame | pd.Series) or hasattr(source, "__arrow_c_stream__")


def from_frame(frame: Any) -> Sheet:
    """A data frame's columns, with its index first if that has names or is a grid's row labels."""
    if not is_frame(frame):
        raise DataError(f"Give a pandas, polars or Arrow frame, not a {type(frame).__name__}.")
    if isinstance(frame, pd.Series):
        is_counts = any(name is not None for name in frame.index.names) and frame.name is None
        frame = frame.to_frame("count" if is_counts else frame.name or "value")
    if not isinstance(frame, pd.DataFrame):
        return from_arrow(frame)
    index, heads = frame.index, frame.columns
    named = [n for n, name in enumerate(index.names) if name is not None and name not in [*heads]]
    stub = [_column(index.names[n], index.get_level_values(n).to_series()) for n in named]
    if not stub and index.nlevels == 1 and index.inferred_type == "string":
        stub = [_column("", index.to_series())]
    columns = [_column("" if pd.isna(name) is True else name, own) for name, own in frame.items()]
    if heads.nlevels > 1:
        columns = [replace(c, heads=own) for c, own in zip(columns, heads, strict=True)]
    across = tuple(
        Across(plain(name), _column(name, heads.get_level_values(n).to_series()).order)
        for n, name in enumerate(heads.names)
        if None not in heads.names
    )
    return Sheet((*stub, *columns), index, across=across, stub=len(stub) * bool(across))


def _column(name: Any, series: pd.Series) -> Column:
    try:
        return Column.of(name, series)
    except TypeError:
        return replace(Column.of(name, series.map(repr)), faults={plain(name): _SEVERAL_VALUES})


def from_arrow(source: Any) -> Sheet:
    arrow = library("pyarrow", "Reading a polars or Arrow frame")
    try:
        table = source if isinstance(source, arrow.Table) else arrow.table(source)
    except (arrow.ArrowException, TypeError, ValueError) as error:
        raise DataError(f"This {type(source).__name__} is not a data frame ({error}).") from None
    faults = {}
    for n, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if arrow.types.is_dictionary(own := column.type):
            # Only pandas keeps the order of an unordered dictionary. Polars' codes are unsigned.
            is_kept = own.ordered or table.schema.pandas_metadata
            values = arrow.string() if own.value_type == arrow.string_view() else own.value_type
            column = column.cast(arrow.dictionary(arrow.int32(), values, own.ordered))
            table = table.set_column(n, name, column if is_kept else column.cast(values))
        elif arrow.types.is_temporal(own):
            try:
                column.unique().to_pylist()
            except (OverflowError, ValueError) as error:
                faults[name] = f"Its dates or times cannot be read ({error})."
                table = table.set_column(n, name, arrow.nulls(len(column)))
    sheet = from_frame(table.to_pandas())
    marked = (
        replace(c, faults={c.name: faults[c.name]}) if c.name in faults else c
        for c in sheet.columns
    )
    return replace(sheet, columns=tuple(marked))
