"""`RecordsFit`: a model of records at its maximum."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from symcat.bayes.units import check_whole, generator
from symcat.continuous.climbing import Around, Peak
from symcat.errors import ConvergenceWarning, ModelError, SymcatWarning, listing
from symcat.fitting.uncertainty import Assessment, Spread
from symcat.markup import Block, Heading, Paragraph, number
from symcat.numeric.functions import Array
from symcat.results.comparison import LikelihoodRatioTest
from symcat.results.estimates import Estimates
from symcat.results.fit import METHOD_NAMES
from symcat.tables.display import unused_name

if TYPE_CHECKING:
    from symcat.continuous.model import RecordsModel


@dataclass(frozen=True, eq=False)
class Chains:
    """A run of stochastic EM."""

    draws: Array  # (chain, iteration, parameter), the warm-up included
    root: Array  # of Louis's covariance
    r_hat: Array
    mc_error: Array


class RecordsFit(Estimates):
    """Estimates with their uncertainty, as for a table. Made by a model's `fit`; never changes."""

    def __init__(
        self,
        model: "RecordsModel",
        method: str,
        peaks: Sequence[Peak],
        trouble: str = "",
        chains: Chains | None = None,
    ) -> None:
        self._model, self._assembly, self._method = model, model._names, method
        self._peaks, self._trouble, self._chains = peaks, trouble, chains
        self._point, self._names = peaks[0].point, [x.name for x in model.parameters]

    @property
    def model(self) -> "RecordsModel":
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The road taken: "closed_form", "newton", "em" or "stochastic_em"."""
        return self._method

    @property
    def converged(self) -> bool:
        """Whether this is a confirmed maximum; for stochastic EM, whether the chains have mixed."""
        return not self._trouble and (
            self._chains is not None or self._peaks[0].geometry.is_maximum
        )

    @property
    def loglik(self) -> float:
        """The log-likelihood of what was observed, with the mechanism and every constant."""
        return self._peaks[0].loglik

    @property
    def n_iterations(self) -> int:
        """The steps taken from the start that led here."""
        return len(self._peaks[0].path) - 1 if self._chains is None else self._chains.draws.shape[1]

    @cached_property
    def _joint_spread(self) -> Spread:
        size = len(self._point)
        curved, flat, face = np.full((size, 1), np.nan), np.zeros((size, 0)), np.eye(size)
        if self.converged and self._chains is not None:
            curved = self._chains.root
        elif self.converged:
            (curved, flat), face = self._peaks[0].directions, self._peaks[0].geometry.face
        return Spread(self._point, curved, flat, face, self._point, flat[:, :0], (), ())

    @cached_property
    def _assessed(self) -> Assessment:
        return self._joint_spread.assess(self._assembly.functions(self._model.parameters))

    @cached_property
    def _is_escaping(self) -> bool:
        return bool(self._assessed.unidentified.any()) and self._peaks[0].is_escaping

    def _where(self, flags: Array) -> tuple[str, ...]:
        return tuple(name for name, flag in zip(self._names, flags, strict=True) if flag)

    @property
    def boundary(self) -> tuple[str, ...]:
        """The parameters that are at the edge of their range, or running to infinity."""
        return self._where(
            self._assessed.pinned | (self._assessed.unidentified & self._is_escaping)
        )

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that this sample does not determine."""
        return () if self._is_escaping else self._where(self._assessed.unidentified)

    @property
    def std_errors(self) -> pd.Series:
        """The standard error of each parameter, from the observed information."""
        return pd.Series(self._assessed.errors, self._names, name="std_error")

    @property
    def trace(self) -> pd.DataFrame:
        """The parameters at each iteration; for stochastic EM, at each of each chain."""
        if self._chains is not None:
            shape = self._chains.draws.shape
            index = pd.MultiIndex.from_product(map(range, shape[:2]), names=["chain", "iteration"])
            return pd.DataFrame(np.vstack(list(self._chains.draws)), index, self._names)
        peak = self._peaks[0]
        frame = pd.DataFrame(peak.path.copy(), columns=self._names).rename_axis("iteration")
        logliks = [*map(peak.likelihood.loglik, peak.path)]
        return frame.assign(**{unused_name("loglik", self._names): logliks})

    @property
    def diagnostics(self) -> pd.DataFrame | None:
        """Of stochastic EM: each parameter's Gelman-Rubin `r_hat`, and its `mc_error`."""
        if self._chains is None:
            return None
        return pd.DataFrame(
            {"r_hat": self._chains.r_hat, "mc_error": self._chains.mc_error}, self._names
        )

    @property
    def other_maxima(self) -> pd.DataFrame:
        """The local maxima that other starts reached: how far below this one, and where."""
        rows = [[self.loglik - peak.loglik, *peak.point] for peak in self._peaks[1:]]
        columns = [unused_name("loglik_gap", self._names), *self._names]
        return pd.DataFrame(rows, columns=columns, dtype=float)

    @property
    def _rank(self) -> int:
        return len(self._names) - (0 if self._is_escaping else self._joint_spread.flat.shape[1])

    @property
    def _n(self) -> float:
        return self._model.records.n

    def _check_maximum(self, what: str) -> None:
        if not self.converged or self._chains is not None:
            raise ModelError(
                f"{what} needs a confirmed maximum. Use fit() with its default method."
            )

    def _surface(self, expression: Any) -> Around:
        self._check_maximum("A profile interval")
        return Around(self._peaks, self._model._likelihood, self._assembly.function(expression))

    def compare(self, other: "RecordsFit") -> LikelihoodRatioTest:
        """The likelihood-ratio test against a fit of the same records. Either may be smaller."""
        if not isinstance(other, RecordsFit) or other.model.records != self._model.records:
            raise ModelError("Likelihoods compare only between two fits of the same records.")
        for fit in (self, other):
            fit._check_maximum("A likelihood-ratio test")
        small, large = sorted((self, other), key=lambda fit: len(fit._names))
        df, titles = large._rank - small._rank, (small.model._title, large.model._title)
        statistic = 2 * (large.loglik - small.loglik)
        if df <= 0 or statistic < -1e-3 or not large.model._contains(small.model):
            raise ModelError(
                "The models are not nested, so their likelihood ratio has no chi-square reference: "
                "{} is not a restriction of {}. Compare each with a model that "
                "contains both.".format(*titles)
            )
        return LikelihoodRatioTest._of(
            titles, statistic, df, bool(small.boundary or large.boundary)
        )._warned()

    def impute(self, m: int = 20, seed: Any = None) -> list[pd.DataFrame]:
        """Proper imputations, for `bayes.pool`. Each draws normal parameters of its own."""
        check_whole(1, m=m)
        if loose := [x for x in self.unidentified if x in self._names[: self._model._n_imputing]]:
            raise ModelError(
                f"The imputations would depend on {listing(loose)}, which is not identified."
            )
        if not self.converged:
            raise ModelError("Imputation needs a fit that has converged.")
        rng, root = generator(seed), self._joint_spread.curved
        points = self._point[:, None] + root @ rng.normal(size=(root.shape[1], 50 * m + 200))
        with np.errstate(all="ignore"):
            points = points[:, np.all(self._model._constraints.values(points) > -1e-13, axis=0)]
        if points.shape[1] < m:
            raise ModelError("This fit is too near its boundary to draw from. Simplify the model.")
        return self._model._imputed(points.T[:m], rng)

    def _problems(self) -> list[tuple[str, type[SymcatWarning]]]:
        return [(self._trouble, ConvergenceWarning)] if self._trouble else super()._problems()

    def _blocks(self) -> list[Block]:
        loglik = number(self.loglik, 3) or "unknown"
        text = f"Fitted by {METHOD_NAMES[self._method]}. Log-likelihood {loglik}."
        if self._chains is not None:
            text += (
                f" {len(self._chains.draws)} chains of {self.n_iterations:,} iterations; the "
                "largest "
                f"R-hat is {self._chains.r_hat.max():.2f}. Errors are by Louis's formula."
            )
        grid = self._parameter_grid(self._names)
        return [Heading(self._model._title), Paragraph(text), grid, *self._cautions()]
