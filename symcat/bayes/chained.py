"""Imputation by chained equations (van Buuren 2007), for a table too sparse to be left saturated.

Each variable in turn is regressed on all the others as they now stand, and its missing values are
drawn afresh from that multinomial logit. There is one chain for each imputation.

The draws are proper. Each regression gives its units random exponential weights (Newton and
Raftery 1994), and draws the centre of its prior from that prior. Unlike a normal draw about the
estimate, this does not inflate a rare level, and it holds under separation.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from symcat.bayes.priors import fewest_in_pairs
from symcat.bayes.units import Units
from symcat.errors import ConvergenceWarning, Remark, listing
from symcat.numeric import multinomial
from symcat.numeric.functions import Array
from symcat.progress import progress_bar
from symcat.tables.reshape import stratum_variables
from symcat.tables.tally import Tally

TITLE = "chained equations, with multinomial logits"
PRIOR = 0.5  # units in each cell of a 2 x 2 table; a log odds ratio then has the prior SD 2.8
_MOST_COEFFICIENTS, _MOST_STATES = 1000, 50_000_000
_LEAST_CHAINS, _LEAST_SWEEPS, _MOST_SWEEPS = 10, 8, 256
# Only each chain's last state is used, so a chain must forget its start, and need not be long.
_MOST_RHAT = 1.4
_INTERCEPT_PRECISION = 0.04

Term = tuple[int, ...]  # columns: the variables, then the stratum, and then each stratifying column


class _Regressions:
    """The terms of each variable's regression: as many interactions as the units allow."""

    def __init__(self, tally: Tally) -> None:
        sizes, strata = tally.grid.sizes, [codes for _, codes in stratum_variables(tally)]
        self.n_variables, self.strata = len(sizes), [np.arange(len(tally.stratum_labels)), *strata]
        self.sizes = [*sizes, *(int(codes.max()) + 1 for codes in self.strata)]
        seen, stratum = tally.counts @ ~tally.missing, len(sizes)
        is_open = tally.counts @ (tally.codes >= np.array(sizes)) > 0
        self.imputed = [axis for axis in np.flatnonzero(is_open).tolist() if sizes[axis] > 1]
        mains = [(axis,) for axis in range(len(sizes))]
        within = [*mains, (stratum,), *((axis, stratum) for axis in range(len(sizes)))]
        pairs = [*within, *itertools.combinations(range(len(sizes)), 2)]
        self._terms: list[Term] = [*mains, *((stratum + 1 + n,) for n in range(len(strata)))]
        self.kept = "all two-way associations" + ", taken as the same in every stratum" * bool(
            strata
        )
        for terms, units, most, kept in (
            (within, 3, 300, "all two-way associations" + " within each stratum" * bool(strata)),
            (pairs, 10, 200, "all two-way and three-way associations"),
        ):
            if all(self.width(terms, j) <= min(seen[j] / units, most) for j in self.imputed):
                self._terms, self.kept = terms, kept

    def terms(self, axis: int) -> list[Term]:
        return [term for term in self._terms if axis not in term]

    def _columns(self, term: Term) -> int:
        return math.prod(self.sizes[axis] - 1 for axis in term)

    def width(self, terms: Sequence[Term], axis: int) -> int:
        """The number of coefficients."""
        columns = 1 + sum(self._columns(term) for term in terms if axis not in term)
        return columns * (self.sizes[axis] - 1)

    def precision(self, axis: int, prior: float) -> Array:
        """Interactions are held closer to zero. The linear-by-linear term is left freer, since
        between ordered variables it carries most of the association of all the levels."""
        size = self.sizes[axis] - 1
        blocks = [np.full((1, size), _INTERCEPT_PRECISION)]
        for term in self.terms(axis):
            blocks.append(own := np.full((self._columns(term), size), prior * len(term) ** 2.0))
            own[:1, :1] /= max(own.size, 1) if len(term) == 1 else 1
        return np.vstack(blocks)

    def design(self, axis: int, cells: Array) -> Array:
        """For cells that are numbered through all the strata."""
        shape = len(self.strata[0]), *self.sizes[: self.n_variables]
        stratum, *codes = np.unravel_index(cells, shape)
        codes += [own[stratum] for own in self.strata]
        coded = [
            multinomial.contrasts(n).take(x, 0) for n, x in zip(self.sizes, codes, strict=True)
        ]
        blocks = (reduce(_products, (coded[n] for n in term)) for term in self.terms(axis))
        return np.hstack([np.ones((len(cells), 1)), *blocks])


