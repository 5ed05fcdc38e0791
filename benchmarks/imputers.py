"""The simulations of chapters 8 and 9 of Sotto (2009): 100 simulated trials of 300 units each.

    python benchmarks/imputers.py

First, do the two designs recover their parameters? Then, on the monotone one, how do draws from our
fits compare with scikit-learn's imputers? It needs the extra `imputers`.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import symcat as sc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from gaussian_trials import DESIGNS, dropout, simulated

SAMPLES = 100


def recovery(name):
    fits = [simulated(name, 150, seed).fit() for seed in range(SAMPLES)]
    sound = [fit for fit in fits if fit.std_errors.notna().all()]
    errors = pd.DataFrame([fit.params - DESIGNS[name][2] for fit in sound])
    covered = errors.abs() < 1.96 * pd.DataFrame([fit.std_errors for fit in sound]).to_numpy()
    print(f"\n{name}: {SAMPLES - len(sound)} fits have no errors, and are left out")
    summary = {"bias": errors.mean(), "mc_error": errors.sem(), "coverage": covered.mean()}
    print(pd.DataFrame(summary).round(3))


def iterative(frame, seed):
    imputer = IterativeImputer(sample_posterior=True, skip_complete=True, random_state=seed)
    return imputer.fit_transform(frame)


def forest(frame, seed):
    trees = RandomForestRegressor(30, min_samples_leaf=5, random_state=seed)
    return IterativeImputer(trees, max_iter=3, skip_complete=True).fit_transform(frame)


def main():
    warnings.simplefilter("ignore")  # failures are counted, and the forest's rounds are fixed
    for name in DESIGNS:
        recovery(name)
    plan = sc.continuous.planned_study(3, 150, x=[0, 1])
    imputers = {
        "Diggle-Kenward": dropout(plan),
        "its MAR submodel": dropout(plan, "previous"),
        "iterative": iterative,
        "forest": forest,
    }
    found = sc.continuous.compare_imputers(
        dropout(plan), DESIGNS["monotone"][2], imputers, SAMPLES, seed=1
    )
    print(found, found.estimates.mc_error.groupby("parameter").max().round(3), sep="\n")


if __name__ == "__main__":
    main()
