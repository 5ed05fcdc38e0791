"""The labels down or across a grid: missing values, outer labels written once, and totals."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from symcat.tables.display import count_text
from symcat.tables.reading.markers import DEFAULT_MISSING
from symcat.tables.reading.sheet import Column, Sheet, folded, plain
from symcat.tables.reading.totals import MAYBE_TOTAL, TOTAL, adds_up

# R makes NA. of a row named NA, and pandas makes Unnamed: 3 of a column with no name.
_MISSING = re.compile(r"missing|\(missing\)|<na>|\(blank\)|na\.|unnamed: [0-9]+|")
Key = tuple[Any, ...]  # a line's labels, from the outer to the inner; None for a blank


def _is_missing(label: Any) -> bool:
    text = "" if label is None else folded(label)
    return bool(_MISSING.fullmatch(text)) or text in map(folded, DEFAULT_MISSING)


def is_margin(label: Any) -> bool:
    return _is_missing(label) or folded(label) in (*TOTAL, *MAYBE_TOTAL)


class Side(NamedTuple):
    """Each line's labels; and for each line of totals, the lines that it adds up."""

    keys: list[Key]
    totals: dict[int, list[int]]

    @property
    def kept(self) -> list[int]:
        return [line for line in range(len(self.keys)) if line not in self.totals]

    @staticmethod
    def of(sheet: Sheet, lines: Sequence[Key], stated: Sequence[Any], counts: Any) -> "Side":
        """`stated` has the user's levels for each variable, which are never margins."""
        keys = [
            tuple(None if pd.isna(x) is True or not plain(x) else x for x in key) for key in lines
        ]
        keys = _repeated(sheet, keys) if sheet.source else keys

        def fit(totals: dict[int, list[int]]) -> bool:
            return all(all(map(adds_up, counts[own].T, counts[n])) for n, own in totals.items())

        # "All" may be an answer, so it must add up to be taken for a total.
        sure, likely = (_totals(keys, stated, words) for words in (TOTAL, TOTAL + MAYBE_TOTAL))
        totals = likely if fit({n: own for n, own in likely.items() if n not in sure}) else sure
        last, label = len(keys) - 1, keys[-1][0] if keys else None
        if not totals and last > 1 and counts.shape[1] > 1 and label not in stated[0]:
            is_sum = fit({last: [*range(last)]}) and counts[last].min() > 2
            is_largest = last in likely and np.all(counts[last] >= counts[:last])
            if is_largest or (is_sum and (label is None or not _is_missing(label))):
                raise sheet.error(
                    f"The counts of {label or 'the last line'!r} could be totals of the others. If "
                    "they are, label them Total; if that is an answer, list the levels in levels=; "
                    "if it is missing, write NA."
                )

        def answer(x: Any, levels: Any) -> Any:
            return None if x not in levels and _MISSING.fullmatch(folded(x)) else x

        return Side([tuple(map(answer, key, stated)) for key in keys], totals)


def _totals(
    keys: Sequence[Key], stated: Sequence[Any], words: Sequence[str]
) -> dict[int, list[int]]:
    marks = [
        [folded(x) in words and x not in levels for x, levels in zip(key, stated, strict=True)]
        for key in keys
    ]
    answers = [line for line, own in enumerate(marks) if not any(own)]
    totals = {}
    for line, (key, own) in enumerate(zip(keys, marks, strict=True)):
        if any(own):  # a blank after "Total" is part of that label
            first = own.index(True)
            fixed = [n for n, x in enumerate(key) if not own[n] and (n < first or x is not None)]
            totals[line] = [
                other for other in answers if all(keys[other][n] == key[n] for n in fixed)
            ]
    return totals


def _repeated(sheet: Sheet, keys: list[Key]) -> list[Key]:
    """An outer label that is written once, on each line of its group.

    A blank may also be a missing value. It is, where the label above would make a line recur.
    """
    outer = [key[0] for key in keys]
    is_repeated = any(a == b is not None for a, b in itertools.pairwise(outer))
    if not keys or len(keys[0]) == 1 or None not in outer or is_repeated:
        return keys
    found = keys[:1]
    for key in keys[1:]:
        depth = next((n for n, label in enumerate(key) if label is not None), len(key) - 1)
        whole = (*found[-1][:depth], *key[depth:])
        for n in reversed(range(depth)):
            whole = (*whole[:n], None, *whole[n + 1 :]) if whole in found else whole
        found.append(whole)
    if len({*found}) < len(found):  # to_excel writes another label in place of NaN
        raise sheet.error(
            "Two lines of the table have the same labels. If pandas wrote it, give the missing "
            'values a name first, as with fillna("Missing").'
        )
    lines = [key for key in found if not {*map(folded, key)} & {*TOTAL, *MAYBE_TOTAL}]
    sizes = [len({*labels}) for labels in zip(*lines, strict=True)]
    is_whole = len(lines) == math.prod(sizes) and min(sizes, default=0) > 1
    has_word = any(x is not None and _is_missing(x) for key in keys for x in key)
    if not (is_whole or has_word or sheet.is_printed):
        raise sheet.error(
            "A blank label may repeat the one before it, as in a pivot table, or be missing. "
            "Repeat the labels; or if those answers are missing, write NA."
        )
    return found


def check_totals(
    sheet: Sheet, columns: Sequence[Column], counts: Any, down: Side, across: Side
) -> None:
    checks = [(r, c, counts[r, own]) for c, own in across.totals.items() for r in down.kept]
    checks += [
        (r, c, counts[own, c]) for r, own in down.totals.items() for c in range(len(columns))
    ]
    for row, column, parts in checks:
        if not columns[column].is_blank()[row] and not adds_up(parts, counts[row, column]):
            raise sheet.error(
                f"The total is {count_text(counts[row, column])}, but its counts add up to "
                f"{count_text(parts.sum())}. Correct the table, or remove its totals.",
                columns[column],
                row,
            )
