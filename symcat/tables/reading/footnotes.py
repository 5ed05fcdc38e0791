"""Notes under a table, which are not units."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from symcat.errors import listing
from symcat.tables.reading import numbers
from symcat.tables.reading.headers import Placing, Rows, chance_as_data, filled
from symcat.tables.reading.markers import sounds_missing
from symcat.tables.reading.sheet import Sheet, folded, plain
from symcat.tables.reading.totals import MAYBE_TOTAL, TOTAL

LAST_ROWS = 30
_MARKED = re.compile(r"(sources?|notes?)\s*:|[#*]+ ", re.IGNORECASE)
_PROSE = re.compile(r"(\S+ ){3}|[:=]|[a-z]\.$|^[*\u2020\u00a9]|\u00a9")
_UNLIKELY = 0.02


class Footer(NamedTuple):
    """How many of the last rows are notes or blank, and what to say about the end of the file."""

    n_rows: int
    doubts: Sequence[str]

    def noted(self, sheet: Sheet) -> Sheet:
        notes = ["A footnote below the data was skipped."] * bool(self.n_rows)
        return sheet.noting(*notes).doubting(*self.doubts)


def find(rows: Rows, placing: Placing) -> Footer:
    """`rows` are the first and the last of a file. `skip_rows=[]` keeps all that is not marked."""
    end = len(rows)
    given = placing.skip_rows
    is_settled = isinstance(given, Sequence) and min(given, default=-1) < 0
    guessed: list[str] = []
    for number in reversed(range(max(len(rows) - LAST_ROWS, 1), len(rows))):
        if cells := filled(rows[number]):
            text = plain(rows[number][min(cells)])
            if not _MARKED.match(text):
                if is_settled or not _is_note(rows[:end], number):
                    break
                guessed.insert(0, repr(text[:60]))
        end = number if cells or end < len(rows) else end
    doubts = [
        f"Taken for notes under the table, and not for units: {listing(guessed)}. To confirm "
        "that, list them in skip_rows=, where -1 is the last row; an empty list keeps them."
    ] * bool(guessed)
    if not is_settled and end > 1 and chance_as_data(rows[1:end], -1) < _UNLIKELY:
        doubts.append(
            "The last row is unlike all the others, and was counted. If it is a note, list -1 in "
            "skip_rows=; an empty list confirms that it is data."
        )
    return Footer(len(rows) - end, doubts)


def _is_note(rows: Rows, number: int) -> bool:
    """Text that occurs nowhere above it, and that is set apart, cut short, or a sentence."""
    row, above = rows[number], [own for own in rows[:number] if len(filled(own)) > 1]
    cells, width = sorted(filled(row)), max((len(filled(own)) for own in above), default=0)
    if len(above) < 3 or any(_is_value(row[n]) for n in cells[: 1 if len(row) < width else None]):
        return False
    column = [own[cells[0]] for own in above[1:] if cells[0] in filled(own)]
    if folded(row[cells[0]]) in {*map(folded, column)}:
        return False
    before = (n for n in reversed(range(number)) if len(filled(rows[n])) != 1)
    is_set_apart = not filled(rows[next(before, 0)])
    is_sentence = _PROSE.search(plain(row[cells[0]])) and not any(
        _PROSE.search(plain(cell)) for cell in column[len(column) // 10 :]
    )
    if len(cells) > 1:
        return bool(is_sentence and (is_set_apart or len(row) < width))
    is_among_numbers = all(map(_is_value, column))
    return bool(is_sentence or is_set_apart or is_among_numbers)


def _is_value(cell: Any) -> bool:
    is_word = sounds_missing(cell) or folded(cell) in (*TOTAL, *MAYBE_TOTAL)
    return is_word or not isinstance(cell, str) or numbers.parse(cell) is not None
