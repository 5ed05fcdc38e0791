"""Where records come from: a frame, a file, or a plan."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from symcat.bayes.units import check_at_most
from symcat.errors import DataError
from symcat.limits import MOST_ENTRIES
from symcat.longitudinal.asymptotics import planned_trial
from symcat.tables.reading import files
from symcat.tables.reading.measurements import as_records
from symcat.tables.reading.sheet import Options, from_frame
from symcat.tables.records import Records
from symcat.tables.table import tally_of


def read_records(
    source: Any,
    outcomes: Sequence[str] | None = None,
    covariates: Sequence[str] = (),
    missing: Any = None,
    levels: Mapping[str, Sequence[Hashable]] | None = None,
    *,
    long: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Records:
    """Numeric outcomes from a data frame, or from any file that `read_table` reads.

    outcomes: the columns, in order of time. By default, all but covariates and identifiers.
    covariates: each is a number if all its values are, unless it has `levels`; otherwise a factor.
    long: the subject, occasion and value columns, if there is a row for each occasion.
    The other arguments are those of `read_table`.

    >>> frame = pd.DataFrame({"arm": ["a", "b"], "week4": [5.1, 6.0], "week8": [4.2, None]})
    >>> read_records(frame, covariates=["arm"]).outcomes
    ('week4', 'week8')
    """
    options = Options(outcomes, covariates, None, missing, levels, long=long, decimal=decimal)
    if isinstance(source, pd.DataFrame):
        factors = source.select_dtypes("category").items()
        known = {name: own.cat.categories for name, own in factors if name in options.strata}
        return as_records(from_frame(source), replace(options, levels=known | dict(levels or {})))
    if not isinstance(source, str | PathLike):
        raise DataError(f"Give a data frame or the path of a file, not a {type(source).__name__}.")
    return as_records(files.read_sheet(source, encoding, separator, header, sheet), options)


def planned_study(occasions: int, n: int, **covariates: Sequence[Hashable]) -> Records:
    """The shape of a study, on which to build a model to simulate from. Its outcomes are all 0.

    There are `n` units for each combination of the covariates' levels, which are factors.

    >>> planned_study(3, 150, arm=["control", "treated"]).n
    300
    """
    tally = tally_of(planned_trial(occasions, n, **covariates))
    check_at_most(MOST_ENTRIES // 10 // (occasions * len(tally.stratum_labels)), n=n)
    rows = [label for label in tally.stratum_labels for _ in range(n)]
    columns = {
        name: pd.Categorical([row[i] for row in rows], list(levels))
        for i, (name, levels) in enumerate(covariates.items())
    }
    names, frame = [v.name for v in tally.variables], pd.DataFrame(columns, range(len(rows)))
    return Records(names, np.zeros((len(rows), occasions)), frame, tally.notes)
