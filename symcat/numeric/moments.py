"""The joint moment of binary outcomes that gives their table a stated log odds ratio.

The arguments are that log odds ratio, then the moments of the proper subsets of the outcomes, in
binary order. Each cell is affine in the moments, with the sign of its part in the odds ratio on the
highest one. So the log odds ratio rises from minus to plus infinity across the values that keep the
cells positive, and has one root. Its derivatives follow from the implicit function theorem.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from symcat.numeric.functions import Array
from symcat.numeric.graph import Operation


@cache
def cells_from_moments(size: int) -> Array:
    """Inclusion and exclusion, for 2**n cells or moments. The first moment is the constant 1."""
    if size == 1:
        return np.ones((1, 1), dtype=int)
    return np.kron([[1, -1], [0, 1]], cells_from_moments(size // 2))


def _cells(arguments: Array) -> tuple[Array, Array]:
    """The root, and the cells there (..., cell); NaN if no value keeps them all positive."""
    matrix = cells_from_moments(len(arguments) + 1)
    signs, lower = matrix[:, -1], np.moveaxis(arguments[1:], 0, -1)
    rest, target = matrix[:, 0] + lower @ matrix[:, 1:-1].T, arguments[0]
    low, high = (-rest.real[..., signs > 0]).max(axis=-1), rest.real[..., signs < 0].min(axis=-1)
    root = np.where(low < high, (low + high) / 2, np.nan)

    def newton(root: Array, rest: Array, target: Array) -> Array:
        cells = rest + root[..., None] * signs
        return np.asarray(root - (np.log(cells) @ signs - target) / (1 / cells).sum(axis=-1))

    for _ in range(100):
        ahead = newton(root, rest.real, target.real)
        low, high = np.where(ahead > root, root, low), np.where(ahead < root, root, high)
        ahead, last = np.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2), root
        root = np.where(np.isnan(last), last, ahead)
        if not np.any(np.abs(root - last) > 1e-15):
            break
    if np.iscomplexobj(arguments):  # a complex step, which one more iteration carries through
        root = newton(root, rest, target)
    return root, rest + root[..., None] * signs


def _first(arguments: Array) -> tuple[Array, Array, Array]:
    """The root's derivatives (argument, node), the cells' (argument, node, cell), and the cells."""
    matrix, cells = cells_from_moments(len(arguments) + 1), _cells(arguments)[1]
    signs, direct = matrix[:, -1], matrix.T[:-1].copy()
    direct[0] = 0
    slopes = -direct @ (signs / cells).T
    slopes[0] = 1
    slopes /= (1 / cells).sum(axis=1)
    return slopes, direct[:, None] + slopes[..., None] * signs, cells


@cache
def joint_moment(n_arguments: int) -> Operation:
    pairs = tuple(combinations_with_replacement(range(n_arguments), 2))
    signs = cells_from_moments(n_arguments + 1)[:, -1]

    def second(*arguments: Any) -> Any:
        _, rates, cells = _first(np.reshape(arguments, (n_arguments, -1)))
        bends = np.einsum("inc,jnc,nc->ijn", rates, rates, signs / cells**2)
        bends = (bends / (1 / cells).sum(axis=1))[tuple(np.transpose(pairs))]
        return bends.reshape(len(pairs), *np.shape(arguments[0]))

    def first(*arguments: Any) -> Any:
        slopes = _first(np.reshape(arguments, (n_arguments, -1)))[0]
        return list(slopes.reshape(np.shape(arguments)))

    def value(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _cells(np.array(arguments))[0]

    return Operation(value, first, second, pairs)
