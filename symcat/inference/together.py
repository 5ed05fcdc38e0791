"""The maximum-likelihood estimates of many simulated tables, fitted as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from symcat.errors import ModelError
from symcat.fitting.resampling import refit
from symcat.inference.simulation import Sampler
from symcat.model import Model
from symcat.numeric.batch import solved, swept
from symcat.numeric.functions import Array, dense
from symcat.results.estimate import Estimate
from symcat.tables.table import Table


@dataclass(frozen=True, eq=False)
class ByLikelihood:
    """An estimator that fits these families. Called on one table, it is the ordinary fit."""

    measurement: Any
    mechanism: Any
    estimand: Any

    @staticmethod
    def of(given: Any) -> Any:
        """A pair of a model and an estimand as an estimator; anything else as it is."""
        if not isinstance(given, tuple):
            return given
        if len(given) != 2 or not isinstance(given[0], Model):
            raise ModelError("An estimator must be a function of a table, or (model, estimand).")
        return ByLikelihood(given[0].measurement, given[0].mechanism, given[1])

    def __call__(self, table: Table) -> Estimate:
        return Model(table, self.measurement, self.mechanism).fit().estimate(self.estimand)

    def together(self, sampler: Sampler, seeds: Sequence[Any]) -> list[Estimate | None]:
        """None for a table whose maximum or error is in any doubt, and which needs its own fit."""
        model = Model(sampler.expected(), self.measurement, self.mechanism)
        if model._large is not None or any(
            part.engine.batched is None for part in model._assembly.parts
        ):
            return [None] * len(seeds)
        function = model._assembly.function(self.estimand)
        keys = [(stratum, entry) for stratum, own in enumerate(sampler.classes) for entry in own]
        drawn = dict(zip(keys, np.transpose([*map(sampler.counts, seeds)]), strict=True))
        is_plain, points, tables = np.ones(len(seeds), dtype=bool), [], []
        for maximum in model._fit("auto")._maxima:
            part = maximum.part
            counts = np.array([drawn.get(key, 0.0 * is_plain) for key in part.class_keys])
            found = refit(maximum, counts, lambda _: None, alone=False)
            is_plain &= found.converged
            points.append(np.where(found.converged, found.points, part.spec.start[:, None]))
            tables.append((part.engine, points[-1], counts))
        with np.errstate(all="ignore"):
            values, slopes, _ = swept(function, np.vstack(points))
            slopes = np.broadcast_to(slopes[0], (len(seeds), slopes.shape[-1])).T
            pairs = zip(tables, model._assembly.by_part(slopes), strict=True)
            variances = np.sum([_variances(*table, own) for table, own in pairs], axis=0)
        is_plain &= np.isfinite(values[0] + variances) & (variances > 0)
        rows = zip(values[0].tolist(), variances.tolist(), is_plain, strict=True)
        return [
            Estimate(value, variance**0.5) if plain else None for value, variance, plain in rows
        ]


def _variances(engine: Any, points: Array, counts: Array, slopes: Array) -> Array:
    """By the delta method on each maximum's face; NaN unless it is strict and firmly held there."""
    scores, hessians = engine.batched.derivatives(points, counts)
    active = engine.constraints.values(points) <= 1e-13
    variances = np.full(points.shape[1], np.nan)
    for face in np.unique(active, axis=1).T if len(active) else np.zeros((1, 0), dtype=bool):
        own, basis = np.flatnonzero((face == active.T).all(axis=1)), np.eye(len(points))
        if face.any():
            if not engine.constraints.is_affine:
                continue
            normals = dense(engine.constraints.matrix)[face]
            pressures = -np.linalg.pinv(normals).T @ scores[:, own] / counts[:, own].sum(axis=0)
            own, basis = own[(pressures > 1e-7).all(axis=0)], scipy.linalg.null_space(normals)
        if not own.size or not basis.size:
            continue
        along = basis.T @ slopes[:, own]
        information = -np.einsum("pi,pqb,qj->ijb", basis, hessians[..., own], basis, optimize=True)
        steps, is_clear = solved(information, along)
        is_pinned = np.abs(along).sum(axis=0) < 1e-8 * np.abs(slopes[:, own]).sum(axis=0)
        variances[own] = np.where(is_clear & ~is_pinned, (steps * along).sum(axis=0), np.nan)
    return variances
