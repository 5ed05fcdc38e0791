"""symcat beside the R packages cat, cvam and ACD, in one run.

    python benchmarks/peers.py [CASE ...]

The cases are small, cities, bootstrap, saturated, pairs and posterior. Without R and those packages
the peer is a plain EM in numpy, for the cases that it can do. Each time is the best in two seconds
of runs, from data in memory. It counts only if we reach the peer's log-likelihood, which is
computed here from each side's estimates.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

import symcat as sc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from markov_records import markov_records, two_way

COUNTS = [[50, 150, 30], [75, 75, 60], [28, 60, 0]]
CITIES = sc.datasets.load("six_cities")
TREND = "city*smoking + city*wheeze + score(smoking):score(wheeze)"


def best_time(job):
    times = []
    while sum(times) < 2 and len(times) < 200:
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def coded(table):
    """Levels as 1, 2, ..., with the strata as further variables."""
    frame = table.to_frame().rename(columns={"count": "Freq"}).query("Freq > 0")
    return frame.assign(**{x: frame[x].cat.codes.replace(-1, np.nan) + 1 for x in table.levels})


def by_pattern(frame):
    """For each pattern, its missing axes and the counts of the others' levels."""
    codes = frame.drop(columns="Freq", errors="ignore").to_numpy(float)
    sizes, found = np.nanmax(codes, axis=0).astype(int), defaultdict(list)
    for row, gone in enumerate(np.isnan(codes)):
        found[tuple(np.flatnonzero(gone))].append(row)
    counts = frame["Freq"].to_numpy() if "Freq" in frame else np.ones(len(frame))
    for axes, rows in found.items():
        margin = np.zeros([1 if axis in axes else size for axis, size in enumerate(sizes)])
        np.add.at(margin, tuple(np.nan_to_num(codes[rows] - 1).astype(int).T), counts[rows])
        yield axes, margin


def loglik(frame, theta):
    return sum(
        margin[margin > 0] @ np.log(theta.sum(axis=axes, keepdims=True)[margin > 0])
        for axes, margin in by_pattern(frame)
    )


def plain_em(frame, pairs=False, steps=100):
    """EM for the saturated table, or ECM for all the two-way terms."""
    patterns = list(by_pattern(frame))
    theta = np.ones(np.max([margin.shape for _, margin in patterns], axis=0))
    theta, axes = theta / theta.size, range(theta.ndim)
    for _ in range(steps):
        old = theta
        ratios = sum(own / (theta.sum(axis=gone, keepdims=True) + 1e-300) for gone, own in patterns)
        filled = theta * ratios / np.sum(theta * ratios)
        for rest in (
            tuple(k for k in axes if k not in (i, j)) for i in axes for j in range(i) if pairs
        ):
            theta = (
                theta * filled.sum(axis=rest, keepdims=True) / theta.sum(axis=rest, keepdims=True)
            )
        theta = theta if pairs else filled
        if np.all(np.abs(theta - old) <= 1e-6 * old):
            break
    return theta


@cache
def is_installed(package):
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def in_r(case, package, frame):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(
            path := Path(folder, "data.csv"), index=False, na_rep="NA", float_format="%.0f"
        )
        command = ["Rscript", Path(__file__).with_suffix(".R"), case, package, path]
        seconds, *values = map(float, subprocess.check_output(command).split())
    return seconds, np.array(values)


def peers(case, packages, frame, stand_in):
    """Each peer's time and cell probabilities."""
    found = {name: in_r(case, name, frame) for name in packages if is_installed(name)}
    shape = frame.drop(columns="Freq", errors="ignore").max().astype(int).tolist()
    found = {
        name: (seconds, own.reshape(shape, order="F")) for name, (seconds, own) in found.items()
    }
    if not found and stand_in is not None:
        found["plain numpy EM, as R's packages are not installed"] = best_time(stand_in)
    return found


def report(title, target, frame, ours, others):
    seconds, fit = ours
    print(f"\n{title}: {seconds:.4g} s; the target is {target} times faster than the fastest peer")
    if not others:
        print("  R's packages are not installed, so there is no peer")
    for name, (theirs, theta) in others.items():
        joint = [
            own.reshape(theta.shape) / own.sum() for own in (fit.probabilities.to_numpy(), theta)
        ]
        if strata := fit.model.table.strata:  # their shares are no part of the model
            joint = [own / own.sum(axis=(1, 2), keepdims=True) for own in joint]
            assert len(strata) == 1
        gain = loglik(frame, joint[0]) - loglik(frame, joint[1])
        verdict = f"ratio {theirs / seconds:.3g}" if gain > -1e-8 else "we are LOWER, so no ratio"
        print(f"  {name}: {theirs:.4g} s, {verdict} (our log-likelihood is {gain:+.2g})")


