"""The likelihood around a fit, climbed again with parameters held or with a pull on an estimand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symcat.fitting.assembly import Assembly
from symcat.fitting.maximum import Maximum
from symcat.numeric.charts import Chart
from symcat.numeric.functions import Array, Stacked, VectorFunction, dense, diagonal
from symcat.numeric.newton import maximise, refine
from symcat.numeric.optimality import Objective, examine
from symcat.numeric.starts import inside
from symcat.symbolic.functions import vector_function


class Pull(NamedTuple):
    """Adds slope * (g - centre) - stiffness * (g - centre)**2 / 2 to the log-likelihood."""

    centre: float
    slope: float = 0.0
    stiffness: float = 0.0

    def on(self, objective: Objective, estimand: VectorFunction, units: float) -> Objective:
        """The mean log-likelihood of so many units, with this pull added."""

        def gap(x: Array) -> float:
            return float(estimand.values(x)[0]) - self.centre

        def force(x: Array) -> float:
            return (self.slope - self.stiffness * gap(x)) / units

        def value(x: Array) -> float:
            return objective.value(x) + gap(x) * (self.slope - self.stiffness * gap(x) / 2) / units

        def information(x: Array) -> Array:
            slopes = dense(estimand.jacobian(x))
            spring = self.stiffness / units * slopes.T @ slopes
            return np.asarray(
                objective.information(x) + spring - estimand.curvature(x, np.array([force(x)]))
            )

        return Objective(
            value,
            lambda x: objective.gradient(x) + force(x) * dense(estimand.jacobian(x))[0],
            information,
        )


@dataclass(frozen=True, eq=False)
class Summit:
    """A confirmed maximum of one such climb, and the estimand there."""

    point: Array
    loss: float  # how far its log-likelihood is below the fit's
    value: float
    std_error: float  # with the held parameters known; NaN if the estimand is still not determined
    is_on_boundary: bool


class Surface:
    """The parts of a fitted model that an estimand, or some further parameters, involve."""

    def __init__(
        self, assembly: Assembly, maxima: Sequence[Maximum], estimand: Any, also: Sequence[Any] = ()
    ) -> None:
        expression = assembly.expression(estimand)
        used = expression.free_symbols | set(also)
        self.maxima = [m for m in maxima if used & set(m.part.parameters)] or list(maxima[:1])
        parts = self._parts = [maximum.part for maximum in self.maxima]
        engines = [part.engine for part in parts]
        self.parameters = [symbol for part in parts for symbol in part.parameters]
        self.point = np.concatenate([maximum.point for maximum in self.maxima])
        self.estimand = vector_function([expression], self.parameters)
        self.units = float(sum(part.counts.sum() for part in parts)) or 1.0
        self.is_positive = np.concatenate([engine.is_positive for engine in engines])
        self.is_odds = np.concatenate([engine.is_odds for engine in engines])
        self.centre = np.concatenate([part.spec.start for part in parts])
        self._cuts = np.cumsum([len(part.parameters) for part in parts])[:-1]
        self.constraints = Stacked([engine.constraints for engine in engines], self._cuts)
        self._probabilities = [
            Stacked([part.spec.measurement_function for part in parts], self._cuts),
            Stacked([part.spec.mechanism_function for part in parts], self._cuts),
        ]
        self._height = sum(maximum.loglik for maximum in self.maxima)
        self.rounding = sum(maximum.rounding for maximum in self.maxima)

    @property
    def scale(self) -> float:
        with np.errstate(all="ignore"):
            slopes = [self.estimand.jacobian(x) for x in (self.centre, self.point)]
        return next(
            (
                size
                for size in (abs(own).max(initial=0) for own in map(dense, slopes))
                if 0 < size < np.inf
            ),
            1.0,
        )

    @property
    def is_sparse(self) -> bool:
        """Whether a pattern that occurs has an empty class."""
        return not all(np.all(part.counts[~np.array(part.empty)]) for part in self._parts)

    @cached_property
    def rivals(self) -> list[Array]:
        """Some of the other maxima that the fit's search found."""
        points = [maximum.point for maximum in self.maxima]
        return [
            np.concatenate([*points[:number], rival.point, *points[number + 1 :]])
            for number, maximum in enumerate(self.maxima)
            for rival in maximum.rivals[:3]
        ]

    @cached_property
    def other_starts(self) -> list[Array]:
        """The rivals, and scattered points; none if there can be no other maximum."""
        if all(part.engine.is_concave for part in self._parts):
            return []
        return [
            *self.rivals,
            *np.vstack([part.engine.other_starts[:, :4] for part in self._parts]).T,
        ]

    def _each(self, name: str, point: Array) -> list[Any]:
        pairs = zip(self._parts, np.split(point, self._cuts), strict=True)
        return [getattr(part.engine.likelihood, name)(x, part.counts) for part, x in pairs]

    def value(self, point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.estimand.values(point)[0])

    def _objective(self, pull: Pull | None) -> Objective:
        plain = Objective(
            lambda x: sum(self._each("loglik", x)) / self.units,
            lambda x: np.concatenate(self._each("score", x)) / self.units,
            lambda x: -diagonal(self._each("hessian", x)) / self.units,
        )
        return plain if pull is None else pull.on(plain, self.estimand, self.units)

    def _chart(self, near: Array, held: Sequence[int], in_logs: bool) -> tuple[Chart, Array]:
        """A unit step in any coordinate changes some probability by about one, and none by more."""
        slopes = np.vstack([function.jacobian(near) for function in self._probabilities])
        reach = np.where(self.is_positive, np.maximum(near, 1), 1)
        is_log = self.is_odds & (near > 0) & in_logs
        scales = np.where(is_log, near, 1 / np.fmax(np.abs(slopes).max(axis=0), 1 / reach))
        is_free = ~np.isin(range(len(near)), held)
        origin = np.where(is_free & self.is_positive, 0, near)
        local = np.where(is_log, 0, (near - origin) / scales)[is_free]
        return Chart(origin, np.flatnonzero(is_free), scales[is_free], is_log[is_free]), local

    def climb(
        self, near: Array, held: Sequence[int] = (), pull: Pull | None = None
    ) -> Summit | None:
        """The maximum near a point whose `held` entries do not move; None if none is confirmed.

        A climb that fails goes on in a fresh chart. Odds that run off together follow a hyperbola,
        which is straight in their logarithms, so every second chart is in those.
        """
        with np.errstate(all="ignore"):
            for in_logs in (False, True, False, True):
                chart, local = self._chart(near, held, in_logs)
                if not np.all(np.isfinite(local)):
                    return None
                objective = chart.objective(self._objective(pull))
                constraints = chart.constraints(self.constraints, local)
                local = ascend(objective, constraints, local)
                near = chart.point(local)
                if not np.all(self.constraints.values(near) >= -1e-12):
                    return None
                if (geometry := examine(objective, constraints, local)).is_maximum:
                    break
            else:
                return None
            slopes = chart.slopes(local, self.estimand.jacobian(near))[0]
            error = float(np.linalg.norm(slopes @ geometry.curved) / np.sqrt(self.units))
            if np.linalg.norm(slopes @ geometry.flat) > 1e-4 * np.linalg.norm(slopes):
                error = np.nan
            loss = float(self._height - sum(self._each("loglik", near)))
        return Summit(near, loss, self.value(near), error, bool(geometry.active.any()))


def ascend(objective: Objective, constraints: VectorFunction, near: Array) -> Array:
    if not len(near):
        return near
    found = refine(objective, constraints, near)
    if found is not None:
        return found
    start = inside(constraints, near)
    return near if start is None else maximise(objective, constraints, start, 150, 1e-5).point
