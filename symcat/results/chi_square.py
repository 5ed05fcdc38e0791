"""Whether a chi-square distribution is a safe reference for a test on these counts.

Each class adds a term to a statistic, whose mean is 1 and whose variance is 2 in large samples.
With a Poisson count of any mean both moments can be summed exactly. A scaled chi-square with the
true moments (Satterthwaite 1946) then tells roughly how often a nominal 5% test would reject a true
hypothesis. That is sharper than a rule about counts below 5, which ignores the degrees of freedom.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from symcat.errors import ApproximationWarning, BoundaryWarning, IdentifiabilityWarning, Remark
from symcat.fitting import degrees
from symcat.fitting.solution import Solution
from symcat.measurement.saturated import Saturated
from symcat.numeric.functions import Array, ratio, weighted_log

STATISTICS = {
    "likelihood_ratio": "likelihood ratio",
    "pearson": "Pearson",
    "neyman": "Neyman",
    "wald": "Wald",
}
ON_BOUNDARY: Remark = (
    "A fit is on the boundary, so a chi-square p-value is only a rough guide.",
    BoundaryWarning,
)
UNTESTABLE: Remark = (
    "The observed patterns cannot tell the two models apart, so there is nothing to test.",
    IdentifiabilityWarning,
)
_SAFE_SIZES = 0.02, 0.07
_MEANS = np.geomspace(1e-3, 300, 120)


@cache
def _moments(statistic: str) -> Array:
    """At each of the `_MEANS`: a term's mean, its variance, and its covariance with the count."""
    from scipy.special import gammaln

    counts = np.arange(500.0)[:, None] + 0 * _MEANS
    chances = np.exp(counts * np.log(_MEANS) - _MEANS - gammaln(counts + 1))
    if statistic == "neyman":  # it is left out if a count is zero
        chances[0] = 0
        chances, terms = chances / chances.sum(axis=0), (counts - _MEANS) ** 2 / np.fmax(counts, 1)
    elif statistic == "pearson":
        terms = (counts - _MEANS) ** 2 / _MEANS
    else:  # Wald's statistic is taken to be as safe as the likelihood ratio
        terms = 2 * (weighted_log(counts, counts / _MEANS) - counts + _MEANS)
    centred = terms - (mean := (chances * terms).sum(axis=0))
    return np.array([mean, *((chances * centred * x).sum(axis=0) for x in (centred, counts))])


def _size(statistic: str, means: Array, df: int) -> float:
    from scipy.special import chdtrc, chdtri

    if statistic != "likelihood_ratio":  # whose bias, unlike theirs, adds up over all the classes
        means = means * max(len(means) / df, 1)
    means = np.clip(means, _MEANS[0], _MEANS[-1])
    mean, variance, cross = (
        np.interp(np.log(means), np.log(_MEANS), own).mean() for own in _moments(statistic)
    )
    stretch = max(variance - cross**2 / means.mean(), 1e-9) / (2 * mean)  # given the total
    return float(chdtrc(df * mean / stretch, chdtri(df, 0.05) / stretch))


def sparseness(means: Array, df: int, statistics: Sequence[str], advice: str) -> list[Remark]:
    """From the expected counts over which the degrees of freedom are spread."""
    least, most = _SAFE_SIZES
    unsafe = [name for name in statistics if df > 0 and not least < _size(name, means, df) < most]
    if not unsafe:
        return []
    which = "Neyman's p-value is" if unsafe == ["neyman"] else "its p-values are"
    text = (
        f"The expected counts are too small for a chi-square reference on {df:,} df, so {which} "
        f"unreliable. {advice}"
    )
    return [(text, ApproximationWarning)]


def tested_counts(smaller: Solution, larger: Solution, df: int) -> Array:
    """The counts, as the smaller fit expects them, on which the larger one's extra terms rest."""
    inner, outer = smaller.assembly, larger.assembly
    seen, counts = inner.sample
    if counts.sum() < df:  # the classes need not be listed
        return np.array([counts.sum() / df])
    if inner.is_ignorable and inner.mechanism == outer.mechanism:
        if outer.measurement == Saturated():
            # The highest interactions show only in the complete cases, where there are any.
            has_complete = np.array([seen.grid.complete in own for own in seen.patterns])
            rows = ~seen.is_coarse & ~(has_complete[seen.stratum] & seen.missing.any(axis=1))
            if rows.any():
                classes = (own := seen.take(np.flatnonzero(rows))).with_empty()
                totals = np.bincount(own.pattern, counts[rows])[classes.pattern]
                return np.asarray(totals * (classes.sums @ smaller.cell_table.ravel()))
        return np.array([counts.sum() / sum(len(part.evaluator.start) for part in outer.parts)])
    if degrees.residual_df(larger) == 0:
        classes, means = smaller.expected_counts
        return np.asarray(means[np.bincount(classes.pattern, means)[classes.pattern] > 1e-3])
    return ratio(np.array([counts.sum()]), np.array([degrees.rank_of(larger)]))
