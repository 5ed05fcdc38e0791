"""Tables whose variables are one binary outcome on successive occasions."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from symcat.errors import DataError, SymcatWarning, listing, warn
from symcat.tables.tally import Tally

ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"


def check_repeated(tally: Tally, method: str) -> None:
    levels = {variable.levels for variable in tally.variables}
    if len(levels) > 1 or len(tally.variables[0].levels) != 2:
        found = "; ".join(f"{v.name} has {v.levels}" for v in tally.variables[:6])
        raise DataError(
            f"{method} needs one binary outcome on each occasion, with the same two levels in the "
            f"same order, but {found}. Make covariates strata, and read the occasions with "
            "levels=dict.fromkeys(names, [first, second])."
        )
    if tally.impossible or tally.irregular:
        raise DataError(f"{method} takes no structural zeros or sets of cells. Use LogLinear.")
    check_order_of([variable.name for variable in tally.variables], "table.select")


def check_order_of(names: Sequence[str], remedy: str) -> None:
    """Names that differ only in a number, such as week10 and week2, are expected in its order."""
    numbers = [[*map(int, re.findall(r"[0-9]+", name))] for name in names]
    if len({re.sub(r"[0-9]+", "#", name) for name in names}) == 1 and (
        (len(numbers[0]) == 1 or re.search(ISO_DATE, names[0])) and numbers != sorted(numbers)
    ):
        warn(
            f"The occasions are taken in the order {listing(names)}. If that is not the order in "
            f"time, put it right with {remedy}.",
            SymcatWarning,
        )


def check_monotone(tally: Tally, method: str) -> None:
    """Every unit is seen on the first occasion, and never again once it is missed."""
    missing, has_units = tally.missing, tally.counts != 0
    returns = np.any(missing[:, :-1] & ~missing[:, 1:], axis=1) & has_units
    never = missing.all(axis=1) & has_units
    if returns.any() or never.any():
        counts = (
            f"{np.sum(tally.counts[rows]):.15g}" if not tally.is_symbolic else "some"
            for rows in (returns, never)
        )
        raise DataError(
            "{} needs monotone dropout, but {} units return after a gap and {} are never seen. Use "
            "direct likelihood with mechanism=MAR(), or impute with bayes.impute. "
            "longitudinal.monotone_part(table) discards every answer after a gap, which can turn "
            "MAR into MNAR.".format(method, *counts)
        )


def sequences(occasions: int) -> NDArray[np.int_]:
    """Each cell's outcomes as zeros and ones, in the order of the cells."""
    return np.array(np.unravel_index(np.arange(2**occasions), (2,) * occasions)).T
