"""The maximum-likelihood estimates of many simulated tables, fitted as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symcat.errors import ModelError
from symcat.fitting.resampling import refit
from symcat.inference.simulation import Sampler
from symcat.model import Model
from symcat.numeric.batch import solved, swept
from symcat.numeric.functions import Array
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
        """None for a table whose maximum is not plainly inside the space, and needs its own fit."""
        model = Model(sampler.expected(), self.measurement, self.mechanism)
        if model._large is not None or any(
            part.engine.batched is None for part in model._assembly.parts
        ):
            return [None] * len(seeds)
        function = model._assembly.function(self.estimand)
        keys = [(stratum, entry) for stratum, own in enumerate(sampler.classes) for entry in own]
        drawn = dict(zip(keys, np.transpose([*map(sampler.counts, seeds)]), strict=True))
        is_plain, points, informations = np.ones(len(seeds), dtype=bool), [], []
        for maximum in model._fit("auto")._maxima:
            part = maximum.part
            counts = np.array([drawn.get(key, 0.0 * is_plain) for key in part.class_keys])
            found = refit(maximum, counts, lambda _: None, alone=False)
            is_plain &= found.converged & ~found.on_boundary
            points.append(np.where(found.converged, found.points, part.spec.start[:, None]))
            informations.append(_information(part.engine.batched, points[-1], counts))
        with np.errstate(all="ignore"):
            values, slopes, _ = swept(function, np.vstack(points))
            slopes = np.broadcast_to(slopes[0], (len(seeds), slopes.shape[-1])).T
            variances = np.zeros(len(seeds))
            for information, own in zip(informations, model._assembly.by_part(slopes), strict=True):
                steps, is_clear = solved(information, own)
                variances, is_plain = variances + (steps * own).sum(axis=0), is_plain & is_clear
        is_plain &= np.isfinite(values[0] + variances)
        rows = zip(values[0].tolist(), variances.tolist(), is_plain, strict=True)
        return [
            Estimate(value, variance**0.5) if plain else None for value, variance, plain in rows
        ]


def _information(batched: Any, points: Array, counts: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(-batched.derivatives(points, counts)[1])
