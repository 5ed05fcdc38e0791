"""SPSS, Stata and SAS files, through pyreadstat: value labels, missing codes and case weights."""

import re
import struct
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from symcat.errors import DataError
from symcat.tables.reading.frames import library
from symcat.tables.reading.sheet import Column, Sheet

_PROGRAMS = {"sav": "SPSS", "dta": "Stata", "xport": "SAS", "sas7bdat": "SAS"}
_LONGEST_SCALE = 11


def read(data: bytes, source: str, kind: str, encoding: str | None) -> Sheet:
    pyreadstat = library("pyreadstat", f"{source}: Reading {_PROGRAMS[kind]} files")
    reader = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": encoding} | ({} if kind == "xport" else {"user_missing": True})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(data)
        try:
            frame, meta, undated = _with_dates(lambda **more: reader(str(path), **options, **more))
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise DataError(
                f"{source}: This cannot be read as a file of {_PROGRAMS[kind]} ({error}). Save it "
                "again, or set encoding=."
            ) from None
    columns, notes = [], []
    for name, series in frame.items():
        if meta.readstat_variable_types.get(name) == "float" and series.dtype == float:
            series = series.astype("float32").astype(str).astype(float)  # 0.1, not 0.100000001
        column, shared = _labelled(Column.of(name, series), meta, str(name))
        faults = {column.name: "A date in this column is out of range."} if name in undated else {}
        columns.append(replace(column, faults=faults))
        notes += [
            f"In {name}, several codes have the label {label} and are one level."
            for label in shared
        ]
    sheet = Sheet(tuple(columns), np.arange(len(frame)) + 1, source, notes=tuple(notes))
    if kind == "sav" and (name := _case_weight(data, meta.file_encoding or "utf-8")):
        return replace(sheet, weight=sheet.column(name).name)
    return sheet


def _with_dates(reader: Any) -> tuple[Any, Any, list[str]]:
    """The data, their description, and the columns whose dates Python cannot hold."""
    try:
        frame, meta = reader()
        return frame, meta, []
    except (OverflowError, ValueError):
        frame, meta = reader(disable_datetime_conversion=True)
    undated = []
    for name, form in meta.original_variable_types.items():
        if re.search("DATE|TIME|YY|MM|8601|^%[td]", form or ""):
            try:
                frame[name] = reader(usecols=[name])[0][name]
            except (OverflowError, ValueError):
                undated.append(name)
    return frame, meta, undated


def _case_weight(data: bytes, encoding: str) -> str | None:
    """The variable of SPSS's WEIGHT BY, which pyreadstat does not report.

    The header gives the number of its variable record (PSPP Developers Guide, System File Format).
    """
    order = "<" if data[64] else ">"
    (number,), start = struct.unpack_from(f"{order}i", data, 76), 176
    for _ in range(number - 1):
        has_label, n_missing, length = struct.unpack_from(f"{order}8x2i16xi", data, start)
        start += 32 + has_label * (4 + -(-length // 4) * 4) + 8 * abs(n_missing)
    if number < 1:
        return None
    short = data[start + 24 : start + 32].rstrip()
    long = re.search(rb"(?<![\w@#$.])" + re.escape(short) + rb"=([^\x00-\x20]+)", data)
    return (long[1] if long else short).decode(encoding, "replace")


def _labelled(column: Column, meta: Any, name: str) -> tuple[Column, list[str]]:
    """The column with labels for codes, in the order of the codes; and the labels used twice."""
    labels = {
        code: label
        for code, label in meta.variable_value_labels.get(name, {}).items()
        if label.strip()
    }
    ranges, letters = meta.missing_ranges.get(name, ()), meta.missing_user_values.get(name, ())
    codes = list(column.values[:-1])
    known = {*codes, *labels}
    gone = {c for c in known if c in letters or any(r["lo"] <= c <= r["hi"] for r in ranges)}
    if column.values.size > 1 and not all(isinstance(code, str) for code in known - gone):
        gone |= {code for code in labels if isinstance(code, str)}  # Stata's unused .a to .z
    real = sorted(code for code in codes if code not in gone)
    shown = {code: labels.get(code, code) for code in real}
    answers = list(shown.values())
    for code in gone & set(codes):
        label = labels.get(code, f".{code}" if code in letters else code)
        # A missing code must not take with it a real answer that has the same label.
        shown[code] = f"{label} ({code})" if label in answers else label
    shared = [x for x in dict.fromkeys(answers) if answers.count(x) > 1] if labels else []
    values = np.array([*(shown[code] for code in codes), None], dtype=object)
    missing = tuple(shown[code] for code in gone & set(codes))
    return replace(
        column,
        values=values,
        order=tuple(labels.get(code, code) for code in _scale(known - gone, labels))
        if labels
        else (),
        user_missing=missing,
        labels=labels,
    ), shared


def _scale(codes: set[Any], labels: Any) -> list[Any]:
    """The codes in order. A scale with only some points labelled has those between them too."""
    if codes - {*labels} and all(not isinstance(code, str) and code % 1 == 0 for code in codes):
        low, high = int(min(codes)), int(max(codes))
        if high - low < _LONGEST_SCALE:
            return [*range(low, high + 1)]
    return sorted(codes, key=lambda code: (isinstance(code, str), code))
