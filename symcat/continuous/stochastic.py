"""Stochastic EM (Celeux and Diebolt 1985), with the errors of Louis (1982)."""

from typing import Any

import numpy as np

from symcat.bayes.draws import PosteriorEstimate, check_room
from symcat.bayes.units import check_whole, generator
from symcat.continuous.completing import Completer
from symcat.continuous.fit import Chains
from symcat.errors import ModelError, listing
from symcat.numeric.functions import Array
from symcat.progress import progress_bar

_MOST_RHAT = 1.1
_LOUIS_DRAWS = (
    100_000  # of incomplete units in all, which puts its noise near 1% of what is missing
)


def stochastic_em(
    model: Any,
    start: Array | None,
    iterations: int,
    chains: int = 4,
    seed: Any = None,
) -> tuple[Array, Chains, str]:
    """The estimate, the run, and what went wrong, if anything."""
    check_whole(2, chains=chains)
    check_whole(20, max_iterations=iterations)
    check_room(chains, iterations, len(model.parameters))
    completer, rng, centre = Completer(model), generator(seed), model._start
    # Chains that start apart can show that they have not met.
    points = np.array(
        [
            model._tilted(centre, x) if start is None else start
            for x in np.linspace(-0.5, 0.5, chains)
        ]
    )
    draws = np.empty((chains, iterations, len(centre)))
    with np.errstate(all="ignore"):
        for step in progress_bar(range(iterations), "Stochastic EM", "step"):
            points, is_reached = completer.maximum(points, completer.drawn(points, rng))
            draws[:, step] = points
            if not is_reached.all():
                raise ModelError(
                    f"At iteration {step + 1} of stochastic EM the completed data have no maximum: "
                    "a coefficient of the mechanism runs to infinity, and the chain would never "
                    'come back. Simplify the mechanism, or use method="newton".'
                )
        kept = np.moveaxis(draws[:, iterations // 2 :], 2, 0)
        point = kept.mean(axis=(1, 2))
        root = _louis_root(model, completer, point, rng)
    summaries = [
        PosteriorEstimate.of(_without_rounding(own, size))
        for own, size in zip(kept, np.linalg.norm(root, axis=1), strict=True)
    ]
    r_hat, errors = (
        np.array([getattr(own, name) for own in summaries]) for name in ("r_hat", "mc_error")
    )
    trouble = ""
    if not np.all(r_hat < _MOST_RHAT):
        names = listing(np.array(model.parameters)[~(r_hat < _MOST_RHAT)])
        trouble = f"The chains have not mixed in {names} (R-hat up to {r_hat.max():.2f})"
    elif np.isnan(root).any():
        trouble = "Louis's information is not positive, so nearly all of it is missing"
    if trouble:
        trouble += (
            ', and there are no standard errors. Try a larger max_iterations, or method="newton".'
        )
    return point, Chains(draws, root, r_hat, errors), trouble


def _without_rounding(draws: Array, std_error: float) -> Array:
    """A parameter that no missing value bears on moves only by the M step's tolerance."""
    is_still = np.ptp(draws) < 1e-7 * np.fmax(std_error, abs(draws.mean()))
    return np.full(draws.shape, draws.mean()) if is_still else draws


def _louis_root(model: Any, completer: Completer, point: Array, rng: np.random.Generator) -> Array:
    """L such that L L' is the covariance; NaN if the information is not positive."""
    patterns, values = model._patterns(), model._columns.values
    size = int(np.clip(_LOUIS_DRAWS / model._columns.missing.any(axis=1).sum() / 50, 4, 100))
    pieces: dict[Any, list[Array]] = {pattern: [] for pattern in patterns if any(pattern)}
    for _ in range(size):
        drawn = completer.drawn(np.tile(point, (50, 1)), rng)
        for pattern, own in pieces.items():
            own.append(drawn[:, patterns[pattern]])
    draws = {
        own: np.concatenate(pieces[own]) if any(own) else values[None, rows]
        for own, rows in patterns.items()
    }
    information = -model._by_draws(point, draws).hessian(point)
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(information)).T)
    except np.linalg.LinAlgError:
        return np.full((len(point), 1), np.nan)
