"""Refits of one part to many resampled tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from symcat.errors import TooLargeError
from symcat.fitting.maximum import Maximum, best_of, find_maximum
from symcat.fitting.parts import Part
from symcat.numeric.batch import climb_all
from symcat.numeric.em import run_em
from symcat.numeric.functions import Array
from symcat.numeric.likelihood import per_unit
from symcat.numeric.newton import refine

_BATCH_ENTRIES = 200_000  # terms times parameters times replicates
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


def refit(
    fitted: Maximum, counts: Array, advance: Callable[[int], object], alone: bool = True
) -> Refits:
    """The closed form on the whole batch where it is admissible; then batches of searches.

    A table that those do not settle is fitted `alone`, or else left as not converged.
    """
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
    size = max(10, _BATCH_ENTRIES // (len(part.spec.term_class) * len(points) + 1))
    for columns in np.split(remaining, range(size, len(remaining), size)) if remaining.size else ():
        nearby, is_scouted = _nearby(fitted, counts[:, columns])
        if part.engine.batched is not None and (is_scouted or part.engine.is_concave):
            ends = climb_all(
                part.engine.batched, part.engine.constraints, nearby, counts[:, columns]
            )
            points[:, columns], converged[columns] = ends.points, ends.is_confirmed
            on_boundary[columns] = ends.active.any(axis=0)
            advance(int(ends.is_confirmed.sum()))
        for column, near in zip(columns, nearby.T, strict=True):
            if alone and not converged[column]:
                found = _alone(_with_counts(part, counts[:, column]), near, is_scouted)
                geometry = found.geometry
                points[:, column], converged[column] = found.point, geometry.is_maximum
                on_boundary[column], not_unique[column] = (
                    geometry.active.any(),
                    geometry.flat.size > 0,
                )
                advance(1)
    return Refits(points, converged, on_boundary, not_unique, inadmissible)


def _nearby(fitted: Maximum, counts: Array) -> tuple[Array, bool]:
    """A point near each table's maximum, and whether it is the best that several starts led to."""
    engine, size = fitted.part.engine, counts.shape[1]
    if engine.is_concave or (engine.em_model.blocks and engine.batched is None):
        return fitted.point[:, None].repeat(size, axis=1), False
    starts = np.column_stack([engine.spec.start, engine.other_starts, engine.corner_starts])
    many, every = counts.repeat(starts.shape[1], axis=1), np.tile(starts, size)
    if engine.em_model.blocks and engine.batched is not None:
        with np.errstate(all="ignore"):
            ends = climb_all(engine.batched, engine.constraints, every, many).points
            heights = np.nan_to_num(engine.batched.logliks(ends, many), nan=-np.inf)
    else:
        run = run_em(engine.em_model, many, every, 0, _SCOUTING_CYCLES)
        ends, heights = run.points, run.logliks
    return ends[
        :, heights.reshape(size, -1).argmax(axis=1) + starts.shape[1] * np.arange(size)
    ], True


def _alone(part: Part, near: Array, is_scouted: bool) -> Maximum:
    engine = part.engine
    point = refine(per_unit(engine.likelihood, part.counts), engine.constraints, near)
    found = [] if point is None else [Maximum(part, "newton", point, point[None])]
    if not found or not ((is_scouted and not engine.em_model.blocks) or found[0].is_global):
        found.append(find_maximum(part, "auto"))
    return best_of(found)


def _with_counts(part: Part, counts: Array) -> Part:
    spec = part.spec
    observed = tuple(
        {spec.classes[c]: counts[c] for c in np.flatnonzero(counts * (spec.class_stratum == s))}
        for s in range(len(part.strata))
    )
    return replace(part, observed=observed)
