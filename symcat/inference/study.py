"""Monte Carlo studies of estimators."""

import numbers
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from symcat.errors import DroppedReplicateWarning, ModelError, SymcatError, SymcatWarning, warn
from symcat.inference.simulation import Sampler
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.results.estimate import Estimate, normal_quantile
from symcat.tables.table import Table

Estimator = Callable[[Table], Estimate]
Outcome = tuple[float, float, str, float, float]  # estimate, error, why there is none, and limits
_CHUNK = 25
_MEASURES = {"bias": "bias", "sd": "SD", "mse": "MSE", "mean_se": "mean SE", "coverage": "coverage"}


class Study(Tabular):
    """How some estimators behaved over simulated tables. Made by `monte_carlo`; never changes."""

    def __init__(
        self, outcomes: Mapping[str, Sequence[Outcome]], truth: Mapping[str, float], level: float
    ) -> None:
        self._outcomes, self._truth, self._level = outcomes, truth, level

    @property
    def replicates(self) -> pd.DataFrame:
        """Each estimator's estimate and standard error in every replicate; NaN where it failed."""
        frames = {
            name: pd.DataFrame([row[:2] for row in rows], columns=["estimate", "std_error"])
            for name, rows in self._outcomes.items()
        }
        return pd.concat(frames, axis=1).rename_axis("replicate")

    @property
    def failures(self) -> dict[str, dict[str, int]]:
        """For each estimator, how many replicates failed for each reason."""
        return {
            n: dict(Counter(row[2] for row in rows if row[2])) for n, rows in self._outcomes.items()
        }

    def summary(self) -> pd.DataFrame:
        """Bias, SD, MSE, mean standard error and coverage, each with its Monte Carlo error."""
        rows, replicates = {}, self.replicates
        for name, truth in self._truth.items():
            kept = replicates[name].dropna()
            errors, size = kept["estimate"] - truth, len(kept)
            limits = pd.DataFrame([row[3:] for row in self._outcomes[name]]).loc[kept.index]
            terms = {
                "bias": errors,
                "sd": (errors - errors.mean()) ** 2 * size / max(size - 1, 1),
                "mse": errors**2,
                "mean_se": kept["std_error"],
                "coverage": ((limits[0] <= truth) & (truth <= limits[1])) * 1.0,
            }
            row = {}
            for measure, values in terms.items():
                row[measure], row[f"{measure}_error"] = values.mean(), values.sem()
            # The error of the SD comes from that of the variance, with no assumption of normality.
            row["sd"] = np.sqrt(row["sd"])
            row["sd_error"] = row["sd_error"] / (2 * row["sd"]) if row["sd"] else 0.0
            rows[name] = row | {"failed": len(self._outcomes[name]) - size}
        return pd.DataFrame.from_dict(rows, orient="index")

    def _blocks(self) -> list[Block]:
        rows = [
            [
                str(name),
                *(f"{number(row[m])} ({number(row[f'{m}_error'])})" for m in _MEASURES),
                f"{row['failed']:.0f}",
            ]
            for name, row in self.summary().iterrows()
        ]
        size = len(next(iter(self._outcomes.values())))
        return [
            Heading(f"Monte Carlo study of {size} simulated tables"),
            Grid(["", *_MEASURES.values(), "failed"], rows),
            Paragraph(
                f"Monte Carlo errors are in brackets. Coverage is of {100 * self._level:g}% "
                "intervals. Failed replicates are left out."
            ),
        ]


def monte_carlo(
    source: Any,
    estimators: Estimator | Mapping[str, Estimator],
    truth: float | Mapping[str, float],
    replicates: int = 1000,
    *,
    n: Any = None,
    params: Any = None,
    seed: int | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
) -> Study:
    """Apply estimators to the same simulated tables, and compare them with the truth.

    `source`, `n` and `params` are as in `simulate`. An estimator takes a table and returns what
    `fit.estimate` does. It fails on a replicate if it raises a symcat error or has no standard
    error; any other exception stops the study. `n_jobs` goes to joblib. Every replicate has its own
    seed, so the results do not depend on the number of workers. A model or fit of records will do
    as a source too, and the estimators then receive records.
    """
    from joblib import Parallel, delayed

    named = dict(estimators) if isinstance(estimators, Mapping) else {"estimate": estimators}
    truths = dict(truth) if isinstance(truth, Mapping) else dict.fromkeys(named, truth)
    if not named or not all(map(callable, named.values())) or set(truths) != set(named):
        raise ModelError("Give one function or a dict of them, and one true value or one for each.")
    if not isinstance(replicates, numbers.Integral) or replicates < 2:
        raise ModelError(f"A study needs at least 2 replicates; got {replicates!r}.")
    normal_quantile(level)
    sampler, seeds = _sampler(source, n, params), np.random.SeedSequence(seed).spawn(replicates)
    jobs = (
        delayed(_run)(sampler, named, seeds[i : i + _CHUNK], level)
        for i in range(0, replicates, _CHUNK)
    )
    rows: list[list[Outcome]] = []
    with tqdm(total=replicates, desc="Monte Carlo", unit="table", delay=2, leave=False) as bar:
        for chunk in Parallel(n_jobs, return_as="generator")(jobs):
            rows += chunk
            bar.update(len(chunk))
    outcomes = dict(zip(named, zip(*rows, strict=True), strict=True))
    study = Study(outcomes, {name: float(truths[name]) for name in named}, level)
    for name, reasons in study.failures.items():
        if reasons:
            warn(
                f"{name} failed in {sum(reasons.values())} of {replicates} replicates, which are "
                "left out and may bias its summary. See Study.failures.",
                DroppedReplicateWarning,
            )
    return study


def _sampler(source: Any, n: Any, params: Any) -> Callable[[Any], Any]:
    model = getattr(source, "model", source)
    if not hasattr(model, "records"):
        return Sampler.of(source, n, params).draw
    if n is not None:
        raise ModelError("Simulated records keep their units. Build the model on planned_study.")
    return partial(model.simulate, getattr(source, "params", None) if params is None else params)


def _run(
    sampler: Callable[[Any], Any],
    estimators: Mapping[str, Estimator],
    seeds: Sequence[Any],
    level: float,
) -> list[list[Outcome]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SymcatWarning)  # what matters in them shows as a failure
        return [
            [_apply(f, table, level) for f in estimators.values()] for table in map(sampler, seeds)
        ]


def _apply(estimator: Estimator, table: Table, level: float) -> Outcome:
    try:
        found = estimator(table)
    except SymcatError as error:
        return np.nan, np.nan, str(error), np.nan, np.nan
    if not isinstance(found, Estimate):
        raise ModelError(
            f"An estimator must return the result of fit.estimate(...); got {found!r}."
        )
    if not np.isfinite(found.value + found.std_error):
        return (
            np.nan,
            np.nan,
            found.note or "The estimate or its error is not finite.",
            np.nan,
            np.nan,
        )
    return found.value, found.std_error, "", *found.conf_int(level)
