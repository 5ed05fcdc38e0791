"""Generic EM. It evaluates probabilities, and never a derivative made by SymPy.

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

from symcat.numeric.functions import Affine, Array, VectorFunction, dense, ratio, weighted_log
from symcat.numeric.newton import maximise, polish, refine
from symcat.numeric.optimality import Objective

_LOG_ZERO = -1e5  # exp gives exactly 0, and unlike -inf it may be multiplied by 0
_TOLERANCE = 1e-14
_CYCLES_PER_ROUND = 60
_IDLE_CYCLES = 8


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
        return np.asarray(self.coefficients @ np.exp(self.products @ _logs(simple[self.rows])))

    @cached_property
    def _cofactors(self) -> list[tuple[Array, Array]]:
        """For each odds, the coefficients of the products that hold it, and their other odds."""
        found = []
        for number, used in enumerate(self.products.T > 0):
            others = self.products[used] * (np.arange(len(self.rows)) != number)
            found.append((self.coefficients[:, used], others))
        return found

    def slopes(self, logs: Array, number: int) -> Array:
        """By one odds. A denominator is linear in it, so this is a sum of the other odds."""
        coefficients, others = self._cofactors[number]
        return np.asarray(coefficients @ np.exp(others @ logs))

    def scaled(self, simple: Array, weights: Array, totals: Array) -> Array:
        """Each odds in turn, times its expected count over its fitted one. Never downhill."""
        simple, logs = simple.copy(), _logs(simple[self.rows])
        for number, row in enumerate(self.rows):
            shares = totals / (self.coefficients @ np.exp(self.products @ logs))
            exposure = (shares * self.slopes(logs, number)).sum(axis=0)
            np.divide(weights[row], exposure, out=simple[row], where=exposure > 0)
            logs[number] = _logs(simple[row])
        return simple

    def pull(self, simple: Array, weights: Array) -> Array:
        """The derivatives of weights @ denominators by each odds."""
        logs = _logs(simple[self.rows])
        return np.array([weights @ self.slopes(logs, number) for number in range(len(logs))])


def _logs(factors: Array) -> Array:
    return np.log(factors, out=np.full(factors.shape, _LOG_ZERO), where=factors > 0)


@dataclass(frozen=True, eq=False)
class GeneralBlock:
    """Factors whose M step needs a numerical search."""

    parameters: Array
    factors: VectorFunction  # of this block's parameters alone
    n_factors: int
    constraints: VectorFunction
    centre: Array

    def objective(self, share: Array) -> Objective:
        factors = self.factors

        def information(x: Array) -> Array:
            values, slopes = factors.values(x), dense(factors.jacobian(x))
            outer = slopes.T @ (ratio(share, values**2)[:, None] * slopes)
            return np.asarray(outer - factors.curvature(x, ratio(share, values)))

        return Objective(
            lambda x: weighted_log(share, factors.values(x)).sum(),
            lambda x: ratio(share, factors.values(x)) @ factors.jacobian(x),
            information,
        )

    def maximum(self, weights: Array, current: Array) -> Array:
        total = np.abs(weights).sum()
        if not total > 0:
            return current
        objective = self.objective(weights / total)
        found = polish(objective, self.constraints, current)
        if found is None:
            found = refine(objective, self.constraints, current)
        return maximise(objective, self.constraints, self.centre).point if found is None else found


@dataclass(frozen=True, eq=False)
class FactoredModel:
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
    def n_simple(self) -> int:
        return int(self.multinomials.groups.shape[1])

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
        logs = _logs(self.factors(state))
        return np.asarray(self.constants[:, None] * np.exp(self.exponents @ logs))

    def loglik(self, state: Array, counts: Array) -> Array:
        return np.asarray(weighted_log(counts, self.membership @ self.terms(state)).sum(axis=0))

    def expected_counts(self, state: Array, counts: Array) -> Array:
        """The E step: the expected count of every term."""
        terms = self.terms(state)
        return np.asarray(terms * ratio(counts, self.membership @ terms)[self.term_class])

    def weights(self, state: Array, counts: Array) -> Array:
        return np.asarray(self.exponents.T @ self.expected_counts(state, counts))

    def score(self, point: Array, counts: Array) -> Array:
        """The score by Fisher's identity: the expected complete-data score."""
        state = self.state(point[:, None])
        pull = ratio(self.weights(state, counts[:, None]), self.factors(state))[:, 0]
        pull[self.normalisers.rows] += self.normalisers.pull(state[:, 0], pull[self.denominators])
        score = np.array(pull[: self.n_simple] @ self.multinomials.from_parameters.matrix)
        for block, rows, factors in self.spans:
            score[block.parameters] += pull[factors] @ block.factors.jacobian(state[rows, 0])
        return score

    def normalised(self, weights: Array, fallback: Array) -> Array:
        groups = self.multinomials.groups
        totals = groups.T @ (groups @ weights)
        return np.asarray(np.divide(weights, totals, out=fallback.copy(), where=totals > 0))


