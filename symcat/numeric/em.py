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

from symcat.numeric.functions import (
    Affine,
    Array,
    Differenced,
    VectorFunction,
    dense,
    difference_steps,
    ratio,
    weighted_log,
)
from symcat.numeric.newton import maximise, polish, refine
from symcat.numeric.optimality import Objective

_LOG_ZERO = -1e5  # exp gives exactly 0, and unlike -inf it may be multiplied by 0
_TOLERANCE = 1e-14
_CYCLES_PER_ROUND = 60
_IDLE_CYCLES = 8
_FAR = 3.0  # a log odds beyond which a steady rise may be a run to infinity
_LEAST_RISE, _MOST_RISING_ROUNDS, _MOST_LEAPS = 1e-6, 6, 20
# Evaluations: what an ordinary numerical M step may take, and what one run may spend beyond that.
_ORDINARY_WORK, _SPARE_WORK = 40, 1500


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
            found = maximise(objective, self.constraints, self.centre, 120).point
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
        pulls = ratio(self.shares, self.factors.values(point))
        return np.asarray(pulls @ self.factors.jacobian(point))

    def information(self, point: Array) -> Array:
        self.work += 1
        values, slopes = self.factors.values(point), dense(self.factors.jacobian(point))
        used = self.shares != 0
        reach = np.abs(slopes[used]) * difference_steps(point)
        if not self.factors.is_affine and np.all(reach < 0.01 * values[used, None]):
            # Of x - log(1 + exp(x)) far out, the two terms below would leave only their errors.
            logs = Differenced(lambda x: np.log(self.factors.values(x)[used]))
            return -logs.curvature(point, self.shares[used])
        outer = slopes.T @ (ratio(self.shares, values**2)[:, None] * slopes)
        return np.asarray(outer - self.factors.curvature(point, ratio(self.shares, values)))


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

    def __init__(self, model: FactoredModel, counts: Array) -> None:
        self.model, self.counts, size = model, counts, counts.shape[1]
        self.highest, self.shortest = np.full(size, -np.inf), np.full(size, np.inf)
        self.idle = np.zeros(size, dtype=int)

    def is_idle(self, columns: Array, before: Array, after: Array) -> Array:
        """Whether some cycles running have neither climbed, closed in, nor left a zero."""
        model, n_simple = self.model, self.model.n_simple
        heights = model.loglik(after, self.counts[:, columns])
        moves = np.abs(after - before).max(axis=0)
        is_busy = heights > self.highest[columns] + 1e-15 * np.abs(heights)
        is_busy |= moves < 0.9 * self.shortest[columns]
        is_busy |= np.any(after[:n_simple] > before[:n_simple] * (1 + 1e-6), axis=0)
        self.highest[columns[is_busy]] = np.fmax(self.highest[columns], heights)[is_busy]
        self.shortest[columns] = np.fmin(self.shortest[columns], moves)
        self.idle[columns] = np.where(is_busy, 0, self.idle[columns] + 1)
        # While the terms still move, it may be slow convergence that the height hardly shows.
        is_still = np.abs(model.terms(after) - model.terms(before)).max(axis=0) < 1e-12
        return np.asarray(self.idle[columns] >= _IDLE_CYCLES * np.where(is_still, 1, 5))


