"""Proper multiple imputation: draw the parameters, and then the missing values given them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from symcat.bayes.draws import Posterior
from symcat.bayes.ignorable import sampled
from symcat.bayes.pooling import Pooled, PooledEstimate, PooledTest, pooled_likelihood_ratio
from symcat.bayes.records import completed_records
from symcat.bayes.units import Units, check_whole, generator
from symcat.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DroppedReplicateWarning,
    ModelError,
    warn,
)
from symcat.fitting.cells import cell_function, describe, on_cells
from symcat.fitting.resampling import refit
from symcat.markup import Block, Heading, Paragraph, Tabular
from symcat.measurement.saturated import Saturated
from symcat.model import Model, assembly_of, quiet_fit
from symcat.numeric.functions import Array, dense, ratio, weighted_log
from symcat.results import wald
from symcat.results.fit import Fit, confirmed, solution_of
from symcat.tables.table import Table


class Imputations(Tabular):
    """Completed tables, which it yields when iterated. Made by `impute`; never changes."""

    def __init__(
        self, units: Units, draws: list[Array], m: int, source: str, note: str, seed: int
    ) -> None:
        self._units = units
        self._draws = draws
        self._source = source
        self._note = note
        self._seed = seed
        self._counts = units.completed(units.groups, draws, m)

    def __len__(self) -> int:
        return len(self._counts)

    def __iter__(self) -> Iterator[Table]:
        return iter(self.tables)

    def __getitem__(self, number: int) -> Table:
        return self.tables[number]

    @property
    def note(self) -> str:
        """Any doubt about the source: dropped draws, a boundary, or chains that have not mixed."""
        return self._note

    @cached_property
    def tables(self) -> tuple[Table, ...]:
        """The completed tables."""
        return tuple(map(self._units.table_of, self._counts))

    def records(self, frame: pd.DataFrame, missing: Any = None) -> list[pd.DataFrame]:
        """The table's own records with the missing values filled in, once for each imputation.

        Other columns, the index and the row order are untouched. Give the same `missing` markers
        as to `Table.from_frame`. A column that was not in the table played no part in imputing, so
        its association with the imputed variables is weakened.
        """
        rng = np.random.default_rng(self._seed)
        return completed_records(self._units, self._draws, len(self), frame, missing, rng)

    def _pooled(self, estimands: Sequence[Any]) -> Pooled:
        counts = self._counts.reshape(len(self), *self._units.shape)
        totals = np.maximum(counts.sum(axis=2, keepdims=True), 1)
        functions = [cell_function(self._units.tally, estimand) for estimand in estimands]
        values, variances = [], []
        for shares, sizes in zip(counts / totals, totals, strict=True):
            with np.errstate(all="ignore"):
                values.append([f.values(shares.ravel())[0] for f in functions])
                jacobian = np.array(
                    [dense(f.jacobian(shares.ravel())).reshape(shares.shape) for f in functions]
                )
                if np.any(jacobian[:, ~shares.any(axis=1)]):
                    raise DataError("The estimand needs a stratum that has no units.")
                centred = jacobian - (jacobian * shares).sum(axis=2, keepdims=True)
                cov_factor = (centred * np.sqrt(shares / sizes)).reshape(len(functions), -1)
                variances.append(cov_factor @ cov_factor.T)
        df = max(self._units.table.n - self._units.shape[0], 1)
        return Pooled(range(len(functions)), np.array(values), np.array(variances), df)

    def estimate(self, expression: Any) -> PooledEstimate:
        """An estimand from each completed table, with its multinomial variance, pooled.

        Pool on a scale where the estimate is roughly normal, such as a log odds ratio.
        """
        found = self._pooled([expression]).estimate()
        if not found.std_error > 0:
            warn(
                f"{describe(expression)} is the same in every table, with no variance.",
                BoundaryWarning,
            )
        return found

    def wald_test(self, restrictions: Any) -> PooledTest:
        """Test that some functions of the cell probabilities are all zero."""
        return self._pooled(wald.as_restrictions(restrictions, tuple)).wald_test()

    def chi_square_test(
        self, first: str | None = None, second: str | None = None, given: Sequence[str] = ()
    ) -> PooledTest:
        """Test that two variables are independent, within each stratum and level of `given`.

        The likelihood-ratio statistics of the tables are pooled. With two variables, name none.
        """
        tally, variables = self._units.tally, self._units.table.variables
        given = [given] if isinstance(given, str) else list(given or ())
        names = list(variables) if first is None and second is None else [first, second]
        if (
            len(names) != 2
            or any(name not in variables for name in names)
            or len({*names, *given} & set(variables)) != 2 + len(given)
        ):
            raise DataError(
                f"Name two different variables from {variables}, and any others as given=. To test "
                "a stratum, make it a variable with table.select before imputing."
            )
        if tally.impossible:
            raise ModelError(
                "With structural zeros, use likelihood_ratio_test and a LogLinear model."
            )
        axes = [2 + variables.index(name) for name in (*given, *names)]
        full = on_cells(tally, self._counts.T).T.reshape(len(self), -1, *tally.grid.sizes)
        kept = np.einsum(full, range(full.ndim), [0, 1, *axes])
        tables = kept.reshape(len(self), -1, *kept.shape[-2:])
        mean = tables.mean(axis=0)
        df = int(
            np.maximum(mean.any(axis=1).sum(1) - 1, 0) @ np.maximum(mean.any(axis=2).sum(1) - 1, 0)
        )
        if not df:
            raise DataError(
                "One of the variables takes a single level, so there is nothing to test."
            )
        within = [*tally.strata, *given]
        hypothesis = (
            f"Independence of {names[0]} and {names[1]}"
            + f" given {', '.join(within)}" * bool(within)
        )
        return pooled_likelihood_ratio(hypothesis, [*map(_deviance, tables)], _deviance(mean), df)

    def likelihood_ratio_test(self, smaller: Any, larger: Any = Saturated()) -> PooledTest:  # noqa: B008
        """Test one measurement model, such as a `LogLinear`, within a larger one."""

        def fits(table: Table) -> list[Fit]:
            return [confirmed(quiet_fit(Model(table, own))) for own in (smaller, larger)]

        small, large = fits(self._units.table_of(self._counts.mean(axis=0)))
        stacked = small.compare(large)
        if assembly_of(small.model).rank > assembly_of(large.model).rank:
            raise ModelError("The smaller model comes first. Exchange them.")
        each = [2 * (large.loglik - small.loglik) for small, large in map(fits, self.tables)]
        hypothesis = f"{stacked.smaller} within {stacked.larger}"
        return pooled_likelihood_ratio(hypothesis, each, stacked.statistic, stacked.df)

    def _blocks(self) -> list[Block]:
        moved = sum(int(group.counts.sum()) for group in self._units.groups)
        text = (
            f"{moved} of {self._units.table.n} units are imputed from: {self._source}. {self._note}"
        )
        return [Heading(f"{len(self)} imputations"), Paragraph(text.strip())]


def contents_of(imputations: Imputations) -> tuple[Units, list[Array], Array]:
    """The units, the draws of each of their groups, and each imputation's count of each cell."""
    return imputations._units, imputations._draws, imputations._counts


