"""Multinomial logistic regression with a normal prior, which keeps it finite under separation.

The logits are design @ coefficients @ contrasts.T. The contrasts are orthonormal and sum to zero,
so no level is a reference.
"""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from symcat.numeric.functions import Array

_MOST_STEPS = 200
# Twice the log posterior that is left to gain, for each coefficient. A draw differs by about 1.
_CLOSE_ENOUGH = 0.01


@cache
def contrasts(n_levels: int) -> Array:
    """The first is the linear trend."""
    levels = np.arange(n_levels)
    columns = np.column_stack([np.ones(n_levels), levels, np.eye(n_levels)])
    return np.asarray(np.linalg.qr(columns)[0][:, 1:])


def log_probabilities(design: Array, coefficients: Array) -> Array:
    """(level, row)."""
    logits = contrasts(coefficients.shape[1] + 1) @ coefficients.T @ design.T
    logits -= logits.max(axis=0)
    return np.asarray(logits - np.log(np.exp(logits).sum(axis=0)))


def _information(design: Array, totals: Array, chances: Array) -> Array:
    """Its upper triangle, with the coefficients of each contrast together."""
    basis, terms = contrasts(len(chances)), design.shape[1]
    means, size = basis.T @ chances, basis.shape[1]
    found, columns = np.zeros((size * terms,) * 2), np.ascontiguousarray(design.T)
    for k in range(size):
        weights = ((basis[:, k:].T * basis[:, k]) @ chances - means[k:] * means[k]) * totals
        block = (weights[:, None] * columns).reshape(-1, len(design)) @ design
        found[k * terms : (k + 1) * terms, k * terms :] = block.T
    return found


def posterior_mode(
    design: Array, counts: Array, centre: Array, precision: Array, start: Array
) -> tuple[Array, Array, bool]:
    """The coefficients, their `log_probabilities`, and whether Newton's method converged.

    `counts` are (level, row). Each coefficient has a prior mean, in `centre`, and a
    `precision`. The information is the costly part, and is kept for as long as it serves.
    """
    basis, totals, point = contrasts(len(counts)), counts.sum(axis=0), start

    def evaluated(point: Array) -> tuple[float, Array]:
        logs = log_probabilities(design, point)
        return float(np.vdot(counts, logs) - np.vdot(precision, (point - centre) ** 2) / 2), logs

    (value, logs), root, left = evaluated(point), None, np.inf
    for _ in range(_MOST_STEPS):
        chances = np.exp(logs)
        score = basis.T @ (counts - totals * chances) @ design - (precision * (point - centre)).T
        if root is None:
            information = _information(design, totals, chances)
            information.flat[:: len(information) + 1] += precision.T.ravel()
            root = lapack.dpotrf(information)[0]
        step = lapack.dpotrs(root, score.ravel())[0].reshape(score.shape)
        before, left = left, float(np.vdot(score, step))
        if left < _CLOSE_ENOUGH * score.size:
            return point, logs, True
        length = 1.0
        while (trial := evaluated(point + length * step.T))[0] < value + length * left / 10:
            if (length := length / 2) < 1e-9:
                return point, logs, False
        point, (value, logs) = point + length * step.T, trial
        root = None if length < 1 or left > before / 3 else root
    return point, logs, False
