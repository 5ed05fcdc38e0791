"""Table 3 of Poleto, Singer and Paulino (2014): ML against hybrid estimates of an association.

    python benchmarks/poleto_table_3.py [REPLICATES] [WORKERS]

The paper uses 10,000 replicates, the default. Tables are simulated from the linear-by-linear fit to
the Six Cities data. Each figure is printed beside the paper's, with a star if they differ by more
than three standard errors of the difference, plus rounding.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp

import symcat as sc

TERM = "score(smoking):score(wheeze)"
MEASUREMENT = sc.LogLinear(f"city*smoking + city*wheeze + {TERM}")
SIZES = [(100, 100), (200, 200), (661, 477), (10_000, 10_000)]
PRINTED = json.loads((Path(__file__).parents[1] / "tests/data/poleto.json").read_text())
LOCAL_LOG_ODDS_RATIOS = [
    sum(
        (-1) ** (down + right) * sp.log(sp.Symbol(f"theta_{j + down}{k + right}|{city}"))
        for down in (0, 1)
        for right in (0, 1)
    )
    for city in (1, 2)
    for j in (1, 2)
    for k in (1, 2)
]


def study(sizes: tuple[int, int], replicates: int, workers: int = 1) -> pd.DataFrame:
    truth = sc.Model(sc.datasets.load("six_cities"), MEASUREMENT).fit()
    start = truth.params.filter(like="lambda").to_dict()

    def ml(table):
        return sc.Model(table, MEASUREMENT).fit(start=start, information="expected").estimate(TERM)

    def hybrid(table):
        # The paper does not state its rule for zeros; this one reproduces its table.
        first = sc.Model(sc.inference.replace_zeros(table, "koch")).fit()
        second = sc.inference.functional_model(first, LOCAL_LOG_ODDS_RATIOS, X=np.ones(8))
        return second.estimate("beta_1")

    estimators, beta = {"ml": ml, "hybrid": hybrid}, truth.estimate(TERM).value
    return sc.inference.monte_carlo(
        truth, estimators, beta, replicates, n=sizes, seed=2014, n_jobs=workers
    ).summary()


def against_print(sizes: tuple[int, int], summary: pd.DataFrame, replicates: int) -> pd.DataFrame:
    """Our figures, the paper's, and whether they agree within Monte Carlo error."""
    rows = []
    for name, found in summary.assign(se_over_sd=summary["mean_se"] / summary["sd"]).iterrows():
        for measure in ("bias", "sd", "mse", "mean_se", "se_over_sd", "coverage"):
            target = PRINTED[f"table3_{sizes[0]}_{sizes[1]}_{name}_{measure}"]
            # The stored allowance is for two runs of 10,000.
            allowed = target["within"] * np.sqrt((1 + 10_000 / replicates) / 2)
            agrees = abs(found[measure] - target["published"]) <= allowed
            rows.append((name, measure, found[measure], target["published"], agrees))
    return pd.DataFrame(rows, columns=["estimator", "measure", "ours", "printed", "agrees"])


def main(replicates: int = 10_000, workers: int = -1) -> None:
    for sizes in SIZES:
        began = time.perf_counter()
        summary = study(sizes, replicates, workers)
        seconds = time.perf_counter() - began
        print(f"n = {sizes}: {seconds:.0f} s, failed {summary['failed'].to_dict()}")
        for name, rows in against_print(sizes, summary, replicates).groupby(
            "estimator", sort=False
        ):
            cells = (
                f"{row.measure} {row.ours:.4f} ({row.printed}){'' if row.agrees else '*'}"
                for row in rows.itertuples()
            )
            print(f"  {name:7}", "  ".join(cells), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
