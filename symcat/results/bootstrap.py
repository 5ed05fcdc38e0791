"""`Bootstrap`: a fit repeated on resampled tables."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from symcat.errors import DroppedReplicateWarning, IdentifiabilityWarning, ModelError, warn
from symcat.fitting.resampling import Refits, refit, resample
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.numeric.functions import Array
from symcat.results.estimate import Estimate, checked_level

if TYPE_CHECKING:
    from symcat.results.fit import Fit


class Bootstrap(Tabular):
    """The estimates from each resampled table. Made by `Fit.bootstrap`; never changes.

    A quantity that has no standard error in the fit has none here: the bootstrap is not
    consistent on the boundary, and means nothing for what is not identified.
    """

    def __init__(self, fit: "Fit", refits: Sequence[Refits]) -> None:
        self._fit, self._refits = fit, refits
        self._kept = np.all([found.converged for found in refits], axis=0)
        self._points = np.vstack([found.points for found in refits])[:, self._kept]

    @property
    def n_dropped(self) -> int:
        """How many replicates did not converge, and were left out."""
        return int((~self._kept).sum())

    @property
    def boundary_share(self) -> float:
        """The share of the replicates kept whose maximum is on the boundary in some stratum."""
        return self._share([found.on_boundary for found in self._refits])

    @property
    def unidentified_share(self) -> float:
        """The share of the replicates kept whose maximum is not unique in some stratum."""
        return self._share([found.not_unique for found in self._refits])

    @property
    def inadmissible_share(self) -> float | None:
        """The share of replicates where the closed form fails; None without a single one."""
        flags = [found.inadmissible for found in self._refits if found.inadmissible is not None]
        return float(np.any(flags, axis=0).mean()) if len(flags) == len(self._refits) else None

    def _share(self, flags: Sequence[Array]) -> float:
        return float(np.any(flags, axis=0)[self._kept].mean())

    @property
    def params(self) -> pd.DataFrame:
        """The free parameters, one row per replicate kept."""
        index = pd.Index(np.flatnonzero(self._kept), name="replicate")
        return pd.DataFrame(self._points.T, index, self._fit.params.index, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates."""
        return self.params.std().where(self._fit.std_errors.notna()).rename("std_error")

    @property
    def probability_errors(self) -> pd.Series:
        """The standard deviation of each cell probability over the replicates."""
        assembly = self._fit._assembly
        pairs = zip(assembly.parts, assembly.by_part(self._points), strict=True)
        errors = [part.spec.measurement_function.values(x).std(axis=1, ddof=1) for part, x in pairs]
        return self._fit._by_cell(errors, "std_error").where(self._fit.probability_errors.notna())

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for the free parameters."""
        tail = (1 - checked_level(level)) / 2
        limits = self.params.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T
        return limits.where(self._fit.std_errors.notna(), axis=0)

    def values(self, expression: Any) -> pd.Series:
        """Any SymPy function of the parameters, in each replicate kept."""
        with np.errstate(all="ignore"):
            values = self._fit._assembly.function(expression).values(self._points)[0]
        return pd.Series(values, self.params.index)

    def estimate(self, expression: Any) -> Estimate:
        """The fitted value of a function of the parameters, with its bootstrap error."""
        fitted, values = self._fit.estimate(expression), self.values(expression)
        if np.isnan(fitted.std_error):
            return fitted
        finite, note = values[np.isfinite(values)], ""
        if len(finite) < len(values):
            note = (
                f"It is not finite in {len(values) - len(finite)} replicates, which are left out."
            )
            warn(f"{expression}: {note} See Bootstrap.values.", DroppedReplicateWarning)
        return Estimate(fitted.value, float(finite.std()), note)

    def _blocks(self) -> list[Block]:
        fit = self._fit
        columns = zip(fit.params.items(), fit.std_errors, self.std_errors, strict=True)
        rows = [[name, *map(number, (value, *errors))] for (name, value), *errors in columns]
        facts = [
            f"{len(self._kept)} replicates, {self.n_dropped} dropped.",
            f"The maximum is on the boundary in {self.boundary_share:.1%}.",
        ]
        if self.inadmissible_share is not None:
            facts.append(f"The closed form is inadmissible in {self.inadmissible_share:.1%}.")
        if self.unidentified_share:
            facts.append(f"The maximum is not unique in {self.unidentified_share:.1%}.")
        return [
            Heading(f"Bootstrap: {fit._assembly.title}"),
            Paragraph(" ".join(facts)),
            Grid(["parameter", "estimate", "information error", "bootstrap error"], rows),
        ]


def bootstrap(fit: "Fit", replicates: int, seed: int | None) -> Bootstrap:
    if not isinstance(replicates, numbers.Integral) or replicates < 2:
        raise ModelError(f"A bootstrap needs at least 2 replicates; got {replicates!r}.")
    if not fit.converged:
        raise ModelError("A fit that has not converged cannot be bootstrapped. Refit it first.")
    rng = np.random.default_rng(seed)
    total = replicates * len(fit._maxima)
    with tqdm(total=total, desc="Bootstrap", unit="fit", delay=2, leave=False) as bar:
        refits = [refit(m, resample(m.part, replicates, rng), bar.update) for m in fit._maxima]
    result = Bootstrap(fit, refits)
    if replicates - result.n_dropped < 2:
        raise ModelError("Fewer than 2 replicates converged. Try a simpler model.")
    if result.n_dropped:
        warn(
            f"{result.n_dropped} of {replicates} replicates did not converge and were left out, "
            "which may bias the errors. Try a simpler model.",
            DroppedReplicateWarning,
        )
    if result.unidentified_share and not fit.unidentified:
        warn(
            f"In {result.unidentified_share:.1%} of the replicates the maximum is not unique, and "
            "one maximum was taken. The table is sparse: merge levels, or restrict the model.",
            IdentifiabilityWarning,
        )
    return result
