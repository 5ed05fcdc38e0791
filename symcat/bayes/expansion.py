"""The sampler of the expansion model, a two-way extension of Nandram and Choi's (2002).

    theta ~ Dirichlet(prior)       pi_jk ~ Dirichlet(mu tau), the chances of the four patterns
    mu ~ Dirichlet(1, 1, 1, 1)     tau ~ Gamma(shape, rate)

Plain Gibbs sampling crawls here: given the completed table, theta and pi are known almost exactly,
and then give back almost the same table. So each sweep adds Metropolis steps with theta and pi
integrated out, which can move half a class at once, and updates mu and tau in the same way.
"""

from dataclasses import dataclass

import numpy as np

from symcat.bayes.units import Units, dirichlet
from symcat.errors import ModelError
from symcat.mechanisms.base import require_two_variables
from symcat.numeric.functions import Array
from symcat.tables.layout import pattern_number


@dataclass(eq=False)
class State:
    """Many chains. With `closeness` s, the prior of pi has the precision tau / s."""

    counts: Array  # (chain, cell, pattern)
    weights: Array  # (chain, pattern): mu * tau
    closeness: float = 1.0


def check_two_way(units: Units) -> None:
    tally = units.tally
    require_two_variables("The expansion model", tally.grid, "or use bayes.posterior")
    has_sets = any(entry.pattern is None for entry in tally.classes(0))
    if len(tally.stratum_labels) > 1 or tally.impossible or has_sets or min(tally.grid.sizes) < 2:
        raise ModelError(
            "The expansion model is for one stratum of at least 2 x 2, with no structural zeros or "
            "coarsened answers. Choose a stratum with table.where(...), or pool them with "
            "table.select(..., strata=())."
        )


