"""Time and memory from 4 to 59,049 cells, for the fit and for each step after it.

    python benchmarks/sizes.py [KIND ...]

The kinds are saturated and two-way, each interior or boundary, as in "two-way/boundary". The tables
are simulated, with 20,000 units and each value missing with probability 0.2. An interior table also
has one complete unit in every cell. In a boundary table, no unit may be at the last level of both
v1 and v2. Each table gets a new process, in which the smallest table has been run once.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import symcat as sc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from markov_records import markov_records, two_way

KINDS = [*map("/".join, product(["saturated", "two-way"], ["interior", "boundary"]))]
SIZES = [(2, 2), *((size, 3) for size in range(2, 11))]  # variables, and levels of each
MOST_CELLS_FOR_STEPS = 10_000


def table_of(size, levels, is_interior):
    frame = markov_records(size, 20_000).clip(upper=levels)
    if is_interior:
        cells = np.indices((levels,) * size).reshape(size, -1).T + 1.0
        return sc.Table.from_frame(pd.concat([frame, pd.DataFrame(cells, columns=frame.columns)]))
    return sc.Table.from_frame(frame[(frame.v1 < levels) | (frame.v2 < levels)])


def measure(kind, size, levels):
    table = table_of(size, levels, is_interior := kind.endswith("interior"))
    measurement = sc.Saturated() if kind.startswith("saturated") else sc.LogLinear(two_way(size))
    found = {}
    for name in ("first fit", "fit"):  # the first of a small shape derives its formulas
        began = time.process_time()
        fit = (model := sc.Model(table, measurement)).fit()
        found[name] = time.process_time() - began
    assert fit.converged and bool(fit._solution.boundary) != is_interior
    inside = sc.Model(table_of(size, levels, True), measurement).fit().params
    inside = inside.filter(regex="^(theta|lambda)")
    steps = {
        "errors": lambda: fit.marginal("v2", given="v1"),
        "residuals": lambda: sc.inference.residuals(fit),
        "fit test": lambda: sc.inference.goodness_of_fit(fit),
        "MCAR test": lambda: sc.inference.mcar_test(table),
        "simulate": lambda: sc.inference.simulate(fit, seed=1),
        "impute": lambda: sc.bayes.impute(fit, m=5, seed=1),
        "start=": lambda: model.fit(start=inside),
        "EM": lambda: model.fit("em"),
    }
    for name, step in steps.items() if levels**size <= MOST_CELLS_FOR_STEPS else ():
        began = time.process_time()
        step()
        found[name] = time.process_time() - began
    return found | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def sweep(kind):
    rows = {
        levels**size: json.loads(
            subprocess.check_output([sys.executable, __file__, "one", kind, str(size), str(levels)])
        )
        for size, levels in SIZES
    }
    frame = pd.DataFrame(rows).T.rename_axis("cells")
    print(f"\n{kind}, in seconds\n{frame.to_string(float_format='{:.3f}'.format, na_rep='')}")
    for name in ("first fit", "fit"):
        worst = (frame[name] / frame[name][::-1].cummin()[::-1]).max()
        print(f"A {name} costs at most {worst:.2f} times a larger table's; the target is 2.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SymcatWarning)  # of the boundary
    if sys.argv[1:2] == ["one"]:
        measure(sys.argv[2], 2, 2)
        print(json.dumps(measure(sys.argv[2], *map(int, sys.argv[3:]))))
    else:
        for kind in sys.argv[1:] or KINDS:
            sweep(kind)
