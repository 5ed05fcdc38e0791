"""A model as EM sees it, with its E step and M steps. No derivative here is made by SymPy.

A *term* is a cell within an observed class. Its probability is a constant times a product of
powers of *factors*, and a class's probability is the sum of its terms. The E step shares each
count among its terms; the M step maximises sum_i w_i log(factor_i) one block of factors at a time.
Where a block's factors are the probabilities of a multinomial, that is just normalising w.
Where they are odds and the totals that normalise them, it is a round of iterative scaling.

The state holds the *simple* factors themselves (multinomial probabilities, then odds), and then the
parameters of the other blocks. Every function takes a batch of states, one a column.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symcat.numeric.em import ORDINARY_WORK, EMModel
from symcat.numeric.functions import (
    Affine,
    Array,
    Differenced,
    VectorFunction,
    dense,
    difference_steps,
    floored_logs,
    ratio,
    weighted_log,
)
from symcat.numeric.newton import maximise, polish, refine
from symcat.numeric.optimality import Objective


@dataclass(frozen=True, eq=False)
class Multinomials:
    """The simple factors. The odds among them belong to no group."""

    groups: Any  # (multinomial, factor), zeros and ones
    from_parameters: Affine
    parameters: Array  # which parameters the blocks hold
    to_parameters: Affine


@dataclass(frozen=True, eq=False)
class Normalisers:
    """Denominators that are sums of products of odds, with each odds at most once in a product."""

    rows: Array  # where the odds are among the simple factors
    products: Array  # (product, odds), zeros and ones
    coefficients: Array  # (denominator, product), none negative

    def values(self, simple: Array) -> Array:
        return np.asarray(
            self.coefficients @ np.exp(self.products @ floored_logs(simple[self.rows]))
        )

    @cached_property
    def _cofactors(self) -> list[tuple[Array, Array]]:
        """For each odds, the coefficients of the products that hold it, and their other odds."""
        found = []
        for number, used in enumerate(self.products.T > 0):
            others = self.products[used] * (np.arange(len(self.rows)) != number)
            found.append((self.coefficients[:, used], others))
        return found

    def jacobian(self, logs: Array, number: int) -> Array:
        """By one odds. A denominator is linear in it, so this is a sum of the other odds."""
        coefficients, others = self._cofactors[number]
        return np.asarray(coefficients @ np.exp(others @ logs))

    def scaled(self, simple: Array, weights: Array, totals: Array) -> Array:
        """Each odds in turn, times its expected count over its fitted one. Never downhill."""
        simple, logs = simple.copy(), floored_logs(simple[self.rows])
        for number, row in enumerate(self.rows):
            shares = totals / (self.coefficients @ np.exp(self.products @ logs))
            exposure = (shares * self.jacobian(logs, number)).sum(axis=0)
            np.divide(weights[row], exposure, out=simple[row], where=exposure > 0)
            logs[number] = floored_logs(simple[row])
        return simple

    def adjoint(self, simple: Array, weights: Array) -> Array:
        """The derivatives of weights @ denominators by each odds."""
        logs = floored_logs(simple[self.rows])
        return np.array([weights @ self.jacobian(logs, number) for number in range(len(logs))])


@dataclass(frozen=True, eq=False)
class GeneralBlock:
    """Factors whose M step needs a numerical search."""

    parameters: Array
    factors: VectorFunction  # of this block's parameters alone
    n_factors: int
    constraints: VectorFunction
    centre: Array

    def maximum(self, weights: Array, current: Array, unit: float) -> tuple[Array, int]:
        """The M step, and how many evaluations it took. `unit` is the smallest count.

        A factor whose weight is dying away draws the maximum ever closer to a side, where Newton's
        steps jam. So beside a side, or if they fail, such weights are dropped and the search lands.
        """
        sizes = np.abs(weights)
        if not 0 < (total := sizes.sum()) < np.inf:
            return current, 0
        is_beside = np.any(self.constraints.values(current) < 1e-9)
        least = max(min(1e-10 * total, 0.01 * unit) * is_beside, 1e-15 * total)
        own = _Expected(self.factors, weights / total * (sizes > least))
        objective = Objective(own.value, own.gradient, own.information)
        found = polish(objective, self.constraints, current)
        if found is None and own.shares[dying := sizes < max(1e-5 * unit, 1e-13 * total)].any():
            own.shares[dying] = 0
            found = polish(objective, self.constraints, current)
        if found is None:
            found = refine(objective, self.constraints, current)
        if found is None:
            found = maximise(objective, self.constraints, self.centre, 120)[-1]
            if own.value(current) > own.value(found) + 1e-14:
                found = current
        return found, own.work


@dataclass(eq=False)
class _Expected:
    """A block's part of the expected complete-data log-likelihood. It counts its evaluations."""

    factors: VectorFunction
    shares: Array
    work: int = 0

    def value(self, point: Array) -> float:
        self.work += 1
        return float(weighted_log(self.shares, self.factors.values(point)).sum())

    def gradient(self, point: Array) -> Array:
        self.work += 1
        adjoints = ratio(self.shares, self.factors.values(point))
        return np.asarray(adjoints @ self.factors.jacobian(point))

    def information(self, point: Array) -> Array:
        self.work += 1
        values, jacobian = self.factors.values(point), dense(self.factors.jacobian(point))
        used = self.shares != 0
        reach = np.abs(jacobian[used]) * difference_steps(point)
        if not self.factors.is_affine and np.all(reach < 0.01 * values[used, None]):
            # Of x - log(1 + exp(x)) far out, the two terms below would leave only their errors.
            logs = Differenced(lambda x: np.log(self.factors.values(x)[used]))
            return -logs.curvature(point, self.shares[used])
        outer = jacobian.T @ (ratio(self.shares, values**2)[:, None] * jacobian)
        return np.asarray(outer - self.factors.curvature(point, ratio(self.shares, values)))