def _deviance(tables: Array) -> float:
    rows, columns = tables.sum(axis=2, keepdims=True), tables.sum(axis=1, keepdims=True)
    expected = ratio(rows * columns, rows.sum(axis=1, keepdims=True))
    return float(2 * weighted_log(tables, ratio(tables, expected)).sum())


def _from_posterior(source: Posterior, m: int, rng: np.random.Generator) -> tuple[list[Array], str]:
    """Draws as far apart as possible: in different chains, and then evenly spaced within them."""
    chains, draws = source._cells.shape[:2]
    if m > chains * draws:
        raise ModelError(f"The posterior has only {chains * draws} draws. Sample more of them.")
    chosen = ((np.arange(m) + rng.random()) * chains * draws / m).astype(int)
    note = source._problem()
    if not note and source._has_fewer_effective_draws_than(m):
        note = "There are more imputations than effective draws. Sample more of them."
    if note:
        warn(f"{note} For that, impute from bayes.posterior(table, ...).", ConvergenceWarning)
    return [source._weights(chosen, group) for group in source._units.groups], note


def _from_fit(fit: Fit, units: Units, m: int, rng: np.random.Generator) -> tuple[list[Array], str]:
    """Refits with random weights on the units (Newton and Raftery 1994), which never leave the
    parameter space, and unlike resampling never lose a class."""
    if not (solution := solution_of(confirmed(fit))).identifies_cells:
        raise ModelError(
            "This fit does not identify the cell probabilities, so its imputations would be "
            "arbitrary. Look for an empty stratum or row, put numbers for any sensitivity "
            "parameters, or impute from a posterior."
        )
    by_group = [np.zeros((m, *group.cells.shape)) for group in units.groups]
    dropped, notes = 0, []
    for optimum in solution.optima:
        part, points = optimum.problem, np.zeros((len(optimum.point), 0))
        while (wanted := m - points.shape[1]) > 0:
            if dropped > m:
                raise ModelError("Most refits of this model do not converge. Try a simpler one.")
            found = refit(
                optimum, rng.standard_gamma(part.counts[:, None], (len(part.counts), wanted))
            )
            points = np.hstack([points, found.points[:, found.converged]])
            dropped += int((~found.converged).sum())
        terms = [part.evaluator.terms(point) for point in points.T]
        firsts, values = 1.0 + terms[0].indptr[:-1], np.array([own.data for own in terms])
        for group, weights in zip(units.groups, by_group, strict=True):
            first = part.classes.values_at(group.classes, firsts).astype(int) - 1
            weights[:, first >= 0] = values[
                :, first[first >= 0, None] + np.arange(weights.shape[2])
            ]
    if dropped:
        notes.append(
            f"{dropped} refits did not converge and were replaced, which may bias the rest."
        )
        warn(f"{notes[-1]} Try a simpler model.", DroppedReplicateWarning)
    if solution.boundary:
        notes.append("The fit is on the boundary, so some values may never be imputed.")
        warn(f"{notes[-1]} A posterior does not have that fault.", BoundaryWarning)
    return by_group, " ".join(notes)


def impute(source: Table | Posterior | Fit, m: int = 20, seed: int | None = None) -> Imputations:
    """`m` completed tables, each from its own draw of the parameters.

    The source is a posterior, or the fit of any model, nonignorable ones included. A table stands
    for its ignorable posterior with a uniform prior.

    >>> import symcat as sc
    >>> impute(sc.datasets.load("zhou_3a"), seed=1).chi_square_test().p_value < 0.001
    True
    """
    check_whole(2, m=m)
    rng = generator(seed)
    if isinstance(source, Table):
        source = sampled(source, 1.0, max(1000, m), 8, rng, None, 1)
    if isinstance(source, Posterior):
        units = source._units
        title = source._title
        (weights, note) = _from_posterior(source, m, rng)
    elif isinstance(source, Fit):
        units, title = Units(source.model.table), assembly_of(source.model).title
        weights, note = _from_fit(source, units, m, rng)
    else:
        raise ModelError(
            f"Impute from a table, a posterior or a fit, not a {type(source).__name__}."
        )
    draws = [group.shared(own, rng) for group, own in zip(units.groups, weights, strict=True)]
    return Imputations(units, draws, m, title, note, int(rng.integers(2**63)))
