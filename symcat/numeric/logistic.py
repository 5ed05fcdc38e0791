"""Logistic regression and generalised estimating equations, on a batch of sets of counts.

A *row* is a kind of unit: `design` is (row, occasion, term), `outcomes` is (row, occasion), and
`counts` is (batch, row).
"""

from typing import NamedTuple

import numpy as np

from symcat.numeric.functions import Array, ratio

SEPARATED = 16.0  # a fitted logit this large is on its way to infinity
STRUCTURES = ("independence", "exchangeable", "ar1", "unstructured")


class Solved(NamedTuple):
    """One entry for each set of counts. `scores` (batch, row, term) are those of a single unit.

    They and the `information` are for a design made orthonormal by `basis`, because a time such as
    a calendar year would otherwise cost all the digits.
    """

    params: Array
    basis: Array
    information: Array
    scores: Array
    correlation: Array
    converged: Array
    separated: Array

    @property
    def determined(self) -> Array:
        """Whether the rows that have units span the terms."""
        values = np.linalg.svd(self.information, compute_uv=False)
        return np.asarray(values[:, -1] > 1e-12 * values[:, 0])

    def model_root(self) -> Array:
        """L (batch, term, term) such that L L' is the inverse of the information."""
        values, axes = np.linalg.eigh(self.information)
        return np.asarray(self.basis @ axes / np.sqrt(np.maximum(values, 1e-300))[:, None])

    def sandwich_root(self, counts: Array) -> Array:
        """L (batch, term, row) such that L L' is the robust covariance."""
        bread = self.basis @ np.linalg.pinv(self.information, 1e-14)
        return np.asarray(bread @ self.scores.swapaxes(1, 2) * np.sqrt(counts)[:, None])


def orthonormalising(rows: Array) -> Array:
    """B such that the columns of rows @ B are orthogonal, with a mean square of one."""
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    sizes[sizes == 0] = 1
    padded = np.vstack([rows / sizes / np.sqrt(len(rows)), np.zeros((len(sizes),) * 2)])
    _, values, axes = np.linalg.svd(padded, full_matrices=False)
    return np.asarray(axes.T / np.where(values > 1e-11, values, 1) / sizes[:, None])


def expit(logits: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -logits)))


def solve(
    design: Array,
    outcomes: Array,
    seen: Array,
    counts: Array,
    structure: str = "independence",
    weights: Array | None = None,
) -> Solved:
    """Fisher scoring, with the correlation re-estimated by moments at every step.

    `weights` (row, 1) weigh whole units. If they are (row, occasion) they weigh the residuals, and
    the covariance is then that of all the occasions, seen or not (Robins, Rotnitzky and Zhao 1995).
    """
    (batch, _), (_, size, terms) = counts.shape, design.shape
    basis = orthonormalising(design[seen] if seen.any() else design[0])
    design = design @ basis
    weights = np.ones((len(seen), 1)) if weights is None else weights
    included = seen if weights.shape[1] == 1 else np.ones_like(seen)
    weights, shares = weights * seen, counts / counts.sum(axis=1, keepdims=True)
    masks, mask_of = np.unique(included, axis=0, return_inverse=True)
    params, correlation = np.zeros((batch, terms)), np.tile(np.eye(size), (batch, 1, 1))
    for step in range(200):
        logits = np.einsum("rtp,bp->brt", design, params).clip(-60, 60)
        spread = np.sqrt(expit(logits) * expit(-logits))
        residuals = np.where(outcomes == 1, np.exp(-logits / 2), -np.exp(logits / 2)) * seen
        if step >= 3:  # by then the means are near enough for their residuals to be of use
            correlation = _working(structure, residuals, shares, weights)
        both = masks[:, :, None] & masks[:, None]
        inverses = np.linalg.pinv(correlation[:, None] * both, hermitian=True)[:, mask_of.ravel()]
        jacobian = spread[..., None] * design
        left = (inverses @ jacobian) * weights[..., None]
        scores = np.einsum("brtp,brt->brp", left, residuals)
        information = np.einsum("brtp,brtq->bpq", left * shares[..., None, None], jacobian)
        total = np.einsum("br,brp->bp", shares, scores)
        move = (np.linalg.pinv(information, 1e-14) @ total[..., None])[..., 0]
        change = np.abs(
            np.einsum("rtp,bp->brt", design, move) * seen * (counts > 0)[..., None]
        ).max(axis=(1, 2))
        separated = (np.abs(logits) * seen * (counts > 0)[..., None]).max(axis=(1, 2)) > SEPARATED
        settled = (change < 1e-11) | (separated & (np.abs(total).max(axis=1) < 1e-11))
        if step >= 3 and settled.all():
            break
        params = params + move * (~settled / np.maximum(change / 3, 1))[:, None]
    is_valid = np.linalg.eigvalsh(correlation)[:, 0] > 1e-8
    information = information * counts.sum(axis=1)[:, None, None]
    return Solved(
        params @ basis.T, basis, information, scores, correlation, settled & is_valid, separated
    )


def _working(structure: str, residuals: Array, shares: Array, weights: Array) -> Array:
    """Moment estimates as in statsmodels, with no correction for degrees of freedom."""
    size = weights.shape[1]
    eye, lags = np.eye(size), np.abs(np.subtract.outer(range(size), range(size)))
    if structure == "independence":
        return np.tile(eye, (len(shares), 1, 1))
    # A pair is seen when its later member is, so it has the larger weight.
    pairs = np.maximum(weights[:, :, None], weights[:, None]) * np.einsum(
        "rt,ru->rtu", *[weights > 0] * 2
    )
    if structure == "ar1":  # each unit with a neighbouring pair counts once
        steps, own = (pairs * (lags == 1) > 0).sum(axis=(1, 2)), (weights > 0).sum(axis=1)
        shared = ratio(
            1.0 * (steps > 0), np.where(lags == 1, steps[:, None, None], own[:, None, None]).T
        ).T
        pairs = pairs * shared
    sums = np.einsum("br,rtu,brt,bru->btu", shares, pairs, residuals, residuals, optimize=True)
    sizes = np.einsum("br,rtu->btu", shares, pairs)
    if structure == "unstructured":
        covariance = ratio(sums, sizes)
        scales = np.sqrt(np.einsum("btt->bt", covariance))
        return np.asarray(np.where(eye, 1, ratio(covariance, scales[:, :, None] * scales[:, None])))

    def mean(where: Array) -> Array:
        return np.asarray(ratio(sums[:, where].sum(axis=1), sizes[:, where].sum(axis=1)))

    rho = ratio(mean(lags == 1 if structure == "ar1" else lags > 0), mean(lags == 0))
    return np.asarray(rho[:, None, None] ** (lags if structure == "ar1" else np.minimum(lags, 1)))
