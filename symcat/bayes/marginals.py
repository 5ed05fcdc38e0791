"""Marginal likelihoods, all on the log scale so that they stay finite at any sample size."""

from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np

from symcat.bayes.exact import Tree
from symcat.bayes.expansion import Expansion, State
from symcat.bayes.ignorable import augment
from symcat.bayes.units import Units
from symcat.numeric.functions import Array

_COMPONENTS, _REPLICATES = 200, 10


class Logged(NamedTuple):
    """A logarithm, its numerical standard error, and whether that error can be trusted."""

    value: float
    error: float = 0.0
    is_reliable: bool = True


def _log_beta(weights: Array) -> Array:
    from scipy.special import gammaln

    return np.asarray(gammaln(weights).sum(axis=-1) - gammaln(weights.sum(axis=-1)))


def _log_mean(logs: Array) -> Array:
    top = logs.max(axis=-1)
    return np.asarray(top + np.log(np.exp(logs - top[..., None]).mean(axis=-1)))


def _averaged(logs: Array) -> tuple[float, float]:
    """The log of the mean of independent unbiased estimates, and its delta-method error."""
    value = float(_log_mean(logs))
    return value, float(np.exp(logs - value).std(ddof=1) / np.sqrt(len(logs)))


def log_constant(units: Units) -> float:
    """The multinomial coefficient, and the patterns' factor under MCAR with a uniform prior."""
    from scipy.special import gammaln

    total, kinds = 0.0, 2 ** len(units.tally.variables)
    for stratum in range(units.shape[0]):
        classes, sizes = units.tally.classes(stratum), Counter[object]()
        for entry, count in classes.items():
            sizes[entry.pattern] += count
        n = sum(classes.values())
        total += gammaln(n + 1) - gammaln(np.add(list(classes.values()), 1)).sum()
        total += (
            gammaln(np.add(list(sizes.values()), 1)).sum() + gammaln(kinds) - gammaln(n + kinds)
        )
    return float(total)


def independent(units: Units, prior: float) -> Logged:
    """Under independence every answer informs only its own margin, so nothing is latent."""
    tally, total = units.tally, 0.0
    for codes, size in zip(tally.codes.T, tally.grid.sizes, strict=True):
        counts = np.zeros((units.shape[0], size + 1))
        np.add.at(counts, (tally.stratum, codes), tally.counts)
        total += float((_log_beta(counts[:, :-1] + prior) - _log_beta(np.full(size, prior))).sum())
    return Logged(total)


def associated(units: Units, prior: float, samples: int, rng: np.random.Generator) -> Logged:
    """Exact if the classes nest. Otherwise importance sampling, from a mixture of the complete-data
    posteriors that data augmentation visits."""
    from scipy.special import gammaln

    weights, (strata, size) = np.full(units.size, prior), units.shape
    trees = [Tree(units.tally, stratum, weights[:size], float) for stratum in range(strata)]
    normaliser = strata * float(_log_beta(weights[:size]))
    if not any(tree.crossing for tree in trees):
        return Logged(
            sum(sign * gammaln(x) for tree in trees for _, x, sign in tree.gammas) - normaliser
        )
    counts, _ = next(islice(augment(units, weights, _COMPONENTS, rng), 300, None))
    components = counts + weights
    drawn = np.maximum(units.dirichlet(components[np.arange(samples) % _COMPONENTS], rng), 1e-300)
    logs = np.log(drawn)
    targets = (logs * (units.known + weights - 1)).reshape(samples, strata, size).sum(axis=2)
    for group in units.informative:
        for (stratum, _), count, cells in zip(group.keys, group.counts, group.cells, strict=True):
            targets[:, stratum] += count * np.log(drawn[:, cells].sum(axis=1))
    found = []
    for own, target, log in zip(
        np.hsplit(components, strata), targets.T, np.hsplit(logs, strata), strict=True
    ):
        found.append(_averaged(target - _log_mean(log @ (own - 1).T - _log_beta(own))))
    values, errors = np.transpose(found)
    # An error of 0.1 means that about a hundred draws carry all the weight.
    return Logged(sum(values) - normaliser, float(np.linalg.norm(errors)), max(errors) < 0.1)


def expansion_ratio(model: Expansion, samples: int, rng: np.random.Generator) -> Logged:
    """The expansion model's marginal likelihood over the ignorable's, by sequential Monte Carlo.

    Particles start in the ignorable posterior, where tau is in effect infinite, and tau is brought
    down to its own scale in steps that keep most of them useful. Ten independent sets of particles
    give the error.
    """
    each = max(samples // (5 * _REPLICATES), 20)
    cells = model.units.dirichlet(np.ones((_REPLICATES * each, model.units.size)), rng)
    for _ in range(200):
        cells = model.cells(model.shared(np.repeat(cells[..., None], 4, axis=2), rng), rng)
    state, totals = model.start(cells, rng), np.zeros(_REPLICATES)
    nearest = min(model.tau[0] / model.tau[1] / (100 * model.n), 1)
    while state.closeness < 1:
        closeness, gains = _next_step(model, state, nearest)
        totals += _log_mean(gains)
        shares = np.exp(gains - _log_mean(gains)[:, None]).cumsum(axis=1)
        marks = np.arange(each) + rng.random((_REPLICATES, 1))
        picked = np.minimum([*map(np.searchsorted, shares, marks)], each - 1)
        chosen = (picked + each * np.arange(_REPLICATES)[:, None]).ravel()
        state = State(state.counts[chosen], state.weights[chosen], closeness)
        for _ in range(4):
            model.sweep(state, rng)
    value, error = _averaged(totals)
    return Logged(value, error, error < 0.25)


def _next_step(model: Expansion, state: State, nearest: float) -> tuple[float, Array]:
    """The longest of a series of steps that keeps 80% of the effective sample."""
    before = model.log_patterns(state.counts, state.weights, state.closeness)
    for length in 2.0 ** -np.arange(-1, 10):
        closeness = min(state.closeness * np.exp(length) or nearest, 1)
        gains = (model.log_patterns(state.counts, state.weights, closeness) - before).reshape(
            _REPLICATES, -1
        )
        if not state.closeness or np.exp(2 * _log_mean(gains) - _log_mean(2 * gains)).mean() > 0.8:
            break
    return float(closeness), gains
