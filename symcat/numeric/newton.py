"""Newton's method and Fisher scoring on the parameter space {x: c(x) >= 0}.

Plain damped steps are tried first, and they settle any maximum that is well inside. When steps
keep running into the boundary we follow the central path instead: maximise f + mu sum log c_i for
shrinking mu. Constraints that shrink along with mu are then set to zero, and Newton's method
finishes on that face. We prefer this to an active-set method because on a flat ridge the path ends
in the middle of the ridge, where the flatness shows in the Hessian, and not at one of its ends.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from symcat.limits import GRADIENT_TOLERANCE, UPWARD_CURVATURE
from symcat.numeric.functions import Array, VectorFunction, are_finite, dense
from symcat.numeric.optimality import Objective, examine, face_basis, lagrangian_information
from symcat.numeric.starts import inside

_BARRIERS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13)  # one Newton step bridges a factor of 100
_FIRST_CROSSOVER = 1e-7  # from this barrier on, the active constraints can be told from the rest
_TOLERANCE = 1e-13  # a gradient that is little more than rounding
_NOISY_GRADIENT, _MOST_STALLED_STEPS = 1e-9, 3  # a gradient that stops falling here is rounding too
_MOST_BLOCKED_STEPS = 6  # a maximum well inside is reached with fewer steps cut by the boundary
_MOST_JAMMED_STEPS = 6  # cut to almost nothing, at an edge that no constraint describes


def maximise(
    objective: Objective,
    constraints: VectorFunction,
    start: Array,
    max_iterations: int = 2000,
    largest_barrier: float = _BARRIERS[0],
    stops: Callable[[Array], Any] | None = None,
) -> Array:
    """The iterates from a start strictly inside the space. The caller examines the last.

    The search ends early at a point for which `stops` is true.
    """
    with np.errstate(all="ignore"):
        search = _Search(objective, constraints, start, max_iterations, stops)
        active = np.zeros(len(constraints.values(start)), dtype=bool)
        point = search.steps(start, active, most_blocked=_MOST_BLOCKED_STEPS)
        if not search.exhausted and not (
            np.all(constraints.values(point) > 1e-6) and search.confirms(point)
        ):
            search = _Search(objective, constraints, start, max_iterations, stops)
            point = search.follow_central_path(start, largest_barrier)
        return np.array([*search.path[:-1], point])


def refine(objective: Objective, constraints: VectorFunction, near: Array) -> Array | None:
    """The maximum on the face of a nearby point, or None if that is not a maximum overall."""
    with np.errstate(all="ignore"):
        search = _Search(objective, constraints, near, 100)
        return search.finish_on_face(near, constraints.values(near) <= 1e-14)


def maximise_near(objective: Objective, constraints: VectorFunction, near: Array) -> Array:
    """From a point that may be on the boundary, or just outside. The caller examines the result."""
    found = refine(objective, constraints, near) if len(near) else near
    if found is None and (start := inside(constraints, near)) is not None:
        return maximise(objective, constraints, start, 150, _BARRIERS[1])[-1]  # type: ignore[no-any-return]
    return near if found is None else found


def polish(objective: Objective, constraints: VectorFunction, near: Array) -> Array | None:
    """Bare Newton steps to a stationary point; None if the boundary, or other trouble, stops them.

    For a search that is repeated thousands of times from close by, and is not the final word.
    """
    point, value, size, slack = near, objective.value(near), np.inf, constraints.values(near)
    if not (np.isfinite(value) and np.all(slack > -1e-14)):
        return None
    cuts = 1 if np.any(slack <= 1e-14) else 20
    for number in range(50):
        gradient, before = objective.gradient(point), size
        size = float(np.abs(gradient).max())
        if number and (size <= 1e-14 or before / 2 < size < 1e-13):  # the rest is rounding
            return point
        if not size < 0.01 * before or not number:  # the old curvature serves while it does well
            information = objective.information(point)
            if not are_finite(information):
                return None
            curvatures, axes = np.linalg.eigh(information)
            if curvatures[0] < -UPWARD_CURVATURE and size < 1e-3 * -curvatures[0]:  # a saddle
                return None
        if size <= 1e-14:
            return point
        step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), min(size / 2, 1)))
        is_last = np.abs(step).max() < 1e-13  # beside a side, the gradient is noisier than the step
        floor = value - _rounding(value)
        while not (
            (value := objective.value(point + step)) >= floor
            and np.all(constraints.values(point + step) > -1e-15)
        ):
            step, cuts = step / 2, cuts - 1
            if not cuts:
                return point if size < 1e-12 else None
        point = point + step
        if is_last:
            return point
    return point if size < 1e-12 else None


def _rounding(value: float) -> float:
    return 1e-14 * (1 + abs(value))


def _excess(slack: Array) -> Array:
    """The barrier turns down beyond a slack of 1, or it would push a flat odds to infinity."""
    return np.asarray(np.log(np.maximum(slack, 1)))


class _Search:
    def __init__(
        self,
        objective: Objective,
        constraints: VectorFunction,
        start: Array,
        max_iterations: int,
        stops: Callable[[Array], Any] | None = None,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.path, self.max_iterations, self.stops = [start], max_iterations, stops
        self.is_stopped = False

    @property
    def exhausted(self) -> bool:
        return self.is_stopped or len(self.path) > self.max_iterations

    def confirms(self, point: Array) -> bool:
        return examine(self.objective, self.constraints, point).is_maximum

    def distances(self, point: Array) -> Array:
        """To each side. One that is met only at infinity, as exp(x) = 0 is, never comes nearer."""
        slack = self.constraints.values(point)
        if self.constraints.is_affine:
            return slack
        lengths = np.linalg.norm(dense(self.constraints.jacobian(point)), axis=1)
        return np.asarray(slack / lengths)

    def follow_central_path(self, point: Array, largest_barrier: float) -> Array:
        distances = self.distances(point)
        none, previous = np.zeros(len(distances), dtype=bool), None
        for barrier in _BARRIERS:
            if barrier > largest_barrier or self.is_stopped:
                continue
            point = self.steps(point, none, barrier, previous)
            before, distances = distances, self.distances(point)
            if barrier <= _FIRST_CROSSOVER and previous is not None and not self.is_stopped:
                # An active constraint shrinks 100-fold with the barrier, or 10-fold if its
                # multiplier is zero; the others hardly move.
                active = (distances < 0.4 * before) & (self.constraints.values(point) < 0.01)
                if (finished := self.finish_on_face(point, active)) is not None:
                    return finished
            previous = barrier
        return point

    def finish_on_face(self, point: Array, active: Array) -> Array | None:
        point = self.onto_face(point, active)
        if not np.isfinite(self.merit(point, active, 0.0)):
            return None
        steps = len(self.path)
        point = self.steps(point, active, most_blocked=2)
        if active.any():
            point = np.where(np.abs(point - np.round(point)) < 1e-14, np.round(point) + 0.0, point)
        slack = self.constraints.values(point)
        if np.all(np.abs(slack[active]) <= 1e-14) and self.confirms(point):
            return point
        del self.path[steps:]
        return None

    def onto_face(self, point: Array, active: Array) -> Array:
        if not active.any():
            return point
        for _ in range(2 if self.constraints.is_affine else 8):
            gaps = self.constraints.values(point)[active]
            if not self.constraints.is_affine and np.all(np.abs(gaps) <= 3e-16):
                break
            normals = dense(self.constraints.jacobian(point))[active]
            if not are_finite(normals, gaps):
                break
            point = point - np.linalg.lstsq(normals, gaps, rcond=None)[0]
        return point

    def merit(self, point: Array, active: Array, barrier: float) -> float:
        slack = self.constraints.values(point)[~active]
        if not np.all(slack > 0):
            return -np.inf
        value = self.objective.value(point) + barrier * np.sum(
            np.log(slack) - _excess(slack) ** 2 / 2
        )
        return float(value) if np.isfinite(value) else -np.inf

    def slope(self, point: Array, active: Array, barrier: float) -> Array:
        gradient = self.objective.gradient(point)
        if not barrier:
            return gradient
        slack = self.constraints.values(point)
        weights = np.where(active, 0, barrier * (1 - _excess(slack)) / slack)
        return np.asarray(gradient + weights @ self.constraints.jacobian(point))

    def steps(
        self,
        point: Array,
        active: Array,
        barrier: float = 0.0,
        previous_barrier: float | None = None,
        most_blocked: float = np.inf,
    ) -> Array:
        """Newton steps along a face until the gradient vanishes or progress stops."""
        tolerance = max(_TOLERANCE, 0.05 * barrier, 1e-11 if barrier else 0)
        value, best, stalled, jammed = self.merit(point, active, barrier), np.inf, 0, 0
        for _ in range(100 if barrier else 500):
            # Keeping the old barrier's curvature for one step makes it a step along the path.
            step, size = self.direction(point, active, barrier, previous_barrier or barrier)
            previous_barrier = None
            stalled = stalled + 1 if best * 0.9 < size < _NOISY_GRADIENT else 0
            if not size > tolerance or stalled > _MOST_STALLED_STEPS or self.exhausted:
                break
            if not barrier and best < size < GRADIENT_TOLERANCE and self.confirms(point):
                break  # a curved ridge to infinity, along which the gradient never settles
            best = min(best, size)
            room = self.room(point, step, active)
            if room <= 1:
                most_blocked -= 1
                if most_blocked < 0:
                    break
            length = min(1.0, (0.995 if size < 1e-2 else 0.9) * room)
            found = self.line_search(point, step * length, value, active, barrier)
            if found is None:
                break
            # At an edge that no constraint describes, every step is cut to almost nothing.
            is_cut = np.abs(found[0] - point).max() < 1e-3 * length * np.abs(step).max()
            point, value, jammed = *found, jammed + int(is_cut)
            self.path.append(point)
            self.is_stopped = bool(self.stops and self.stops(point))
            if jammed > _MOST_JAMMED_STEPS:
                break
        return point

    def direction(
        self, point: Array, active: Array, barrier: float, stiffness: float
    ) -> tuple[Array, float]:
        """An uphill Newton step, and the distance from optimality that prompts it."""
        slack, normals = self.constraints.values(point), dense(self.constraints.jacobian(point))
        if not are_finite(slack, normals):
            return 0 * point, 0.0
        basis = face_basis(point, slack, normals, active)
        gradient = self.slope(point, active, barrier)
        information = (self.objective.stand_in or self.objective.information)(point)
        information = lagrangian_information(information, self.constraints, point, gradient, active)
        if barrier:
            information = information - self.constraints.curvature(point, barrier / slack)
        reduced = basis.T @ information @ basis
        if barrier:
            scaled = normals @ basis * (np.sqrt(1 + _excess(slack)) / slack)[:, None]
            reduced += stiffness * scaled.T @ scaled
        if not reduced.size or not np.all(np.isfinite(reduced)):
            return 0 * point, 0.0
        curvatures, axes = np.linalg.eigh(reduced)
        slopes = gradient @ basis @ axes
        size = float(np.linalg.norm(slopes))
        # Absolute curvatures make the step uphill; the floor bounds it along flat directions.
        step = slopes / np.maximum(np.abs(curvatures), max(size / 2, 1e-12))
        if (
            curvatures[0] < -UPWARD_CURVATURE and size < 1e-3 * -curvatures[0]
        ):  # a saddle: step off it
            step[0], size = np.copysign(0.1, slopes[0]), 1.0
        return basis @ (axes @ step), size

    def room(self, point: Array, step: Array, active: Array) -> float:
        """The multiple of a step at which the boundary is met, to first order."""
        rates = (self.constraints.jacobian(point) @ step)[~active]
        slack = self.constraints.values(point)[~active]
        rooms = np.where(rates < 0, slack / -rates, np.inf)
        if not self.constraints.is_affine and np.any(rooms < 1.2):  # a side may recede as we go
            rooms[self.constraints.values(point + step)[~active] > 0.1 * slack] = np.inf
        return float(rooms.min(initial=np.inf))

    def line_search(
        self, point: Array, step: Array, value: float, active: Array, barrier: float
    ) -> tuple[Array, float] | None:
        for _ in range(40):
            trial = point + step
            if not self.constraints.is_affine:
                trial = self.onto_face(trial, active)
            reached = self.merit(trial, active, barrier)
            if reached >= value - _rounding(value):
                if self.objective.stand_in is None:
                    return trial, reached
                # Scoring can overshoot by less than rounding shows in the value; slopes do show it.
                before, after = (self.slope(x, active, barrier) @ step for x in (point, trial))
                if before <= 0 or after >= -0.5 * before:
                    return trial, reached
            step = step / 2
        return None
