"""Newton's method for records, in coordinates that do not depend on the units of measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symcat.fitting.surface import Pull, Summit, ascend
from symcat.numeric.functions import Array, VectorFunction, dense
from symcat.numeric.newton import maximise
from symcat.numeric.optimality import Geometry, Objective, examine
from symcat.numeric.units import UnitLikelihood

_PROBE = 1e-3


@dataclass(frozen=True, eq=False)
class Frame:
    """The parameters as origin + basis @ y. As a function, it is the constraints in y."""

    origin: Array
    basis: Array
    constraints: VectorFunction
    sizes: Array  # by which the constraints are divided

    @staticmethod
    def at(
        likelihood: UnitLikelihood, constraints: VectorFunction, point: Array, free: Array
    ) -> "Frame":
        """A unit step in any direction is worth about the information in one complete unit."""
        # Squared scores can vanish in a tiny sample, and curvature away from a maximum.
        outer, bends = (
            np.nan_to_num(own(point)[np.ix_(free, free)], posinf=0, neginf=0) / likelihood.n
            for own in (likelihood.complete_information, likelihood.hessian)
        )
        sizes = np.sqrt(np.diag(outer) + np.abs(np.diag(bends)))
        sizes[sizes == 0] = 1
        values, axes = np.linalg.eigh(bends / sizes / sizes[:, None])
        values, axes = np.linalg.eigh(
            outer / sizes / sizes[:, None] + axes * np.abs(values) @ axes.T
        )
        basis = axes / np.sqrt(np.where(values > 1e-14, values / 2, 1)) / sizes[:, None]
        return Frame(
            point, np.eye(len(point))[:, free] @ basis, constraints, constraints.values(point)
        )

    def point(self, local: Array) -> Array:
        return np.asarray(self.origin + local @ self.basis.T)

    def local(self, point: Array) -> Array:
        sizes = np.linalg.norm(self.basis, axis=1)
        return np.linalg.solve(self.basis / sizes[:, None], (point - self.origin) / sizes)

    def objective(self, objective: Objective) -> Objective:
        return Objective(
            lambda local: objective.value(self.point(local)),
            lambda local: objective.gradient(self.point(local)) @ self.basis,
            lambda local: self.basis.T @ objective.information(self.point(local)) @ self.basis,
        )

    @property
    def is_affine(self) -> bool:
        return self.constraints.is_affine

    def values(self, point: Array) -> Array:
        return np.asarray(self.constraints.values(self.point(point)) / self.sizes)

    def jacobian(self, point: Array) -> Array:
        return np.asarray(
            dense(self.constraints.jacobian(self.point(point))) @ self.basis / self.sizes[:, None]
        )

    def curvature(self, point: Array, weights: Array) -> Array:
        bends = self.constraints.curvature(self.point(point), weights / self.sizes)
        return np.asarray(self.basis.T @ (bends + np.zeros((len(self.origin),) * 2)) @ self.basis)


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a road ended: the last row of its `path`."""

    likelihood: UnitLikelihood
    frame: Frame
    path: Array

    @property
    def point(self) -> Array:
        return np.asarray(self.path[-1])

    @cached_property
    def loglik(self) -> float:
        return self.likelihood.loglik(self.point)

    @cached_property
    def geometry(self) -> Geometry:
        """With its directions in the parameters, and `curved` a root of their covariance."""
        # Moving the origin here, with the same sizes, keeps a slack of zero exact.
        here = replace(self.frame, origin=self.point)
        with np.errstate(all="ignore"):
            found = examine(here.objective(self.likelihood.per_unit), here, 0 * self.point)
        curved, flat, face = (here.basis @ own for own in (found.curved, found.flat, found.face))
        return Geometry(
            found.is_maximum, found.active, curved / np.sqrt(self.likelihood.n), flat, face
        )

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """The curved and the flat ones, with any curvature that is only rounding counted as flat.

        Where even complete data say nothing, the frame magnifies rounding. The supposed error is
        then so vast that a thousandth of it leaves the ridge, and costs far more than it should.
        """
        curved, face = self.geometry.curved, self.geometry.face
        is_false = np.zeros(curved.shape[1], dtype=bool)
        with np.errstate(all="ignore"):
            for number, step in enumerate(_PROBE * curved.T):
                ends = (self.point + step, self.point - step)
                inside = (x for x in ends if np.all(self.frame.constraints.values(x) >= -1e-12))
                losses = (self.loglik - self.likelihood.loglik(x) for x in inside)
                is_false[number] = not next(losses, 0.0) < 1000 * _PROBE**2
        lost = curved[:, is_false]
        lost = lost / np.linalg.norm(np.linalg.lstsq(face, lost, rcond=None)[0], axis=0)
        return curved[:, ~is_false], np.hstack([self.geometry.flat, lost])

    @property
    def is_escaping(self) -> bool:
        """Whether it is flat where even complete data would now say nothing, as they once did."""
        flat, information = self.geometry.flat, self.likelihood.complete_information
        before, now = (
            np.diag(flat.T @ information(x) @ flat) for x in (self.frame.origin, self.point)
        )
        return bool(np.any((before > 1e-6 * self.likelihood.n) & (now < 1e-6 * before)))


