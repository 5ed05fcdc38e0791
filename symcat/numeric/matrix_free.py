"""Climbing and solving where the Hessian is too large to hold, and only its products are known."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from symcat.numeric.functions import Array

Linear = Callable[[Array], Array]
_MEMORY = 6


class Site(Protocol):
    """An objective at a point."""

    point: Array
    height: float
    gradient: Array


def quasi_newton(
    visit: Callable[[Array], Site], start: Array, rough_inverse: Callable[[Site], Linear]
) -> Iterator[Site]:
    """The iterates of limited-memory BFGS, until no step goes up. The caller decides when to stop.

    `rough_inverse` gives, at each iterate, something like the inverse information.
    """
    here, pairs = visit(start), deque[tuple[Array, Array, float]](maxlen=_MEMORY)
    while True:
        yield here
        inverse, step, weights = rough_inverse(here), here.gradient.copy(), []
        for move, change, product in reversed(pairs):
            weights.append(move @ step / product)
            step -= weights[-1] * change
        step = inverse(step)
        if pairs:
            step *= pairs[-1][2] / (pairs[-1][1] @ inverse(pairs[-1][1]))
        for (move, change, product), weight in zip(pairs, reversed(weights), strict=True):
            step += move * (weight - change @ step / product)
        for halvings in range(40):
            there = visit(here.point + step / 2**halvings)
            if there.height >= here.height - 1e-14 * abs(here.height):
                break
        else:
            return
        move, change = there.point - here.point, here.gradient - there.gradient
        if move @ change > 0:
            pairs.append((move, change, float(move @ change)))
        here = there


def conjugate_gradients(
    information: Linear, target: Array, rough_inverse: Linear, max_iterations: int
) -> Array | None:
    """x with information(x) = target; None if that is not positive, or the steps run out."""
    solution, residual = np.zeros(len(target)), target.copy()
    direction = rough_inverse(residual)
    size = first = residual @ direction
    for _ in range(max_iterations):
        if size <= 1e-17 * first:
            return solution
        image = information(direction)
        if not (curvature := direction @ image) > 0:
            return None
        solution += size / curvature * direction
        residual -= size / curvature * image
        scaled, before = rough_inverse(residual), size
        size = residual @ scaled
        direction = scaled + size / before * direction
    return None
