"""Marginal and conditional probabilities of a fit, with intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import DataError
from symcat.fitting.assembly import Assembly
from symcat.fitting.cells import cell_index
from symcat.fitting.uncertainty import Assessment, Spread
from symcat.numeric.functions import Array, VectorFunction, dense
from symcat.results.estimate import normal_quantile
from symcat.tables.tally import Tally


@dataclass(frozen=True, eq=False)
class _Shares:
    """Sums of cell probabilities, each divided by a larger sum."""

    cells: VectorFunction
    numerators: Array
    denominators: Array
    is_affine = False

    def values(self, point: Array) -> Array:
        cells = self.cells.values(point)
        below = self.denominators @ cells
        return np.asarray(self.numerators @ cells / np.where(below > 1e-14, below, np.nan))

    def jacobian(self, point: Array) -> Any:
        rows = self.numerators - self.values(point)[:, None] * self.denominators
        below = self.denominators @ self.cells.values(point)
        return rows @ dense(self.cells.jacobian(point)) / below[:, None]

    def curvature(self, point: Array, weights: Array) -> Any:
        raise NotImplementedError("the delta method needs only first derivatives")


def marginal(
    assembly: Assembly,
    spreads: Sequence[Spread],
    variables: Sequence[str],
    given: Sequence[str],
    level: float,
) -> pd.DataFrame:
    tally = assembly.tally
    axes, row, within = margin_rows(tally, variables, given)
    row, rows = row[list(tally.grid.cells)], np.arange(row.max() + 1)[:, None]
    found = []
    for part, spread in zip(assembly.parts, spreads, strict=True):
        strata = np.eye(len(part.strata))
        sums = (np.kron(strata, match) for match in (row == rows, row // within == rows // within))
        found.append(spread.assess(_Shares(part.spec.measurement_function, *sums)))
    return margin_frame(tally, axes, found, level)


def margin_rows(
    tally: Tally, variables: Sequence[str], given: Sequence[str]
) -> tuple[list[int], Array, int]:
    """The margin's axes, each cell's row in it, and how many rows share a level of the given."""
    names, known = [*given, *variables], [variable.name for variable in tally.variables]
    if not variables or len(set(names)) < len(names) or not set(names) <= set(known):
        raise DataError(f"Name different variables from {known}; results are by stratum already.")
    axes = [known.index(name) for name in names]
    sizes = [tally.grid.sizes[axis] for axis in axes]
    positions = np.indices(tally.grid.sizes, sparse=True)
    row = np.broadcast_to(
        np.ravel_multi_index([positions[axis] for axis in axes], sizes), tally.grid.sizes
    )
    return axes, row.ravel(), math.prod(sizes[len(given) :])


def margin_frame(
    tally: Tally, axes: Sequence[int], found: Sequence[Assessment], level: float
) -> pd.DataFrame:
    p = np.clip(np.concatenate([part.values for part in found]), 0, 1)
    errors = np.concatenate([part.errors for part in found])
    flags = np.concatenate(
        [
            np.where(f.unidentified, "unidentified", np.where(f.pinned, "boundary", ""))
            for f in found
        ]
    )
    with np.errstate(all="ignore"):  # the interval is made on the logit scale, to stay in [0, 1]
        stretch = np.exp(normal_quantile(level) * errors / (p * (1 - p)))
        lower, upper = p / (p + (1 - p) * stretch), p / (p + (1 - p) / stretch)
    index = cell_index(tally, [tally.variables[axis] for axis in axes])
    columns = {"probability": p, "std_error": errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"flag": np.where(np.isnan(p), "undefined", flags)}, index)
