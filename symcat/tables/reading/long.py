"""Repeated measures with one row per subject and occasion, as one row per subject."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.tables.reading.levels import Coder, key
from symcat.tables.reading.roles import count_column, has_id_name
from symcat.tables.reading.sheet import Column, Options, Sheet, folded, plain
from symcat.tables.tally import Variable, check_size

_OCCASION = re.compile(r"occasion|time|timepoint|visit|wave|week|month|year|day|period|round")


def long_columns(sheet: Sheet, options: Options) -> list[Column] | None:
    """Subject, occasion and value: as given, or by their names if nothing else could be meant."""
    if options.long is not None:
        return [sheet.column(name) for name in options.long]
    if options.shape or options.variables is not None or count_column(sheet, options) is not None:
        return None
    strata = [sheet.column(name) for name in options.strata]
    rest = [column for column in sheet.columns if column not in strata and column.name]
    subjects = [column for column in rest if has_id_name(column)]
    occasions = [column for column in rest if _OCCASION.fullmatch(folded(column.name))]
    if (len(rest), len(subjects), len(occasions)) != (3, 1, 1):
        return None
    if len(subjects[0].present()) == np.sum(~subjects[0].is_blank()):
        return None
    return [*subjects, *occasions, *(c for c in rest if c not in (*subjects, *occasions))]


@dataclass(frozen=True, eq=False)
class Places:
    """Each row's subject and occasion, as numbers, and the `first` row of each subject."""

    sheet: Sheet
    subject: Column
    times: Variable
    who: Any
    when: Any
    first: Any

    @staticmethod
    def of(sheet: Sheet, options: Options, columns: list[Column]) -> "Places":
        if len(set(columns)) < 3:
            raise sheet.error("long= must name three different columns.")
        subject, occasion, _ = columns
        times, when = Coder(sheet, occasion, options).code()
        for column, absent in ((subject, subject.is_blank()), (occasion, when >= times.missing)):
            if absent.any():
                raise sheet.error(
                    "This value is missing, so the row cannot be placed.", column, absent.argmax()
                )
        who = pd.factorize(
            _merged(subject, lambda x: key(x) if isinstance(x, float) else plain(x))
        )[0]
        repeats = pd.Series(who * len(times.levels) + when.astype(np.intp)).duplicated().to_numpy()
        if repeats.any():
            row = int(repeats.argmax())
            raise sheet.error(
                f"{subject.name} {subject.at(row)} already has a row for {occasion.name} "
                f"{occasion.at(row)}. If subjects are numbered afresh within sites or groups, give "
                "each its own identifier; otherwise keep one row for each occasion.",
                row=row,
            )
        return Places(sheet, subject, times, who, when, np.unique(who, return_index=True)[1])

    def spread(self, values: Any, absent: Any) -> Any:
        """The rows' values as (occasion, subject)."""
        wide = np.full((len(self.times.levels), len(self.first)), absent)
        wide[self.when, self.who] = values
        return wide

    def check_constant(self, columns: list[Column]) -> None:
        for column in columns:
            codes = _merged(column, key)
            if (changes := codes != codes[self.first][self.who]).any():
                row = int(changes.argmax())
                raise self.sheet.error(
                    f"This changes within {self.subject.name} {self.subject.at(row)}, but must be "
                    "the same on all of a subject's rows.",
                    column,
                    row,
                )


def as_rows(sheet: Sheet, options: Options, columns: list[Column]) -> tuple[Sheet, Options]:
    """One variable for each occasion, all with the same levels. An absent row is missing."""
    names = [column.name for column in columns]
    sheet = sheet.rows(~sheet.empty_rows())
    subject, occasion, value = map(sheet.column, names)
    places = Places.of(sheet, options, [subject, occasion, value])
    coder = Coder(sheet, value, options)
    times, first, (answers, what) = places.times, places.first, coder.code()
    check_size({f"{value.name}_{time}": len(answers.levels) for time in times.levels})
    wide = places.spread(what, answers.missing)
    made = [
        _column(f"{value.name}_{t}", answers, codes)
        for t, codes in zip(times.levels, wide, strict=True)
    ]

    count = count_column(sheet, replace(options, long=names))
    extra = [name for name in options.variables or () if name not in [c.name for c in made]]
    kept = [*map(sheet.column, (*options.strata, *extra)), *([count] if count else [])]
    places.check_constant(kept)
    notes = [
        f"Read as repeated measures of {value.name}: {len(first):,} subjects ({subject.name}) on "
        f"{len(times.levels)} occasions ({occasion.name}). Absent rows are missing values.",
        *coder.notes,
    ]
    if left := [c.name for c in sheet.columns if c not in (subject, occasion, value, *kept)]:
        notes.append(f"Left out: {', '.join(name or 'the row names' for name in left)}.")
    columns = [*made, *(column.rows(first) for column in kept)]
    wide_sheet = replace(sheet, columns=tuple(columns), row_labels=sheet.row_labels[first])

    def remaining(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {
            name: entry
            for name, entry in given.items()
            if sheet.find(name) not in (occasion, value)
        }

    return wide_sheet.noting(*notes), replace(
        options,
        variables=options.variables or [column.name for column in made],
        count=count.name if count else False,
        levels=remaining(options.levels),
        missing=remaining(options.missing),
        long=None,
    )


def _merged(column: Column, spelling: Any) -> Any:
    """Row codes that are equal where two values are spellings of the same thing."""
    spellings = pd.Series(["" if value is None else spelling(value) for value in column.values])
    return pd.factorize(spellings)[0][column.codes]


def _column(name: str, variable: Variable, codes: Any) -> Column:
    values = np.array([*map(variable.label, range(len(variable.answers))), None], dtype=object)
    return Column(name, codes, values, variable.levels, is_declared=True)
