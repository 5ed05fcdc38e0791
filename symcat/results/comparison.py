"""The likelihood-ratio test between two fits of one table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from symcat.errors import BoundaryWarning, ModelError, warn
from symcat.fitting.assembly import Assembly
from symcat.fitting.maximum import best_possible, find_maximum
from symcat.markup import Block, Paragraph, Tabular
from symcat.results.wald import chi_square_tail, chi_square_text
from symcat.tables.layout import ObservedClass

if TYPE_CHECKING:
    from symcat.results.fit import Fit

_ON_BOUNDARY = "A fit is on the boundary, so the chi-square p-value is only a rough guide."


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest(Tabular):
    """Twice the gain in log-likelihood, referred to a chi-square distribution.

    `df` is the difference in Jacobian ranks, so unidentified parameters do not count.
    """

    smaller: str
    larger: str
    statistic: float
    df: int
    p_value: float
    note: str = ""

    @staticmethod
    def _of(
        names: Sequence[str], statistic: float, df: int, is_on_boundary: bool
    ) -> "LikelihoodRatioTest":
        statistic, note = max(statistic, 0.0), _ON_BOUNDARY * is_on_boundary
        return LikelihoodRatioTest(
            names[0], names[1], statistic, df, chi_square_tail(statistic, df), note
        )

    def _warned(self) -> "LikelihoodRatioTest":
        if self.note:
            warn(f"{self.note} Look at fit.boundary for each.", BoundaryWarning)
        return self

    def _blocks(self) -> list[Block]:
        result = f"{chi_square_text(self.statistic, self.df)}."
        return [
            Paragraph(f"{self.smaller} within {self.larger}: likelihood ratio {result}"),
            *([Paragraph(self.note)] if self.note else []),
        ]


def likelihood_ratio_test(first: "Fit", second: "Fit") -> LikelihoodRatioTest:
    is_fit = hasattr(second, "compare") and isinstance(second.model, type(first.model))
    if not is_fit or first.model.table != second.model.table:
        raise ModelError("Likelihoods compare only between two fits of the same table.")
    if not (first.converged and second.converged):
        raise ModelError("A fit that has not converged cannot be tested. Refit it first.")
    small, large = sorted((first, second), key=lambda fit: fit._assembly.sample_rank)
    inner, outer = small._assembly, large._assembly
    df, statistic = outer.sample_rank - inner.sample_rank, 2 * (large.loglik - small.loglik)
    tolerance = 1e-9 * (1 + float(first.model.table.n))
    if df == 0 or statistic < -tolerance or not _is_nested(inner, outer):
        raise ModelError(
            f"The models are not nested, so their likelihood ratio has no chi-square reference: "
            f"{inner.title} (rank {inner.sample_rank}) is not a restriction of {outer.title} "
            f"(rank {outer.sample_rank}). Compare each with a model that contains both."
        )
    names = [inner.title, outer.title]
    if inner.measurement == outer.measurement:
        names = [repr(inner.mechanism), repr(outer.mechanism)]
    elif inner.mechanism == outer.mechanism:
        names = [repr(inner.measurement), repr(outer.measurement)]
    return LikelihoodRatioTest._of(names, statistic, df, bool(small.boundary or large.boundary))


def _is_nested(inner: Assembly, outer: Assembly) -> bool:
    """Whether the larger model fits, exactly, tables that the smaller one generates."""
    for choice in range(2):
        if inner.ignores_mechanism or outer.ignores_mechanism:
            return _measurement_is_nested(inner, outer)
        shares: list[dict[ObservedClass, Any]] = [{} for _ in inner.observed]
        for part in inner.parts:
            spec, engine = part.spec, part.engine
            probabilities = engine.likelihood.probabilities(engine.generic_points[:, choice])
            for entry, stratum, p in zip(
                spec.classes, spec.class_stratum, probabilities, strict=True
            ):
                shares[part.strata[stratum]][entry] = p
        if not _fits_exactly(outer, shares):
            return False
    return True


def _measurement_is_nested(inner: Assembly, outer: Assembly) -> bool:
    grid = inner.tally.grid
    cells = [p.spec.measurement_function.values(p.engine.generic_points[:, 0]) for p in inner.parts]
    rows = np.concatenate(cells).reshape(len(inner.observed), -1)
    shares = [dict(zip(grid.classes(grid.complete), row, strict=True)) for row in rows]
    ordered = inner.mechanism == outer.mechanism or outer.mechanism._allows_coarsening
    return ordered and _fits_exactly(outer, shares)


def _fits_exactly(model: Assembly, shares: list[dict[ObservedClass, Any]]) -> bool:
    for part in model.parts:
        # A pattern that is absent from the data may be absent from one model and not the other.
        trial = replace(part, observed=tuple(shares[stratum] for stratum in part.strata))
        if find_maximum(trial, "auto").loglik < best_possible(trial.counts, trial.totals) - 1e-9:
            return False
    return True
