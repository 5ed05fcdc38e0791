"""The Wald statistic of a linear or log-linear model, from the fit of a larger one."""

import numpy as np
import scipy.linalg

from symcat.fitting.evaluators import SaturatedMatrix
from symcat.fitting.solution import Solution
from symcat.measurement.loglinear import LogLinear
from symcat.numeric.functions import Array, dense


def wald_of_fit(small: Solution, large: Solution) -> float:
    """The distance from the larger fit to the smaller model, in the larger fit's information.

    A cell that is estimated as zero has the limit that a shrinking count gives it. On the log scale
    that is no weight. On the linear scale it is no variance, so the smaller model is held at zero
    there, unless the boundary is treated as free; and if it cannot be, the statistic is NaN.
    """
    evaluator, cells = small.parts[0].evaluator, large.cell_table[..., None]
    origin = evaluator.cells.values(evaluator.start).reshape(cells.shape)
    span = dense(evaluator.cells.jacobian(evaluator.start)).reshape(*cells.shape[:2], -1)
    changes = np.concatenate([cells - origin, span], axis=2)  # the gap, and what the model allows
    if isinstance(small.assembly.measurement, LogLinear):
        changes = np.concatenate([np.log(np.where(cells > 1e-14, cells, 1)), span / origin], axis=2)
        changes = cells * (changes - (cells * changes).sum(axis=1, keepdims=True))
    elif not small.frees_boundary and (held := changes[cells[..., 0] < 1e-14]).size:
        step = np.linalg.lstsq(held[:, 1:], -held[:, 0], rcond=None)[0]
        if not np.allclose(held[:, 1:] @ step, -held[:, 0], atol=1e-9):
            return np.nan
        free = changes[..., 1:] @ scipy.linalg.null_space(held[:, 1:])
        changes = np.concatenate([(changes @ np.append(1, step))[..., None], free], axis=2)
    squares = np.zeros((changes.shape[2],) * 2)
    for own in large.fitted:
        moves = changes[list(own.part.strata)].reshape(-1, len(squares))
        if isinstance(own.part.evaluator, SaturatedMatrix):
            moves, nuisance = moves[:-1], np.zeros((len(moves) - 1, 0))
        else:
            jacobian = dense(own.part.evaluator.cells.jacobian(own.optimum.point))
            moves = np.linalg.lstsq(jacobian, moves, rcond=None)[0]
            nuisance = np.eye(len(moves))[:, ~jacobian.any(axis=0)]
        # The expected information is infinite towards an empty class; the observed one is not.
        both, times = np.hstack([moves, nuisance]), own.information(bool(large.boundary))
        squares += _minimised(np.array([*map(times, both.T)]) @ both, len(squares))
    return max(float(_minimised(squares, 1)[0, 0]), 0.0)


def _minimised(form: Array, kept: int) -> Array:
    """A quadratic form in its first few variables, with the others at their best."""
    scales = np.sqrt(np.maximum(np.diag(form)[kept:], 1e-300))
    cross, rest = form[:kept, kept:] / scales, form[kept:, kept:] / scales / scales[:, None]
    return np.asarray(form[:kept, :kept] - cross @ np.linalg.pinv(rest, 1e-13, True) @ cross.T)