class _Progress:
    """A numerical M step is noisy at an edge or on a ridge, so its iterates may never settle."""

    def __init__(self, size: int) -> None:
        self.highest, self.shortest = np.full(size, -np.inf), np.full(size, np.inf)
        self.idle = np.zeros(size, dtype=int)

    def is_idle(
        self, columns: Array, heights: Array, before: Array, after: Array, n_simple: int
    ) -> Array:
        """Whether some cycles running have neither climbed, closed in, nor left a zero."""
        moves = np.abs(after - before).max(axis=0)
        is_busy = heights > self.highest[columns] + 1e-14 * np.abs(heights)
        is_busy |= moves < 0.9 * self.shortest[columns]
        is_busy |= np.any(after[:n_simple] > before[:n_simple] * (1 + 1e-6), axis=0)
        self.highest[columns] = np.fmax(self.highest[columns], heights)
        self.shortest[columns] = np.fmin(self.shortest[columns], moves)
        self.idle[columns] = np.where(is_busy, 0, self.idle[columns] + 1)
        return np.asarray(self.idle[columns] >= _IDLE_CYCLES)


class _Iteration:
    """The EM map for one batch of counts."""

    def __init__(self, model: FactoredModel, counts: Array) -> None:
        self.model, self.counts = model, counts
        # The weights of an ignorable mechanism never change, so its M step is done once.
        self.solved: dict[int, tuple[Array, Array]] = {}

    def step(self, state: Array, columns: Array) -> Array:
        model, simple = self.model, slice(0, self.model.n_simple)
        weights = model.weights(state, self.counts[:, columns])
        updated = np.empty_like(state)
        updated[simple] = model.normalised(weights[simple], state[simple])
        if model.normalisers.rows.size:
            totals = -weights[model.denominators]
            updated[simple] = model.normalisers.scaled(updated[simple], weights, totals)
        for number, (block, rows, factors) in enumerate(model.spans):
            for column in range(len(columns)):
                new, last = weights[factors, column], self.solved.get(number)
                if last is None or not np.allclose(new, last[0], rtol=1e-14, atol=0):
                    last = self.solved[number] = new, block.maximum(new, state[rows, column])
                updated[rows, column] = last[1]
        return updated

    def settled(self, before: Array, after: Array) -> Array:
        simple = slice(0, self.model.n_simple)
        tolerance = _TOLERANCE * (100 if self.model.blocks else 1)
        still = np.all(np.abs(after - before) <= tolerance * (1 + np.abs(before)), axis=0)
        # A tiny probability that is growing has not converged, however little it moves.
        return np.asarray(still & np.all(after[simple] <= before[simple] * (1 + 1e-9), axis=0))

    def feasible(self, state: Array, reference: Array) -> Array:
        simple = slice(0, self.model.n_simple)
        inside = np.all((state[simple] > 0) | (reference[simple] == 0), axis=0)
        for block, rows, _ in self.model.spans:
            inside &= np.all(block.constraints.values(state[rows]) >= -1e-14, axis=0)
        return np.asarray(inside)

    def extrapolate(self, state: Array, columns: Array, reach: Array) -> tuple[Array, Array]:
        """One cycle of squared extrapolation (Varadhan and Roland 2008), never downhill."""
        once = self.step(state, columns)
        twice = self.step(once, columns)
        first, second = once - state, twice - 2 * once + state
        length = np.sqrt((first**2).sum(axis=0) / (second**2).sum(axis=0))
        length = np.clip(np.nan_to_num(length, nan=1.0), 1, reach[columns])
        for _ in range(30):
            trial = state + 2 * length * first + length**2 * second
            trial[: self.model.n_simple] *= twice[: self.model.n_simple] > 0
            outside = ~self.feasible(trial, twice)
            if not outside.any():
                break
            length = np.where(outside, (length + 1) / 2, length)
        trial = self.step(np.where(outside, twice, trial), columns)
        counts = self.counts[:, columns]
        floor = self.model.loglik(twice, counts)
        better = self.model.loglik(trial, counts) >= floor - 1e-15 * np.abs(floor)
        stretched = np.where(length >= reach[columns], 4 * reach[columns], reach[columns])
        reach[columns] = np.where(better, stretched, np.maximum(length / 4, 4))
        return np.where(better, trial, twice), self.settled(once, twice)

    def accelerate(self, state: Array, columns: Array, path: list[Array] | None = None) -> Array:
        """Run one round in place, and return the columns that are still moving."""
        reach = np.full(state.shape[1], 16.0)
        progress = _Progress(state.shape[1])
        for _ in range(_CYCLES_PER_ROUND):
            before = state[:, columns]
            after, settled = self.extrapolate(before, columns, reach)
            state[:, columns] = after
            if self.model.blocks:
                heights = self.model.loglik(after, self.counts[:, columns])
                settled |= progress.is_idle(columns, heights, before, after, self.model.n_simple)
            if path is not None:
                path.append(state.copy())
            columns = columns[~settled]
            if not columns.size:
                break
        return columns

    def land(self, state: Array, columns: Array) -> Array:
        """Set vanishing probabilities to zero, which EM approaches but never reaches.

        A landing is kept where EM converges on that face, is no lower there, and would take a
        small probability put back in each zero down again. Returns the columns that landed.
        """
        model, simple = self.model, slice(0, self.model.n_simple)
        now, counts = state[:, columns], self.counts[:, columns]
        following = self.step(now, columns)[simple]
        smallest = np.min(np.where(counts > 0, counts, np.inf), axis=0)
        vanishing = model.weights(now, counts)[simple] < 0.05 * smallest
        vanishing &= (now[simple] > 0) & (now[simple] < 1e-2)
        vanishing &= (following < now[simple] * (1 - 1e-10)) | (now[simple] < 1e-12)
        trial = state.copy()
        landed = now[simple] * ~vanishing
        trial[simple, columns] = model.normalised(landed, landed)
        columns = columns[vanishing.any(axis=0)]
        if not columns.size:
            return columns
        columns = columns[np.isfinite(model.loglik(trial[:, columns], self.counts[:, columns]))]
        if not columns.size:
            return columns
        columns = np.setdiff1d(columns, self.accelerate(trial, columns))
        counts, probe = self.counts[:, columns], trial[:, columns]
        zero = probe[simple] == 0
        probe[simple][zero] = 1e-14
        stays = np.all(~zero | (self.step(probe, columns)[simple] <= 1e-14 * (1 + 1e-9)), axis=0)
        floor = model.loglik(state[:, columns], counts)
        columns = columns[stays & (model.loglik(trial[:, columns], counts) >= floor * (1 + 1e-14))]
        state[:, columns] = trial[:, columns]
        return columns


