"""The expansion model of a 2 x 2 table by plain Gibbs sampling, sharing no code with symcat."""

import numpy as np
from scipy.special import gammaln

# The flattened table with margins that each (cell, pattern) is counted in.
PLACE = np.array([[0, 2, 6, 8], [1, 2, 7, 8], [3, 5, 6, 8], [4, 5, 7, 8]])


def dirichlet(weights, rng):
    draws = rng.gamma(weights) + 1e-300
    return draws / draws.sum(axis=-1, keepdims=True)


def grid_gibbs(counts, gamma, rng, chains=200, steps=250):
    """Draws (quantity, chain, draw), by grid steps for each mu and for tau / (1 + tau)."""
    theta, pi = np.full((chains, 4), 0.25), np.full((chains, 4, 4), 0.25)
    mu, tau, kept = np.full((chains, 4), 0.25), np.full(chains, 2.0), []
    middles = (np.arange(50) + 0.5) / 50

    def on_grid(logs):
        return (np.argmax(logs + rng.gumbel(size=logs.shape), axis=1) + rng.random(chains)) / 50

    def log_pi(weights):
        inner = weights * np.log(pi).sum(axis=1)[:, None] - 4 * gammaln(weights)
        return inner.sum(axis=2) + 4 * gammaln(weights.sum(axis=2))

    for _ in range(steps):
        y, joint = np.zeros((chains, 4, 4)), theta[..., None] * pi
        for place, count in enumerate(counts.ravel()):
            own = joint[:, place == PLACE]
            y[:, place == PLACE] = rng.multinomial(count, own / own.sum(axis=1, keepdims=True))
        theta, pi = dirichlet(y.sum(2) + 1, rng), dirichlet(y + (mu * tau[:, None])[:, None], rng)
        for s in range(3):
            room, trial = mu[:, s] + mu[:, 3], np.repeat(mu[:, None], 50, axis=1)
            trial[..., s], trial[..., 3] = room[:, None] * middles, room[:, None] * (1 - middles)
            mu[:, s] = room * on_grid(log_pi(trial * tau[:, None, None]))
            mu[:, 3] = room - mu[:, s]
        taus = middles / (1 - middles)
        prior = (gamma[0] - 1) * np.log(taus) - gamma[1] * taus - 2 * np.log(1 - middles)
        phi = on_grid(log_pi(mu[:, None] * taus[:, None]) + prior)
        tau = phi / (1 - phi)
        kept.append([theta[:, 0], mu[:, 1].copy(), np.log(tau), pi[:, 3, 2]])
    return np.transpose(kept[steps // 2 :], (1, 2, 0))
