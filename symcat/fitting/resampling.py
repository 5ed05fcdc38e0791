"""Refits of one part to many resampled tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from symcat.errors import TooLargeError
from symcat.fitting.maximum import Maximum, best_of, find_maximum, other_starts
from symcat.fitting.parts import Part
from symcat.numeric.em import run_em
from symcat.numeric.functions import Array
from symcat.numeric.likelihood import per_unit
from symcat.numeric.newton import refine

_BATCH = 100
_SCOUTING_CYCLES = 60


@dataclass(frozen=True, eq=False)
class Refits:
    """Estimates (parameter, replicate), and what happened in each replicate."""

    points: Array
    converged: Array
    on_boundary: Array
    not_unique: Array
    inadmissible: Array | None  # None where the model has no single closed form


def resample(part: Part, replicates: int, rng: np.random.Generator) -> Array:
    """Counts (class, replicate): each stratum's units, drawn with replacement."""
    counts = np.zeros((len(part.counts), replicates))
    for stratum in range(len(part.strata)):
        rows = part.spec.class_stratum == stratum
        if (total := part.counts[rows].sum()) > 0:
            units = max(1, round(total))
            if units > np.iinfo(np.int64).max:
                raise TooLargeError(
                    f"{total:.3g} units are too many to resample. Rescale the weights."
                )
            draws = rng.multinomial(units, part.counts[rows] / total, size=replicates)
            counts[rows] = draws.T * (total / units)
    return counts


def refit(fitted: Maximum, counts: Array, advance: Callable[[int], object]) -> Refits:
    """The closed form on the whole batch where it is admissible; a search for the rest."""
    part, replicates = fitted.part, counts.shape[1]
    points = np.full((len(fitted.point), replicates), np.nan)
    formula, inadmissible = part.engine.batch_formula(part.empty), None
    on_boundary, not_unique = np.zeros((2, replicates), dtype=bool)
    converged = np.zeros(replicates, dtype=bool)
    if formula is not None:
        points = formula(counts)
        with np.errstate(all="ignore"):
            slack = part.engine.constraints.values(points)
        converged = np.all(slack >= -1e-13, axis=0) & np.all(np.isfinite(points), axis=0)
        on_boundary, inadmissible = np.any(slack <= 1e-13, axis=0), ~converged
        advance(int(converged.sum()))
    remaining = np.flatnonzero(~converged)
    for first in range(0, len(remaining), _BATCH):
        columns = remaining[first : first + _BATCH]
        for column, found in zip(columns, _search(fitted, counts[:, columns]), strict=True):
            geometry = found.geometry
            points[:, column], converged[column] = found.point, geometry.is_maximum
            on_boundary[column], not_unique[column] = geometry.active.any(), geometry.flat.size > 0
        advance(len(columns))
    return Refits(points, converged, on_boundary, not_unique, inadmissible)


def _search(fitted: Maximum, counts: Array) -> list[Maximum]:
    engine = fitted.part.engine
    parts = [_with_counts(fitted.part, column) for column in counts.T]
    nearby: list[Array] = [fitted.point] * len(parts)
    scouted = not engine.is_concave and not engine.em_model.blocks
    if scouted:  # several maxima are possible: let EM run from every start, all in one batch
        starts = np.column_stack([engine.spec.start, other_starts(fitted.part)])
        many = np.repeat(counts, starts.shape[1], axis=1)
        run = run_em(engine.em_model, many, np.tile(starts, len(parts)), 0, _SCOUTING_CYCLES)
        best = run.logliks.reshape(len(parts), -1).argmax(axis=1)
        nearby = list(run.points.T[best + starts.shape[1] * np.arange(len(parts))])
    maxima = []
    for part, near in zip(parts, nearby, strict=True):
        point = refine(per_unit(engine.likelihood, part.counts), engine.constraints, near)
        found = [] if point is None else [Maximum(part, "newton", point, point[None])]
        if not found or not (scouted or found[0].is_global):
            found.append(find_maximum(part, "auto"))
        maxima.append(best_of(found))
    return maxima


def _with_counts(part: Part, counts: Array) -> Part:
    spec = part.spec
    observed = tuple(
        {spec.classes[c]: counts[c] for c in np.flatnonzero(counts * (spec.class_stratum == s))}
        for s in range(len(part.strata))
    )
    return replace(part, observed=observed)
