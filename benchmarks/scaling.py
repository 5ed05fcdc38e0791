"""Time and peak memory of large fits, and how they grow with ten times the units or the strata.

    python benchmarks/scaling.py

Each fit runs in a process of its own, from simulated records in memory. The work of one step is the
number of terms: the cells that each class with units may lie in, added up. Growth in memory leaves
out what importing and the records take; the peak does not.
"""

import json
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import symcat as sc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from markov_records import markov_records, two_way

# Variables, units and strata. The second of each pair has ten times as much of something.
PAIRS = {
    "units": ((8, 100_000, 1), (8, 1_000_000, 1)),
    "strata": ((8, 40_000, 2), (8, 400_000, 20)),
    "small strata": ((2, 50_000, 50), (2, 500_000, 500)),
}


def measure(kind, variables, n, strata):
    frame = markov_records(variables, n, strata=strata)
    measurement = sc.Saturated() if kind == "saturated" else sc.LogLinear(two_way(variables))

    def fitted():
        sites = {"site": range(strata)} if strata > 1 else {}
        table = sc.Table.from_frame(frame, strata=list(sites), levels=sites)
        return sc.Model(table, measurement).fit()

    times = []
    for _ in range(3):
        start = time.perf_counter()
        assert fitted().converged
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    tracemalloc.start()
    fitted()
    used = tracemalloc.get_traced_memory()[1]
    gaps = frame.drop_duplicates().isna().sum(axis=1)
    return {"seconds": min(times), "bytes": used, "terms": int((3**gaps).sum()), "peak": peak}


def apart(*arguments):
    command = [sys.executable, __file__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command))


def import_time():
    code = "import time; t = time.perf_counter(); import symcat; print(time.perf_counter() - t)"
    return sorted(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))[2]


def main():
    print(f"import symcat: {import_time():.2f} s, the median of five")
    for kind in ("saturated", "two-way"):
        for variables in (8, 10):
            found = apart(kind, variables, 100_000, 1)
            print(
                f"{kind}, {variables} variables: {found['seconds']:.2f} s, "
                f"peak {found['peak'] / 1e6:.0f} MB"
            )
        for name, pair in PAIRS.items():
            before, after = (apart(kind, *own) for own in pair)
            growth = ", ".join(
                f"{key} x {after[key] / before[key]:.1f}" for key in ("terms", "seconds", "bytes")
            )
            print(
                f"  ten times the {name}: {before['seconds']:.2f} to {after['seconds']:.2f} s; "
                f"{growth}; peak {after['peak'] / 1e6:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SymcatWarning)  # a large saturated fit has empty cells
    if sys.argv[1:]:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        main()
