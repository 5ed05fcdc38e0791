"""What survey tools add to the answers: further rows of names, and columns of bookkeeping."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

from symcat.tables.reading.sheet import Column, Sheet, folded, plain

# For each tool, a column that only it writes, and all that it writes; without spaces or capitals.
_BOOKKEEPING = {
    "Qualtrics": (
        "responseid",
        "(start|end|recorded)date|status|ipaddress|progress|durationinseconds|finished|responseid"
        "|responseset|recipient(lastname|firstname|email)|external(data)?reference"
        "|location(latitude|longitude|accuracy)|distributionchannel|userlanguage",
    ),
    "SurveyMonkey": (
        "collectorid",
        "(respondent|collector)id|(start|end)date|(ip|email)address|(first|last)name|customdata1?",
    ),
    "Google Forms": ("timestamp", "timestamp|emailaddress|username"),
    "Microsoft Forms": ("completiontime", "(start|completion|lastmodified)time|email|name"),
    "REDCap": (
        "record_id|recordid|redcap_.+",
        "redcap_(survey_identifier|repeat_.+|data_access_group)|.+_(complete|timestamp)|complete"
        "|surveyidentifier|surveytimestamp",
    ),
}
_MOMENT = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}[ T,]+[0-9]{1,2}:[0-9]{2}")
_NO_NAME = ("response", "open-ended response")  # SurveyMonkey's second row, for a single answer


def _bare(name: Any) -> str:
    return "" if name is None else re.sub(r"[^\w]", "", folded(name))


def heading(rows: Sequence[Sequence[Any]]) -> tuple[str, int, Sequence[Any]] | None:
    """If the rows start with a tool's several rows of names: the tool, how many, and the names."""
    if len(rows) < 2 or sum(map(bool, first := [*map(_bare, rows[0])])) < 2:
        return None
    has_ids = [any(str(cell).startswith('{"ImportId"') for cell in row) for row in rows]
    if True in has_ids[1:]:
        return "Qualtrics", has_ids.index(True) + 1, rows[0]
    below = dict(zip(first, map(_bare, rows[1]), strict=False))
    if any(below.get(name) == name for name in ("responseid", "startdate")):
        return "Qualtrics", 2, rows[0]
    ids = [below[name] for name in ("respondentid", "collectorid") if name in below]
    if ids and not any(ids) and (len(ids) == 2 or {*map(folded, rows[1])} & {*_NO_NAME}):
        second = [None if folded(cell) in _NO_NAME else cell for cell in rows[1]]
        return "SurveyMonkey", 2, joined_names([*itertools.zip_longest(rows[0], second)])
    return None


def joined_names(heads: Sequence[Sequence[Any]]) -> list[str]:
    """One name from each column's several. A name above a group of columns holds for each."""
    names: list[str] = []
    before = [""] * len(heads[0])
    for head in heads:
        parts = ["" if cell is None else plain(cell) for cell in head]
        first = next((n for n, part in enumerate(parts) if part), 0)
        before = [*before[:first], *parts[first:]]
        names.append(" ".join(filter(None, before)))
    return names


def bookkeeping(sheet: Sheet) -> list[Column]:
    """The columns that describe a response and are not answers."""
    names = [*map(_bare, sheet.names)]
    patterns = [
        every
        for own, every in _BOOKKEEPING.values()
        if any(re.fullmatch(own, name) for name in names)
    ]
    return [
        column
        for name, column in zip(names, sheet.columns, strict=True)
        if not column.is_declared
        and (any(re.fullmatch(every, name) for every in patterns) or _holds_moments(column))
    ]


def _holds_moments(column: Column) -> bool:
    """Dates with times of day, which are mostly different."""
    values = column.values[:-1][:20]
    timed = [x for x in values if isinstance(x, str | datetime.datetime) and _MOMENT.match(str(x))]
    return len(column.values) > len(column.codes) / 2 and any(
        "00:00:00" not in str(x) for x in timed
    )


def trial_responses(sheet: Sheet) -> list[str]:
    """A doubt if Qualtrics marks some rows as not real."""
    status = sheet.find("status") if sheet.find("responseid") else None
    if status is None or not (n := status.matches(("survey preview", "survey test", "spam")).sum()):
        return []
    return [
        f"The Status of {n} rows is a preview, a test or spam. They count, unless in skip_rows=."
    ]
