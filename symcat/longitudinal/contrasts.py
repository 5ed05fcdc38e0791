"""The marginal effects of a fitted pattern mixture with two arms, and their errors."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.bayes.imputations import Imputations, contents_of
from symcat.bayes.pooling import Pooled
from symcat.errors import ModelError
from symcat.longitudinal.marginalising import effects
from symcat.measurement.dale import Dale
from symcat.measurement.regression import every_stratum
from symcat.model import Model, quiet_fit
from symcat.numeric.functions import Array, VectorFunction, dense, diagonal
from symcat.results.estimate import Estimate
from symcat.results.fit import solution_of
from symcat.symbolic.functions import vector_function
from symcat.tables.dropout import sequences

_EXTREME = (
    "In some pattern and arm an outcome is always the same, so it has no logit. Use the mixture's "
    "estimate method, which needs only the mixed probabilities."
)


@cache
def _function(patterns: int) -> tuple[list[tuple[str, str]], VectorFunction]:
    """The effects, from each (arm, pattern)'s chance of a 1 and then its share of all the units."""
    chances, cells = (np.reshape(sp.symbols(f"{x}:{2 * patterns}"), (2, patterns)) for x in "pc")
    alphas, betas = (sp.symbols(f"{x}:{patterns}") for x in "ab")
    found = effects(
        alphas, betas, list(cells.sum(axis=0)), list(cells / cells.sum(axis=1, keepdims=True))
    )
    first, second = ([sp.log(p) - sp.log(1 - p) for p in arm] for arm in chances)
    logits = dict(zip((*alphas, *betas), (*first, *np.subtract(second, first)), strict=True))
    values = [effect.xreplace(logits) for effect in found.values()]
    return list(found), vector_function(values, [*chances.ravel(), *cells.ravel()])


def direct(full: Array, cov_factor: Array, sizes: Array) -> list[Estimate]:
    """From (arm, pattern, cell) probabilities, and a factor of their covariance.

    The arms' sizes are taken as fixed by design.
    """
    occurs, arms = sizes.any(axis=0), sizes.sum(axis=1, keepdims=True) / sizes.sum()
    full = full[:, occurs]
    cov_factor = cov_factor[:, occurs]
    function = _function(int(occurs.sum()))[1]
    shares, share_factor, found = full.sum(axis=2), cov_factor.sum(axis=2), list[Estimate]()
    for ones in sequences(sizes.shape[1]).T:
        chances = full @ ones / shares
        if not np.all((chances > 1e-9) & (chances < 1 - 1e-9)):
            raise ModelError(_EXTREME)
        moves = (ones @ cov_factor - chances[..., None] * share_factor) / shares[..., None]
        point = np.append(chances, shares * arms)
        jacobian = dense(function.jacobian(point)) @ np.vstack(
            [*moves, *(share_factor * arms[..., None])]
        )
        found += map(
            Estimate, function.values(point).tolist(), np.linalg.norm(jacobian, axis=1).tolist()
        )
    return found


def imputed(imputations: Imputations, sizes: Array) -> list[Estimate]:
    """Within one imputation the patterns are independent samples. What they owe to one another
    shows between imputations, so each is marginalised first and the results are pooled."""
    (units, draws, _), size = contents_of(imputations), sizes.shape[1]
    counts = np.zeros((len(imputations), *sizes.shape, 2**size))
    counts[:, :, -1] = units.known.reshape(2, -1)
    for group, drawn in zip(units.groups, draws, strict=True):
        for (arm, entry), own in zip(group.keys, drawn.swapaxes(0, 1), strict=True):
            counts[:, arm, (entry.pattern or ()).count(0) - 1, list(entry.cells)] = own
    dale = Dale(f"occasion*({every_stratum(units.tally)})")
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    of_shares = diagonal(
        [multinomial_root(p, n) for p, n in zip(shares, sizes.sum(axis=1), strict=True)]
    )
    results = []
    for completed in counts:
        cells, roots = np.zeros(completed.shape), [np.zeros((completed[:, 0].size, 0))] * size
        for t in np.flatnonzero(sizes.any(axis=0)):
            model = Model(units.table_of(completed[:, t].ravel()), dale)
            fit = quiet_fit(model, "newton", start=np.zeros(len(model.parameters)))
            if not fit.converged:
                raise ModelError(f"A Dale fit to a completed pattern did not converge. {_EXTREME}")
            cells[:, t] = solution_of(fit).cell_table
            roots[t] = solution_of(fit).fitted[0].cell_factor
        within = (
            diagonal(roots).reshape(size, 2, 2**size, -1).swapaxes(0, 1) * shares[..., None, None]
        )
        between = cells[..., None] * of_shares.reshape(2, size, 1, -1)
        found = direct(cells * shares[..., None], np.concatenate([within, between], axis=3), sizes)
        results.append([(estimate.value, estimate.std_error**2) for estimate in found])
    values, variances = np.moveaxis(np.array(results), 2, 0)
    pooled = Pooled(
        range(values.shape[1]), values, variances[..., None] * np.eye(values.shape[1]), np.inf
    )
    return [pooled.estimate(number) for number in range(values.shape[1])]


def multinomial_root(shares: Array, n: float) -> Array:
    """L such that L L' is the covariance of multinomial shares."""
    return np.asarray(
        (np.diag(np.sqrt(shares)) - np.outer(shares, np.sqrt(shares))) / np.sqrt(max(n, 1))
    )


def frame(found: Sequence[Estimate], occasions: Sequence[Any], level: float) -> pd.DataFrame:
    keys = [(occasion, *key) for occasion in occasions for key in _function(1)[0]]
    rows = [(x.value, x.std_error, *x.conf_int(level)) for x in found]
    index = pd.MultiIndex.from_tuples(keys, names=["occasion", "method", "effect"])
    return pd.DataFrame(rows, index, ["estimate", "std_error", "lower", "upper"])
