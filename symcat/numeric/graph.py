"""The chain rule through a graph of expressions.

Written out, the Hessian of a log-linear or normalised probability is parameters**2 long sums, and
takes seconds to generate. As a graph it needs only the derivatives of each elementary operation.
Nodes are numbered so that each *layer* is a run of nodes which apply one operation to earlier ones,
and so costs a few array operations however many nodes it has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from symcat.numeric.functions import Affine, Array, dense


class Operation(NamedTuple):
    """A function of a few arguments. Derivatives come as lists; the second omits its zeros."""

    value: Callable[..., Any]
    first: Callable[..., Sequence[Any]]
    second: Callable[..., Sequence[Any]]
    pairs: tuple[tuple[int, int], ...]  # the arguments of each second derivative


@dataclass(frozen=True, eq=False)
class Layer:
    """An operation with (argument, node) inputs, or an affine function of a list of inputs."""

    nodes: slice
    inputs: Array
    operation: Operation | Affine


class Graph:
    """A vector function. Its first nodes, the `leaves`, are affine in the parameters."""

    is_affine = False

    def __init__(self, leaves: Affine, layers: Sequence[Layer], outputs: Array) -> None:
        self._leaves, self._layers, self._outputs = leaves, layers, outputs
        self._size = layers[-1].nodes.stop if layers else len(leaves.offset)
        self._last: tuple[bytes, Array, Array] | None = None

    def _node_values(self, point: Array) -> Array:
        values = np.empty((self._size, *point.shape[1:]), np.result_type(point, float))
        values[: len(self._leaves.offset)] = self._leaves.values(point)
        for layer in self._layers:
            given, operation = values[layer.inputs], layer.operation
            if isinstance(operation, Affine):
                values[layer.nodes] = operation.values(given)
            else:
                values[layer.nodes] = operation.value(*given)
        return values

    def _forward(self, point: Array) -> tuple[Array, Array]:
        """The value and gradient of every node. A Newton step asks several times at one point."""
        point, last = np.asarray(point, dtype=float), self._last
        if last is not None and last[0] == point.tobytes():
            return last[1:]
        values, slopes = self._node_values(point), np.zeros((self._size, len(point)))
        slopes[: len(self._leaves.offset)] = dense(self._leaves.matrix)
        for layer in self._layers:
            if isinstance(layer.operation, Affine):
                slopes[layer.nodes] = layer.operation.matrix @ slopes[layer.inputs]
                continue
            partials = layer.operation.first(*values[layer.inputs])
            for partial, inputs in zip(partials, layer.inputs, strict=True):
                slopes[layer.nodes] += _scaled(partial, slopes[inputs])
        self._last = point.tobytes(), values, slopes
        return values, slopes

    def values(self, point: Array) -> Array:
        return np.asarray(self._node_values(point)[self._outputs])

    def jacobian(self, point: Array) -> Array:
        return np.asarray(self._forward(point)[1][self._outputs])

    def curvature(self, point: Array, weights: Array) -> Array:
        values, slopes = self._forward(point)
        pulls = np.bincount(self._outputs, weights, self._size)
        total = np.zeros((len(point), len(point)))
        for layer in reversed(self._layers):
            pull, operation, inputs = pulls[layer.nodes], layer.operation, layer.inputs
            if isinstance(operation, Affine):
                pulls[inputs] += pull @ operation.matrix
                continue
            for partial, nodes in zip(operation.first(*values[inputs]), inputs, strict=True):
                pulls += np.bincount(nodes, partial * pull, self._size)
            bends = operation.second(*values[inputs])
            for bend, (a, b) in zip(bends, operation.pairs, strict=True):
                term = slopes[inputs[a]].T @ _scaled(bend * pull, slopes[inputs[b]])
                total += term if a == b else term + term.T
        return total


def _scaled(factors: Any, rows: Array) -> Array:
    """Each row times its factor, where a zero stays zero even if the factor is infinite."""
    product = np.reshape(factors, (-1, 1)) * rows
    return product if np.isfinite(factors).all() else np.where(rows == 0, 0, product)
