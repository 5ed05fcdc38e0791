"""A tally as a sparse class-by-cell matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symcat.errors import TooLargeError
from symcat.numeric.functions import Array
from symcat.numeric.incidence import incidence
from symcat.tables.tally import Tally, group_rows

_MOST_TERMS = 50_000_000  # twelve bytes each


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes that have units, in some strata. Cells run through those strata in turn."""

    matrix: Any
    shares: Array  # of all `n` units
    n: float
    strata: Array  # the share of each
    possible: Array  # (cell of one stratum), False at a structural zero

    @staticmethod
    def of(tally: Tally, strata: Sequence[int]) -> "Classes":
        sizes, width = np.array(tally.grid.sizes), math.prod(tally.grid.sizes)
        strides = width // np.cumprod(sizes)
        own = tally.rows(
            (tally.counts > 0) & (tally.stratum >= strata[0]) & (tally.stratum <= strata[-1])
        )
        is_open, stratum = own.codes >= sizes, own.stratum - strata[0]
        kinds, examples = group_rows(list((is_open * (own.codes - sizes + 1)).T))
        choices = [
            [
                stride * np.array(v.answers[code])
                for v, code, stride in zip(tally.variables, row, strides, strict=True)
                if code >= v.missing
            ]
            for row in own.codes[examples].tolist()
        ]
        terms = np.bincount(kinds, minlength=len(choices)) @ [
            float(math.prod(map(len, row))) for row in choices
        ]
        if terms > _MOST_TERMS:
            raise TooLargeError(
                f"The incomplete units could lie in {terms:.3g} cells between them, and the limit "
                f"is {_MOST_TERMS:.3g}. Choose fewer variables with table.select."
            )
        sets = [entry for entry in tally.irregular if entry.units > 0 and entry.stratum in strata]
        spreads = [*map(_every_sum, choices), *(np.array(entry.cells) for entry in sets)]
        stratum = np.append(stratum, [entry.stratum - strata[0] for entry in sets]).astype(int)
        first = stratum * width + np.append(
            (own.codes * ~is_open) @ strides, [0] * len(sets)
        ).astype(int)
        kinds = np.append(kinds, np.arange(len(choices), len(spreads)))
        matrix, order = incidence(first, kinds, spreads, width * len(strata))
        counts, possible = (
            np.append(own.counts, [entry.units for entry in sets]),
            np.ones(width, bool),
        )
        possible[list(tally.impossible)] = False
        shares = counts / (counts.sum() or 1)
        return Classes(
            matrix,
            shares[order],
            float(counts.sum()),
            np.bincount(stratum, shares, len(strata)),
            possible,
        )

    def at(self, cells: Array) -> tuple[float, Array, Array]:
        """The mean log-likelihood, its slope by each cell, and the probability of each class."""
        totals = self.matrix @ cells
        return float(self.shares @ np.log(totals)), self.matrix.T @ (self.shares / totals), totals


def _every_sum(choices: Sequence[Array]) -> Array:
    sums = np.zeros(1, dtype=int)
    for own in choices:
        sums = (sums[:, None] + own).ravel()
    return sums
