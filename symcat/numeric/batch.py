"""Newton's method for many problems at once, which differ in their counts or their starts.

It settles the plain cases: a strict maximum, inside the space or firmly held by some of its sides.
Whatever it cannot confirm is left to `newton.py`. The problems are along the last axis.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from symcat.numeric.functions import Array, VectorFunction, dense
from symcat.numeric.graph import Graph
from symcat.numeric.likelihood import MatrixForm

_MOST_STEPS = 20  # a plain problem takes under ten; one that takes more is running to infinity
_MOST_FACES = 4  # a problem that keeps meeting further constraints is not a plain one
_TOLERANCE = 1e-7  # of the last step, whose square is below rounding
_LEAST_PIVOT = 1e-6  # as a share of the diagonal; below it the full test for flatness must decide


class Batched(Protocol):
    def logliks(self, points: Array, counts: Array) -> Array: ...

    def derivatives(self, points: Array, counts: Array) -> tuple[Array, Array]:
        """The scores (parameter, problem) and Hessians (parameter, parameter, problem)."""


def swept(function: VectorFunction, points: Array) -> tuple[Array, Array, Any]:
    """Values (output, problem), Jacobian (output, problem, parameter), and a sweep if curved."""
    if isinstance(function, Graph):
        axes = np.broadcast_to(np.eye(len(points))[:, None], (*points.shape, len(points)))
        sweep = function.sweep(points, axes)
        return sweep.values, sweep.jacobian, sweep
    return function.values(points), dense(function.jacobian(points[:, 0]))[:, None], None


class BatchedMatrixForm:
    """`MatrixForm` with dense arrays, for a table small enough to hold one for each problem."""

    def __init__(self, form: MatrixForm) -> None:
        self._form = form
        self._classes, self._cells, self._rules = (
            1.0 * (np.arange(own.max() + 1)[:, None] == own)
            for own in (form.term_class, form.term_cell, form.term_rule)
        )

    def logliks(self, points: Array, counts: Array) -> Array:
        form = self._form
        terms = form.measurement.values(points)[form.term_cell]
        totals = self._classes @ (terms * form.mechanism.values(points)[form.term_rule])
        return np.asarray((counts * np.log(totals + (counts == 0))).sum(axis=0))

    def derivatives(self, points: Array, counts: Array) -> tuple[Array, Array]:
        form, (size, problems) = self._form, points.shape
        cells, by_cells, first = swept(form.measurement, points)
        rules, by_rules, second = swept(form.mechanism, points)
        cells, rules = cells[form.term_cell], rules[form.term_rule]
        by_cells = by_cells[form.term_cell].swapaxes(0, 1)
        by_rules = by_rules[form.term_rule].swapaxes(0, 1)
        totals = self._classes @ (cells * rules) + (counts == 0)
        weights = counts / totals
        jacobian = self._classes @ (rules.T[..., None] * by_cells + cells.T[..., None] * by_rules)
        scores, by_term = (weights.T[:, None] @ jacobian)[:, 0], weights[form.term_class]
        mixed = by_cells.swapaxes(1, 2) @ (by_term.T[..., None] * by_rules)
        hessians = (
            mixed
            + mixed.swapaxes(1, 2)
            - jacobian.swapaxes(1, 2) @ ((weights / totals).T[..., None] * jacobian)
        )
        for sweep, sums, other in ((first, self._cells, rules), (second, self._rules, cells)):
            if sweep is not None:
                hessians += sweep.curvature(sums @ (by_term * other), problems)
        return scores.T, np.moveaxis(hessians, 0, -1).reshape(size, size, problems)


def solved(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Each solution, with any curvature made positive; and whether it was clearly so already."""
    size, problems = vectors.shape
    if problems <= size * 2:  # too few to repay a loop over the rows
        pairs = [_solved_alone(matrices[..., own], vectors[:, own]) for own in range(problems)]
        return np.array([step for step, _ in pairs]).T, np.array([clear for _, clear in pairs])
    rest, steps, is_clear = matrices.copy(), vectors.copy(), np.ones(problems, dtype=bool)
    for row in range(size):
        floor = _LEAST_PIVOT * np.abs(matrices[row, row]) + 1e-300
        is_clear &= rest[row, row] > floor
        pivot = np.maximum(np.abs(rest[row, row]), floor)
        column = rest[row, row + 1 :].copy()
        rest[row, row + 1 :] /= pivot
        rest[row + 1 :, row + 1 :] -= column[:, None] * rest[row, row + 1 :]
        steps[row] /= pivot
        steps[row + 1 :] -= column * steps[row]
    for row in reversed(range(size - 1)):
        steps[row] -= (rest[row, row + 1 :] * steps[row + 1 :]).sum(axis=0)
    return steps, is_clear


