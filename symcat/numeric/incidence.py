"""The sparse class-by-cell matrix of a large table, and what can be told from its zeros alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from symcat.numeric.functions import Array


def incidence(
    first: Array, kinds: Array, spreads: Sequence[Array], n_cells: int
) -> tuple[sparse.csr_array, Array]:
    """Class c has the cells first[c] + spreads[kinds[c]]. Also gives the class of each row."""
    order = np.argsort(kinds, kind="stable")
    numbers, lengths = np.bincount(kinds, minlength=len(spreads)), np.array([*map(len, spreads)])
    starts = np.append(0, np.cumsum(lengths[kinds[order]])).astype(np.int32)
    cells, row = np.empty(starts[-1], np.int32), 0
    for number, spread in zip(numbers.tolist(), spreads, strict=True):
        block = cells[starts[row] : starts[row + number]].reshape(number, len(spread))
        np.add(first[order[row : row + number], None], spread, out=block, casting="unsafe")
        row += number
    return sparse.csr_array((np.ones(len(cells)), cells, starts), (len(order), n_cells)), order


def unseen_change(matrix: Any, is_free: Array) -> Array:
    """A random change of the free cells that leaves every class's total as it is.

    A class with one free cell fixes it, and so on in turn. That leaves few cells, among which a
    random vector is projected on the null space.
    """
    from scipy.sparse.linalg import lsqr

    cells, rest = np.flatnonzero(is_free), matrix[:, is_free]
    while len(cells):
        lengths = np.diff(rest.indptr)
        is_open = np.ones(len(cells), dtype=bool)
        is_open[rest.indices[rest.indptr[:-1][lengths == 1]]] = False
        if is_open.all():
            break
        cells, rest = cells[is_open], rest[lengths > 1][:, is_open]
    found = np.zeros(len(is_free))
    if len(cells):
        probe = np.random.default_rng(0).normal(size=len(cells))
        seen = lsqr(rest, rest @ probe, atol=1e-14, btol=1e-14, iter_lim=20_000)[0]
        found[cells] = np.where(np.abs(probe - seen) > 1e-7, probe - seen, 0)
    return found
