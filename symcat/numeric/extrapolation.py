"""Squared extrapolation (Varadhan and Roland 2008) of one slow, monotone iteration."""

from collections.abc import Callable, Iterator

import numpy as np

from symcat.numeric.functions import Array

Step = Callable[[Array], tuple[Array, float]]


def extrapolated(step: Step, state: Array) -> Iterator[tuple[Array, float]]:
    """Ever better states, with their heights. The caller decides when to stop.

    `step` gives the next state and the height of the one that it was given, which is NaN outside
    the space. No state that is yielded is lower than the one before, beyond rounding.
    """
    reach, (once, height) = 4.0, step(state)
    while True:
        yield state, height
        twice, floor = step(once)
        first, second = once - state, twice - 2 * once + state
        length = float(np.clip(np.sqrt(first @ first / (second @ second + 1e-300)), 1, reach))
        trial, inside = step(state + 2 * length * first + length**2 * second)
        once, height = step(trial) if np.isfinite(inside) else (trial, np.nan)
        if height >= floor - 1e-15 * abs(floor):
            state, reach = trial, 4 * reach if length >= reach else reach
        else:
            state, reach = twice, max(length / 4, 1)
            once, height = step(state)
