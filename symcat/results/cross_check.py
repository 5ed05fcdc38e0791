"""`CrossCheck`: independent roads to one maximum, side by side."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from symcat.errors import ConvergenceWarning, warn
from symcat.fitting.checking import derivative_errors
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.results.estimates import Estimates
from symcat.results.fit import METHOD_NAMES, Fit
from symcat.tables.display import unused_name

TOLERANCE = 1e-6
_MOST_ROWS = 40


class Roads(Tabular):
    """Fits of one model by several methods, and how they differ."""

    def __init__(
        self,
        fits: Mapping[str, Estimates],
        problems: Sequence[str],
        loose: Sequence[str],
        skipped: str = "",
    ) -> None:
        self._fits, self._problems = dict(fits), tuple(problems)
        self._undetermined, self._skipped = loose, skipped

    def _warned(self) -> Self:
        if not self.agree:
            warn(
                f"The roads disagree: {'; '.join(self.problems)}. Inspect the check's table "
                "before you trust either.",
                ConvergenceWarning,
            )
        return self

    @property
    def agree(self) -> bool:
        """Whether every road gives the same maximum."""
        return not self._problems

    @property
    def problems(self) -> tuple[str, ...]:
        """Each disagreement, in words."""
        return self._problems

    @property
    def table(self) -> pd.DataFrame:
        """The parameters and the log-likelihood, with one column per road."""
        table = pd.DataFrame({method: fit.params for method, fit in self._fits.items()})
        table.loc[unused_name("loglik", table.index)] = [f.loglik for f in self._fits.values()]
        return table

    def __bool__(self) -> bool:
        return self.agree

    def _blocks(self) -> list[Block]:
        loose = self._undetermined
        rows = [
            [name, *("-" if name in loose else number(value, 6) for value in values)]
            for name, *values in self.table.itertuples()
        ]
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS - 2 : -1] = [["...", *[""] * len(self._fits)]]
        verdict = "The roads agree."
        if not self.agree:
            verdict = f"The roads DO NOT agree: {'; '.join(self._problems)}."
        notes = [verdict, self._skipped, "A dash marks an undetermined value." if loose else ""]
        return [
            Heading("Cross-check"),
            Grid(["", *(METHOD_NAMES[method] for method in self._fits)], rows),
            Paragraph(" ".join(filter(None, notes))),
        ]


class CrossCheck(Roads):
    """The closed form (where it applies), Newton and EM. Made by `Model.cross_check`.

    They agree when each has converged, every identified parameter and cell probability is the same
    to 1e-6 and so is the log-likelihood (or to rounding, for a huge table), and the compiled score
    and Hessian match derivatives obtained from EM.
    """

    def __init__(self, fits: Mapping[str, Fit], skipped: str) -> None:
        newton, problems = fits["newton"], []
        # Parameters that are unidentified, or on their way to infinity, need not agree.
        escaping = any(spread.flat.size for spread in newton._spreads)
        far = {name for name, value in newton.params.items() if escaping and abs(value) > 1}
        unidentified = {name for fit in fits.values() for name in fit.unidentified}
        undetermined = sorted(unidentified | (far & set(newton.boundary)))
        loose = (fit._by_cell([c.unidentified for c in fit._cells], "") for fit in fits.values())
        determined = np.sum(list(loose), axis=0) == 0
        rounding = max(TOLERANCE, sum(maximum.rounding for maximum in newton._maxima) / 100)
        for method, fit in fits.items():
            name = METHOD_NAMES[method]
            scale = np.maximum(1, newton.params.abs())
            gaps = ((fit.params - newton.params) / scale).drop(undetermined)
            gap = np.abs([0, *gaps, *(fit.probabilities - newton.probabilities)[determined]]).max()
            if not fit.converged:
                problems.append(f"{name} did not reach a maximum")
            elif not gap <= TOLERANCE:
                problems.append(f"the estimates of {name} and Newton differ by {gap:.1e}")
            elif not abs(fit.loglik - newton.loglik) <= rounding:
                problems.append(f"the log-likelihoods of {name} and Newton differ")
        errors = np.max([derivative_errors(part) for part in newton._assembly.parts], axis=0)
        problems += [
            f"the compiled {name} differs from EM's by {error:.1e}"
            for name, error in zip(("score", "Hessian"), errors, strict=True)
            if error > TOLERANCE
        ]
        super().__init__(fits, problems, undetermined, skipped)
