"""Profile-likelihood limits of any function of the parameters.

Whatever maximises the log-likelihood less a penalty on the estimand is, exactly, the best point
that has its own value of the estimand. So we tie the estimand to a target by a spring, and move
the target until the log-likelihood has fallen far enough. No equality constraint is ever solved.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from symcat.errors import ModelError
from symcat.fitting.surface import Pull, Summit
from symcat.numeric.functions import Array

_SLACKEST, _TIGHTEST = 30.0, 3e5  # twice the penalty for being one step from the target
_FARTHEST = 1e8  # an estimand that goes this many first steps without resistance is unbounded


class Climbable(Protocol):
    """A likelihood around its maximum, `point`, with an estimand. See `Surface`."""

    point: Array
    units: float

    @property
    def other_starts(self) -> list[Array]: ...

    @property
    def scale(self) -> float:
        """Roughly how far the estimand would move if every unit changed."""

    def value(self, point: Array) -> float: ...

    def climb(
        self, near: Array, held: Sequence[int] = (), pull: Pull | None = None
    ) -> Summit | None: ...


class _Lost(Exception):
    pass


def profile_limits(surface: Climbable, drop: float) -> tuple[float, float]:
    """The extreme values at which the log-likelihood is `drop` below its maximum; NaN if lost."""
    value = surface.value(surface.point)
    if not np.isfinite(value):
        raise ModelError(
            "This quantity is not finite at the estimate. Profile it on a scale where it is, such "
            "as an odds and not its logarithm, and transform the limits."
        )
    top = surface.climb(surface.point)
    step = np.nan if top is None else top.std_error
    unit = surface.scale / surface.units
    if not 1e-3 * unit < step < surface.scale + abs(value):  # no usable error: start from one unit
        step = max(unit, 0.05 * abs(value))
    return _limit(surface, drop, -step), _limit(surface, drop, step)


def _limit(surface: Climbable, drop: float, step: float) -> float:
    value = surface.value(surface.point)
    start = Summit(surface.point, 0.0, value, np.nan, False)
    for _ in range(5):
        try:
            end = _walk(surface, drop, start, step)
        except _Lost:
            return np.nan
        if end is None:
            return float(np.copysign(np.inf, step))
        # Another maximum may be higher here, or still high enough further out.
        pulls = (Pull(end.value + step / 2, 0, _SLACKEST / step**2), None)
        others = (surface.climb(x, (), pull) for x in surface.other_starts for pull in pulls)
        high = [found for found in others if found is not None and found.loss < drop]
        start = max([end, *high], key=lambda found: found.value / step)
        if (start.value - end.value) / step < 1e-4:
            return end.value
    return np.nan


def _walk(surface: Climbable, drop: float, near: Summit, step: float) -> Summit | None:
    """Follow one ridge outwards to its limit, or to None if it has none."""
    from scipy.optimize import brentq

    first, tension = step, _SLACKEST

    def at(centre: float) -> Summit:
        pull = Pull(centre, 0, tension / step**2)
        for start in (near.point, *surface.other_starts[-2:]):
            if (found := surface.climb(start, (), pull)) is not None:
                return found
        raise _Lost

    for _ in range(200):
        far = at(near.value + step)
        if far.loss >= drop:
            if at(near.value).loss >= drop:
                raise _Lost
            ends = near.value, near.value + step
            return at(brentq(lambda x: at(x).loss - drop, *ends, xtol=1e-10 * abs(step)))
        moved, near = (far.value - near.value) / step, far
        if moved > 0.5:
            step *= 2
            if abs(step) > _FARTHEST * abs(first):
                return None
        elif tension < _TIGHTEST:
            tension *= 100
        elif moved < 1e-7:  # no pull moves it, so this is the edge of the parameter space
            return near
    raise _Lost
