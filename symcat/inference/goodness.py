"""Likelihood-ratio, Pearson, Neyman and Wald tests of fit, and residuals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from symcat.errors import BoundaryWarning, ModelError, warn
from symcat.fitting.evaluators import SaturatedMatrix
from symcat.fitting.solution import Solution
from symcat.inference.patterns import Zeros, by_pattern
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.measurement.loglinear import LogLinear
from symcat.measurement.matrices import Restricted
from symcat.measurement.saturated import Saturated
from symcat.mechanisms.ignorable import MAR, MCAR
from symcat.model import Model, quiet_fit
from symcat.numeric.classes import Classes
from symcat.numeric.functions import Array, dense, weighted_log
from symcat.results.fit import Fit, confirmed, solution_of
from symcat.results.wald import chi_square_tail
from symcat.tables.table import Table

_NO_UNITS = 1e-9  # an expected count below this is zero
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
    own, cells = by_pattern(table), _fitted(Model(table, mechanism=MCAR())).cell_table
    counts, expected = own.counts, own.totals * (own.classes.sums @ cells.ravel())
    ratio = 2 * (weighted_log(counts, counts) - weighted_log(counts, expected)).sum()
    pearson, neyman, notes = _distances(own.classes, counts, expected, table, zeros)
    return GoodnessOfFit(
        "MCAR, given MAR", max(float(ratio), 0), pearson, neyman, np.nan, own.df, " ".join(notes)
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
    model, small = confirmed(fit).model, solution_of(fit)
    if within is None:
        mechanism = MAR() if model.measurement == Saturated() else model.mechanism
        large = _fitted(Model(model.table, mechanism=mechanism), small.information)
    else:
        fit.compare(within)
        large = solution_of(within)
    inner, outer = small.assembly, large.assembly
    df, same_mechanism = outer.sample_rank - inner.sample_rank, inner.mechanism == outer.mechanism
    title = f"{inner.title} within {outer.title}"
    if within is not None and df < 0:
        raise ModelError("within= must be the larger of the two models. Exchange them.")
    if same_mechanism:
        title = f"{inner.measurement!r} within {outer.measurement!r}, given {inner.mechanism!r}"
    elif within is None:  # the patterns that the model allows, not those seen
        title, df = f"{inner.title} against the observed table", inner.sample_df - inner.sample_rank
    expected = _expected(large), _expected(small)
    classes = expected[1][0].union(expected[0][0])
    larger, smaller = (own.values_at(classes, means) for own, means in expected)
    pearson, neyman, notes = _distances(classes, larger, smaller, model.table, zeros)
    has_wald = same_mechanism and isinstance(model.measurement, Restricted)
    gain, is_on_boundary = small.gain_of(large)
    if is_on_boundary:
        notes.append("A fit is on the boundary, so the chi-square p-values are only a rough guide.")
        if within is None:
            warn(f"{notes[-1]} Compare them with a simulation.", BoundaryWarning)
    wald = _wald(small, large) if has_wald else np.nan
    return GoodnessOfFit(title, max(2 * gain, 0), pearson, neyman, wald, df, " ".join(notes))


def _fitted(model: Model, information: str = "observed") -> Solution:
    solution = solution_of(quiet_fit(model))
    if not solution.converged:
        raise ModelError(f"The reference fit, {solution.assembly.title}, did not converge.")
    return solution.restated(solution.optima, information)


def _expected(solution: Solution) -> tuple[Classes, Array]:
    """Under MAR an empty class is expected to be empty, as in Poleto et al. (2014)."""
    classes, means = solution.expected_counts
    if solution.assembly.mechanism != MAR():
        return classes, means
    seen = solution.assembly.sample[0]
    return seen, classes.values_at(seen, means)


def _distances(
    classes: Classes, larger: Array, smaller: Array, table: Table, zeros: Zeros
) -> tuple[float, float, list[str]]:
    """Pearson's and Neyman's statistics. A class that both fits leave empty adds nothing."""
    squares, notes, below = (larger - smaller) ** 2, [], larger
    used = np.maximum(larger, smaller) > _NO_UNITS
    has_zeros = np.any(larger[used] < _NO_UNITS)
    if has_zeros and zeros is not None:
        own = by_pattern(table)
        small = own.classes.values_at(classes, own.without_zeros(zeros))
        below = np.where(larger < _NO_UNITS, small, larger)
        notes.append(f"{own.note(zeros)} in the denominators of Neyman's statistic.")
    with np.errstate(divide="ignore"):
        pearson, neyman = (float(np.sum(squares[used] / d[used])) for d in (smaller, below))
    if has_zeros and zeros is None:
        neyman = np.nan
        notes.append("Neyman's statistic is left out, since some counts are zero; see zeros=.")
    return pearson, neyman, notes


def _wald(small: Solution, large: Solution) -> float:
    """The distance from the larger fit to the smaller model, in the larger fit's information.

    Written with the information and not its inverse, it stays finite when a cell estimate is zero.
    """
    evaluator, cells = small.parts[0].evaluator, large.cell_table[..., None]
    origin = evaluator.cells.values(evaluator.start).reshape(cells.shape)
    span = dense(evaluator.cells.jacobian(evaluator.start)).reshape(*cells.shape[:2], -1)
    changes = np.concatenate([cells - origin, span], axis=2)  # the gap, and what the model allows
    if isinstance(small.assembly.measurement, LogLinear):
        changes = np.concatenate([np.log(np.where(cells > 1e-14, cells, 1)), span / origin], axis=2)
        changes = cells * (changes - (cells * changes).sum(axis=1, keepdims=True))
    squares = np.zeros((changes.shape[2],) * 2)
    for own in large.fitted:
        moves = changes[list(own.part.strata)].reshape(-1, len(squares))
        if isinstance(own.part.evaluator, SaturatedMatrix):
            moves, nuisance = moves[:-1], np.zeros((len(moves) - 1, 0))
        else:
            jacobian = dense(own.part.evaluator.cells.jacobian(own.optimum.point))
            moves = np.linalg.lstsq(jacobian, moves, rcond=None)[0]
            nuisance = np.eye(len(moves))[:, ~jacobian.any(axis=0)]
        # The expected information is infinite towards an empty class; the observed one is not.
        both, times = np.hstack([moves, nuisance]), own.information(bool(large.boundary))
        squares += _minimised(np.array([*map(times, both.T)]) @ both, len(squares))
    return max(float(_minimised(squares, 1)[0, 0]), 0.0)


def _minimised(form: Array, kept: int) -> Array:
    """A quadratic form in its first few variables, with the others at their best."""
    scales = np.sqrt(np.maximum(np.diag(form)[kept:], 1e-300))
    cross, rest = form[:kept, kept:] / scales, form[kept:, kept:] / scales / scales[:, None]
    return np.asarray(form[:kept, :kept] - cross @ np.linalg.pinv(rest, 1e-13, True) @ cross.T)


def residuals(fit: Fit) -> pd.DataFrame:
    """Each observed class with its count, expected count, and Pearson and deviance residuals.

    Under MAR an empty class is expected to be empty, and is not listed.

    >>> import symcat as sc
    >>> found = residuals(sc.Model(sc.datasets.load("zhou_3a"), mechanism=sc.MCAR()).fit())
    >>> found.shape[0], found.columns.tolist()
    (9, ['observed', 'expected', 'pearson', 'deviance'])
    """
    solution = solution_of(fit)
    assembly, (classes, means) = solution.assembly, _expected(solution)
    counts = assembly.sample[0].values_at(classes, assembly.sample[1])
    rows = np.arange(len(classes))
    if assembly.mechanism == MAR():
        rows = np.lexsort([*classes.codes.T[::-1], classes.is_coarse, classes.stratum])
    elif assembly.is_ignorable:
        rows = np.flatnonzero(np.bincount(classes.pattern, counts)[classes.pattern])
    classes, counts, means = classes.take(rows), counts[rows], means[rows]
    deviance = 2 * (weighted_log(counts, counts) - weighted_log(counts, means) - counts + means)
    return pd.DataFrame(
        {
            "observed": counts,
            "expected": means,
            "pearson": (counts - means) / np.sqrt(np.where(means > _NO_UNITS, means, 1)),
            "deviance": np.sign(counts - means) * np.sqrt(np.maximum(deviance, 0)),
        },
        classes.index(assembly.tally),
    )