@dataclass(frozen=True, eq=False)
class EMRun:
    """Final points (parameter, problem), and the iterates (step, parameter, problem)."""

    points: Array
    logliks: Array
    path: Array


def run_em(
    model: FactoredModel,
    counts: Array,
    starts: Array,
    plain_steps: int = 0,
    max_iterations: int = 5000,
    keep_path: bool = False,
) -> EMRun:
    """EM on a batch: `plain_steps` textbook iterations at most, then extrapolated ones."""
    with np.errstate(all="ignore"):
        iteration, state = _Iteration(model, counts), model.state(starts)
        path = [state.copy()] if keep_path else None
        every = moving = np.arange(state.shape[1])
        steps = 0
        while moving.size and steps < min(plain_steps, max_iterations):
            before = state[:, moving]
            state[:, moving] = after = iteration.step(before, moving)
            moving, steps = moving[~iteration.settled(before, after)], steps + 1
            if path is not None:
                path.append(state.copy())
        while moving.size and steps < max_iterations:
            moving, steps = iteration.accelerate(state, moving, path), steps + _CYCLES_PER_ROUND
            if moving.size:
                moving = np.setdiff1d(moving, iteration.land(state, moving))
        iteration.land(state, np.setdiff1d(every, moving))
        if path is not None and not np.array_equal(path[-1], state):
            path.append(state)
        iterates = np.array([model.points(entry) for entry in path or [state]])
        return EMRun(iterates[-1], model.loglik(state, counts), iterates)
