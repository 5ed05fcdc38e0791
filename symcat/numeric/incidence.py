"""The class-by-cell matrix of zeros and ones, which adds cell probabilities up into classes.

A class is a row of answers, in which a variable's size stands for a missing value. With many
variables the classes overlap so much that it is cheaper to sum some variables out once, giving each
a further level for its total, and to let the classes pick from that extended table. For ten
three-level variables a product then reads a tenth as many entries.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from symcat.errors import TooLargeError
from symcat.limits import MOST_TERMS
from symcat.numeric.functions import Array

_LEAST_TERMS_TO_EXTEND = 100_000  # below this the calls cost more than they save
_MOST_CELLS_A_STAGE = 16  # variables are summed out a few at a time, by one small dense matrix


def incidence(
    codes: Array, sizes: Sequence[int], sets: Mapping[int, Array], extended: int = 0
) -> sparse.csr_array:
    """The last `extended` axes have a level for their total. `sets` replace rows of `codes`.

    Each set lists its cells, one a row, by their codes.
    """
    cut = len(sizes) - extended
    shape = np.array([*sizes[:cut], *(size + 1 for size in sizes[cut:])])
    strides, is_open = math.prod(shape) // np.cumprod(shape), codes == shape
    lengths = np.where(is_open, shape, 1.0).prod(axis=1)
    if lengths.sum() > MOST_TERMS:
        raise TooLargeError(
            f"The incomplete units could lie in {lengths.sum():.3g} cells between them, and the "
            f"limit is {MOST_TERMS:.3g}. Choose fewer variables with table.select."
        )
    rows = np.delete(np.arange(len(codes), dtype=np.int32), list(sets))
    cells = ((codes * ~is_open) @ strides).astype(np.int32)[rows]
    for axis in np.flatnonzero(is_open.any(axis=0)):
        repeats = np.where(is_open[rows, axis], shape[axis], 1)
        rows, cells = np.repeat(rows, repeats), np.repeat(cells, repeats)
        cells += strides[axis] * (
            np.arange(len(rows)) - np.repeat(repeats.cumsum() - repeats, repeats)
        )
    rows = np.concatenate([rows, *([row] * len(own) for row, own in sets.items())])
    cells = np.concatenate([cells, *(own @ strides for own in sets.values())])
    return sparse.csr_array((np.ones(len(rows)), (rows, cells)), (len(codes), math.prod(shape)))


def axes_to_extend(codes: Array, sizes: Sequence[int]) -> int:
    """How many of the last axes make a product cheapest; zero for a small table."""
    terms = np.where(codes == sizes, sizes, 1.0).cumprod(axis=1).sum(axis=0)[::-1]
    entries = math.prod(sizes) * np.cumprod([1, *(1 + 1 / size for size in sizes[:0:-1])])
    costs = 2 * terms + entries  # a term is read through an index, and an entry in order
    return int(np.argmin(costs)) if terms[0] > _LEAST_TERMS_TO_EXTEND else 0


class ExtendedIncidence(LinearOperator):
    """The same products as `incidence(...)[:, possible]`, by way of the extended table."""

    def __init__(self, matrix: Any, sizes: Sequence[int], possible: Array) -> None:
        super().__init__(float, (matrix.shape[0], int(possible.sum())))
        self._matrix, self._transposed, self._possible = matrix, matrix.T, possible
        self._stages: list[tuple[Array, int]] = []  # a matrix, and the length of the later axes
        sizes, later = list(sizes), 1
        while sizes:
            own = [sizes.pop()]
            while sizes and sizes[-1] * math.prod(own) <= _MOST_CELLS_A_STAGE:
                own.insert(0, sizes.pop())
            sums: list[Any] = [np.vstack([np.eye(size), np.ones(size)]) for size in own]
            stage = reduce(np.kron, sums)
            self._stages.append((stage, later))
            later *= len(stage)

    def _matvec(self, cells: Array) -> Array:
        table = np.zeros(len(self._possible))
        table[self._possible] = cells.ravel()
        for stage, later in self._stages:
            table = _along(stage, table, later)
        return np.asarray(self._matrix @ table)

    def _rmatvec(self, weights: Array) -> Array:
        table = self._transposed @ weights.ravel()
        for stage, later in reversed(self._stages):
            table = _along(stage.T, table, later)
        return np.asarray(table[self._possible])


def _along(matrix: Array, table: Array, later: int) -> Array:
    if later == 1:
        return np.asarray(table.reshape(-1, matrix.shape[1]) @ matrix.T).ravel()
    return np.asarray(matrix @ table.reshape(-1, matrix.shape[1], later)).ravel()


def null_vector(matrix: Any) -> Array:
    """A random change of the cells that leaves every class's total as it is.

    A class with one cell fixes it, and so on in turn. That leaves few cells, among which a random
    vector is projected on the null space.
    """
    found, cells = np.zeros(matrix.shape[1]), np.arange(matrix.shape[1])
    while len(cells):
        lengths = np.diff(matrix.indptr)
        is_open = np.ones(len(cells), dtype=bool)
        is_open[matrix.indices[matrix.indptr[:-1][lengths == 1]]] = False
        if is_open.all():
            probe = np.random.default_rng(0).normal(size=len(cells))
            seen = lsqr(matrix, matrix @ probe, atol=1e-14, btol=1e-14, iter_lim=20_000)[0]
            found[cells] = np.where(np.abs(probe - seen) > 1e-7, probe - seen, 0)
            break
        cells, matrix = cells[is_open], matrix[lengths > 1][:, is_open]
    return found
