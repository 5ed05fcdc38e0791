"""`CrossCheck`: independent methods to one maximum, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import ConvergenceWarning, Problem
from symcat.fitting.parts import Part
from symcat.limits import AGREEMENT
from symcat.markup import Block, Grid, Heading, Name, Paragraph, Tabular, number
from symcat.numeric.functions import Array
from symcat.numeric.likelihood import information_product
from symcat.results.estimates import METHOD_NAMES
from symcat.results.fit import Fit, solution_of
from symcat.tables.display import unused_name

_MOST_ROWS = 40


class Agreement(Tabular):
    """Fits of one model by several methods, and how they differ."""

    def __init__(
        self,
        fits: Mapping[str, Any],
        problems: Sequence[str],
        loose: Sequence[str],
        skipped: str = "",
    ) -> None:
        self._fits, self._differences = dict(fits), tuple(problems)
        self._undetermined, self._skipped = loose, skipped

    def _problems(self) -> list[Problem]:
        text = f"The methods disagree: {'; '.join(self.problems)}. Inspect the check's table."
        return [] if self.agree else [(text, ConvergenceWarning)]

    @property
    def agree(self) -> bool:
        """Whether every method gives the same maximum."""
        return not self._differences

    @property
    def problems(self) -> tuple[str, ...]:
        """Each disagreement, in words."""
        return self._differences

    @property
    def table(self) -> pd.DataFrame:
        """The parameters and the log-likelihood, with one column per method."""
        table = pd.DataFrame({method: fit.params for method, fit in self._fits.items()})
        table.loc[unused_name("loglik", table.index)] = [f.loglik for f in self._fits.values()]
        return table

    def __bool__(self) -> bool:
        return self.agree

    def _shown(self) -> Iterator[tuple[str, list[float]]]:
        return ((name, values) for name, *values in self.table.itertuples())

    def _blocks(self) -> list[Block]:
        loose = self._undetermined
        rows = [
            [Name(name, True), *("-" if name in loose else number(value, 6) for value in values)]
            for name, values in self._shown()
        ]
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS - 2 : -1] = [["...", *[""] * len(self._fits)]]
        verdict = "The methods agree."
        if not self.agree:
            verdict = f"The methods DO NOT agree: {'; '.join(self._differences)}."
        notes = [verdict, self._skipped, "A dash marks an undetermined value." if loose else ""]
        return [
            Heading("Cross-check"),
            Grid(["", *(METHOD_NAMES[method] for method in self._fits)], rows),
            Paragraph(" ".join(filter(None, notes))),
        ]


class CrossCheck(Agreement):
    """The closed form (where it applies), Newton and EM. Made by `Model.cross_check`.

    They agree when each has converged, every identified parameter and cell probability is the same
    to 1e-6 and so is the log-likelihood (or to rounding, for a huge table), and the compiled score
    and Hessian match derivatives obtained from EM.
    """

    def __init__(self, fits: Mapping[str, Fit], skipped: str) -> None:
        solutions = {method: solution_of(fit) for method, fit in fits.items()}
        newton, problems = solutions["newton"], []
        # Parameters that are unidentified, or on their way to infinity, need not agree.
        escaping = any(own.covariance.flat.size for own in newton.fitted)
        loose = {name for own in solutions.values() for name in own.unidentified}
        loose |= {*newton.boundary} & {*compress(newton.names, escaping & (newton.point % 1 != 0))}
        is_compared = [name not in loose for name in newton.names]
        flags = ([f.cell_flags.unidentified for f in own.fitted] for own in solutions.values())
        is_determined = ~np.any([np.concatenate(own) for own in flags], axis=0)
        rounding = max(AGREEMENT, sum(part.rounding for part in newton.parts) / 10)
        for method, own in solutions.items():
            name = METHOD_NAMES[method]
            gaps = ((own.point - newton.point) / np.maximum(1, np.abs(newton.point)))[is_compared]
            cells = (own.cell_table - newton.cell_table).ravel()[is_determined]
            if not own.converged:
                problems.append(f"{name} did not reach a maximum")
            elif not (gap := np.abs([0, *gaps, *cells]).max()) <= AGREEMENT:
                problems.append(f"the estimates of {name} and Newton differ by {gap:.1e}")
            elif not abs(own.gain_of(newton)[0]) <= rounding:
                problems.append(f"the log-likelihoods of {name} and Newton differ")
        errors = np.max([*map(_derivative_errors, newton.parts)], axis=0)
        problems += [
            f"the compiled {name} differs from EM's by {error:.1e}"
            for name, error in zip(("score", "Hessian"), errors, strict=True)
            if error > AGREEMENT
        ]
        super().__init__(fits, problems, sorted(loose), skipped)

    def _shown(self) -> Iterator[tuple[str, list[float]]]:
        solutions = [solution_of(fit) for fit in self._fits.values()]
        yield from zip(solutions[0].names, np.transpose([s.point for s in solutions]), strict=True)
        yield unused_name("loglik", solutions[0].names), [s.loglik for s in solutions]


def _derivative_errors(part: Part) -> tuple[float, float]:
    """The relative errors of the score and the Hessian at a random interior point.

    EM gives the score by Fisher's identity, and five-point differences of that give the Hessian.
    A wrong Hessian would leave Newton's estimates right and every standard error wrong.
    """
    evaluator, shares = part.evaluator, part.counts / (part.counts.sum() or 1)
    (point, *others), score = evaluator.generic_points.T[:4], evaluator.em_model.score
    times, errors = information_product(evaluator.likelihood, point, shares), [0.0]
    for step in 2e-4 * (np.array(others) - point):
        near, far = (score(point - h, shares) - score(point + h, shares) for h in (step, 2 * step))
        errors.append(_relative(times(step) / 2e-4, (8 * near - far) / 12 / 2e-4))
    return _relative(evaluator.likelihood.score(point, shares), score(point, shares)), max(errors)


def _relative(first: Array, second: Array) -> float:
    errors = np.abs(first - second) / (1 + np.abs(second))
    return float(np.nan_to_num(errors, nan=np.inf).max(initial=0))
