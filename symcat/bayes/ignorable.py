"""The saturated table under an ignorable mechanism and a Dirichlet prior."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from symcat.bayes.draws import Posterior, check_room
from symcat.bayes.priors import weight_remark
from symcat.bayes.units import Units, check_whole, generator, prior_counts
from symcat.errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    ModelError,
    TooLargeError,
    stated,
    warn,
)
from symcat.inference.patterns import numeric_tally
from symcat.model import Model, quiet_fit
from symcat.numeric.functions import Array
from symcat.progress import progress_bar
from symcat.results.fit import solution_of
from symcat.tables.table import Table
from symcat.tables.tally import CellSet

_MOST_STEPS = 100_000_000


def augment(
    units: Units, prior: Array, chains: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Data augmentation (Tanner and Wong 1987), endlessly: completed counts, and cell draws.

    The chains start from uniform draws, far more scattered than any posterior.
    """
    cells, groups = units.dirichlet(np.ones((chains, units.size)), rng), units.informative
    while True:
        shared = [group.shared(cells[:, group.cells], rng) for group in groups]
        counts = units.completed(groups, shared, chains)
        cells = units.dirichlet(counts + prior, rng)
        yield counts, cells


def kept(steps: Iterator[Any], draws: int, warmup: int | None, thin: int) -> Iterator[Any]:
    """The steps that are kept, with a progress bar over them all."""
    check_whole(4, draws=draws)
    check_whole(1, thin=thin)
    warmup = max(100, draws * thin // 4) if warmup is None else warmup
    check_whole(0, warmup=warmup)
    total = warmup + draws * thin
    if total > _MOST_STEPS:
        raise TooLargeError(
            f"A chain can have {_MOST_STEPS:,} steps, and this would take {total:,}."
        )
    shown = progress_bar(islice(steps, total), "Sampling", "step", total)
    return islice(shown, warmup + thin - 1, None, thin)


def posterior(
    table: Table,
    prior: Any = 1.0,
    draws: int = 1000,
    chains: int = 16,
    seed: int | None = None,
    *,
    warmup: int | None = None,
    thin: int = 1,
) -> Posterior:
    """Draws of the cell probabilities under MAR, by data augmentation.

    `prior` is the Dirichlet parameter of every cell, or one for each: 1 is uniform, and 0.5 is
    Jeffreys's. Strata are independent. Each chain keeps `draws` steps, one in every `thin`, after
    a `warmup` that is by default a quarter as long. It warns if the chains have not mixed, or if
    the prior is worth over a tenth of the sample. Each estimate warns if the prior has moved it.

    >>> import symcat as sc
    >>> table = sc.datasets.load("slovenia").select("attendance", "independence")
    >>> round(posterior(table, seed=1).estimate("theta_11").value, 2)
    0.89
    """
    return sampled(table, prior, draws, chains, generator(seed), warmup, thin)._warned()


def sampled(
    table: Table,
    prior: Any,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    warmup: int | None,
    thin: int,
) -> Posterior:
    units = Units(table)
    check_whole(2, chains=chains, draws=draws)
    check_room(chains, draws, units.size)
    weights = prior_counts(units.tally, prior)
    steps = kept(augment(units, weights, chains, rng), draws, warmup, thin)
    cells = np.stack([cells for _, cells in steps], axis=1)
    return Posterior(units, "ignorable missingness", weights, cells)


def posterior_mode(table: Table, prior: Any = 1.0) -> pd.Series:
    """The cell probabilities of greatest posterior density under MAR.

    That is the maximum-likelihood fit with `prior` - 1 complete cases added to each cell. The
    result's `attrs["note"]` says how many that is in all.

    >>> import symcat as sc
    >>> posterior_mode(sc.Table.from_margins([3, 0, 5]), prior=2).round(3).tolist()
    [0.8, 0.2]
    """
    tally = numeric_tally(table)
    added = prior_counts(tally, prior).reshape(len(tally.stratum_labels), -1) - 1
    sets = (CellSet(s, (tally.grid.cells[i],), added[s, i]) for s, i in np.ndindex(added.shape))
    padded = tally.with_sets(sets)
    if padded.counts.min() < 0:
        raise ModelError(
            "With a prior below 1 the density is infinite wherever a cell with no complete case is "
            "zero, so there is no mode. Use a prior of at least 1, or the posterior mean."
        )
    fit = quiet_fit(Model(Table(padded)))
    if not fit.converged:
        warn(
            "The search for the mode did not converge. Use the posterior mean.", ConvergenceWarning
        )
    if solution_of(fit).unidentified:
        warn("The mode is not unique. Use a prior above 1.", IdentifiabilityWarning)
    mode = fit.probabilities
    mode.attrs["note"] = stated([weight_remark(tally, added)])
    return mode
