"""The order in time that labels of occasions show, and what a result says of a guessed order."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from symcat.errors import Remark, SymcatWarning, listing
from symcat.tables.tally import Variable

# A hyphen after a letter or a digit, as in week-2, is not a minus sign.
_NUMBER = re.compile(r"(?:(?<![^\s_(=])-)?[0-9]+(?:\.[0-9]+)?")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = re.compile(
    r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
)
_DATE = re.compile(r"(?<![0-9])([0-9]{1,4})([-/.])([0-9]{1,2})\2([0-9]{1,4})(?![0-9])(.*)")
_DAYS = {
    "hours?|hrs?|h": 1 / 24,
    "days?|d": 1,
    "weeks?|wks?|w": 7,
    "months?|mths?|mos?|m": 365.25 / 12,
    "years?|yrs?|y": 365.25,
}
_STARTS = {"screening|screen": -float("inf"), "baseline|base|bl|enrol+ment": -1e-9}
_BACKWARDS = "before|prior|ago|pre"
# These suggest an order, but studies use them in different ways.
_STAGES = (
    "screening|screen",
    "baseline|base|bl|pre|pretest|pretreatment|before",
    "during|mid|midline",
    "post|posttest|posttreatment|after|end|endline",
    "follow[ _-]?up|fu",
)


def _has(words: str, text: str) -> bool:
    return re.search(f"(?<![a-z])(?:{words})(?![a-z])", text) is not None


def _own_parts(labels: Sequence[Any]) -> list[str]:
    """The labels without a stem that they all share, such as the cough_ of cough_baseline."""
    texts = [str(label).casefold() for label in labels]
    while len({text.partition("_")[:2] for text in texts}) == 1 and "_" in texts[0]:
        texts = [text.partition("_")[2] for text in texts]
    return texts


def _dates(texts: Sequence[str]) -> Iterator[list[Any]]:
    """Each reading that makes a date of every label; 01/02/2020 has two."""
    dates = [found for text in texts if (found := _DATE.search(text))]
    months = [found for text in texts if (found := _MONTH.search(text))]
    if len(dates) == len(texts):
        is_year_first = all(len(date[1]) == 4 for date in dates)
        for fields in [(1, 3, 4)] if is_year_first else [(4, 3, 1), (4, 1, 3)]:
            keys: list[Any] = [[*(int(date[n]) for n in fields), date[5]] for date in dates]
            if all(1 <= month <= 12 and 1 <= day <= 31 for _, month, day, _ in keys):
                yield keys
    elif len(months) == len(texts):
        numbers = [re.findall("[0-9]+", text) for text in texts]
        if all(len(own) <= 2 and sum(len(x) == 4 for x in own) == 1 for own in numbers):
            yield [
                (max(map(int, own)), _MONTHS.index(month[1]), min(map(int, own)))
                for own, month in zip(numbers, months, strict=True)
            ]


def _elapsed(texts: Sequence[str]) -> Iterator[list[Any]]:
    """A baseline, and labels that differ in one number or that each give a length of time."""
    starts = {
        text: time
        for text in texts
        for words, time in _STARTS.items()
        if _has(words, text) and not re.search("[0-9]", re.sub("arm_[0-9]+", "", text))
    }
    rest = [text for text in texts if text not in starts]
    numbers = [[*map(float, _NUMBER.findall(text))] for text in rest]
    if not all(numbers) or any(_has(_BACKWARDS, text) for text in rest):
        return
    if len({_NUMBER.sub("#", text) for text in rest}) <= 1:
        varying = [own for own in zip(*numbers, strict=True) if len(set(own)) > 1]
        times = varying[0] if len(varying) == 1 else [own[0] for own in numbers][:1]
    else:
        units = [[days for words, days in _DAYS.items() if _has(words, text)] for text in rest]
        times = [x[0] * days[0] for x, days in zip(numbers, units, strict=True) if len(days) == 1]
    if len(times) == len(rest):
        found = starts | dict(zip(rest, times, strict=True))
        yield [found[text] for text in texts]


def _orders(readings: Sequence[list[Any]]) -> list[list[int]]:
    distinct = (keys for keys in readings if len(set(map(str, keys))) == len(keys))
    orders = (tuple(sorted(range(len(keys)), key=keys.__getitem__)) for keys in distinct)
    return [*map(list, dict.fromkeys(orders))]


def orders_in_labels(labels: Sequence[Any]) -> list[list[int]]:
    """The orders that the labels' dates or numbers give: none, one, or two if dates are unclear."""
    texts = _own_parts(labels)
    if any(_DATE.search(text) for text in texts):
        return _orders([*_dates(texts)])
    return _orders([*_dates(texts)] or [*_elapsed(texts)])


def usual_order(labels: Sequence[Any]) -> list[int] | None:
    """The order that words such as pre, post and follow-up usually have."""
    keys = []
    for text in _own_parts(labels):
        stages = [n for n, words in enumerate(_STAGES) if _has(words, text)]
        if not stages:
            return None
        keys.append((stages[-1], *map(float, _NUMBER.findall(text))))
    return next(iter(_orders([keys])), None)


def occasions_remarks(names: Sequence[str], is_guessed: bool, remedy: str) -> list[Remark]:
    """A warning if the order of the occasions was guessed, or their names suggest another."""
    given = [*range(len(names))]
    if not is_guessed and given in (orders_in_labels(names) or [usual_order(names) or given]):
        return []
    text = (
        f"The occasions are taken in the order {listing(names, 20)}"
        f"{', which is a guess' * is_guessed}. If that is not the order in time, put it right with "
        f"{remedy}."
    )
    return [(text, SymcatWarning)]


def levels_remarks(variable: Variable, use: str) -> list[Remark]:
    """A warning if `use`, a clause, rests on an order of levels that nobody stated."""
    if not variable.is_guessed:
        return []
    text = (
        f"{use}, but the order of {variable.name} ({listing(variable.levels, 20)}) is a guess. "
        "State it with levels= when reading."
    )
    return [(text, SymcatWarning)]