def _solved_alone(matrix: Array, vector: Array) -> tuple[Array, bool]:
    factor, step, failed = lapack.dposv(matrix, vector)
    if not failed:
        return step, bool((factor.diagonal() ** 2 / matrix.diagonal()).min() > _LEAST_PIVOT)
    if not np.isfinite(matrix).all():
        return np.nan * vector, False
    curvatures, axes, _ = lapack.dsyev(matrix)
    sizes = np.abs(curvatures)
    return axes @ (vector @ axes / (sizes + _LEAST_PIVOT * sizes.max() + 1e-300)), False


@dataclass(frozen=True, eq=False)
class Ends:
    points: Array
    is_confirmed: Array
    active: Array  # (constraint, problem)
    path: list[Array]  # of the first problem


def maximise_batch(
    form: Batched, constraints: VectorFunction, starts: Array, counts: Array
) -> Ends:
    """Curved constraints are only kept positive; affine ones may become active."""
    shares = counts / np.maximum(counts.sum(axis=0), 1e-300)
    with np.errstate(all="ignore"):
        active = (constraints.values(starts) <= 1e-14) & constraints.is_affine
        ends = Ends(starts.copy(), np.zeros(starts.shape[1], dtype=bool), active, [starts[:, 0]])
        waiting = np.arange(starts.shape[1])
        for _ in range(_MOST_FACES):
            faces = [waiting]
            if active[:, waiting].any():
                which = np.unique(active[:, waiting], axis=1, return_inverse=True)[1].ravel()
                faces = [waiting[which == number] for number in range(which.max() + 1)]
            waiting = np.concatenate(
                [_on_face(form, constraints, shares, ends, own) for own in faces]
            )
            if not waiting.size:
                break
    return ends


def _face(constraints: Any, is_active: Array) -> tuple[Array, Array]:
    """A basis of the face of some affine constraints, and the inverse of their normals."""
    normals = dense(constraints.matrix)[is_active]
    return scipy.linalg.null_space(normals), np.linalg.pinv(normals)


def _solved_on(basis: Array | None, hessians: Array, vectors: Array) -> tuple[Array, Array]:
    if basis is None:
        return solved(-hessians, vectors)
    if not basis.size:  # a corner
        return 0 * vectors, np.ones(vectors.shape[1], dtype=bool)
    steps, is_clear = solved(-(basis.T @ hessians.T @ basis).T, basis.T @ vectors)
    return basis @ steps, is_clear


def variances(
    form: Batched, constraints: VectorFunction, points: Array, counts: Array, gradients: Array
) -> Array:
    """By the delta method on each maximum's face; NaN unless it is strict and firmly held there."""
    scores, hessians = form.derivatives(points, counts)
    active, found = constraints.values(points) <= 1e-13, np.full(points.shape[1], np.nan)
    for face in np.unique(active, axis=1).T if len(active) else np.zeros((1, 0), dtype=bool):
        own, basis = np.flatnonzero((face == active.T).all(axis=1)), None
        if face.any():
            if not constraints.is_affine:
                continue
            basis, back = _face(constraints, face)
            own = own[(back.T @ scores[:, own] < -_TOLERANCE * counts[:, own].sum(0)).all(axis=0)]
            along = np.abs(basis.T @ gradients[:, own]).sum(axis=0)
            own = own[along >= 1e-8 * np.abs(gradients[:, own]).sum(axis=0)]
        if own.size and len(points):
            steps, is_clear = _solved_on(basis, hessians[..., own], gradients[:, own])
            found[own] = np.where(is_clear, (steps * gradients[:, own]).sum(axis=0), np.nan)
    return found


