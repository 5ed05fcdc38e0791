"""Weighted GEE against MI-GEE in small trials, as in chapter 5 of Sotto (2009).

    python benchmarks/weighting.py

Each setting is 500 simulated trials of 100 units from her first generating model. The peer is
statsmodels' logistic regression and GEE, which is timed on 10 trials and scaled up: one dropout
model, one weighted fit, two imputation models and five fits of completed data a trial.
"""

import sys
import time
import warnings
from functools import lru_cache
from pathlib import Path

import statsmodels.api as sm
import statsmodels.formula.api as smf

import symcat as sc
from symcat import longitudinal

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from trials import BETAS, DROPOUT, GENERATING, long_records

MODEL, PARAMS = GENERATING["bahadur"]
TERMS = ["Intercept", "x[1]", "time", "x[1]:time"]
SAMPLES, PEER_SAMPLES = 500, 10


def weighted(table, weights):
    return longitudinal.weighted_gee(table, "x*time", "x + previous", weights=weights)


def imputed(table):
    seed = [int(count) for count in table.to_frame()["count"]]
    return longitudinal.mi_gee(table, "x*time", m=5, seed=seed)


METHODS = {
    "WGEE, subject": lambda table: weighted(table, "subject"),
    "WGEE, observation": lambda table: weighted(table, "observation"),
    "MI-GEE": imputed,
}


def study(setting):
    estimators, truth = {}, {}
    for method, fit in METHODS.items():
        once = lru_cache(1)(fit)
        for term, beta in zip(TERMS, BETAS, strict=True):
            estimators[f"{method}: {term}"] = lambda table, f=once, x=term: f(table).estimate(x)
            truth[f"{method}: {term}"] = beta
    params = [*PARAMS, *DROPOUT[setting]]
    return sc.inference.monte_carlo(MODEL, estimators, truth, SAMPLES, params=params, seed=1)


def peer_seconds(setting):
    def gee(rows):
        family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
        smf.gee("y ~ x*time", "unit", rows, family=family, cov_struct=structure).fit()

    def logistic(formula, rows):
        smf.glm(formula, rows, family=sm.families.Binomial()).fit()

    seconds = 0.0
    for seed in range(PEER_SAMPLES):
        table = sc.inference.simulate(MODEL, seed=seed, params=[*PARAMS, *DROPOUT[setting]])
        rows = long_records(table)
        copies = [*map(long_records, longitudinal.impute_sequentially(table, m=5, seed=1).tables)]
        start = time.perf_counter()
        logistic("gone ~ x + previous", rows.assign(gone=1.0 * rows.y.isna()).query("time > 1"))
        logistic("y ~ x + previous", rows.query("time == 2"))
        logistic("y ~ x + previous + previous2", rows.query("time == 3"))
        for own in (rows.dropna(subset="y"), *copies):
            gee(own)
        seconds += time.perf_counter() - start
    return seconds * SAMPLES / PEER_SAMPLES


def main():
    warnings.simplefilter("ignore")  # the summary counts them
    for setting in DROPOUT:
        start = time.perf_counter()
        found = study(setting).summary()
        ours, theirs = time.perf_counter() - start, peer_seconds(setting)
        print(f"\nSetting {setting}: {ours:.1f} s, against a target of 120 s.")
        print(f"statsmodels: {theirs:.0f} s, a ratio of {theirs / ours:.1f}.")
        print(found.round(3).to_string())


if __name__ == "__main__":
    main()
