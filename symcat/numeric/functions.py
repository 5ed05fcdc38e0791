"""Vector functions of the parameters, with first and second derivatives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from numpy.typing import NDArray

Array = NDArray[Any]

_DENSE_ENTRIES = 40_000  # a dense product this size costs about one sparse call
_LOG_ZERO = -1e5  # exp gives exactly 0, and unlike -inf it may be multiplied by 0
_DIFFERENCED_ENTRIES = 5_000  # derivatives taken in one call, few enough to stay in the cache


def compact(matrix: Any) -> Any:
    """Dense when small, where sparse bookkeeping would cost more than the arithmetic."""
    matrix = sparse.csr_array(matrix)
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES else matrix


def scattered_sum(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    """The matrix that adds up values at their positions; dense when small."""
    if shape[0] * shape[1] > _DENSE_ENTRIES:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def row_lengths(matrix: Any) -> Array:
    return np.asarray(np.sqrt((matrix * matrix).sum(axis=1)))


def are_finite(*arrays: Any) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def down_rows(vector: Array, like: Array) -> Array:
    """A vector shaped to broadcast along the first axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - 1))


def ratio(weight: Any, value: Any) -> Any:
    """weight / value, where a zero weight gives zero even if the value is zero."""
    return weight / (value + (weight == 0))


def weighted_log(weight: Any, value: Any) -> Any:
    """weight * log(value), where a zero weight gives zero even if the value is zero."""
    return weight * np.log(value + (weight == 0))


def floored_logs(factors: Array) -> Array:
    return np.log(factors, out=np.full(factors.shape, _LOG_ZERO), where=factors > 0)


class VectorFunction(Protocol):
    """f: parameters -> vector."""

    @property
    def is_affine(self) -> bool: ...

    def values(self, point: Array) -> Array:
        """f at a point, or at each point of a batch."""

    def jacobian(self, point: Array) -> Any:
        """df_i / dx_j, dense or sparse."""

    def curvature(self, point: Array, weights: Array) -> Any:
        """The Hessian of sum_i weights_i f_i; may be the scalar 0."""


@dataclass(frozen=True, eq=False)
class Affine:
    """offset + matrix @ point."""

    offset: Array
    matrix: Any
    is_affine = True

    def values(self, point: Array) -> Array:
        return np.asarray(self.matrix @ point + down_rows(self.offset, point))

    def jacobian(self, point: Array) -> Any:
        return self.matrix

    def curvature(self, point: Array, weights: Array) -> Any:
        return 0.0


def difference_steps(point: Array) -> Array:
    """Far out on a log scale the curvature is tiny, and a short step would show only rounding."""
    return np.asarray(np.minimum(1e-6 * (1 + np.abs(point)) ** 2, 1e-3))


@dataclass(frozen=True, eq=False)
class Differenced:
    """Derivatives taken from values alone, for the method that must not use SymPy's."""

    function: Callable[[Array], Array]
    is_affine = False
    _last: dict[str, tuple[bytes, Array]] = field(default_factory=dict, repr=False)

    def values(self, point: Array) -> Array:
        if point.ndim > 1:
            return self.function(point)
        return self._kept("values", point, self.function)

    def jacobian(self, point: Array) -> Array:
        return self._kept("jacobian", point, lambda x: self._jacobians(x[:, None])[:, 0])

    def _kept(self, name: str, point: Array, compute: Callable[[Array], Array]) -> Array:
        """A Newton step asks several times at one point."""
        key, last = point.tobytes(), self._last.get(name)
        if last is None or last[0] != key:
            last = self._last[name] = key, compute(point)
        return last[1]

    def _jacobians(self, points: Array) -> Array:
        """At a batch of points, in one call: (output, point, parameter)."""
        size, number = points.shape
        at, axes = np.repeat(points, size, axis=1), np.tile(np.eye(size), number)
        try:
            # A complex step has no subtraction, so it is accurate to rounding.
            jacobian = self.function(at + 1e-30j * axes).imag / 1e-30
        except TypeError:  # a special function that takes no complex argument
            step = 1e-5 * (1 + np.abs(points.T.ravel()))
            ahead, behind = (self.function(at + s * axes) for s in (step, -step))
            jacobian = (ahead - behind) / (2 * step)
        return np.asarray(jacobian).reshape(len(jacobian), number, size)

    def curvature(self, point: Array, weights: Array) -> Array:
        steps, size = difference_steps(point), len(point)
        rows = np.empty((size, size))
        # A small model pays by the call, and a large one by the memory.
        batch = max(_DIFFERENCED_ENTRIES // max(size * len(weights), 1), 1)
        for first in range(0, size, batch):
            shifts = np.diag(steps)[:, first : first + batch]
            jacobian = self._jacobians(point[:, None] + np.hstack([shifts, -shifts]))
            change = jacobian[:, : shifts.shape[1]] - jacobian[:, shifts.shape[1] :]
            rows[first : first + batch] = change.transpose(1, 2, 0) @ weights
        rows /= 2 * steps[:, None]
        return np.asarray((rows + rows.T) / 2)


@dataclass(frozen=True, eq=False)
class Stacked:
    """Functions of consecutive groups of parameters, as one function of them all."""

    functions: Sequence[VectorFunction]
    cuts: Array  # where each group of parameters after the first begins

    @property
    def is_affine(self) -> bool:
        return all(function.is_affine for function in self.functions)

    def _each(self, point: Array) -> Iterator[tuple[VectorFunction, Array]]:
        return zip(self.functions, np.split(point, self.cuts), strict=True)

    def values(self, point: Array) -> Array:
        return np.concatenate([function.values(x) for function, x in self._each(point)])

    def jacobian(self, point: Array) -> Array:
        return diagonal([dense(function.jacobian(x)) for function, x in self._each(point)])

    def curvature(self, point: Array, weights: Array) -> Array:
        blocks = []
        for function, x in self._each(point):
            own, weights = np.split(weights, [len(function.values(x))])
            blocks.append(function.curvature(x, own) + np.zeros((len(x), len(x))))
        return diagonal(blocks)


def chained(rows: Any, function: VectorFunction, point: Array) -> Any:
    """rows @ the Jacobian, which a function with very many outputs can give without forming it."""
    own = getattr(function, "chained", None)
    return rows @ function.jacobian(point) if own is None else own(rows, point)


def pieces(function: VectorFunction) -> list[VectorFunction]:
    """Runs of a function's outputs, each short enough for a dense Jacobian."""
    return list(getattr(function, "pieces", [function]))


def diagonal(blocks: Sequence[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.asarray(scipy.linalg.block_diag(*blocks))


def underived(function: VectorFunction) -> VectorFunction:
    """The same function, with no use of its symbolic derivatives."""
    return function if function.is_affine else Differenced(function.values)
