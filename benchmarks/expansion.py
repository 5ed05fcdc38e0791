"""The nonignorable posterior of the Slovenian table, beside plain Gibbs sampling with grid steps.

    python benchmarks/expansion.py

Our time is for the default call, with its data-based prior and its diagnostics. The peer is given
that prior. The effective size is the bulk one, of the share who would attend and vote yes.
"""

import sys
import time
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

import symcat as sc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plain_gibbs import grid_gibbs

COUNTS = np.array([[1439, 78, 159], [16, 16, 32], [144, 54, 136]])


def main() -> None:
    table = sc.Table.from_margins(COUNTS)
    start = time.perf_counter()
    ours = sc.bayes.expansion_posterior(table, seed=1).values("theta_11")
    our_time, prior = time.perf_counter() - start, sc.bayes.tau_prior(table, seed=1)
    start = time.perf_counter()
    plain = grid_gibbs(COUNTS, (prior.shape, prior.rate), np.random.default_rng(1), 8, 20_000)[0]
    runs = {"symcat": (ours, our_time), "plain Gibbs": (plain, time.perf_counter() - start)}
    print("sampler        time    ESS   R-hat     mean   ESS a second")
    rates = []
    for name, (draws, seconds) in runs.items():
        ess, r_hat = array_stats.ess(draws), array_stats.rhat(draws)
        rates.append(ess / seconds)
        print(
            f"{name:11} {seconds:5.1f} s {ess:6.0f} {r_hat:7.3f} {draws.mean():8.4f} "
            f"{rates[-1]:14.0f}"
        )
    print(f"Ratio {rates[0] / rates[1]:.1f}. The target is an effective size of 1000 within 20 s.")


if __name__ == "__main__":
    main()
