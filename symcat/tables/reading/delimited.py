"""CSV, TSV and their relatives. The csv module reads a sample, and pandas the body."""

import contextlib
import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import DataError
from symcat.tables.reading import headers, numbers
from symcat.tables.reading.encodings import as_utf8
from symcat.tables.reading.sheet import Column, Sheet, plain

_PIECE_BYTES = 3_000_000


def read(
    data: bytes, source: str, encoding: str | None, separator: str | None, header: int | None
) -> Sheet:
    data, note = as_utf8(data, encoding, source)
    data = (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data).rstrip(
        b"\n\x1a"
    )
    if declared := re.match(rb"sep=(.)\n", data):  # Excel's own hint
        separator = separator or declared[1].decode(errors="replace")
        data = data[declared.end() - 1 :]
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and (len(separator.encode()) != 1 or separator in '"\n\r'):
        raise DataError(f'{source}: separator= must be one character, such as ";" or "\\t".')
    try:
        sheet = _read(data, source, separator or _separator(data, source), header)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(
            f"{source}: The file cannot be split into cells ({str(error).strip()}). Look for a "
            "quotation mark that is not closed, or set separator=."
        ) from None
    return sheet.noting(note) if note else sheet


def _records(data: bytes, separator: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(data: bytes, source: str) -> str:
    """The character that splits the most rows into the same number of cells."""
    scores = {}
    quoted_with_spaces = re.match(rb'"[^"\n]*" "', data)  # R's write.table
    for candidate in (*",;\t|", *(" " if quoted_with_spaces else "")):
        rows = [
            row for row in itertools.islice(_records(data, candidate), headers.SAMPLE_ROWS) if row
        ]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths and widths.total() >= len(rows) / 2:
            width, regular = widths.most_common(1)[0]
            names = next(row for row in rows if len(row) == width)
            # In a single column of 1,5 and 2,5 the commas are decimal marks.
            if len(rows[0]) > 1 or any(numbers.parse(name) is None for name in names):
                scores[candidate] = regular
    best = [candidate for candidate, score in scores.items() if score == max(scores.values())]
    if "\t" in best:  # unlike a comma, a tab is never part of a label
        return "\t"
    if len(best) > 1:
        raise DataError(
            f"{source}: Both {best[0]!r} and {best[1]!r} could separate the cells. Choose with "
            "separator=."
        )
    return (
        best[0] if best else ";" if b"," in data and b";" not in data and b'"' not in data else ","
    )


def _read(data: bytes, source: str, separator: str, header: int | None) -> Sheet:
    last_lines = data[-5000:].split(b"\n")[1:][-20:]
    tail = [line.decode().replace('"', "").split(separator) for line in last_lines]
    if dropped := headers.footnotes(tail):
        data = data.rsplit(b"\n", dropped)[0]
    sample = list(
        itertools.islice(
            _records(data, separator),
            headers.SAMPLE_ROWS + (header if isinstance(header, int) else 0),
        )
    )
    widths = Counter(len(row) for row in sample if headers.filled(row))
    first: list[str] = next((row for row in sample if headers.filled(row)), [])
    body = [row for row in sample[1:] if headers.filled(row)]
    if (
        header is None
        and len(body) > 1
        and widths == {len(first): 1, len(first) + 1: len(body)}
        and len({row[0] for row in body}) == len(body)
        and all(row[0].isdigit() for row in body)
        and first is sample[0]
    ):
        sample[0] = ["", *first]  # R leaves out the name of its column of row numbers
    top = headers.header_row(sample, header, source)
    names, reader = sample[top], _records(data, separator)
    next(itertools.islice(reader, top, None))
    rest = data.split(b"\n", reader.line_num)[reader.line_num :]
    body_bytes = rest[0] if rest else b""

    width = max([len(names), *map(len, sample[top + 1 :])])
    columns: list[Column] = []
    with contextlib.suppress(pd.errors.ParserError):
        columns = _parse(body_bytes, separator, width, sample[top + 1 :])
    # Counting separators shows that every row has the right length; only if not are rows visited.
    n_separators = np.count_nonzero(np.frombuffer(body_bytes, np.uint8) == ord(separator))
    keep = None
    if not columns or width != len(names) or n_separators != len(columns[0].codes) * (width - 1):
        keep, widest = _check_rows(reader, names, top + 2, source)
        columns = columns or _parse(body_bytes, separator, max(width, widest), sample[top + 1 :])
    named = tuple(
        replace(column, name=plain(name)) for name, column in zip(names, columns, strict=False)
    )
    decimal = "." if separator in ", " else None
    sheet = Sheet(named, np.arange(len(named[0].codes)) + top + 2, source, decimal)
    if keep is not None and len(names) > 1:
        if len(keep) != len(sheet):
            raise csv.Error("the rows cannot be counted")
        sheet = sheet.rows(keep)
    if dropped:
        sheet = sheet.noting("A footnote below the data was skipped.")
    return headers.finished(sheet, sample[:top], header is not None)


def _parse(body: bytes, separator: str, width: int, sample: list[list[str]]) -> list[Column]:
    """Unnamed columns, with nothing taken for missing yet: pandas would take `None`."""
    if not body:
        return [Column.of("", pd.Series([], dtype=object))] * width

    def parsed_piece(piece: bytes, numeric: dict[int, str]) -> list[Column]:
        frame = pd.read_csv(
            io.BytesIO(piece),
            sep=separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype={number: float if number in numeric else object for number in range(width)},
            keep_default_na=False,
            na_values={number: [marker] for number, marker in numeric.items()},
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        return [Column.of("", frame.pop(number)) for number in range(width)]

    def parsed(numeric: dict[int, str]) -> list[Column]:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            pieces = list(pool.map(lambda piece: parsed_piece(piece, numeric), _pieces(body)))
        columns = [Column.joined(parts) for parts in zip(*pieces, strict=True)]
        for number, marker in numeric.items():
            columns[number].values[-1] = marker or None
        return columns

    # Numbers parse several times faster than text, but only the top of the file has been seen.
    markers = {number: _marker_among_numbers(sample, number) for number in range(width)}
    with contextlib.suppress(ValueError):
        return parsed({number: marker for number, marker in markers.items() if marker is not None})
    return parsed({})


def _pieces(body: bytes) -> list[bytes]:
    """Runs of whole rows, to be parsed side by side. Quoted cells may span lines, so are uncut."""
    cuts, is_unquoted = [0], b'"' not in body
    while is_unquoted and (end := body.find(b"\n", cuts[-1] + _PIECE_BYTES)) > 0:
        cuts.append(end + 1)
    return [body[start:stop] for start, stop in itertools.pairwise([*cuts, len(body)])]


def _marker_among_numbers(sample: list[list[str]], column: int) -> str | None:
    """In a long column of plain numbers, the one other thing that occurs; else None."""
    cells = {row[column] for row in sample if column < len(row)}
    others = {
        cell for cell in cells if not re.fullmatch(r"(0|[1-9][0-9]{0,14})(\.[0-9]{4,})?", cell)
    }
    if len(sample) < 150 or others == cells or len(others) > 1 or not others <= {"", "NA", "."}:
        return None
    return others.pop() if others else ""


def _check_rows(
    rows: Iterator[list[str]], names: list[str], first: int, source: str
) -> tuple[Any, int]:
    """Which rows are not blank lines, and the widest. A row of the wrong length is refused."""
    least, keep, widest = max(headers.filled(names)) + 1, [], 0
    for number, row in enumerate(rows, first):
        is_blank = len(row) <= 1 and not "".join(row).strip()
        if (len(row) < least and not is_blank and "".join(row).strip()) or "".join(
            row[len(names) :]
        ).strip():
            raise DataError(
                f"{source}, row {number}: The row has {len(row)} cells, but there are {len(names)} "
                "column names. Write a separator for every empty cell, and put quotation marks "
                "round a value that contains one; or set separator= or header=."
            )
        keep.append(not is_blank)
        widest = max(widest, len(row))
    return np.array(keep, dtype=bool), widest
