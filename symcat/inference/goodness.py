"""Likelihood-ratio, Pearson, Neyman and Wald tests of fit, and residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from symcat.errors import BoundaryWarning, ModelError, warn
from symcat.inference.patterns import Zeros, by_pattern, membership, zero_note
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.measurement.base import Restricted
from symcat.measurement.saturated import Saturated
from symcat.mechanisms.mar import MAR
from symcat.mechanisms.mcar import MCAR
from symcat.model import Model
from symcat.numeric.functions import Array, dense, weighted_log
from symcat.results.fit import Fit, confirmed
from symcat.results.wald import chi_square_tail
from symcat.tables.display import class_index
from symcat.tables.layout import ObservedClass
from symcat.tables.table import Table

ByClass = dict[tuple[int, ObservedClass], float]
_NAMES = {
    "likelihood_ratio": "likelihood ratio",
    "pearson": "Pearson",
    "neyman": "Neyman",
    "wald": "Wald",
}


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Tabular):
    """Statistics with one chi-square limit. One that does not apply is NaN; `note` says why."""

    hypothesis: str
    likelihood_ratio: float
    pearson: float
    neyman: float
    wald: float
    df: int
    note: str

    @property
    def p_values(self) -> pd.Series:
        """The tail probability of each statistic."""
        return pd.Series({name: chi_square_tail(getattr(self, name), self.df) for name in _NAMES})

    def _blocks(self) -> list[Block]:
        rows = [
            [_NAMES[name], number(getattr(self, name), 3), "< 0.0001" if p < 1e-4 else number(p)]
            for name, p in self.p_values.items()
            if not np.isnan(getattr(self, name))
        ]
        return [
            Heading(f"{self.hypothesis}, on {self.df} df"),
            Grid(["", "statistic", "p-value"], rows),
            *([Paragraph(self.note)] if self.note else []),
        ]


def mcar_test(table: Table, zeros: float | str | None = None) -> GoodnessOfFit:
    """Test MCAR, given MAR: does every pattern show the same distribution of answers?

    Neyman's statistic divides by the counts, so with empty classes it needs `zeros`, a number or
    "koch", and depends heavily on it. The other two never use it.

    >>> import symcat as sc
    >>> round(mcar_test(sc.datasets.load("six_cities")).likelihood_ratio, 2)
    45.54
    """
    strata = by_pattern(table)
    expected = np.array(list(expected_counts(_fitted(Model(table, mechanism=MCAR()))).values()))
    counts = np.concatenate([stratum.counts for stratum in strata])
    ratio = 2 * (weighted_log(counts, counts) - weighted_log(counts, expected)).sum()
    pearson, neyman, notes = _distances(counts, expected, table, zeros)
    df = sum(stratum.df for stratum in strata)
    return GoodnessOfFit(
        "MCAR, given MAR", max(float(ratio), 0), pearson, neyman, np.nan, df, " ".join(notes)
    )


def goodness_of_fit(
    fit: Fit, within: Fit | None = None, zeros: float | str | None = None
) -> GoodnessOfFit:
    """Test a fit against a larger one, by default the saturated measurement with its mechanism.

    A fit that is saturated already is tested against the observed table. The Wald statistic needs
    a `LogLinear` or `Linear` measurement, and the same mechanism in both. `zeros` is as in
    `mcar_test`, and matters only against the observed table.

    >>> import symcat as sc
    >>> fit = sc.Model(sc.datasets.load("zhou_3a"), sc.LogLinear("Z1 + Z2")).fit()
    >>> test = goodness_of_fit(fit)
    >>> round(test.likelihood_ratio, 1), test.df
    (23.0, 1)
    """
    model, is_default = confirmed(fit).model, within is None
    if within is None:
        mechanism = MAR() if model.measurement == Saturated() else model.mechanism
        within = _fitted(Model(model.table, mechanism=mechanism), fit._information)
    df = within._assembly.sample_rank - fit._assembly.sample_rank
    if not is_default:
        fit.compare(within)
        if df < 0:
            raise ModelError("within= must be the larger of the two models. Exchange them.")
    small, large = expected_counts(fit), expected_counts(within)
    keys = list(small | large)
    same_mechanism = model.mechanism == within.model.mechanism
    if is_default and not same_mechanism:  # the patterns that the model allows, not those seen
        df = fit._assembly.sample_df - fit._assembly.sample_rank
    larger, smaller = (np.array([found.get(key, 0.0) for key in keys]) for found in (large, small))
    pearson, neyman, notes = _distances(larger, smaller, model.table, zeros, keys)
    wald = np.nan
    if same_mechanism and isinstance(model.measurement, Restricted):
        wald = _wald(fit, within, model.measurement._is_logarithmic)
    if fit.boundary or within.boundary:
        notes.append("A fit is on the boundary, so the chi-square p-values are only a rough guide.")
        if is_default:
            warn(f"{notes[-1]} Compare them with a simulation.", BoundaryWarning)
    ratio = max(2 * (within.loglik - fit.loglik), 0)
    inner, outer = fit._assembly, within._assembly
    title = f"{inner.title} within {outer.title}"
    if same_mechanism:
        title = f"{inner.measurement!r} within {outer.measurement!r}, given {inner.mechanism!r}"
    elif is_default:
        title = f"{inner.title} against the observed table"
    return GoodnessOfFit(title, ratio, pearson, neyman, wald, df, " ".join(notes))


def _fitted(model: Model, information: str = "observed") -> Fit:
    is_available = not model._assembly.ignores_mechanism
    fit = model._fit("auto", information=information if is_available else "observed")
    if not fit.converged:
        raise ModelError(f"The reference fit, {model._assembly.title}, did not converge.")
    return fit


def _distances(
    larger: Array, smaller: Array, table: Table, zeros: Zeros, keys: Any = None
) -> tuple[float, float, list[str]]:
    """Pearson's and Neyman's statistics. A class that both fits leave empty adds nothing."""
    squares, notes, below = (larger - smaller) ** 2, [], larger
    used = np.maximum(larger, smaller) > 1e-9
    if zeros is not None and np.any(larger[used] < 1e-9):
        strata = by_pattern(table)
        small = {
            (s, entry): value
            for s, stratum in enumerate(strata)
            for entry, value in zip(stratum.classes, stratum.without_zeros(zeros), strict=True)
        }
        below = np.where(larger < 1e-9, [small.get(key, 0) for key in keys or small], larger)
        notes.append(f"{zero_note(strata, zeros)} in the denominators of Neyman's statistic.")
    with np.errstate(divide="ignore"):
        pearson, neyman = (float(np.sum(squares[used] / d[used])) for d in (smaller, below))
    if zeros is None and np.any(larger[used] < 1e-9):
        neyman = np.nan
        notes.append("Neyman's statistic is left out, since some counts are zero; see zeros=.")
    return pearson, neyman, notes


def expected_counts(fit: Fit) -> ByClass:
    """Under MAR a class keeps the missingness probability of the saturated fit, n / (N p)."""
    model, assembly = fit.model, fit._assembly
    expected: ByClass = {}
    if model.mechanism == MCAR():
        for s, (stratum, cells) in enumerate(
            zip(by_pattern(model.table), fit._cell_table, strict=True)
        ):
            values = stratum.expected(cells)
            expected |= {(s, c): e for c, e in zip(stratum.classes, values, strict=True)}
    elif model.mechanism == MAR():
        saturated = fit if model.measurement == Saturated() else _fitted(Model(model.table))
        strata = zip(assembly.observed, fit._cell_table, saturated._cell_table, strict=True)
        for s, (observed, cells, best) in enumerate(strata):
            sums = membership(assembly.tally.grid, list(observed))
            ratios = zip(observed.items(), (sums @ cells) / (sums @ best), strict=True)
            expected |= {(s, entry): count * ratio for (entry, count), ratio in ratios}
    else:
        for part, point in zip(assembly.parts, assembly.by_part(fit._point), strict=True):
            values = part.totals * part.engine.likelihood.probabilities(point)
            expected |= dict(zip(part.class_keys, values, strict=True))
    return expected


def _wald(fit: Fit, within: Fit, is_logarithmic: bool) -> float:
    """The distance from the larger fit to the smaller model, in the larger fit's information.

    Written with the information and not its inverse, it stays finite when a cell estimate is zero.
    """
    spec, cells = fit._assembly.parts[0].spec, within._cell_table
    origin = spec.measurement_function.values(spec.start)
    span = dense(spec.measurement_function.jacobian(spec.start))
    gap = cells.ravel() - origin
    if is_logarithmic:
        spread = scipy.linalg.block_diag(*(np.diag(p) - np.outer(p, p) for p in cells))
        logs = np.log(np.where(cells.ravel() > 1e-14, cells.ravel(), 1))
        gap, span = spread @ logs, spread @ (span / origin[:, None])
    slopes = scipy.linalg.block_diag(
        *(dense(m.part.spec.measurement_function.jacobian(m.point)) for m in within._maxima)
    )
    moves = np.linalg.lstsq(slopes, np.column_stack([gap, span]), rcond=None)[0]
    free = np.column_stack([moves[:, 1:], np.eye(len(moves))[:, ~slopes.any(axis=0)]])
    # The expected information is infinite towards an empty class; the observed one is not.
    kind = "observed" if within.boundary else within._information
    information = within.model.compile().information(within._point, kind=kind)
    curvatures, axes = np.linalg.eigh(information)
    root = (axes * np.sqrt(np.maximum(curvatures, 0))).T
    target = root @ moves[:, 0]
    misfit = target - root @ free @ np.linalg.lstsq(root @ free, target, rcond=1e-10)[0]
    return float(misfit @ misfit)


def residuals(fit: Fit) -> pd.DataFrame:
    """Each observed class with its count, expected count, and Pearson and deviance residuals.

    Under MAR an empty class is expected to be empty, and is not listed.

    >>> import symcat as sc
    >>> found = residuals(sc.Model(sc.datasets.load("zhou_3a"), mechanism=sc.MCAR()).fit())
    >>> found.shape[0], found.columns.tolist()
    (9, ['observed', 'expected', 'pearson', 'deviance'])
    """
    tally, expected = fit._assembly.tally, expected_counts(fit)
    counts = np.array([fit._assembly.observed[s].get(entry, 0) for s, entry in expected], float)
    means = np.array(list(expected.values()))
    deviance = 2 * (weighted_log(counts, counts) - weighted_log(counts, means) - counts + means)
    return pd.DataFrame(
        {
            "observed": counts,
            "expected": means,
            "pearson": (counts - means) / np.sqrt(np.where(means > 1e-9, means, 1)),
            "deviance": np.sign(counts - means) * np.sqrt(np.maximum(deviance, 0)),
        },
        class_index(tally, list(expected)),
    )
