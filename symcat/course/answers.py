"""The forms in which a student may give an answer."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.course.equivalence import entries
from symcat.course.evaluation import Unusable
from symcat.mechanisms.brd import BRD
from symcat.results.estimate import Estimate, Range


def is_blank(answer: Any) -> bool:
    items = [*answer.values()] if isinstance(answer, dict) else entries(answer)
    return any(x is None or x is ... or (isinstance(x, str) and not x.strip()) for x in items)


def values_in(answer: Any, names: Sequence[str] = ()) -> list[Any]:
    """The entries of an answer, taken out of equations, solutions, dicts and intervals.

    Entries that have names are put in the order of `names`, if those are known.
    """
    pairs = [pair for entry in entries(answer) for pair in _named(entry)]
    found = {str(name): value for name, value in pairs if name is not None}
    if not names or len(found) < len(pairs) or not found:
        return [value for _, value in pairs]
    if absent := [name for name in names if name not in found]:
        if len(found) == len(names) and not found.keys() & {*names}:
            return [*found.values()]  # names of the student's own
        raise Unusable(f"Your answer has no entry for {absent[0]}.")
    return [found[name] for name in names]


def _named(entry: Any) -> list[tuple[Any, Any]]:
    if isinstance(entry, sp.Equality):
        left, right = entry.args
        left, right = (right, left) if right.is_Symbol and not left.is_Symbol else (left, right)
        if left.is_Symbol and right.has(left):
            raise Unusable(f"Your equation is not yet solved for {left}.")
        return [(left, value) for value in entries(right)]
    if isinstance(entry, Mapping):
        return [(name, value) for name, own in entry.items() for value in entries(own)]
    if isinstance(entry, sp.FiniteSet):
        return [(None, value) for value in entries(list(entry))]
    if isinstance(entry, sp.Interval | pd.Interval):
        return [(None, entry.left), (None, entry.right)]
    if isinstance(entry, Range):
        return [(None, entry.lower), (None, entry.upper)]
    return [(None, entry.number if isinstance(entry, BRD) else entry)]


def as_expression(entry: Any) -> Any:
    if isinstance(entry, Estimate):
        entry = entry.value
    if isinstance(entry, sp.Expr):
        return entry
    is_number = isinstance(entry, numbers.Real) and not isinstance(entry, bool)
    return sp.sympify(entry, strict=True) if is_number else None


def word(item: Any) -> str:
    if isinstance(item, bool | np.bool_) or item is sp.true or item is sp.false:
        return "yes" if item else "no"
    if not isinstance(item, str | sp.Symbol | BRD):
        raise Unusable("Give the answer as text in quotation marks, or as a list of such names.")
    text = re.sub(r"^brd[ (]*([0-9]+)\)?$", r"brd\1", str(item).strip().casefold())
    text = text.strip("().") if len(text.strip("().")) == 1 else text
    return {"true": "yes", "false": "no"}.get(text, text)


def words(item: Any) -> set[str]:
    return {word(x) for x in (item if isinstance(item, set | frozenset) else entries(item))}
