"""The log-linear maximum of a large table, all strata together."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symcat.fitting.uncertainty import Assessment
from symcat.large.classes import Classes
from symcat.numeric.functions import Array
from symcat.numeric.kronecker import KroneckerDesign
from symcat.numeric.matrix_free import Linear, conjugate_gradients, quasi_newton
from symcat.numeric.optimality import FLAT_CURVATURE, GRADIENT_TOLERANCE


@dataclass(eq=False)
class _Site:
    point: Array
    height: float
    gradient: Array
    cells: Array  # (stratum, cell)
    slopes: Array
    totals: Array


class LogLinearMaximum:
    def __init__(
        self,
        classes: Classes,
        design: KroneckerDesign,
        gram: Array,
        max_iterations: int,
        start: Array | None = None,
    ) -> None:
        self._gram, self._max_iterations = gram, max_iterations
        self.classes, self._design, self._scaled_at = classes, design, np.full(design.size, np.inf)
        # In this basis a unit step moves the log probabilities of a uniform table by about one.
        self._basis = np.linalg.inv(
            np.linalg.cholesky(gram / (len(classes.strata) * classes.possible.sum()))
        ).T
        self.path: list[Array] = []
        site: Any
        with np.errstate(all="ignore"):
            start = np.zeros(design.size) if start is None else start
            sites = quasi_newton(self._visit, start, self._rough_inverse)
            for site in itertools.islice(sites, max_iterations + 1):
                self.path.append(site.point)
                self._rough_inverse(site)
                if is_level := self._is_level(site):
                    break
            self._site, self._is_stationary = site, is_level
            self._rescale(site)
        self.point, self.cells, self.loglik = (
            site.point,
            site.cells.ravel(),
            classes.n * site.height,
        )

    @property
    def n_iterations(self) -> int:
        return len(self.path) - 1

    def from_random_start(self, rng: np.random.Generator) -> "LogLinearMaximum":
        """The log probabilities start with a standard deviation of about one."""
        start = self._basis @ rng.normal(size=len(self.point)) / np.sqrt(len(self.point))
        return LogLinearMaximum(self.classes, self._design, self._gram, self._max_iterations, start)

    def _visit(self, point: Array) -> _Site:
        logs = self._design.times(point).reshape(len(self.classes.strata), -1)
        logs[:, ~self.classes.possible] = -np.inf
        cells = np.exp(logs - logs.max(axis=1, keepdims=True))
        cells /= cells.sum(axis=1, keepdims=True)
        height, slopes, totals = self.classes.at(cells.ravel())
        slopes = slopes.reshape(cells.shape)
        gradient = self._design.sums(cells * (slopes - self.classes.strata[:, None]))
        return _Site(point, height, gradient, cells, slopes, totals)

    def _rescale(self, site: _Site) -> None:
        """The axes of the complete-data information, and its size along each."""
        strata, means = self.classes.strata[:, None], self._design.sums_by_stratum(site.cells)
        information = self._design.squares(strata * site.cells) - means.T @ (strata * means)
        sizes, axes = np.linalg.eigh(self._basis.T @ information @ self._basis)
        self._sizes, self._axes, self._scaled_at = (
            np.maximum(sizes, 1e-15),
            self._basis @ axes,
            site.point,
        )
        # Along these, the cells that vary hold under a ten-thousandth of a unit between them.
        self._is_spent = self._sizes < max(1e-4 / max(self.classes.n, 1e3), 1e-13)

    def _rough_inverse(self, site: Any) -> Linear:
        if not np.abs(self._design.times(site.point - self._scaled_at)).max() < 1:
            self._rescale(site)
        return self._by_complete_information

    def _by_complete_information(self, vector: Array) -> Array:
        return np.asarray(self._axes @ (vector @ self._axes * ~self._is_spent / self._sizes))

    def _is_level(self, site: _Site) -> bool:
        slopes, sizes = np.abs(site.gradient @ self._axes), self._sizes
        limits = np.minimum(GRADIENT_TOLERANCE / 10 * np.sqrt(sizes), 1e-5 * sizes)
        return bool(np.all(slopes <= np.where(self._is_spent, 100 * sizes + 1e-12, limits + 1e-15)))

    def _centred(self, change: Array) -> Array:
        """The change in each log probability."""
        logs = self._design.times(change).reshape(self._site.cells.shape)
        return np.asarray(logs - (logs * self._site.cells).sum(axis=1, keepdims=True))

    def _information(self, change: Array) -> Array:
        """The observed information of one unit, times a change in the parameters."""
        site, classes = self._site, self.classes
        moves = site.cells * self._centred(change)
        back = classes.matrix.T @ (
            classes.shares / site.totals**2 * (classes.matrix @ moves.ravel())
        )
        return self._design.sums(
            moves * (classes.strata[:, None] - site.slopes) + site.cells * back.reshape(moves.shape)
        )

    @cached_property
    def _is_curved(self) -> bool:
        """Whether a random change can be recovered from its image, as at a strict maximum."""
        noise = np.random.default_rng(0).normal(size=len(self.point)) * ~self._is_spent
        change = self._axes @ (noise / np.sqrt(self._sizes))
        found = conjugate_gradients(
            self._information, self._information(change), self._by_complete_information, 100
        )
        if found is None:
            return False
        return bool(
            np.all(np.abs(np.linalg.solve(self._axes, found) * np.sqrt(self._sizes) - noise) < 1e-4)
        )

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        """Shares of the complete-data information, and their directions: the costly step."""
        axes = (self._axes / np.sqrt(self._sizes))[:, ~self._is_spent]
        shares, turns = np.linalg.eigh(
            np.reshape([*map(self._information, axes.T)], axes.T.shape) @ axes
        )
        return shares, axes @ turns

    @cached_property
    def converged(self) -> bool:
        return self._is_stationary and (self._is_curved or bool(self._curvatures[0][0] > -1e-7))

    @cached_property
    def _flat(self) -> Array:
        if not self.converged or self._is_curved:
            return self._axes[:, :0]
        return self._curvatures[1][:, self._curvatures[0] <= 100 * FLAT_CURVATURE]

    def _flags(self, slopes: Array) -> tuple[Array, Array]:
        """Which functions of the parameters run to infinity, and which are not determined."""
        spent, flat = (
            np.linalg.norm(slopes @ (own / np.linalg.norm(own, axis=0)), axis=1)
            > 1e-4 * np.linalg.norm(slopes, axis=1)
            for own in (self._axes[:, self._is_spent & self.converged], self._flat)
        )
        is_empty = bool(np.any(self.classes.strata == 0))  # then some had no units to begin with
        return spent & ~flat & (not is_empty), flat | (spent & is_empty)

    @property
    def pinned(self) -> Array:
        return self._flags(np.eye(len(self.point)))[0]

    @property
    def unidentified(self) -> Array:
        return self._flags(np.eye(len(self.point)))[1]

    @cached_property
    def root(self) -> Array:
        """L such that L L' is the covariance of the parameters."""
        if not self.converged:
            return np.full((len(self.point), 1), np.nan)
        shares, directions = self._curvatures
        bent = shares > 100 * FLAT_CURVATURE
        return np.asarray(directions[:, bent] / np.sqrt(self.classes.n * shares[bent]))

    def assess(self, values: Array, slopes: Array, direct: Any = 0) -> Assessment:
        """Functions with these slopes (function, cell), and `direct` ones by the parameters."""
        cells = self._site.cells
        weighted = slopes.reshape(-1, *cells.shape) * cells
        weighted -= cells * weighted.sum(axis=2, keepdims=True)
        total = np.array([*map(self._design.sums, weighted)]) + direct
        return Assessment(values, total @ self.root, *self._flags(total))

    def cell_errors(self) -> Array:
        def squares(directions: Array) -> Array:
            return sum((self._centred(own).ravel() ** 2 for own in directions.T), 0 * self.cells)

        loose = np.hstack([self._flat, self._axes[:, self._is_spent]])
        moves = squares(loose / np.linalg.norm(loose, axis=0)) > 1e-8
        return np.where(moves & (self.cells > 0), np.nan, self.cells * np.sqrt(squares(self.root)))