def climb(likelihood: UnitLikelihood, frame: Frame, start: Array, max_iterations: int) -> Peak:
    is_square = frame.basis.shape[0] == frame.basis.shape[1]
    local = frame.local(start) if is_square else np.zeros(frame.basis.shape[1])
    path = frame.point(
        maximise(frame.objective(likelihood.per_unit), frame, local, max_iterations).path
    )
    # The change of coordinates leaves a probability on its boundary a rounding away from it.
    is_near = np.abs(path[-1] - np.round(path[-1])) < 1e-13 * np.linalg.norm(frame.basis, axis=1)
    path[-1] = np.where(is_near, np.round(path[-1]) + 0.0, path[-1])
    return Peak(likelihood, frame, path)


def ranked(peaks: Sequence[Peak]) -> list[Peak]:
    """The highest, and then the other confirmed maxima from the highest down."""
    rounding = 1e-9 * peaks[0].likelihood.n
    ordered = sorted(peaks, key=lambda peak: -np.nan_to_num(peak.loglik, nan=-np.inf))
    top = [peak for peak in peaks if peak.loglik >= ordered[0].loglik - rounding] or ordered
    kept = [next((peak for peak in top if peak.geometry.is_maximum), top[0])]
    for peak in ordered:
        if peak.geometry.is_maximum and all(abs(peak.loglik - k.loglik) > rounding for k in kept):
            kept.append(peak)
    return kept


class Around:
    """The likelihood around a peak, for a profile interval."""

    def __init__(
        self, peaks: Sequence[Peak], other: UnitLikelihood, estimand: VectorFunction
    ) -> None:
        # A mechanism is steeper at a limit than at the peak, so the finer quadrature is taken.
        finer = max(peaks[0].likelihood, other, key=lambda own: own.n_nodes)
        self._peak, self._estimand = replace(peaks[0], likelihood=finer), estimand
        self.point, self.units = peaks[0].point, peaks[0].likelihood.n
        self.other_starts = [peak.point for peak in peaks[1:]]

    @property
    def scale(self) -> float:
        slopes = dense(self._estimand.jacobian(self.point)) @ self._peak.frame.basis
        return 100 * float(np.linalg.norm(slopes)) or 1.0

    def value(self, point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self._estimand.values(point)[0])

    def climb(
        self, near: Array, held: Sequence[int] = (), pull: Pull | None = None
    ) -> Summit | None:
        frame, likelihood = self._peak.frame, self._peak.likelihood
        plain = likelihood.per_unit
        objective = frame.objective(
            plain if pull is None else pull.on(plain, self._estimand, self.units)
        )
        with np.errstate(all="ignore"):
            local = ascend(objective, frame, frame.local(near))
            geometry, point = examine(objective, frame, local), frame.point(local)
            slopes = dense(self._estimand.jacobian(point))[0] @ frame.basis
        if not geometry.is_maximum:
            return None
        error = float(np.linalg.norm(slopes @ geometry.curved) / np.sqrt(self.units))
        loss = self._peak.loglik - likelihood.loglik(point)
        return Summit(point, loss, self.value(point), error, bool(geometry.active.any()))
