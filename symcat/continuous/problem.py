"""A likelihood of records as a problem for Newton's method, the policy for starts and profiles.

The parameters of continuous outcomes have units, and the tolerances of a search have none. So all
work is done in coordinates in which a unit step is worth about the information in one complete
unit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from symcat.fitting.profile import Coordinates, ProfileLikelihood
from symcat.fitting.search import Optimum
from symcat.limits import RECORDS_ROUNDING
from symcat.numeric.functions import Array, VectorFunction, dense
from symcat.numeric.newton import maximise
from symcat.numeric.optimality import Geometry, examine
from symcat.numeric.reparametrisation import Composed, Reparametrisation
from symcat.numeric.units import UnitLikelihood

_PROBE = 1e-3  # of a standard error; a step this long costs 5e-7 in log-likelihood


@dataclass(frozen=True, eq=False)
class RecordsProblem:
    """The parameters are origin + basis @ y."""

    likelihood: UnitLikelihood
    constraints: VectorFunction
    origin: Array
    basis: Array

    @staticmethod
    def at(
        likelihood: UnitLikelihood,
        constraints: VectorFunction,
        point: Array,
        held: Sequence[int] | Array = (),
    ) -> "RecordsProblem":
        free = np.setdiff1d(np.arange(len(point)), held)
        # Squared scores can vanish in a tiny sample, and curvature away from a maximum.
        outer, hessian = (
            np.nan_to_num(own(point)[np.ix_(free, free)], posinf=0, neginf=0) / likelihood.n
            for own in (likelihood.complete_information, likelihood.hessian)
        )
        sizes = np.sqrt(np.diag(outer) + np.abs(np.diag(hessian)))
        sizes[sizes == 0] = 1
        values, axes = np.linalg.eigh(hessian / sizes / sizes[:, None])
        values, axes = np.linalg.eigh(
            outer / sizes / sizes[:, None] + axes * np.abs(values) @ axes.T
        )
        basis = axes / np.sqrt(np.where(values > 1e-14, values / 2, 1)) / sizes[:, None]
        return RecordsProblem(likelihood, constraints, point, np.eye(len(point))[:, free] @ basis)

    @property
    def scales(self) -> Array:
        """Of each parameter."""
        return np.asarray(np.linalg.norm(self.basis, axis=1))

    def around(self, point: Array) -> Coordinates:
        """With their origin at a point, which keeps a slack of zero exact."""
        own = Reparametrisation(point, self.basis, np.zeros(self.basis.shape[1], dtype=bool))
        scaled = np.diag(1 / self.constraints.values(self.origin))
        return own, Composed(own, self.constraints, scaled), np.zeros(self.basis.shape[1])

    def by_newton(self, start: Array, max_iterations: int) -> Optimum:
        own, constraints, local = self.around(self.origin)
        if len(local) == len(start):
            local = np.linalg.solve(
                self.basis / self.scales[:, None], (start - self.origin) / self.scales
            )
        with np.errstate(over="ignore"):
            path = own.point(
                maximise(
                    own.objective(self.likelihood.per_unit), constraints, local, max_iterations
                )
            )
        # The change of coordinates leaves a probability on its boundary a rounding away from it.
        is_near = np.abs(path[-1] - np.round(path[-1])) < 1e-13 * self.scales
        path[-1] = np.where(is_near, np.round(path[-1]) + 0.0, path[-1])
        return Optimum(self, "newton", path)

    @property
    def rounding(self) -> float:
        return RECORDS_ROUNDING * self.likelihood.n

    def loglik(self, point: Array) -> float:
        return self.likelihood.loglik(point)

    def geometry(self, point: Array) -> Geometry:
        own, constraints, local = self.around(point)
        with np.errstate(all="ignore"):
            return examine(own.objective(self.likelihood.per_unit), constraints, local).in_basis(
                self.basis
            )

    def are_distinct(self, first: Array, second: Array) -> bool:
        return abs(self.loglik(first) - self.loglik(second)) > self.rounding

    def is_global(self, loglik: float) -> bool:
        return False

    def checked_geometry(self, optimum: Optimum) -> Geometry:
        """With any curvature that is only rounding counted as flat.

        Where even complete data say nothing, the coordinates magnify rounding. The supposed
        standard error is then so vast that a thousandth of it leaves the ridge, and costs too much.
        """
        found, point = optimum.geometry, optimum.point
        is_false = np.zeros(found.curved.shape[1], dtype=bool)
        with np.errstate(all="ignore"):
            for number, step in enumerate(_PROBE * found.curved.T / np.sqrt(self.likelihood.n)):
                ends = (point + step, point - step)
                inside = (x for x in ends if np.all(self.constraints.values(x) >= -1e-12))
                losses = (optimum.loglik - self.loglik(x) for x in inside)
                is_false[number] = not next(losses, 0.0) < 1000 * _PROBE**2
        lost = found.curved[:, is_false]
        lost = lost / np.linalg.norm(np.linalg.lstsq(found.face, lost, rcond=None)[0], axis=0)
        flat = np.hstack([found.flat, lost])
        return Geometry(True, found.active, found.curved[:, ~is_false], flat, found.face)

    def is_escaping(self, optimum: Optimum) -> bool:
        """Whether it is flat where even complete data would now say nothing, as they once did."""
        flat, information = optimum.geometry.flat, self.likelihood.complete_information
        before, now = (
            np.diag(flat.T @ information(x) @ flat) for x in (self.origin, optimum.point)
        )
        return bool(np.any((before > 1e-6 * self.likelihood.n) & (now < 1e-6 * before)))


class RecordsProfile(ProfileLikelihood):
    def __init__(
        self, optimum: Optimum, others: Sequence[UnitLikelihood], estimand: VectorFunction
    ) -> None:
        # A mechanism is steeper at a limit than at the maximum, so the finest quadrature is taken.
        finer = max(optimum.problem.likelihood, *others, key=lambda own: own.n_nodes)
        self._problem = replace(optimum.problem, likelihood=finer)
        self.point, self.units, self.estimand = optimum.point, finer.n, estimand
        self.objective, self.constraints = finer.per_unit, self._problem.constraints
        self.other_starts = [own.point for own in optimum.local_maxima]
        gradient = dense(estimand.jacobian(self.point)) @ self._problem.basis
        self.scale = 100 * float(np.linalg.norm(gradient)) or 1.0

    def coordinates(self, near: Array, held: Sequence[int]) -> Iterator[Coordinates]:
        yield self._problem.around(near.copy())
