"""Drawing a selection model's missing outcomes, and fitting it to outcomes that are complete.

Neither needs an integral. Everything is done for a batch of points (chain, parameter) at once.
"""

from functools import cached_property
from typing import Any

import numpy as np

from symcat.continuous.design import product
from symcat.errors import ModelError
from symcat.numeric.functions import Array
from symcat.numeric.logistic import orthonormalising
from symcat.symbolic.functions import graph_of

_MOST_CANDIDATES, _CANDIDATES_AT_ONCE = 10**6, 400_000


class Completer:
    def __init__(self, model: Any) -> None:
        self._model, self._values = model, model._columns.values
        self._missing, self._size = model._columns.missing, self._values.shape[1]
        self._rest = slice(model._psis.start, None)
        inputs = (*model._eta, *model.parameters[model._psis.stop :])
        self._chances = graph_of(tuple(model._chances.values()), inputs)
        self._kind = np.zeros(len(self._values), dtype=int)
        for pattern, rows in model._patterns().items():
            self._kind[rows] = list(model._chances).index(pattern)

    def upper(self, points: Array) -> Array:
        upper = np.zeros((len(points), self._size, self._size))
        upper[:, *np.triu_indices(self._size)] = points[:, self._model._us]
        return upper

    def _arguments(self, points: Array, units: Array, outcomes: Array) -> Array:
        """The mechanism's inputs. A row has a point, a unit, and outcomes (draw, occasion)."""
        model = self._model
        logits = sum(
            (values[units] @ points[:, model._psis, None]).swapaxes(1, 2) * product(outcomes, lags)
            for lags, values in model._logits.by_lags.items()
        )
        joining = np.repeat(points[:, model._psis.stop :], outcomes.shape[1], axis=0)
        return np.vstack([np.reshape(logits, (-1, self._size)).T, joining.T])

    def simulated(self, point: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Complete outcomes, and which of them are lost."""
        model, units = self._model, np.arange(len(self._values))
        noise = rng.normal(size=self._values.shape) @ self.upper(point[None])[0]
        values = model._mean.values @ point[model._betas] + noise
        points = np.tile(point, (len(units), 1))
        with np.errstate(all="ignore"):
            chances = self._chances.values(self._arguments(points, units, values[:, None]))
        if not np.all(chances > -1e-9):
            raise ModelError("These parameters give some unit's patterns no valid probabilities.")
        kinds = np.sum(rng.random(len(units)) > chances.cumsum(axis=0)[:-1], axis=0)
        return values, np.array(list(model._chances), dtype=bool)[kinds]

    def drawn(self, points: Array, rng: np.random.Generator) -> Array:
        """The S step: normal candidates, each kept with the chance of its pattern."""
        means = np.einsum("ntp,cp->cnt", self._model._mean.values, points[:, self._model._betas])
        centres, upper = np.where(self._missing, means, self._values), self.upper(points)
        covariance = upper.swapaxes(1, 2) @ upper
        roots = np.zeros((len(self._model._chances), *covariance.shape))
        for kind in np.unique(self._kind[self._missing.any(axis=1)]):
            rows = self._kind == kind
            gone = self._missing[rows.argmax()]
            order, seen = np.argsort(gone, kind="stable"), int(np.sum(~gone))
            lower = np.linalg.cholesky(covariance[:, order[:, None], order])
            gaps = (centres - means)[:, rows][..., ~gone].swapaxes(1, 2)
            shifts = lower[:, seen:, :seen] @ np.linalg.solve(lower[:, :seen, :seen], gaps)
            centres[:, np.flatnonzero(rows)[:, None], order[seen:]] += shifts.swapaxes(1, 2)
            roots[kind][:, order[seen:, None], order[seen:]] = lower[:, seen:, seen:].swapaxes(1, 2)
        chain, unit = np.nonzero(np.tile(self._missing.any(axis=1), (len(points), 1)))
        tried = 0
        while len(unit):
            if tried > _MOST_CANDIDATES:
                raise ModelError(
                    "Some unit's pattern is all but impossible at these parameters, so its missing "
                    "outcomes cannot be drawn. Try another start, or a simpler mechanism."
                )
            size = max(1, min(max(8, 3 * tried), _CANDIDATES_AT_ONCE // len(unit)))
            noise = rng.normal(size=(len(unit), size, self._size)) @ roots[self._kind[unit], chain]
            candidates, every = centres[chain, unit, None] + noise, np.arange(len(unit))
            chances = self._chances.values(self._arguments(points[chain], unit, candidates))
            chances = chances.reshape(-1, len(unit), size)[self._kind[unit], every]
            is_kept = rng.random(chances.shape) < chances
            done = is_kept.any(axis=1)
            centres[chain[done], unit[done]] = candidates[every, is_kept.argmax(axis=1)][done]
            chain, unit, tried = chain[~done], unit[~done], tried + size
        return centres

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array, Array]:
        columns = self._model._mean.values
        basis = orthonormalising(np.vstack(list(columns)))
        columns = columns @ basis
        return basis, columns, np.tensordot(columns, columns, (0, 0))

    def maximum(self, points: Array, outcomes: Array) -> tuple[Array, Array]:
        """The M step from outcomes (chain, unit, occasion), and whether each got there."""
        points, upper = points.copy(), self.upper(points)
        basis, columns, squares = self._orthonormal
        products = np.tensordot(outcomes, columns, (1, 0))
        covariance, is_settled = upper.swapaxes(1, 2) @ upper, np.zeros(len(points), dtype=bool)
        for _ in range(200):  # generalised least squares, in turn with the residuals' covariance
            weights = np.linalg.inv(covariance)
            left = np.einsum("cst,sptq->cpq", weights, squares)
            right = np.einsum("cst,cstp->cp", weights, products)
            betas = np.linalg.solve(left, right[..., None])[..., 0]
            residuals = outcomes - np.moveaxis(columns @ betas.T, 2, 0)
            covariance = residuals.swapaxes(1, 2) @ residuals / len(columns)
            is_settled = np.abs(weights @ covariance - np.eye(self._size)).max(axis=(1, 2)) < 1e-8
            if is_settled.all():
                break
        points[:, self._model._betas] = betas @ basis.T
        points[:, self._model._us] = np.linalg.cholesky(covariance).swapaxes(1, 2)[
            :, *np.triu_indices(self._size)
        ]
        points[:, self._rest], is_reached = self._mechanism(points[:, self._rest], outcomes)
        return points, is_settled & is_reached

    def _mechanism(self, points: Array, outcomes: Array) -> tuple[Array, Array]:
        """Newton's method, with steps that change no logit by more than two."""
        columns, (chains, size) = self._model._logits.at(outcomes), points.shape
        joining = size - columns.shape[-1]
        jacobian = np.zeros((self._size + joining, *outcomes.shape[:2], size))
        jacobian[: self._size, ..., : size - joining] = np.moveaxis(columns, 2, 0)
        jacobian[self._size :] = np.eye(size)[size - joining :, None, None]
        kinds, members = np.tile(self._kind, chains), np.arange(chains * len(self._kind))
        change = np.full(chains, np.inf)
        for _ in range(30):
            arguments = np.einsum("icnp,cp->icn", jacobian, points).reshape(len(jacobian), -1)
            sweep = self._chances.sweep(arguments, jacobian.reshape(len(jacobian), -1, size))
            weights = np.zeros((len(self._model._chances), len(members)))
            weights[kinds, members] = 1 / sweep.values[kinds, members]
            scores = (
                sweep.node_jacobians[sweep.outputs[kinds], members] * weights[kinds, members, None]
            )
            scores = scores.reshape(chains, -1, size)
            information = scores.swapaxes(1, 2) @ scores - sweep.curvature(weights, chains)
            if not np.all(np.isfinite(information)):
                break
            scales = 1 / np.sqrt(np.abs(np.einsum("cpp->cp", information)) + 1e-300)
            values, axes = np.linalg.eigh(information * scales[:, None] * scales[..., None])
            axes = axes * scales[..., None]
            step = np.einsum(
                "cpk,ck,cqk,cq->cp",
                axes,
                1 / np.maximum(np.abs(values), 1e-14),
                axes,
                scores.sum(axis=1),
            )
            change = np.abs(np.einsum("icnp,cp->icn", jacobian, step)).max(axis=(0, 2))
            points = points + step / np.maximum(change / 2, 1)[:, None]
            if change.max() < 1e-3:  # what is left is of the order of its square
                break
        return points, change < 1e-3
