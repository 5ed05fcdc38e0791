"""Tables whose variables are one binary outcome on successive occasions."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from symcat.errors import DataError, Remark
from symcat.tables.order import levels_remarks, occasions_remarks
from symcat.tables.tally import Tally, Variable


def check_repeated(tally: Tally, method: str) -> None:
    levels = {frozenset(variable.levels) for variable in tally.variables}
    if len(levels) > 1 or len(tally.variables[0].levels) != 2:
        found = "; ".join(f"{v.name} has {v.levels}" for v in tally.variables[:6])
        raise DataError(
            f"{method} needs one binary outcome on each occasion, with the same two levels, but "
            f"{found}. Make covariates strata, and read the occasions with "
            "levels=dict.fromkeys(names, [first, second])."
        )
    if tally.impossible or tally.irregular:
        raise DataError(f"{method} takes no structural zeros or sets of cells. Use LogLinear.")


def outcome_of(tally: Tally) -> Variable:
    """The occasion whose second level is the event on all: the first with a stated order."""
    return min(tally.variables, key=lambda variable: variable.is_guessed)


def reversed_occasions(tally: Tally) -> NDArray[np.bool_]:
    """Which occasions have the event as their first level."""
    levels = outcome_of(tally).levels
    return np.array([variable.levels != levels for variable in tally.variables])


def sequence_numbers(tally: Tally) -> NDArray[np.intp]:
    """For each cell of each stratum, its number in the `aligned` tally; and the reverse."""
    cells = np.arange(len(tally.stratum_labels) * tally.grid.n_cells)
    axes = np.flatnonzero(reversed_occasions(tally)) + 1
    return np.flip(cells.reshape(-1, *tally.grid.sizes), tuple(axes)).ravel()


def aligned(tally: Tally) -> Tally:
    """The same rows, with the event as the second level on every occasion."""
    if not (flipped := reversed_occasions(tally)).any():
        return tally
    outcome = outcome_of(tally)
    return replace(
        tally,
        variables=tuple(replace(outcome, name=variable.name) for variable in tally.variables),
        codes=np.where(flipped & ~tally.missing, 1 - tally.codes, tally.codes),
    )


def order_remarks(tally: Tally) -> list[Remark]:
    names = [variable.name for variable in tally.variables]
    return occasions_remarks(names, tally.has_guessed_occasions, "table.select")


def event_remarks(tally: Tally) -> list[Remark]:
    outcome = outcome_of(tally)
    return levels_remarks(outcome, f"The event is taken to be {outcome.levels[-1]!r}")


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
