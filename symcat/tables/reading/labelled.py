"""SPSS and Stata files, through pyreadstat: coded values with labels, and user-missing codes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from symcat.errors import DataError
from symcat.tables.reading.sheet import Column, Sheet


def read(path: Path, kind: str, encoding: str | None) -> Sheet:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{path.name}: Reading {kind} files needs the files extra. From a clone of symcat, "
            'run: pip install ".[files]"'
        ) from None
    reader = pyreadstat.read_sav if kind == "SPSS" else pyreadstat.read_dta
    try:
        frame, meta = reader(str(path), user_missing=True, encoding=encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{path.name}: This cannot be read as a {kind} file ({error}). Save it again, or set "
            "encoding=."
        ) from None
    columns, notes = [], []
    for name, series in frame.items():
        if meta.readstat_variable_types.get(name) == "float" and series.dtype == float:
            series = series.astype("float32").astype(str).astype(float)  # 0.1, not 0.100000001
        column, shared = _labelled(Column.of(name, series), meta, str(name))
        columns.append(column)
        notes += [
            f"In {name}, several codes have the label {label} and are one level."
            for label in shared
        ]
    return Sheet(tuple(columns), np.arange(len(frame)) + 1, path.name, notes=tuple(notes))


def _labelled(column: Column, meta: Any, name: str) -> tuple[Column, list[str]]:
    """The column with labels for codes, in the order of the codes; and the labels used twice."""
    labels = {
        code: label
        for code, label in meta.variable_value_labels.get(name, {}).items()
        if label.strip()
    }
    ranges, letters = meta.missing_ranges.get(name, ()), meta.missing_user_values.get(name, ())
    codes = list(column.values[:-1])
    gone = {c for c in codes if c in letters or any(r["lo"] <= c <= r["hi"] for r in ranges)}
    real = sorted(code for code in codes if code not in gone)
    shown = {code: labels.get(code, code) for code in real}
    answers = list(shown.values())
    for code in gone:
        label = labels.get(code, f".{code}" if code in letters else code)
        # A missing code must not take with it a real answer that has the same label.
        shown[code] = f"{label} ({code})" if label in answers else label
    shared = [x for x in dict.fromkeys(answers) if answers.count(x) > 1] if labels else []
    values = np.array([*(shown[code] for code in codes), None], dtype=object)
    missing = tuple(shown[code] for code in gone)
    return replace(
        column,
        values=values,
        order=tuple(answers) if labels else (),
        user_missing=missing,
        labels=labels,
    ), shared
