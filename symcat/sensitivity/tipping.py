"""How far from MAR the missing values must be before a conclusion changes."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    ModelError,
    TooLargeError,
    listing,
    warn,
)
from symcat.fitting.cells import cell_function, describe
from symcat.fitting.maximum import Maximum
from symcat.fitting.surface import Summit, Surface
from symcat.markup import Block, Heading, Paragraph, Tabular, number
from symcat.mechanisms.departure import RHO, Departure
from symcat.mechanisms.mar import MAR
from symcat.model import Model
from symcat.numeric.functions import dense
from symcat.results.estimate import Estimate, normal_quantile
from symcat.results.fit import Fit
from symcat.sensitivity.intervals import curve, fitted, surface_and_axes, wald
from symcat.sensitivity.paths import Axis, Path, Walker
from symcat.sensitivity.subsets import narrowed
from symcat.tables.table import Table


@dataclass(frozen=True, repr=False)
class TippingPoint(Tabular):
    """The values of `parameter`, nearest to `origin`, at which a conclusion changes.

    At `for_estimate` the estimate equals the threshold; at `for_interval` a Wald limit does. Each
    is None if that never happens, and `for_interval` is the origin if the interval covers the
    threshold there already. `start` is the estimate at the origin.
    """

    parameter: str
    origin: float
    threshold: float
    start: Estimate
    for_estimate: float | None
    for_interval: float | None
    level: float
    note: str
    _estimand: str
    _fit: Fit
    _walker: Walker
    _path: Path

    @property
    def _surface(self) -> Surface:
        return self._walker.surface

    def _paths(self) -> list[tuple[str, Axis, Path]]:
        return [(self.parameter, self._walker.axes[0], self._path)]

    @property
    def curve(self) -> pd.DataFrame:
        """The estimate and its limits along the parameter."""
        return curve(self._paths(), self.level)

    def _blocks(self) -> list[Block]:
        side = "above" if self.start.value > self.threshold else "below"
        interval = f"{100 * self.level:g}% interval"
        sentences = [
            f"At {self.parameter} = {self.origin:g} the estimate is {number(self.start.value)}, "
            f"{side} {self.threshold:g}."
        ]
        for subject, value in ((interval, self.for_interval), ("estimate", self.for_estimate)):
            if value is None:
                sentences.append(f"The {subject} never reaches that.")
            elif value == self.origin:
                sentences.append(f"The {subject} includes that already.")
            else:
                sentences.append(f"The {subject} reaches that at {self.parameter} = {value:.3g}.")
        return [
            Heading(f"Tipping point for {self._estimand}"),
            Paragraph(" ".join(sentences)),
            *([Paragraph(self.note)] if self.note else []),
        ]


def tipping_point(
    source: Table | Model | Fit,
    estimand: Any,
    threshold: float,
    towards: Any = None,
    parameter: Any = None,
    origin: float | None = None,
    level: float = 0.95,
) -> TippingPoint:
    """How far a sensitivity parameter must move for an estimand to reach a threshold.

    From a table or a MAR model the parameter is rho. Among units that gave the same answers, one
    whose unseen answers would raise the estimand most is rho times as likely to have withheld them
    as one whose answers would lower it most; rho = 1 is MAR. Give another estimand as `towards` to
    lean by that instead, such as {"independence": "no"}.

    Any other model moves its own `parameter`, by default its one sensitivity parameter, from
    `origin`: by default 1 for a ratio, 0 for a coefficient, and the middle of a finite range.

    >>> import symcat as sc
    >>> table = sc.datasets.load("slovenia").select("attendance", "independence")
    >>> tipping_point(table, "theta_11", 0.5).for_estimate is None
    True
    """
    if not isinstance(threshold, numbers.Real) or not np.isfinite(threshold):
        raise ModelError(f"The threshold must be a finite number; got {threshold!r}.")
    reach, title, notes = normal_quantile(level), describe(estimand), []
    leaning = estimand if towards is None else towards
    direction = describe(leaning)
    if isinstance(source, Table):
        source, (estimand, leaning) = narrowed(source, estimand, leaning)
        source = Model(source)
    fit = fitted(source)
    if is_from_mar := fit.model.mechanism == MAR() and parameter is None:
        fit, parameter = _departing(fit, leaning), RHO
        notes.append(
            f"rho = 1 is MAR. Units whose unseen answers raise {direction} are rho times "
            "as likely to withhold them as like units whose answers lower it."
        )
    elif towards is not None:
        raise ModelError("towards= leans away from MAR(). Another model moves its own parameter=.")
    surface, axes = surface_and_axes(fit, estimand, parameter)
    names = [surface.parameters[axis.index].name for axis in axes]
    if len(axes) != 1:
        raise ModelError(
            f"A tipping point needs one sensitivity parameter, and this model has {len(axes)} "
            f"({listing(names) or 'it is identified'}). Name one with parameter=, or pass "
            "the table."
        )
    axis, walker = axes[0], Walker(surface, axes)
    if origin is not None and not (
        isinstance(origin, numbers.Real) and axis.lower <= origin <= axis.upper
    ):
        raise ModelError(f"origin= must be from {axis.lower:g} to {axis.upper:g}; got {origin!r}.")
    centre = axis.neutral if origin is None else axis.position(origin)
    start = walker.go(axis, surface.point, centre)
    if start is None or np.isnan(start.std_error):
        raise ModelError(
            f"With {names[0]} held at {axis.shown(centre):g} the data do not determine "
            f"{title}. Look for an empty stratum or row, and see sensitivity.ignorance."
        )
    path, settled = walker.with_limits(axis, walker.sweep(axis, start))
    if not settled or None in list(path.values())[1:-1]:
        notes.append("Some fits along the way did not converge, so a crossing may be missed.")
        warn(f"{notes[-1]} Inspect its curve.", ConvergenceWarning)
    side = 1 if start.value > threshold else -1

    def first(is_past: Callable[[Summit], bool]) -> float | None:
        if is_past(start):
            return axis.shown(centre)
        finer = walker.bisect(axis, path, lambda summit: not is_past(summit), 26)
        past = [position for position, summit in finer.items() if summit and is_past(summit)]
        if not past:
            return None
        nearest = min(past, key=lambda position: abs(position - centre))
        if (summit := finer[nearest]) and summit.loss - start.loss > 0.005:
            notes.append(
                f"At {axis.shown(nearest):.3g} the log-likelihood is "
                f"{summit.loss - start.loss:.2f} "
                "lower than at the origin."
            )
        return axis.shown(nearest)

    for_estimate = first(lambda summit: side * (summit.value - threshold) <= 0)
    for_interval = first(
        lambda summit: min(side * (x - threshold) for x in wald(summit, reach)) <= 0
    )
    if for_estimate is None and surface.is_sparse and not is_from_mar:
        notes.append("With empty classes, fits off this curve may be as good and go further.")
        warn(f"{notes[-1]} See sensitivity.ignorance.", BoundaryWarning)
    return TippingPoint(
        *(names[0], axis.shown(centre), float(threshold), Estimate(start.value, start.std_error)),
        *(for_estimate, for_interval, level, " ".join(notes), title),
        *(fit, walker, path),
    )


def _departing(fit: Fit, leaning: Any) -> Fit:
    """A MAR fit as the point rho = 1 of the model that departs from it."""
    if fit._assembly.ignores_mechanism:
        raise TooLargeError(
            "The mechanism is not estimated on a table this large. Choose the variables that "
            "matter with table.select(...), or use sensitivity.bounds."
        )
    cells = fit._cell_table
    with np.errstate(all="ignore"):
        function = cell_function(fit._assembly.tally, leaning)
        scores = dense(function.jacobian(cells.ravel())).reshape(cells.shape)
    if not np.all(np.isfinite(scores)):
        raise ModelError(
            f"{describe(leaning)} has no finite slope at the MAR fit, which is on the boundary. "
            "Give the direction as an event, with towards=."
        )
    model = Model(fit.model.table, fit.model.measurement, Departure(tuple(map(tuple, scores))))
    if RHO.name in fit.params:
        raise ModelError("rho names the departure from MAR. Rename your parameter.")
    (part,) = model._assembly.parts
    point = fit.params.reindex([symbol.name for symbol in part.parameters], fill_value=1).to_numpy()
    return Fit(model, [Maximum(part, fit.method, point, point[None])])
