"""A design matrix whose every column is a product of one vector for each axis of a table.

It is never formed. With the axes in two halves, the table is a matrix and each column is the outer
product of a left and a right vector, of which few are distinct.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from symcat.numeric.functions import Array


def centred_gram(axes: Sequence[Array], left_out: Array) -> Array:
    """X'X after each column's mean in each stratum is taken off, without the cells `left_out`.

    Each axis is (column, level), and the first is that of the strata.
    """
    strata, *variables = axes
    positions = np.unravel_index(left_out, [axis.shape[1] for axis in variables])
    absent = np.prod([axis[:, own] for axis, own in zip(variables, positions, strict=True)], axis=0)
    products = reduce(np.multiply, (axis @ axis.T for axis in variables)) - absent @ absent.T
    sums = np.prod([axis.sum(axis=1) for axis in variables], axis=0) - absent.sum(axis=1)
    size = np.prod([axis.shape[1] for axis in variables]) - len(left_out)
    centred = products - np.outer(sums, sums / size)
    centred[np.abs(centred) < 1e-12 * np.abs(products)] = 0
    return np.asarray(strata @ strata.T * centred)


def independent(gram: Array) -> list[int]:
    """The columns that are not combinations of earlier ones."""
    kept: list[int] = []
    root, rest = np.zeros(gram.shape), np.diag(gram).copy()
    for column in range(len(gram)):
        if rest[column] > 1e-10 * gram[column, column]:
            earlier = root[: len(kept)]
            root[len(kept)] = (gram[column] - earlier[:, column] @ earlier) / np.sqrt(rest[column])
            rest -= root[len(kept)] ** 2
            kept.append(column)
    return kept


def _half(axes: Sequence[Array], size: int) -> tuple[Array, Array]:
    """The distinct vectors (position, vector) over some axes, and which one each column has."""
    _, first, which = np.unique(np.hstack([np.zeros((size, 1)), *axes]), True, True, axis=0)
    vectors = np.ones((len(first), 1))
    for axis in axes:
        vectors = (vectors[:, :, None] * axis[first, None]).reshape(
            len(first), vectors.shape[1] * axis.shape[1]
        )
    return np.ascontiguousarray(vectors.T), which.ravel()


class KroneckerDesign:
    def __init__(self, axes: Sequence[Array]) -> None:
        self.size, self._strata = axes[0].shape
        sizes = np.cumprod([axis.shape[1] for axis in axes])
        cut = 1 + int(np.argmin(np.abs(np.log(sizes**2.0 / sizes[-1]))))
        (self._left, self._rows), (self._right, self._columns) = (
            _half(own, self.size) for own in (axes[:cut], axes[cut:])
        )

    def times(self, coefficients: Array) -> Array:
        table = np.zeros((self._left.shape[1], self._right.shape[1]))
        table[self._rows, self._columns] = coefficients
        return np.asarray(self._left @ table @ self._right.T).ravel()

    def sums(self, weights: Array) -> Array:
        """X' weights."""
        table = self._left.T @ (weights.reshape(len(self._left), -1) @ self._right)
        return np.asarray(table[self._rows, self._columns])

    def sums_by_stratum(self, weights: Array) -> Array:
        inner = (weights.reshape(len(self._left), -1) @ self._right)[:, self._columns]
        terms = inner * self._left[:, self._rows]
        return np.asarray(
            terms.reshape(self._strata, len(terms) // self._strata, self.size).sum(axis=1)
        )

    def squares(self, weights: Array) -> Array:
        """X' diag(weights) X."""
        table, found = weights.reshape(len(self._left), -1), np.empty((self.size, self.size))
        for number, right in enumerate(self._right.T):
            support = np.flatnonzero(right)
            inner = table[:, support] @ (self._right[support] * right[support, None])
            for column in np.flatnonzero(self._columns == number):
                left = self._left[:, self._rows[column]]
                rows = np.flatnonzero(left)
                products = self._left[rows].T @ (inner[rows] * left[rows, None])
                found[column] = products[self._rows, self._columns]
        return found
