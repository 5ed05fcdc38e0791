"""The compiled derivatives set against EM's view of the same likelihood."""

import numpy as np

from symcat.fitting.parts import Part


def derivative_errors(part: Part) -> tuple[float, float]:
    """The relative errors of the compiled score and Hessian at a random interior point.

    EM gives the score by Fisher's identity, and differences of that give the Hessian. This catches
    a wrong Hessian, which would leave Newton's estimates right and every standard error wrong.
    """
    engine, shares = part.engine, part.counts / (part.counts.sum() or 1)
    point = engine.generic_points[:, 0]
    score_error = _relative(
        engine.likelihood.score(point, shares), engine.em_model.score(point, shares)
    )
    hessian, hessian_error = engine.likelihood.hessian(point, shares), 0.0
    for other in engine.generic_points[:, 1:4].T:
        step = 1e-6 * (other - point)
        ahead, behind = (engine.em_model.score(point + s, shares) for s in (step, -step))
        hessian_error = max(hessian_error, _relative(hessian @ step * 1e6, (ahead - behind) * 5e5))
    return score_error, hessian_error


def _relative(first: np.ndarray, second: np.ndarray) -> float:
    errors = np.abs(first - second) / (1 + np.abs(second))
    return float(np.nan_to_num(errors, nan=np.inf).max(initial=0))
