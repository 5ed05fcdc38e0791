"""The saturated maximum of one large stratum.

With theta = x**2, and the constraint on its sum replaced by a penalty, the maximum is an ordinary
one even where cells are zero. The likelihood is concave in theta, so its slopes there certify it:
no cell's may exceed one, and that of a positive cell must equal one.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symcat.errors import ModelError
from symcat.fitting.uncertainty import Assessment
from symcat.large.classes import Classes
from symcat.numeric.functions import Array
from symcat.numeric.incidence import unseen_change
from symcat.numeric.matrix_free import Linear, conjugate_gradients, quasi_newton
from symcat.numeric.optimality import GRADIENT_TOLERANCE

_STEPS_PER_SCALING = 10


@dataclass(eq=False)
class _Site:
    point: Array
    height: float
    gradient: Array
    slopes: Array
    totals: Array

    @property
    def is_maximum(self) -> bool:
        is_level = np.abs(self.gradient).max() < GRADIENT_TOLERANCE / 50
        return bool(is_level and self.slopes.max() < 1 + GRADIENT_TOLERANCE)


class SaturatedMaximum:
    def __init__(self, classes: Classes, max_iterations: int) -> None:
        self.classes, self._asked = classes, 0
        cells = classes.possible / classes.possible.sum()
        self.n_iterations, self.converged, self._slopes = 0, True, 1.0 * classes.possible
        if classes.n:
            with np.errstate(all="ignore"):
                cells = self._climbed(cells, max_iterations)
        self.cells = cells / cells.sum()
        self.loglik = classes.n * classes.at(self.cells)[0]

    def _visit(self, roots: Array) -> _Site:
        height, slopes, totals = self.classes.at(roots**2)
        slopes *= self.classes.possible
        return _Site(roots, height - roots @ roots + 1, 2 * roots * (slopes - 1), slopes, totals)

    def _rough_inverse(self, site: Any) -> Linear:
        """One over the information's diagonal, which costs as much as a step and changes slowly."""
        if self._asked % _STEPS_PER_SCALING == 0:
            bends = self.classes.matrix.T @ (self.classes.shares / site.totals**2)
            self._diagonal = np.maximum(
                4 * site.point**2 * bends + 2 * np.abs(1 - site.slopes), 1e-3
            )
        self._asked += 1
        return lambda vector: vector / self._diagonal

    def _climbed(self, cells: Array, max_iterations: int) -> Array:
        for _ in range(3):  # EM is quick at first, and clears the cells that no unit can be in
            cells = cells * self.classes.at(cells)[1]
        self.n_iterations = -1
        site: Any
        for site in itertools.islice(
            quasi_newton(self._visit, np.sqrt(cells), self._rough_inverse), max_iterations + 1
        ):
            self.n_iterations += 1
            if site.is_maximum:
                break
        self.converged, self._slopes, cells = site.is_maximum, site.slopes, site.point**2
        is_zero = (np.abs(site.point) < 1 - site.slopes) & (
            cells < 1e-3 * self.classes.shares.min()
        )
        return np.asarray(cells * ~(is_zero & self.converged))

    @cached_property
    def unseen(self) -> Array:
        """A random direction along which the maximum is not unique."""
        is_free = (self.cells > 0) | (self._slopes > 1 - 10 * GRADIENT_TOLERANCE)
        return unseen_change(self.classes.matrix, is_free) if self.converged else 0 * self.cells

    @property
    def unidentified(self) -> Array:
        return np.asarray(self.unseen != 0)

    @property
    def pinned(self) -> Array:
        return np.asarray(np.isin(self.cells, (0, 1)) & self.classes.possible & ~self.unidentified)

    @cached_property
    def _information(self) -> tuple[Linear, Linear]:
        matrix = self.classes.matrix[:, self.cells > 0]
        weights = self.classes.shares / (self.classes.matrix @ self.cells) ** 2
        diagonal = matrix.T @ weights
        return lambda x: matrix.T @ (weights * (matrix @ x)), lambda x: x / diagonal

    def assess(self, values: Array, slopes: Array) -> Assessment:
        """Functions with these slopes (function, cell). Each error takes one iterative solution."""
        slopes = slopes - (slopes @ self.cells)[:, None]
        sizes, inside = np.abs(slopes).max(axis=1), slopes[:, self.cells > 0]
        unidentified = np.abs(slopes @ self.unseen) > 1e-6 * sizes
        pinned = ~unidentified & (sizes > 1e-12) & (np.abs(inside).max(axis=1) <= 1e-12 * sizes)
        solutions = np.zeros(inside.shape)
        for row in np.flatnonzero(~unidentified & ~pinned & (sizes > 1e-12) & self.converged):
            found = conjugate_gradients(
                self._information[0], inside[row], self._information[1], 20_000
            )
            if found is None:
                raise ModelError(
                    "The information about this quantity is too slight for its error to be found. "
                    "Use fewer variables, or a log-linear model."
                )
            solutions[row] = found / self.classes.n
        variances, axes = np.linalg.eigh(np.nan_to_num(inside) @ solutions.T)
        loadings = axes * np.sqrt(np.where(variances > 1e-10 * variances.max(), variances, 0))
        return Assessment(
            values, loadings if self.converged else np.nan * loadings, pinned, unidentified
        )
