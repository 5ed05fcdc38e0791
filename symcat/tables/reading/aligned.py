"""Text in columns that are lined up with spaces, as R and pandas print a table."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from symcat.errors import DataError
from symcat.tables.reading import cells
from symcat.tables.reading.headers import Placing, filled
from symcat.tables.reading.sheet import Sheet

_MOST_HEADS = 6
_WORD = re.compile(r'"[^"]*"|\S+')


def spacing(lines: Sequence[str]) -> str | None:
    """Of text with no separator: "aligned", "single" spaces between cells, "unclear", or None."""
    lines = [line.rstrip() for line in lines if line.strip()]
    bare = [_WORD.sub("x", line) for line in lines]
    widths = [line.count("x") for line in bare]
    if len(lines) < 2 or sum(width > 1 for width in widths) <= len(lines) / 2:
        return None
    if sum(bool(re.search("x  +x|^ +x +x", line)) for line in bare) >= len(lines) / 10:
        return "aligned"
    if len({*widths[1:]}) > 1 or widths[1] - widths[0] not in (0, 1) or widths[0] == 1:
        return "single" if re.match('"[^"]*" "', lines[0]) else None
    # Two words on every line may be one answer, such as "very good".
    return "single" if widths[1] > 2 or lines[0].startswith('"') else "unclear"


def read(text: str, source: str, placing: Placing) -> Sheet:
    lines = [line.rstrip() for line in text.rstrip().split("\n")]
    skipped = placing.skipped(len(lines), source)
    # The table is the longest run of lines. Above it may stand a title, or a variable's name.
    runs = [
        [n for n in run if n not in skipped]
        for is_text, run in itertools.groupby(range(len(lines)), lambda n: bool(lines[n]))
        if is_text
    ]
    longest = max(runs, key=len)
    table = [*itertools.dropwhile(lambda n: len(_WORD.findall(lines[n])) == 1, longest)]
    body = _cut([lines[n] for n in table]) if table else []
    if not body or _is_uneven(body) or any(len(run) > 2 for run in runs if run is not longest):
        raise _refusal(source)
    rows = [[""] * line.startswith(" ") + [line.strip()] for line in lines]
    for n, row in zip(table, body, strict=True):
        rows[n] = row
    rows = [[re.sub('^"(.*)"$', r"\1", cell).replace("<NA>", "NA") for cell in row] for row in rows]
    sheet = cells.as_sheet(rows, source, placing, is_printed=True)
    if any(column.is_blank().all() or not column.name for column in sheet.columns[1:]):
        raise _refusal(source)
    return sheet


def _cut(lines: Sequence[str]) -> list[list[str]]:
    """Cells, split wherever every line has a space."""
    width = max(map(len, lines))
    has_count = [len(line) == width and line[-1].isdigit() for line in lines[:_MOST_HEADS]]
    n_heads = max([n + 1 for n, own in enumerate(has_count) if not own] or [1])
    n_heads = 1 if n_heads == len(has_count) else n_heads
    # pandas lets the name of a column variable run on over the row labels.
    has_names_row = len(lines[n_heads - 1]) < width and lines[n_heads - 1][:1].strip()
    leads = [re.split(r"\s", line)[0] for line in lines[: n_heads - 1] if has_names_row]
    lines = [
        lead[:1].ljust(len(lead)) + line[len(lead) :]
        for line, lead in itertools.zip_longest(lines, leads, fillvalue="")
    ]
    is_used = np.zeros(width + 1, dtype=bool)
    for word in (word for line in lines for word in _WORD.finditer(line)):
        is_used[word.start() : word.end()] = True
    edges = np.flatnonzero(np.diff(is_used, prepend=False)).reshape(-1, 2).tolist()
    edges = _with_whole_labels(edges, lines, n_heads)
    rows = [[line[start:stop].strip() for start, stop in edges] for line in lines]
    for row, lead in zip(rows, leads, strict=False):
        row[0] = lead + row[0][len(lead[:1]) :]
    return rows if len(edges) > 1 else []


def _with_whole_labels(edges: list[Any], lines: Sequence[str], n_heads: int) -> list[Any]:
    """A label with a space may have been cut in two. One part then has no name, or no values."""
    is_set_right = all(
        not line[start:stop].strip() or line[stop - 1 : stop].strip()
        for start, stop in edges[1:]
        for line in lines
    )

    def joins(start: int, stop: int, gap: int) -> bool:
        has = [n for n, line in enumerate(lines) if line[start:stop].strip()]
        if not all(re.fullmatch(r"\S \S", lines[n][gap - 1 : gap + 2]) for n in has):
            return False
        if has[-1] < n_heads:  # but ftable gives its column variable's name a column to itself
            return gap == stop and any(lines[n][:start].strip() for n in has)
        runs_on = all(lines[n][stop + 1 : stop + 2].isalpha() for n in has)
        is_first_word = is_set_right and runs_on
        return (
            has[0] >= n_heads and len(has) < len(lines) - n_heads and is_first_word == (gap == stop)
        )

    whole = edges[:1]
    for start, stop in edges[1:]:
        first, gap = whole[-1]
        is_cut = start == gap + 1 and (joins(first, gap, gap) or joins(start, stop, gap))
        whole[-1:] = [[first, stop]] if is_cut else [[first, gap], [start, stop]]
    return whole


def _is_uneven(rows: Sequence[Sequence[str]]) -> bool:
    """Whether two columns have run together, so that one cell has a gap or two quoted words."""
    return any(re.search('  |" +"', row[n]) for row in rows for n in filled(row))


def _refusal(source: str) -> DataError:
    return DataError(
        f"{source}: The text is lined up with spaces, but not as one table with a name over each "
        'column. Save it as CSV; give separator=" " if no cell is empty or has a space in it; or '
        "leave out other lines with skip_rows=. In R, ftable prints several layers as one table."
    )
