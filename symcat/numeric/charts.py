"""Local coordinates in which some parameters are held and the rest are of order one.

As a sensitivity parameter goes to infinity, others go to zero or infinity with it. Measured from a
nearby point in units of their own effect, they remain a well-scaled problem at 1e-35 as at 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symcat.numeric.functions import Affine, Array, VectorFunction, dense
from symcat.numeric.optimality import Objective


@dataclass(frozen=True, eq=False)
class Chart:
    """Each `free` parameter is its origin plus its scale times y, or if `is_log` times exp(y)."""

    origin: Array
    free: Array
    scales: Array
    is_log: Array

    def point(self, local: Array) -> Array:
        point = self.origin.copy()
        point[self.free] += self.scales * np.where(self.is_log, np.exp(local), local)
        return point

    def _rates(self, local: Array) -> Array:
        return np.asarray(self.scales * np.where(self.is_log, np.exp(local), 1))

    def slopes(self, local: Array, slopes: Any) -> Array:
        """Derivatives by the parameters, as derivatives by the local coordinates."""
        return np.asarray(dense(slopes)[..., self.free] * self._rates(local))

    def bends(self, local: Array, slopes: Array, bends: Any) -> Array:
        """The same for the second derivatives of one function."""
        rates, size = self._rates(local), len(self.origin)
        inner = np.broadcast_to(bends, (size, size))[np.ix_(self.free, self.free)]
        return np.asarray(
            rates[:, None] * inner * rates + np.diag(self.slopes(local, slopes) * self.is_log)
        )

    def objective(self, objective: Objective) -> Objective:
        def information(local: Array) -> Array:
            point = self.point(local)
            slopes = objective.gradient(point) if self.is_log.any() else 0 * point
            return self.bends(local, -slopes, objective.information(point))

        return Objective(
            lambda local: objective.value(self.point(local)),
            lambda local: self.slopes(local, objective.gradient(self.point(local))),
            information,
            flat_slope=objective.flat_slope,
        )

    def constraints(self, constraints: VectorFunction, near: Array) -> VectorFunction:
        """Those that can still be reached, each rescaled to a slope of about one at `near`."""
        here, there = (
            self.slopes(local, constraints.jacobian(self.point(local)))
            for local in (near, 1.01 * near + 0.001)
        )
        sizes = np.maximum(np.abs(here), np.abs(there))
        lengths = sizes.max(axis=1, initial=0)
        is_logged_away = ((sizes > 0).sum(axis=1) == 1) & np.any(sizes[:, self.is_log], axis=1)
        rows = np.flatnonzero((lengths > 0) & ~is_logged_away)
        if np.array_equal(here[rows], there[rows]):  # often only held parameters curved them
            offset = constraints.values(self.point(0 * near))[rows] / lengths[rows]
            return Affine(offset, here[rows] / lengths[rows, None])
        return _Rescaled(self, constraints, np.eye(len(lengths))[rows] / lengths[rows, None])


@dataclass(frozen=True, eq=False)
class _Rescaled:
    chart: Chart
    function: VectorFunction
    rows: Array
    is_affine = False

    def values(self, point: Array) -> Array:
        return np.asarray(self.rows @ self.function.values(self.chart.point(point)))

    def jacobian(self, point: Array) -> Array:
        slopes = self.function.jacobian(self.chart.point(point))
        return np.asarray(self.rows @ self.chart.slopes(point, slopes))

    def curvature(self, point: Array, weights: Array) -> Array:
        at, weights = self.chart.point(point), weights @ self.rows
        slopes = weights @ self.function.jacobian(at)
        return self.chart.bends(point, slopes, self.function.curvature(at, weights))
