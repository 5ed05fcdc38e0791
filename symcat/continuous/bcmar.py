"""BCMAR with a categorical first block and an exponential-family second (Zhou et al. 2010)."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import sympy as sp

from symcat.continuous.families import ExponentialFamily, family_for
from symcat.continuous.fit import RecordsFit
from symcat.continuous.model import RecordsModel
from symcat.continuous.problem import RecordsProblem
from symcat.errors import DataError, ModelError, listing, warned
from symcat.families import multinomial
from symcat.fitting.search import Optimum, multi_start
from symcat.limits import MANY_STARTS
from symcat.mechanisms.bcmar import BCMAR, second_missing
from symcat.numeric.em import EMModel, run_em
from symcat.numeric.functions import Affine, Array, dense, ratio
from symcat.numeric.units import Group, Input, UnitLikelihood
from symcat.symbolic.codegen import affine_function
from symcat.symbolic.functions import graph_of, vector_function
from symcat.tables.layout import in_stratum
from symcat.tables.records import Records, columns_of

_MOST_LEVELS = 20
_SHARE, _FIRST, _SECOND = sp.Dummy("share"), sp.Dummy("first"), sp.Dummy("second")


class ExponentialBCMAR(RecordsModel):
    """A category, and outcomes whose `family` has its own parameters at each of its levels.

    `first` names the category, a covariate of the records, which is missing with probability phi.
    At level j, with probability pi_j, the outcomes are missing together as in `BCMAR`: with
    probability phi_j^(0) if the level is seen, and phi_j^(1) if it is not.

    The family is "normal" (mean mu and variance v; for several outcomes, mu_i and sigma_ij),
    "poisson" or "exponential" (mean mu), or an `ExponentialFamily`. mu_|2 is the mean at level 2.

    >>> import symcat as sc
    >>> plan = sc.continuous.planned_study(1, 200, group=["a", "b"])
    >>> ExponentialBCMAR(plan, "group", "poisson", "common").parameters
    (pi_1, mu_|1, mu_|2, phi, phi_1, phi_2)
    """

    _methods = ("newton", "em")

    def __init__(
        self,
        records: Records,
        first: str,
        family: str | ExponentialFamily = "normal",
        restriction: Literal["common", "mar"] | None = None,
    ) -> None:
        super().__init__(records)
        self._first, self._given, self._mechanism = first, family, BCMAR(restriction)
        self._family = family_for(family, len(records.outcomes))
        self._title = (
            f"{self._family.name.capitalize()} given {first}, {self._mechanism!r} mechanism"
        )
        category = pd.Categorical(columns_of(records).covariate(first))
        if others := [name for name in records.covariates if name != first]:
            raise ModelError(
                f"This model has no covariate but {first!r}, so {listing(map(repr, others))} would "
                f"be ignored. Read the records with covariates=[{first!r}], or use DiggleKenward."
            )
        self._levels = category.categories
        self._codes = category.codes
        self._gone = columns_of(records).missing[:, 0]
        if not 2 <= len(self._levels) <= _MOST_LEVELS:
            raise DataError(
                f"{first!r} must have 2 to {_MOST_LEVELS} levels, and has {len(self._levels)}."
            )
        if partial := np.sum(
            columns_of(records).missing.any(axis=1) != columns_of(records).missing.all(axis=1)
        ):
            raise DataError(
                f"The outcomes must be missing together, and {partial} units have only some. Blank "
                "the rest of theirs, or use fewer outcomes."
            )
        numbers = range(len(self._levels))
        shares = multinomial(sp.symbols(f"pi_1:{len(numbers) + 1}"), -1)
        own = [[in_stratum(x, j) for x in self._family.parameters] for j in numbers]
        seconds = [[second_missing(self._mechanism, j + 1, m) for j in numbers] for m in (0, 1)]
        labels = {
            x: f"share with {first} = {level}"
            for x, level in zip(shares.parameters, self._levels, strict=False)
        }
        labels |= {
            x: f"{name} given {first} = {level}"
            for row, level in zip(own, self._levels, strict=True)
            for x, name in zip(row, self._family.parameters, strict=True)
        }
        chances = dict.fromkeys([sp.Symbol("phi"), *seconds[0], *seconds[1]], "")
        if clash := {x.name for x in itertools.chain(*own)} & {
            x.name for x in (*shares.values, *chances)
        }:
            raise ModelError(f"{min(clash)} is already a parameter of this model. Rename yours.")
        self._name(labels | chances, dict(shares.definitions))
        self._shares = [x.xreplace(self.definitions) for x in shares.values]
        self._own = own
        self._seconds = seconds
        self._bounds = [*self._shares, *chances, *(1 - x for x in chances)]
        self._bounds += [
            bound.xreplace(dict(zip(self._family.parameters, row, strict=True)))
            for row in own
            for bound in self._family.bounds
        ]

    @cached_property
    def _n_measurement(self) -> int:
        return self.parameters.index(sp.Symbol("phi"))

    @property
    def _n_imputing(self) -> int:
        return len(self.parameters) if self._unseen else self._n_measurement

    @cached_property
    def _centre(self) -> Array:
        """Taken off normal outcomes, whose variance would otherwise be lost in their squares."""
        seen = self._columns.values[~self._gone]
        return np.asarray(seen.sum(axis=0) / max(len(seen), 1) * (self._given == "normal"))

    def _affine(self, expressions: Any) -> Affine:
        return affine_function(expressions, self.parameters)

    def _at(self, symbols: Any) -> Array:
        return np.vectorize(self.parameters.index)(np.array(symbols, dtype=object))

    @cached_property
    def _statistics(self) -> Array:
        """(unit, statistic), and zero where the outcomes are missing."""
        values, family = self._columns.values[~self._gone], self._family
        found = family.of_data([*family.statistics, family.base], values - self._centre)
        if (wrong := ~(np.isfinite(found).all(axis=1) & family.support(values).all(axis=1))).any():
            raise DataError(
                f"The outcome {listing(values[wrong.argmax()])} is impossible under the family "
                f"({family.name})."
            )
        statistics = np.zeros((len(self._gone), len(family.statistics)))
        statistics[~self._gone] = found[:, :-1]
        return statistics

    def _groups(self, reduced: bool = False) -> dict[tuple[int, int], tuple[Group, Array]]:
        """Each pattern's units, where those whose level is unseen have a node for every level."""
        family, groups, base = self._family, {}, sp.Dummy("base")
        for first, second in itertools.product((0,) if reduced else (0, 1), (0, 1)):
            rows = np.flatnonzero(((self._codes < 0) == first) & (self._gone == second))
            levels = np.arange(len(self._levels))[None] if first else self._codes[rows, None]
            by_level = {
                _SHARE: self._shares,
                _FIRST: [sp.Symbol("phi")] * len(self._shares),
                _SECOND: self._seconds[first],
            }
            by_level |= dict(zip(family.parameters, zip(*self._own, strict=True), strict=True))
            maps = {symbol: self._affine(own) for symbol, own in by_level.items()}
            inputs = {
                x: Input(own.offset[levels], dense(own.matrix)[levels]) for x, own in maps.items()
            }
            if not second:
                values = family.of_data(
                    [*family.data.values(), family.base], self._columns.values[rows]
                )
                inputs |= {
                    x: Input(own[:, None])
                    for x, own in zip((*family.data, base), values.T, strict=True)
                }
            chance = (
                _SHARE * (_FIRST if first else 1 - _FIRST) * (_SECOND if second else 1 - _SECOND)
            )
            outputs = sp.S.Zero if second else family.kernel + base, _SHARE if reduced else chance
            if reduced:
                size = self._n_measurement
                inputs = {
                    x: Input(a, None if b is None else b[..., :size])
                    for x, (a, b) in inputs.items()
                }
            graph = graph_of(outputs, tuple(inputs))
            weights = np.zeros((len(rows), levels.shape[1]))
            groups[first, second] = (
                Group(graph, list(inputs.values()), np.ones(len(rows)), weights),
                rows,
            )
        return {pattern: own for pattern, own in groups.items() if len(own[1])}

    @cached_property
    def _unseen(self) -> list[tuple[Group, Array]]:
        return [own for (first, _), own in self._groups().items() if first]

    @cached_property
    def _likelihood(self) -> UnitLikelihood:
        self._start  # noqa: B018 (it checks the data)
        return UnitLikelihood([group for group, _ in self._groups().values()], len(self.parameters))

    def _e_step(self, point: Array | None) -> Array:
        """Each unit's chance of each level; with no point, zeros where it is unseen."""
        weights = 1.0 * (self._codes[:, None] == np.arange(len(self._levels)))
        if point is None:
            return weights
        for group, rows in self._unseen:
            density, chance = group.outputs(point)
            weights[rows] = group.shares(density, chance)[1] * chance
        return weights

    def _m_step(self, weights: Array, point: Array | None = None) -> Array:
        found, seen, unseen = np.zeros(len(self.parameters)), weights[~self._gone], self._codes < 0
        found[: len(self._levels) - 1] = weights.sum(axis=0)[:-1] / weights.sum()
        averages = weights.T @ self._statistics / seen.sum(axis=0)[:, None]
        own, where = self._at(self._own), self._at(self._seconds)[1 * unseen]
        found[own] = self._family.estimates(averages, None if point is None else point[own])
        if self._centre.any():
            found[own[:, : len(self._centre)]] += self._centre
        gone, units = (
            np.bincount(where.ravel(), w.ravel(), len(found))
            for w in (weights * self._gone[:, None], weights)
        )
        found[where] = np.where(units > 0, ratio(gone, units), 0.5)[where]
        found[np.setdiff1d(self._at(self._seconds), where)] = 0.5
        found[self._n_measurement] = unseen.mean()
        return found

    @cached_property
    def _reduced_point(self) -> Array:
        with np.errstate(all="ignore"):
            point = self._m_step(self._e_step(None))
            own = point[self._at(self._own)]
            slack = vector_function(
                [sp.S.One, *self._family.bounds], self._family.parameters
            ).values(own.T)
        values = [self._columns.values[(self._codes == j) & ~self._gone] for j in range(len(own))]
        # Rounding can leave a variance just above zero, so the rank is checked as well.
        ranks = [np.linalg.matrix_rank(x - x[0]) if len(x) else -1 for x in values]
        is_sound = np.isfinite(own).all(axis=1) & (slack > 0).all(axis=0)
        is_sound &= np.array(ranks) >= (len(self._family.variables) if own.shape[1] > 1 else 0)
        if not is_sound.all():
            raise DataError(
                f"The complete cases at {self._first} = {self._levels[is_sound.argmin()]} do not "
                "determine the family's parameters: they are too few, or all alike. Merge levels."
                + " If they are not, check the sign of c."
                * isinstance(self._given, ExponentialFamily)
            )
        return point

    @cached_property
    def _start(self) -> Array:
        """The reduced estimates, with the mechanism moved inside its range."""
        point, first = self._reduced_point.copy(), self._n_measurement
        point[first:] = np.clip(point[first:], 0.02, 0.98)
        return point

    def _other_starts(self, batch: int) -> Iterator[Array]:
        """Each is the M step after a random sharing of the units whose level is unseen.

        A level's share follows the outcome, and whether that is missing, by random coefficients.
        """
        rng, known, first = np.random.default_rng(batch), self._e_step(None), self._n_measurement
        seen = self._statistics[~self._gone]
        scores = (self._statistics - seen.mean(axis=0)) / (seen.std(axis=0) + 1e-300)
        terms = np.column_stack(
            [self._gone, np.column_stack([~self._gone, scores]) * ~self._gone[:, None]]
        )
        for _ in range(MANY_STARTS // 2):
            logits = terms @ rng.normal(0, 2, (terms.shape[1], len(self._levels)))
            weights = np.exp(logits - logits.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            point = self._m_step(np.where(self._codes[:, None] < 0, weights, known), self._start)
            point[first:] = np.clip(point[first:], 0.02, 0.98)
            yield point

    def _by_em(self, problem: RecordsProblem, start: Array, max_iterations: int) -> Optimum:
        model = _EM(self, problem.scales[:, None])
        counts, plain = np.ones((1, 1)), max_iterations * (max_iterations < 60)
        path = run_em(model, counts, start[:, None], plain, max_iterations, True).path[..., 0]
        chances = path[-1][self._n_measurement :]
        chances[:] = np.where(np.abs(chances - 0.5) > 0.5 - 1e-10, np.round(chances), chances)
        return Optimum(problem, "em", path)

    def _fit(
        self, method: str, start: Array | None, max_iterations: int | None, **options: Any
    ) -> RecordsFit:
        problem = RecordsProblem.at(self._likelihood, self._constraints, self._start)

        def search(point: Array) -> Optimum:
            if method == "em":
                return self._by_em(problem, point, max_iterations or 1000)
            return problem.by_newton(point, max_iterations or 500)

        best = search(self._start if start is None else start)
        if start is None and self._unseen:
            best = multi_start(best, lambda batch, _: map(search, self._other_starts(batch)))
        return RecordsFit(self, best)

    def fit(
        self, method: str = "auto", *, start: Any = None, max_iterations: int | None = None
    ) -> RecordsFit:
        """Maximise the full likelihood by "newton" (the default) or "em", from several starts."""
        return self._fitted(method, start, max_iterations)

    def reduced(self) -> RecordsFit:
        """The fit of the block-monotone reduced likelihood, from the units whose level is seen."""
        model = _Reduced(self)
        point = model._start
        problem = RecordsProblem.at(model._likelihood, model._constraints, point)
        method = "closed_form" if self._family.formulas else "newton"
        return warned(RecordsFit(model, Optimum(problem, method, point[None])))

    def efficiency(self) -> pd.DataFrame:
        """The reduced and the full estimates, and the ratio of their estimated variances.

        Any parameter of the mechanism on the boundary counts as known, which flatters the full fit.
        """
        fits = {"reduced": self.reduced(), "full": self.fit()}
        frame = pd.DataFrame(index=fits["reduced"].params.index)
        for name, fit in fits.items():
            frame[name], frame[f"{name}_error"] = fit.params, fit.std_errors
        return frame.assign(efficiency=(frame.full_error / frame.reduced_error) ** 2)

    def _contains(self, other: RecordsModel) -> bool:
        return (
            type(other) is type(self)
            and isinstance(other, ExponentialBCMAR)
            and (other._first, other._given) == (self._first, self._given)
            and self._mechanism.restriction is None
        )

    def _outcomes(self, point: Array, codes: Array, rng: np.random.Generator) -> Array:
        if self._family.draw is None:
            raise ModelError("To simulate or impute, give your ExponentialFamily a draw= function.")
        drawn = self._family.draw(point[self._at(self._own)][codes], rng)
        if np.size(drawn) != len(codes) * len(self._family.variables):
            raise ModelError("draw= must return one outcome for each row of its parameters.")
        return np.reshape(drawn, (len(codes), -1)).astype(float)

    def _with_levels(self, codes: Array) -> pd.DataFrame:
        return self._columns.covariates.assign(
            **{self._first: pd.Categorical.from_codes(codes, self._levels)}
        )

    def _simulated(self, point: Array, rng: np.random.Generator) -> Records:
        n = self._records.n
        codes = rng.choice(len(self._levels), n, p=self._affine(self._shares).values(point))
        unseen = rng.random(n) < point[self._n_measurement]
        gone = rng.random(n) < point[self._at(self._seconds)][1 * unseen, codes]
        values = self._outcomes(point, codes, rng)
        covariates = self._with_levels(np.where(unseen, -1, codes))
        return Records(
            self._records.outcomes,
            np.where(gone[:, None], np.nan, values),
            covariates,
            ["Simulated data."],
            values,
        )

    def _imputed(self, points: Array, rng: np.random.Generator) -> list[pd.DataFrame]:
        frames = []
        for point in points:
            bounds = self._e_step(point).cumsum(axis=1)[:, :-1]
            codes = np.sum(rng.random((len(bounds), 1)) >= bounds, axis=1)
            values = np.where(
                self._gone[:, None], self._outcomes(point, codes, rng), self._columns.values
            )
            frames.append(
                Records(self._records.outcomes, values, self._with_levels(codes)).to_frame()
            )
        return frames


class _EM(EMModel):
    """The state is the parameters, each in units of its own scale."""

    is_numerical = True

    def __init__(self, model: ExponentialBCMAR, scales: Array) -> None:
        self._model, self._scales = model, scales

    def state(self, points: Array) -> Array:
        return np.asarray(points / self._scales)

    def points(self, state: Array) -> Array:
        return np.asarray(state * self._scales)

    def loglik(self, state: Array, counts: Array) -> Array:
        return np.array([*map(self._model._likelihood.loglik, self.points(state).T)])

    def slack(self, state: Array) -> Array:
        return np.asarray(self._model._constraints.values(self.points(state)).min(axis=0))

    def step(self, state: Array, counts: Array, memo: dict[Any, Any]) -> tuple[Array, Any]:
        own = self._model
        return self.state(
            np.transpose([own._m_step(own._e_step(x), x) for x in self.points(state).T])
        ), 0


class _Reduced(RecordsModel):
    """The reduced likelihood, which has no parameters for the mechanism and so cannot draw."""

    def __init__(self, full: ExponentialBCMAR) -> None:
        super().__init__(full.records)
        self._full, self._title = full, f"{full._title.split(', BCMAR')[0]}, reduced likelihood"
        kept = full.parameters[: full._n_measurement]
        self._name({x: full._names.labels[x.name] for x in kept}, full.definitions)
        self._bounds = [bound for bound in full._bounds if bound.free_symbols <= set(kept)]

    @cached_property
    def _likelihood(self) -> UnitLikelihood:
        groups = [group for group, _ in self._full._groups(reduced=True).values()]
        return UnitLikelihood(groups, len(self.parameters))

    @cached_property
    def _start(self) -> Array:
        return self._full._start[: len(self.parameters)]

    def _contains(self, other: RecordsModel) -> bool:
        return False

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise ModelError("The reduced likelihood has no mechanism. Use the full model for this.")

    _fit = _simulated = _imputed = _refuse