class _Iteration:
    """The EM map for one batch of counts."""

    def __init__(self, model: FactoredModel, counts: Array, spare: float = np.inf) -> None:
        self.model, self.counts = model, counts
        # The weights of an ignorable mechanism never change, so its M step is done once.
        self.solved: dict[int, tuple[Array, Array]] = {}
        self.smallest = np.min(np.where(counts > 0, counts, np.inf), axis=0, initial=np.inf)
        self.spare = np.full(counts.shape[1], spare)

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
                if self.spare[columns[column]] <= 0:
                    last = new, state[rows, column]
                elif last is None or np.any(~(np.abs(new - last[0]) <= 1e-14 * np.abs(last[0]))):
                    unit = self.smallest[columns[column]]
                    found, work = block.maximum(new, state[rows, column], unit)
                    last = self.solved[number] = new, found
                    self.spare[columns[column]] -= max(work - _ORDINARY_WORK, 0)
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

    def accelerate(
        self,
        state: Array,
        columns: Array,
        path: list[Array] | None = None,
        cycles: int = _CYCLES_PER_ROUND,
    ) -> Array:
        """Run one round in place, and return the columns that are still moving."""
        reach = np.full(state.shape[1], 16.0)
        progress = _Progress(self.model, self.counts)
        for _ in range(cycles):
            if not (columns := columns[self.spare[columns] > 0]).size:
                break
            before = state[:, columns]
            after, settled = self.extrapolate(before, columns, reach)
            state[:, columns] = after
            if self.model.blocks:
                settled |= progress.is_idle(columns, before, after)
            if path is not None:
                path.append(state.copy())
            columns = columns[~settled]
        return columns

    def logs(self, state: Array) -> Array:
        """The state on the scale where a run to infinity is a straight line."""
        simple = self.model.n_simple
        return np.vstack([_logs(state[:simple]), state[simple:]])

    def rise(self, before: Array, after: Array) -> Array:
        """The most that any far odds, or far parameter of a block, has moved further out."""
        old, new = self.logs(before), self.logs(after)
        for logs in (old, new):
            logs[self.model.n_simple :] = np.abs(logs[self.model.n_simple :])
        return np.asarray(np.where(new > _FAR, new - old, 0).max(axis=0, initial=0))

    def leap(self, state: Array, earlier: Array, columns: Array) -> Array:
        """Carry a rise on, in place, for as long as that pays. Returns the columns where it did.

        An odds on its way to infinity grows only in proportion to the number of steps, and squared
        extrapolation is then unstable. A leap multiplies it by 20 and lets EM mend the rest.
        """
        model, simple = self.model, slice(0, self.model.n_simple)
        earlier, leapt = earlier.copy(), columns[:0]
        for _ in range(_MOST_LEAPS):
            rise = self.rise(earlier[:, columns], state[:, columns])
            columns, rise = columns[rise > _LEAST_RISE], rise[rise > _LEAST_RISE]
            if not columns.size:
                break
            now, counts = state[:, columns], self.counts[:, columns]
            drift = (self.logs(now) - self.logs(earlier[:, columns])) * _FAR / rise
            drift = np.clip(drift, -3 * _FAR, 3 * _FAR)
            ahead, grown = now + drift, now[simple] * np.exp(drift[simple])
            ahead[simple] = model.normalised(grown, grown)
            for block, rows, _ in model.spans:
                is_inside = np.all(block.constraints.values(ahead[rows]) > 0, axis=0)
                ahead[rows] = np.where(is_inside, ahead[rows], now[rows])
            trial = state.copy()
            trial[:, columns] = ahead
            self.accelerate(trial, columns, cycles=8)
            floor = model.loglik(now, counts) + 1e-14 * counts.sum(axis=0)
            columns = columns[model.loglik(trial[:, columns], counts) > floor]
            earlier[:, columns], state[:, columns] = state[:, columns], trial[:, columns]
            leapt = np.union1d(leapt, columns)
        return leapt

    def land(self, state: Array, columns: Array) -> Array:
        """Set vanishing probabilities to zero, which EM approaches but never reaches.

        A landing is kept where EM converges on that face, is no lower there, and would take a
        small probability put back in each zero down again. Returns the columns that landed.
        """
        model, simple = self.model, slice(0, self.model.n_simple)
        now, counts = state[:, columns], self.counts[:, columns]
        following = self.step(now, columns)[simple]
        vanishing = model.weights(now, counts)[simple] < 0.05 * self.smallest[columns]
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
    gives_up: bool = False,
) -> EMRun:
    """EM on a batch: `plain_steps` textbook iterations at most, then extrapolated ones.

    If it `gives_up`, a problem also ends once it has been followed towards infinity as far as
    leaps go, or has spent its allowance on M steps that fail. The caller examines every end.
    """
    with np.errstate(all="ignore"):
        iteration = _Iteration(model, counts, _SPARE_WORK if gives_up else np.inf)
        state = model.state(starts)
        path = [state.copy()] if keep_path else None
        every = moving = np.arange(state.shape[1])
        steps = 0
        while moving.size and steps < min(plain_steps, max_iterations):
            before = state[:, moving]
            state[:, moving] = after = iteration.step(before, moving)
            goes_on = ~iteration.settled(before, after) & (iteration.spare[moving] > 0)
            moving, steps = moving[goes_on], steps + 1
            if path is not None:
                path.append(state.copy())
        rising = np.zeros(len(every), dtype=int)
        while moving.size and steps < max_iterations:
            moving, steps = iteration.accelerate(state, moving, path), steps + _CYCLES_PER_ROUND
            if moving.size:
                moving = np.setdiff1d(moving, iteration.land(state, moving))
            if moving.size and gives_up:
                earlier = state.copy()  # a short further run shows which way it is drifting
                moving = iteration.accelerate(state, moving, path, 15)
                rising += iteration.rise(earlier, state) > _LEAST_RISE
                moving = np.setdiff1d(moving, iteration.leap(state, earlier, moving))
                moving = moving[rising[moving] < _MOST_RISING_ROUNDS]
        iteration.land(state, np.setdiff1d(every, moving))
        if path is not None and not np.array_equal(path[-1], state):
            path.append(state)
        iterates = np.array([model.points(entry) for entry in path or [state]])
        return EMRun(iterates[-1], model.loglik(state, counts), iterates)
