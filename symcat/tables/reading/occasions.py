"""The order in time of the occasions of long data."""

import graphlib
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from symcat.tables import order
from symcat.tables.reading.sheet import Column, is_sorted
from symcat.tables.tally import Variable

_ARM = re.compile(r"_arm_[0-9]+$| \(Arm [0-9]+: .*\)$")


def without_arms(occasion: Column) -> Column:
    """REDCap names an event once for each arm, as baseline_arm_1 and baseline_arm_2."""
    arms = {found[0] for text in occasion.texts.values() if (found := _ARM.search(text))}
    if len(arms) < 2:
        return occasion
    values = [_ARM.sub("", x) if isinstance(x, str) else x for x in occasion.values]
    return replace(occasion, values=np.array(values, dtype=object))


def in_time(times: Variable, who: Any, when: Any) -> tuple[Variable, Any, bool]:
    """The occasions in order, each row's new code, and whether anything supports that order.

    Dates and numbers in the labels come first, since rows are often sorted as text. Otherwise the
    rows of all the subjects must allow one order only, and it must not be the alphabet's.
    """
    if not times.is_guessed:
        return times, when, True
    in_rows, is_only = _order_of_rows(len(times.levels), who, when)
    labelled, usual = order.orders_in_labels(times.levels), order.usual_order(times.levels)
    if in_rows and len(labelled) > 1:
        labelled = [
            own for own in labelled if own == in_rows and not _is_alphabetical(times, own)
        ] or labelled
    if labelled:
        chosen, is_known = labelled[0], len(labelled) == 1
    elif in_rows and is_only and usual in (None, in_rows):
        chosen, is_known = in_rows, usual is not None or not _is_alphabetical(times, in_rows)
    else:
        chosen, is_known = usual or in_rows or [*range(len(times.levels))], False
    levels = tuple(times.levels[number] for number in chosen)
    found = replace(times, levels=levels, is_guessed=not is_known)
    return found, np.argsort(chosen)[when], bool(labelled or usual or in_rows)


def _is_alphabetical(times: Variable, chosen: list[int]) -> bool:
    return is_sorted([times.levels[number] for number in chosen])


def _order_of_rows(size: int, who: Any, when: Any) -> tuple[list[int], bool]:
    """An order that every subject's rows keep, if there is one, and whether it is the only one."""
    earlier = pd.Series(when.astype(int)).groupby(who).shift(fill_value=-1).to_numpy()
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(size), ()))
    for step in np.unique((earlier * size + when)[earlier >= 0]).tolist():
        sorter.add(step % size, step // size)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return [], False
    found: list[int] = []
    is_only = True
    while ready := sorted(sorter.get_ready()):
        found, is_only = found + ready, is_only and len(ready) == 1
        sorter.done(*ready)
    return found, is_only
