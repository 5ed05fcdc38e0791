"""Replicates fitted as one batch, against as many tables fitted one at a time.

    python benchmarks/batches.py

The single fits are of 50 simulated tables, and their time is scaled up. Both sides are warm.
"""

import time
import warnings

import symcat as sc

REPLICATES, SINGLES = 1000, 50
ZHOU = sc.datasets.load("zhou_3a")
SLOVENIA = sc.datasets.load("slovenia").select("attendance", "independence")
MODELS = [(ZHOU, sc.MAR()), (ZHOU, sc.BCMAR()), (SLOVENIA, sc.BRD(1)), (SLOVENIA, sc.BRD(7))]


def timed(job, *arguments):
    job(*arguments)
    start = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - start


def singly(fit):
    for seed in range(SINGLES):
        sc.Model(sc.inference.simulate(fit, seed=seed), mechanism=fit.model.mechanism).fit()


def study(fit):
    estimators, truth = {"ML": (fit.model, "theta_11")}, fit.params["theta_11"]
    sc.inference.monte_carlo(fit, estimators, truth, REPLICATES, seed=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SymcatWarning)
    for table, mechanism in MODELS:
        fit = sc.Model(table, mechanism=mechanism).fit()
        alone = timed(singly, fit) * REPLICATES / SINGLES
        bootstrap, simulation = timed(fit.bootstrap, REPLICATES, 1), timed(study, fit)
        print(
            f"{mechanism!r}: one at a time {alone:.3g} s; bootstrap {bootstrap:.3g} s, ratio "
            f"{alone / bootstrap:.3g}; study {simulation:.3g} s, ratio {alone / simulation:.3g}"
        )