def _products(first: Array, second: Array) -> Array:
    return np.asarray(first[:, :, None] * second[:, None]).reshape(len(first), -1)


def obstacle(tally: Tally, m: int) -> str:
    """Why chained equations cannot impute this table; empty if they can."""
    if tally.impossible or tally.irregular:
        return (
            "they change one variable at a time, which structural zeros or sets of cells can block"
        )
    model = _Regressions(tally)
    if max((model.width(model.terms(j), j) for j in model.imputed), default=0) > _MOST_COEFFICIENTS:
        return f"a regression would have over {_MOST_COEFFICIENTS:,} coefficients"
    incomplete = tally.counts @ np.any(tally.codes >= np.array(tally.grid.sizes), axis=1)
    if incomplete * max(m, _LEAST_CHAINS) > _MOST_STATES:
        return f"{incomplete:,.0f} incomplete units are too many to impute one by one"
    return ""


class _Chains:
    """The state is each row's cell. An incomplete unit has its own row, and complete ones share."""

    def __init__(self, units: Units, prior: float, n_chains: int, rng: np.random.Generator) -> None:
        tally, self._rng = units.tally, rng
        self.model, self._sizes = _Regressions(tally), tally.grid.sizes
        rows = np.flatnonzero(tally.counts)
        is_open = np.any(tally.codes[rows] >= np.array(self._sizes), axis=1)
        self._counts = np.concatenate(
            [np.ones(int(tally.counts[rows] @ is_open)), tally.counts[rows[~is_open]]]
        )
        self.rows = np.repeat(rows[is_open], tally.counts[rows[is_open]].astype(np.intp))
        every = np.concatenate([self.rows, rows[~is_open]])
        self._codes, self._tally = tally.codes[every], tally
        self._precisions = {axis: self.model.precision(axis, prior) for axis in self.model.imputed}
        self._modes = {axis: 0 * own for axis, own in self._precisions.items()}
        self.cells = np.tile(tally.stratum[every].astype(np.intp), (n_chains, 1))
        for axis, size in enumerate(self._sizes):  # each starts from its variable's own margin
            codes = self._codes[:, axis]
            margin = np.bincount(codes, self._counts, size)[:size, None] + 0.5
            self.cells = self.cells * size + np.where(codes < size, codes, 0)
            for cells in self.cells:
                cells[self._open[axis]] += self._drawn(axis, margin)
        self.n_failed = 0

    @cached_property
    def _open(self) -> list[Array]:
        return [np.flatnonzero(own >= n) for own, n in zip(self._codes.T, self._sizes, strict=True)]

    @cached_property
    def _allowed(self) -> list[Array]:
        """(level, open row): a coarsened answer rules some levels out."""
        found = []
        for variable, codes, rows in zip(
            self._tally.variables, self._codes.T, self._open, strict=True
        ):
            levels = np.arange(len(variable.levels))
            found.append(
                np.array([np.isin(levels, own) for own in variable.answers])[codes[rows]].T
            )
        return found

    def _drawn(self, axis: int, weights: Array) -> Array:
        totals = np.cumsum((weights + 1e-300) * self._allowed[axis], axis=0)
        return np.asarray((totals <= self._rng.random(totals.shape[1]) * totals[-1]).sum(axis=0))

    def update(self, cells: Array, axis: int) -> tuple[float, float]:
        """One chain's, in place. It gives the mean imputed level, and the fit of the regression."""
        size, stride, rng = self._sizes[axis], math.prod(self._sizes[axis + 1 :]), self._rng
        levels, rows, precision = cells // stride % size, self._open[axis], self._precisions[axis]
        others, which = np.unique(cells - levels * stride, return_inverse=True)
        known = self._counts * (self._codes[:, axis] != size)
        place = levels * len(others) + which
        counts = np.bincount(place, rng.standard_gamma(known), size * len(others)).reshape(size, -1)
        centre = rng.normal(size=self._modes[axis].shape) / np.sqrt(precision)
        found, logs, converged = multinomial.posterior_mode(
            self.model.design(axis, others), counts, centre, precision, self._modes[axis]
        )
        self._modes[axis] += (found - self._modes[axis]) / 4  # an average is nearer the next draw
        self.n_failed += not converged
        drawn = self._drawn(axis, np.exp(logs[:, which[rows]]))
        cells[rows] += (drawn - levels[rows]) * stride
        return drawn.mean() + 1, known @ logs.take(place) / max(known.sum(), 1)