class Expansion:
    def __init__(
        self, units: Units, prior: Array, tau: tuple[float, float], is_associated: bool = True
    ) -> None:
        from scipy.special import gammaln

        self.units, self.prior, self.tau, self.is_associated = units, prior, tau, is_associated
        self.sizes, self.n, self.gammaln = units.tally.grid.sizes, units.table.n, gammaln
        self.patterns = [
            np.array([[pattern_number(entry.pattern or ())] for _, entry in group.keys])
            for group in units.groups
        ]

    def shared(self, weights: Array, rng: np.random.Generator) -> Array:
        """Counts (chain, cell, pattern), each class divided in proportion to its cells' weights."""
        counts = np.zeros(weights.shape)
        counts[..., 0] = self.units.known
        for group, patterns in zip(self.units.groups, self.patterns, strict=True):
            counts[:, group.cells, patterns] = group.shared(weights[:, group.cells, patterns], rng)
        return counts

    def _margins(self, totals: Array) -> list[Array]:
        """The Dirichlet parameters of the cells, or under independence of the rows and columns."""
        if self.is_associated:
            return [totals + self.prior]
        table = totals.reshape(-1, *self.sizes)
        return [table.sum(axis=axis) + self.prior[0] for axis in (2, 1)]

    def cells(self, counts: Array, rng: np.random.Generator) -> Array:
        first, *second = (dirichlet(weights, rng) for weights in self._margins(counts.sum(axis=2)))
        return (first[:, :, None] * second[0][:, None]).reshape(len(first), -1) if second else first

    def log_patterns(self, counts: Array, weights: Array, closeness: float) -> Array:
        """The log probability of the units' patterns given their cells, with pi integrated out."""
        tau, gammaln = weights.sum(axis=1, keepdims=True), self.gammaln
        if closeness == 0:
            return np.asarray((counts.sum(axis=1) * np.log(weights / tau)).sum(axis=1))
        weights, tau = weights / closeness, tau / closeness
        varying = gammaln(counts + weights[:, None]).sum(axis=(1, 2)) - gammaln(
            counts.sum(axis=2) + tau
        ).sum(axis=1)
        return np.asarray(
            varying + counts.shape[1] * (gammaln(tau[:, 0]) - gammaln(weights).sum(axis=1))
        )

    def _log_counts(self, counts: Array) -> Array:
        cells = sum(self.gammaln(x).sum(axis=1) for x in self._margins(counts.sum(axis=2)))
        return np.asarray(cells - self.gammaln(counts[..., 1:] + 1).sum(axis=(1, 2)))

    def _log_prior(self, weights: Array) -> Array:
        """The density of log(mu tau). Its Jacobian is the product of the weights over tau**3."""
        (shape, rate), tau = self.tau, weights.sum(axis=1)
        return np.asarray((shape - 4) * np.log(tau) - rate * tau + np.log(weights).sum(axis=1))

    def sweep(self, state: State, rng: np.random.Generator) -> tuple[Array, Array]:
        """Advance every chain in place, and return theta and pi."""
        self._move_units(state, rng)
        self._move_weights(state, rng)
        theta = self.cells(state.counts, rng)
        pi = dirichlet(state.counts + state.weights[:, None] / state.closeness, rng)
        state.counts = self.shared(theta[..., None] * pi, rng)
        return theta, pi

    def _move_units(self, state: State, rng: np.random.Generator) -> None:
        """In each class, propose to move any number of units from one cell to another."""

        def log_density(counts: Array) -> Array:
            return self._log_counts(counts) + self.log_patterns(
                counts, state.weights, state.closeness
            )

        chains, current = np.arange(len(state.counts)), log_density(state.counts)
        for group, patterns in zip(self.units.groups, self.patterns, strict=True):
            for cells, (pattern,) in zip(group.cells, patterns, strict=True):
                for _ in range(len(cells) // 2):
                    first = rng.integers(len(cells), size=len(chains))
                    pair = cells[
                        [first, (first + rng.integers(1, len(cells), len(chains))) % len(cells)]
                    ]
                    held = state.counts[chains, pair, pattern]
                    # The pair's total does not change, so this proposal is symmetric.
                    step = np.ceil(held.sum(axis=0) * rng.random(len(chains)) ** 2) * [[-1], [1]]
                    step *= held[0] + step[0] >= 0
                    trial = state.counts.copy()
                    trial[chains, pair, pattern] += step
                    current = _metropolis(state.counts, trial, current, log_density(trial), rng)

    def _move_weights(self, state: State, rng: np.random.Generator) -> None:
        """Propose to rescale each mu in turn, and then tau, by steps of random size."""

        def log_density(weights: Array) -> Array:
            return self._log_prior(weights) + self.log_patterns(
                state.counts, weights, state.closeness
            )

        current, size = log_density(state.weights), (len(state.weights), 1)
        tau = state.weights.sum(axis=1, keepdims=True)
        # The narrowest that a log mu can be, since neither the units nor the cells can pin it more.
        finest = 1 / np.sqrt(1 + np.minimum(self.n, self.units.size * tau / state.closeness))
        for direction in np.eye(4):
            steps = rng.normal(size=size) * 3 * finest ** rng.random(size)
            trial = state.weights * np.exp(steps * direction)
            trial *= tau / trial.sum(axis=1, keepdims=True)
            current = _metropolis(state.weights, trial, current, log_density(trial), rng)
        steps = rng.normal(size=size) * 3 * rng.random(size) / np.sqrt(max(self.tau[0], 1))
        trial = state.weights * np.exp(steps)
        _metropolis(state.weights, trial, current, log_density(trial), rng)

    def start(self, cells: Array, rng: np.random.Generator) -> State:
        """Given draws of theta: the rest as in the ignorable model, with tau from its prior."""
        counts = self.shared(np.repeat(cells[..., None], 4, axis=2), rng)
        tau = np.maximum(rng.gamma(self.tau[0], 1 / self.tau[1], (len(cells), 1)), 1e-100)
        return State(counts, tau * dirichlet(counts.sum(axis=1) + 1, rng), 0.0)


def _metropolis(
    now: Array, trial: Array, here: Array, there: Array, rng: np.random.Generator
) -> Array:
    accepted = there - here > -rng.exponential(size=len(here))
    now[accepted] = trial[accepted]
    return np.where(accepted, there, here)
