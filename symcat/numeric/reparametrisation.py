"""Local coordinates in which some parameters are held and the rest are of order one.

Newton's safeguards and the test for a maximum use fixed tolerances, so they need such coordinates.
As a sensitivity parameter goes to infinity, others go to zero or infinity with it. Measured from a
nearby point in units of their own effect, they remain a well-scaled problem at 1e-35 as at 1. The
means and variances of continuous outcomes need the same, whatever their units of measurement.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symcat.numeric.functions import Affine, Array, VectorFunction, dense
from symcat.numeric.optimality import Objective


@dataclass(frozen=True, eq=False)
class Reparametrisation:
    """The parameters are origin + basis @ y, with exp(y) in place of y where `is_log`."""

    origin: Array
    basis: Array
    is_log: Array

    def point(self, local: Array) -> Array:
        return np.asarray(self.origin + np.where(self.is_log, np.exp(local), local) @ self.basis.T)

    def _rates(self, local: Array) -> Array:
        return np.asarray(self.basis * np.where(self.is_log, np.exp(local), 1))

    def jacobian(self, local: Array, jacobian: Any) -> Array:
        """Derivatives by the parameters, as derivatives by the local coordinates."""
        return np.asarray(dense(jacobian) @ self._rates(local))

    def hessian(self, local: Array, gradient: Array, hessian: Any) -> Array:
        """The same for the second derivatives of one function."""
        rates = self._rates(local)
        inner = rates.T @ np.broadcast_to(hessian, (len(rates),) * 2) @ rates
        return np.asarray(inner + np.diag(gradient @ rates * self.is_log))

    def objective(self, objective: Objective) -> Objective:
        def information(local: Array) -> Array:
            point = self.point(local)
            gradient = objective.gradient(point) if self.is_log.any() else 0 * point
            return self.hessian(local, -gradient, objective.information(point))

        return Objective(
            lambda local: objective.value(self.point(local)),
            lambda local: self.jacobian(local, objective.gradient(self.point(local))),
            information,
            flat_slope=objective.flat_slope,
        )

    def constraints(self, constraints: VectorFunction, near: Array) -> VectorFunction:
        """Those that can still be reached, each rescaled to a slope of about one at `near`."""
        here, there = (
            self.jacobian(local, constraints.jacobian(self.point(local)))
            for local in (near, 1.01 * near + 0.001)
        )
        sizes = np.maximum(np.abs(here), np.abs(there))
        lengths = sizes.max(axis=1, initial=0)
        is_logged_away = ((sizes > 0).sum(axis=1) == 1) & np.any(sizes[:, self.is_log], axis=1)
        rows = np.flatnonzero((lengths > 0) & ~is_logged_away)
        if np.array_equal(here[rows], there[rows]):  # often only held parameters curved them
            offset = constraints.values(self.point(0 * near))[rows] / lengths[rows]
            return Affine(offset, here[rows] / lengths[rows, None])
        return Composed(self, constraints, np.eye(len(lengths))[rows] / lengths[rows, None])


@dataclass(frozen=True, eq=False)
class Composed:
    """rows @ a function of the parameters, as a function of the local coordinates."""

    coordinates: Reparametrisation
    function: VectorFunction
    rows: Array

    @property
    def is_affine(self) -> bool:
        return self.function.is_affine and not self.coordinates.is_log.any()

    def values(self, point: Array) -> Array:
        return np.asarray(self.rows @ self.function.values(self.coordinates.point(point)))

    def jacobian(self, point: Array) -> Array:
        jacobian = self.function.jacobian(self.coordinates.point(point))
        return np.asarray(self.rows @ self.coordinates.jacobian(point, jacobian))

    def curvature(self, point: Array, weights: Array) -> Array:
        at, weights = self.coordinates.point(point), weights @ self.rows
        gradient = weights @ self.function.jacobian(at)
        return self.coordinates.hessian(point, gradient, self.function.curvature(at, weights))