@dataclass(frozen=True, eq=False)
class FactoredModel(EMModel):
    """A model as EM sees it. Its factors: simple, normalisers, then each general block's."""

    term_class: Array
    constants: Array
    exponents: Any  # (term, factor)
    membership: Any  # (class, term), zeros and ones
    multinomials: Multinomials
    normalisers: Normalisers
    blocks: tuple[GeneralBlock, ...]
    n_parameters: int

    @cached_property
    def n_simple(self) -> int:  # type: ignore[override]
        return int(self.multinomials.groups.shape[1])

    @cached_property
    def is_numerical(self) -> bool:  # type: ignore[override]
        return bool(self.blocks)

    @cached_property
    def denominators(self) -> slice:
        return slice(self.n_simple, self.n_simple + len(self.normalisers.coefficients))

    @cached_property
    def spans(self) -> list[tuple[GeneralBlock, slice, slice]]:
        """Each general block, with its rows of the state and its rows of the factors."""
        spans, row, factor = [], self.n_simple, self.denominators.stop
        for block in self.blocks:
            rows = slice(row, row + len(block.parameters))
            factors = slice(factor, factor + block.n_factors)
            spans.append((block, rows, factors))
            row, factor = rows.stop, factors.stop
        return spans

    def state(self, points: Array) -> Array:
        simple = self.multinomials.from_parameters.values(points)
        return np.vstack([simple, *(points[block.parameters] for block in self.blocks)])

    def points(self, state: Array) -> Array:
        points = np.empty((self.n_parameters, state.shape[1]))
        simple = self.multinomials
        points[simple.parameters] = simple.to_parameters.values(state[: self.n_simple])
        for block, rows, _ in self.spans:
            points[block.parameters] = state[rows]
        return points

    def factors(self, state: Array) -> Array:
        if not (self.blocks or self.normalisers.rows.size):
            return state
        general = (block.factors.values(state[rows]) for block, rows, _ in self.spans)
        return np.vstack([state[: self.n_simple], self.normalisers.values(state), *general])

    def terms(self, state: Array) -> Array:
        logs = floored_logs(self.factors(state))
        return np.asarray(self.constants[:, None] * np.exp(self.exponents @ logs))

    def loglik(self, state: Array, counts: Array) -> Array:
        return np.asarray(weighted_log(counts, self.membership @ self.terms(state)).sum(axis=0))

    def expected_counts(self, state: Array, counts: Array) -> Array:
        """The E step: the expected count of every term."""
        terms = self.terms(state)
        return np.asarray(terms * ratio(counts, self.membership @ terms)[self.term_class])

    def weights(self, state: Array, counts: Array) -> Array:
        return np.asarray(self.exponents.T @ self.expected_counts(state, counts))

    def step(self, state: Array, counts: Array, memo: dict[Any, Any]) -> tuple[Array, Any]:
        simple, weights = slice(0, self.n_simple), self.weights(state, counts)
        updated, work = np.empty_like(state), np.zeros(state.shape[1])
        updated[simple] = self.normalised(weights[simple], state[simple])
        if self.normalisers.rows.size:
            totals = -weights[self.denominators]
            updated[simple] = self.normalisers.scaled(updated[simple], weights, totals)
        for number, (block, rows, factors) in enumerate(self.spans):
            for column, (new, own) in enumerate(zip(weights[factors].T, counts.T, strict=True)):
                # The weights of a block with nothing missing never change, so it is solved once.
                last = memo.get(number)
                if last is None or np.any(~(np.abs(new - last[0]) <= 1e-14 * np.abs(last[0]))):
                    unit = own[own > 0].min(initial=np.inf)
                    found, spent = block.maximum(new, state[rows, column], unit)
                    last = memo[number] = new, found
                    work[column] += max(spent - ORDINARY_WORK, 0)
                updated[rows, column] = last[1]
        return updated, work

    def slack(self, state: Array) -> Array:
        own = (block.constraints.values(state[rows]) for block, rows, _ in self.spans)
        return np.asarray(np.vstack([super().slack(state), *own]).min(axis=0))

    def score(self, point: Array, counts: Array) -> Array:
        """The score by Fisher's identity: the expected complete-data score."""
        state = self.state(point[:, None])
        adjoint = ratio(self.weights(state, counts[:, None]), self.factors(state))[:, 0]
        adjoint[self.normalisers.rows] += self.normalisers.adjoint(
            state[:, 0], adjoint[self.denominators]
        )
        score = np.array(adjoint[: self.n_simple] @ self.multinomials.from_parameters.matrix)
        for block, rows, factors in self.spans:
            score[block.parameters] += adjoint[factors] @ block.factors.jacobian(state[rows, 0])
        return score

    def normalised(self, weights: Array, fallback: Array) -> Array:
        groups = self.multinomials.groups
        totals = groups.T @ (groups @ weights)
        return np.asarray(np.divide(weights, totals, out=fallback.copy(), where=totals > 0))

    def scattered(self, centre: Array, number: int, spread: float = 1.0, batch: int = 0) -> Array:
        """Seeded random interior points, one a column. A larger `spread` goes further out."""
        rng = np.random.default_rng(20100 + 2 * batch)
        state = np.repeat(self.state(centre[:, None]), number, axis=1)
        simple = slice(0, self.n_simple)
        draws = rng.gamma(1 / spread, size=state[simple].shape) * spread + 0.01
        state[simple] = self.normalised(draws, draws / spread)
        for block, rows, _ in self.spans:
            for column in range(number):
                for _ in range(3):
                    step = rng.normal(size=len(block.parameters)) * spread
                    trials = (step / 2**halvings for halvings in range(60))
                    here = state[rows, column]
                    state[rows, column] += next(
                        (s for s in trials if _is_moderate(block, here, s, spread)), 0
                    )
        return self.points(state)

    def cornered(self, centre: Array, number: int, batch: int) -> Array:
        """Scattered points with odds of very different sizes, as at a maximum at infinity."""
        state, odds = self.state(self.scattered(centre, number, 2.0, batch)), self.normalisers.rows
        state[odds] = 10 ** np.random.default_rng(20101 + 2 * batch).uniform(
            -3, 3, (len(odds), number)
        )
        return self.points(state)


def _is_moderate(block: GeneralBlock, point: Array, step: Array, spread: float) -> bool:
    """Whether a step stays well inside, and changes no factor by an extreme ratio."""
    with np.errstate(all="ignore"):
        inside = block.constraints.values(point + step) > 0.1 * block.constraints.values(point)
        ratios = block.factors.values(point + step) / block.factors.values(point)
        return bool(np.all(inside) and np.all(np.abs(np.log(ratios)) < 1 + spread))
