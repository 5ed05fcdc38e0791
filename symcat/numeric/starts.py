"""Points inside a parameter space."""

from collections.abc import Callable

import numpy as np

from symcat.numeric.functions import Array, VectorFunction, dense


def interior_point(probabilities: Callable[[Array], Array], given: Array) -> Array | None:
    """Fill the NaNs of `given` so that every probability is positive; None if we cannot."""
    rng, size = np.random.default_rng(0), len(given)
    levels = [1 / 2, 1 / 3, 1 / 4, 1 / (size + 1), 0.1, 0.01, 1e-3, 1e-4, 0, 1, 2, -1]
    candidates = (
        np.tile(levels, (size, 1)),
        rng.uniform(size=(size, 2000)) * 10 ** rng.uniform(-2, 0, 2000),
        rng.normal(size=(size, 2000)) * 10 ** rng.uniform(-2, 1, 2000),
        10 ** rng.uniform(-1, 4, (size, 20_000)),
    )
    best, evenness = None, -np.inf
    for batch in candidates:
        batch = np.where(np.isnan(given)[:, None], batch, given[:, None])
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(np.log(probabilities(batch)), nan=-np.inf, neginf=-np.inf)
            totals = np.nan_to_num(np.minimum(logs, 0).sum(axis=0), nan=-np.inf, neginf=-np.inf)
        if totals.max() > evenness:
            best, evenness = np.array(batch[:, totals.argmax()]), totals.max()
            if logs[:, totals.argmax()].min() > -14:  # no probability is all but zero
                break
    return best


def middle_of_polytope(matrix: Array, offset: Array) -> Array | None:
    """A point of {x: offset + matrix @ x >= 0} that touches no side it can avoid; None if empty."""
    from scipy.optimize import linprog

    size = matrix.shape[1]
    forced = np.zeros(len(offset), dtype=bool)
    while True:
        # Maximise the least slack. If that is zero, the duals name sides that every point touches.
        found = linprog(
            np.append(np.zeros(size), -1),
            A_ub=np.column_stack([-matrix, ~forced]),
            b_ub=offset,
            bounds=[(None, None)] * size + [(None, 1)],
        )
        if not found.success or found.x[-1] < -1e-13:
            return None
        touching = ~forced & (found.ineqlin.marginals < -1e-9)
        if found.x[-1] > 1e-13 or not touching.any():
            return np.asarray(found.x[:-1])
        forced |= touching


def inside(constraints: VectorFunction, near: Array) -> Array | None:
    """A point close to `near` at which every constraint is positive; None if we find none."""
    point = near
    for _ in range(10):
        slack, normals = constraints.values(point), dense(constraints.jacobian(point))
        if not (np.all(np.isfinite(slack)) and np.all(np.isfinite(normals))):
            return None
        if np.all(slack > 1e-9):
            return point
        box = np.eye(len(point))
        reach = np.tile(1 + np.abs(point), 2)
        step = middle_of_polytope(np.vstack([normals, box, -box]), np.append(slack, reach))
        if step is None:
            return None
        # Just far enough towards the middle to clear every side.
        rates = (normals @ step)[slack <= 1e-9]
        needed = np.max(-slack[slack <= 1e-9] / np.maximum(rates, 1e-300))
        point = point + min(max(needed, 0) * 0.99 + 0.01, 1) * step
    return None