def with_errors(model):
    fit = model.fit()
    assert np.isfinite(fit.probability_errors.to_numpy()).all()
    return fit


def small():
    frame = coded(sc.Table.from_margins(COUNTS))
    ours = best_time(lambda: with_errors(sc.Model(sc.Table.from_margins(COUNTS))))
    others = peers("small", ["ACD", "cvam"], frame, lambda: plain_em(frame))
    report("2 x 2 MAR fit with errors", 2, frame, ours, others)


def cities():
    ours = best_time(lambda: with_errors(sc.Model(CITIES, sc.LogLinear(TREND))))
    others = peers("cities", ["ACD", "cvam"], coded(CITIES), None)
    report("Six Cities, linear by linear, with errors", 2, coded(CITIES), ours, others)


def bootstrap():
    def refits():
        fit = sc.Model(sc.Table.from_margins(COUNTS)).fit()
        assert not fit.bootstrap(1000, seed=1).n_dropped
        return fit

    def plainly():
        draws = np.random.default_rng(1).multinomial(
            frame.Freq.sum(), frame.Freq / frame.Freq.sum(), 1000
        )
        return [plain_em(frame.assign(Freq=own)) for own in (*draws, frame.Freq)][-1]

    frame = coded(sc.Table.from_margins(COUNTS))
    report(
        "1000 bootstrap refits",
        30,
        frame,
        best_time(refits),
        peers("bootstrap", ["cat"], frame, plainly),
    )


def fitted(frame, measurement, **options):
    return sc.Model(sc.Table.from_frame(frame), measurement).fit(**options)


def saturated():
    for size in (8, 10):
        frame = markov_records(size, 100_000)
        others = peers("saturated", ["cat", "cvam"], frame, lambda frame=frame: plain_em(frame))
        title = f"Saturated, {size} variables"
        report(
            f"{title}, to the maximum",
            40,
            frame,
            best_time(lambda frame=frame: fitted(frame, sc.Saturated())),
            others,
        )
        for name, (_, theta) in others.items():
            level, steps = loglik(frame, theta / theta.sum()), 2
            while fitted(frame, sc.Saturated(), max_iterations=steps).ignorable_loglik < level:
                steps += 1 + steps // 8
            ours = best_time(
                lambda frame=frame, n=steps: fitted(frame, sc.Saturated(), max_iterations=n)
            )
            report(f"{title}, as far as {name}", 25, frame, ours, {name: others[name]})


def pairs():
    for size in (8, 10):
        frame, model = markov_records(size, 100_000), sc.LogLinear(two_way(size))
        others = peers("pairs", ["cat"], frame, lambda frame=frame: plain_em(frame, pairs=True))
        ours = best_time(lambda frame=frame, model=model: fitted(frame, model))
        report(f"All two-way terms, {size} variables", 5, frame, ours, others)


def posterior():
    print("\nPosterior of a 2 x 2: the target is twice the peer's effective draws a second")
    rates = {}
    for name, options in {"by default": {}, "with 200 chains": {"chains": 200}}.items():
        seconds, found = best_time(
            lambda options=options: sc.bayes.posterior(
                sc.Table.from_margins(COUNTS), seed=1, **options
            )
        )
        rates[name] = array_stats.ess(found.values("theta_11")) / seconds
        print(
            f"  symcat {name}: {seconds:.3g} s, {rates[name]:,.0f} a second, mean "
            f"{found.values('theta_11').mean():.4f}"
        )
    if is_installed("cvam"):
        seconds, draws = in_r("posterior", "cvam", coded(sc.Table.from_margins(COUNTS)))
        rate = array_stats.ess(draws[None]) / seconds
        ratios = " and ".join(f"{own / rate:.2g}" for own in rates.values())
        print(
            f"  cvam: {seconds:.3g} s, {rate:,.0f} a second, mean {draws.mean():.4f}; ratios "
            f"{ratios}"
        )
    else:
        print("  cvam is not installed, so there is no peer")


CASES = {case.__name__: case for case in (small, cities, bootstrap, saturated, pairs, posterior)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SymcatWarning)  # a large saturated fit has empty cells
    for name in sys.argv[1:] or CASES:
        CASES[name]()