@dataclass(frozen=True, eq=False)
class Chained:
    draws: list[Array]  # for each group of the units: (imputation, class, cell of the class)
    trace: pd.DataFrame
    r_hat: pd.Series
    remarks: list[Remark]


def _r_hat(history: Array) -> Array:
    """Gelman and Rubin's, of the second half of (sweep, chain, quantity)."""
    kept = history[len(history) // 2 :]
    within, between = kept.var(axis=0, ddof=1).mean(axis=0), kept.mean(axis=0).var(axis=0, ddof=1)
    return np.asarray(np.sqrt(1 - 1 / len(kept) + between / np.maximum(within, 1e-300)))


def _sweeps_needed(tally: Tally) -> int:
    """The start has no association, and each sweep leaves about the missing share of that error."""
    units = max(tally.counts @ ~tally.missing.all(axis=1), 1)
    missing = np.clip(1 - fewest_in_pairs(tally) / units, 0.01, 0.999)
    return max(_LEAST_SWEEPS, math.ceil(math.log(0.1 / math.sqrt(units)) / math.log(missing)))


def chained_equations(units: Units, m: int, prior: float, rng: np.random.Generator) -> Chained:
    tally, chains = units.tally, _Chains(units, prior, max(m, _LEAST_CHAINS), rng)
    axes, needed, history = chains.model.imputed, _sweeps_needed(tally), list[Array]()
    length = min(needed, _MOST_SWEEPS)
    with progress_bar(None, "Imputing", "sweep", length) as bar:
        while len(history) < length:
            sweep = [[chains.update(cells, axis) for axis in axes] for cells in chains.cells]
            history.append(np.reshape(sweep, (len(sweep), 2 * len(axes))))
            bar.update()
            if len(history) == length and np.any(_r_hat(np.array(history)) > _MOST_RHAT):
                bar.total = length = min(2 * length, _MOST_SWEEPS)
    names = [tally.variables[axis].name for axis in axes]
    columns = pd.MultiIndex.from_product([names, ["mean level", "log-likelihood"]])
    index = pd.MultiIndex.from_product(
        [range(len(chains.cells)), range(1, length + 1)], names=["chain", "iteration"]
    )
    r_hat = pd.Series(_r_hat(np.array(history)), columns, name="r_hat")
    remarks: list[Remark] = [
        (
            f"The regressions keep {chains.model.kept}; higher interactions are weakened. The "
            f"prior of each log odds ratio is normal, and is worth {4 * prior:g} units.",
            None,
        ),
        (f"After {length} iterations the largest R-hat is {max(r_hat, default=1):.2f}.", None),
    ]
    if (slow := r_hat[r_hat > _MOST_RHAT]).size or needed > length:
        which = f" for {listing(slow.index.unique(0))}" * bool(slow.size)
        text = f"The chains may not have converged{which}. Look at trace, or impute from a fit."
        remarks.append((text, ConvergenceWarning))
    if chains.n_failed:
        text = f"{chains.n_failed} of the regressions did not converge. Give a larger prior=."
        remarks.append((text, ConvergenceWarning))
    trace = pd.DataFrame(np.vstack(list(np.swapaxes(history, 0, 1))), index, columns)
    draws = units.by_group(chains.rows, chains.cells[:m, : len(chains.rows)])
    return Chained(draws, trace, r_hat, remarks)