def _on_face(
    form: Batched, constraints: VectorFunction, shares: Array, ends: Ends, moving: Array
) -> Array:
    """Maximise, in place, the problems that share a face. Returns those that met a further side."""
    is_active, basis, met = ends.active[:, moving[0]].copy(), None, [moving[:0]]
    if is_active.any():
        basis, back = _face(constraints, is_active)
        ends.points[:, moving] -= back @ constraints.values(ends.points[:, moving])[is_active]
    points, own = ends.points[:, moving], shares[:, moving]
    logliks, free = form.logliks(points, own), slice(None) if basis is None else ~is_active
    for _ in range(_MOST_STEPS):
        scores, hessians = form.derivatives(points, own)
        steps, is_clear = _solved_on(basis, hessians, scores)
        slack, ahead = constraints.values(points)[free], constraints.values(points + steps)[free]
        # The step is then so short that its square, which is what it leaves, is below rounding.
        is_near = (scores * steps).sum(axis=0) < _TOLERANCE**2
        if is_near.any():
            is_near &= (np.abs(ahead - slack) <= _TOLERANCE * slack).all(axis=0)
            is_held = True if basis is None else (back.T @ scores < -_TOLERANCE).all(axis=0)
            ends.is_confirmed[moving] = is_near & is_clear & is_held & np.isfinite(logliks)
        points, logliks, side = _stepped(
            form, own, points, logliks, steps, slack, ahead, constraints.is_affine
        )
        ends.points[:, moving] = points
        if moving[0] == 0:
            ends.path.append(points[:, 0])
        if not (goes_on := ~is_near & (side == -1)).all():
            ends.active[np.flatnonzero(~is_active)[side[side >= 0]], moving[side >= 0]] = True
            met.append(moving[side >= 0])
            moving, points, own, logliks = (x[..., goes_on] for x in (moving, points, own, logliks))
            if not moving.size:
                break
    return np.concatenate(met)


def _stepped(
    form: Batched,
    shares: Array,
    points: Array,
    logliks: Array,
    steps: Array,
    slack: Array,
    ahead: Array,
    may_land: bool,
) -> tuple[Array, Array, Array]:
    """New points, log-likelihoods, and the side that each is on: -1 for none, -2 if stuck."""
    lengths, side = np.ones(len(logliks)), np.full(len(logliks), -1)
    if not ahead.min(initial=1) > 0:
        room = np.where(ahead > 0, np.inf, slack / (slack - ahead))
        nearest, room = room.argmin(axis=0), room.min(axis=0)
        lengths = np.minimum(0.8 * room, 1)
        # A side is worth landing on if the likelihood is still rising there.
        if may_land and (close := np.flatnonzero((room <= 1) & (slack.min(axis=0) < 0.02))).size:
            edge, short = (
                form.logliks((points + x * room * steps)[:, close], shares[:, close])
                for x in (1, 0.99)
            )
            close = close[(edge > short) & (edge > logliks[close])]
            lengths[close], side[close] = room[close], nearest[close]
    for _ in range(20):
        trial = points + lengths * steps
        reached = form.logliks(trial, shares)
        if (is_up := reached >= logliks - 1e-14 * (1 - logliks)).all():
            return trial, reached, side
        lengths = np.where(is_up, lengths, lengths / 3)
    return (
        np.where(is_up, trial, points),
        np.where(is_up, reached, logliks),
        np.where(is_up, side, -2),
    )
