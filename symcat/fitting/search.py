"""The record of an optimum, and the one policy for starts. Tables and records share both.

A likelihood with missing data can have several local maxima, and no local test tells the highest.
One start is enough if the likelihood is concave, or if the fit reproduces the data. Otherwise a
seeded batch of starts follows, and then further batches for as long as each finds a maximum at a
level that was not known. That makes the global maximum likely, and does not prove it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from symcat.limits import MOST_BATCHES_OF_STARTS
from symcat.numeric.functions import Array
from symcat.numeric.optimality import Geometry

_DISTINCT_LEVELS = 100  # roundings; two searches up one ridge to infinity may differ by a few


class Problem(Protocol):
    """A likelihood with its data."""

    @property
    def rounding(self) -> float:
        """Log-likelihoods closer than this are equal."""

    def loglik(self, point: Array) -> float: ...

    def geometry(self, point: Array) -> Geometry: ...

    def are_distinct(self, first: Array, second: Array) -> bool: ...

    def is_global(self, loglik: float) -> bool: ...


@dataclass(eq=False)
class Optimum:
    """Where a method ended, which is the last row of its `path`. That point is tested afresh."""

    problem: Any
    method: str
    path: Array
    n_skipped: int = 0  # iterates that the path was too long to keep
    local_maxima: tuple["Optimum", ...] = ()  # the confirmed ones that other starts reached

    @property
    def point(self) -> Array:
        return np.asarray(self.path[-1])

    @cached_property
    def geometry(self) -> Geometry:
        return self.problem.geometry(self.point)  # type: ignore[no-any-return]

    @cached_property
    def loglik(self) -> float:
        with np.errstate(all="ignore"):
            return float(self.problem.loglik(self.point))

    @property
    def n_iterations(self) -> int:
        return len(self.path) - 1 + self.n_skipped

    @property
    def is_global(self) -> bool:
        return self.geometry.is_maximum and self.problem.is_global(self.loglik)

    def is_level_with(self, other: "Optimum") -> bool:
        return bool(abs(self.loglik - other.loglik) <= _DISTINCT_LEVELS * self.problem.rounding)

    @property
    def n_levels(self) -> int:
        """How many different log-likelihoods its maxima have."""
        found = [self, *self.local_maxima][not self.geometry.is_maximum :]
        return sum(not any(map(own.is_level_with, found[:n])) for n, own in enumerate(found))

    @property
    def others(self) -> list["Optimum"]:
        """The local maxima from the highest down, with each ridge counted once."""
        listed = [self]
        for other in sorted(self.local_maxima, key=lambda own: -own.loglik):
            ties = filter(other.is_level_with, listed)
            if not any(own.geometry.flat.size or other.geometry.flat.size for own in ties):
                listed.append(other)
        return listed[1:]


def best_of(candidates: Sequence[Optimum]) -> Optimum:
    """The highest; among equals, the first that is confirmed."""
    problem: Problem = candidates[0].problem
    logliks = [c.loglik if np.isfinite(c.loglik) else -np.inf for c in candidates]
    top = [
        c for c, x in zip(candidates, logliks, strict=True) if x >= max(logliks) - problem.rounding
    ]
    kept = [best := next((c for c in top if c.geometry.is_maximum), top[0])]
    for own in (*best.local_maxima, *candidates, *(m for c in candidates for m in c.local_maxima)):
        is_new = all(own is not m and problem.are_distinct(own.point, m.point) for m in kept)
        if is_new and own.geometry.is_maximum:
            kept.append(own)
    if tuple(kept[1:]) == best.local_maxima:
        return best
    found = replace(best, local_maxima=tuple(kept[1:]))
    found.geometry = best.geometry
    return found


def multi_start(best: Optimum, batch: Callable[[int, Optimum], Iterable[Optimum]]) -> Optimum:
    """`batch` searches from a numbered batch of starts, and is shown the best so far."""
    for number in range(MOST_BATCHES_OF_STARTS):
        if best.is_global:
            break
        known, best = max(best.n_levels, 1), best_of([best, *batch(number, best)])
        if best.n_levels <= known:
            break
    return best
