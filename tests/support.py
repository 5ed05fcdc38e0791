"""Tables, models and independent calculations that several tests use."""

import json
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from hypothesis import strategies as st

import symcat as sc

ROOT = Path(__file__).parents[1]
# The tables of Zhou, Little and Kalbfleisch (2010), with fits recomputed independently by EM.
ZHOU = json.loads((ROOT / "tests/data/zhou.json").read_text())
MECHANISMS = [sc.MCAR(), sc.MAR(), sc.BCMAR(), sc.BCMAR("common"), sc.BCMAR("mar")]
MONOTONE = [[50, 150, 30], [75, 75, 40], [0, 0, 0]]
AWKWARD_LABELS = ["<b>", "$5_000 & up", "lambda", "a:b", "=1+1", "日本語"]


def zhou(name, mechanism=None):
    table = sc.Table.from_margins(ZHOU[name]["table"])
    return sc.Model(table, mechanism=mechanism or sc.BCMAR())


def margins(counts, **families):
    return sc.Model(sc.Table.from_margins(counts), **families)


def outside(name):
    """A file of data that may not be redistributed; the test is skipped without it."""
    path = ROOT.parent / "shared" / "outside" / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with symcat")
    return path


@contextmanager
def flags_allowed():
    """Boundary and identifiability warnings are expected; any other is still an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.BoundaryWarning)
        warnings.simplefilter("ignore", sc.IdentifiabilityWarning)
        yield


def random_counts(seed):
    """A table of up to 4 x 4 with margins, often sparse."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 5, 2) + 1
    counts = rng.poisson(rng.gamma(1.5, rng.choice([2, 10, 100]), shape))
    counts *= rng.random(shape) > rng.choice([0, 0.15, 0.35])
    counts[0, 0] += counts.sum() == 0
    return counts


def count_arrays(least=1, rows=(2, 3), columns=(2, 3)):
    def grid(shape):
        row = st.lists(st.integers(least, 200), min_size=shape[1] + 1, max_size=shape[1] + 1)
        return st.lists(row, min_size=shape[0] + 1, max_size=shape[0] + 1)

    shapes = st.tuples(st.integers(*rows), st.integers(*columns))
    return shapes.flatmap(grid).map(np.array).filter(np.any)


def bcmar_loglik(counts, theta, phi, phi0, phi1):
    """Equation (12) of Zhou et al., in plain numpy."""
    p = np.empty(np.shape(counts))
    p[:-1, :-1] = theta * (1 - phi) * (1 - phi0[:, None])
    p[:-1, -1] = theta.sum(axis=1) * (1 - phi) * phi0
    p[-1, :-1] = phi * (1 - phi1) @ theta
    p[-1, -1] = phi * phi1 @ theta.sum(axis=1)
    seen = np.asarray(counts) > 0
    return np.asarray(counts)[seen] @ np.log(p[seen])


def same(first, second):
    """Whether two SymPy expressions or matrices agree, exactly, at a random rational point."""
    gap = sp.Matrix([first]) - sp.Matrix([second])
    rng = np.random.default_rng(0)
    symbols = sorted(gap.free_symbols, key=str)
    point = {s: sp.Rational(int(rng.integers(100, 999)), 20011) for s in symbols}
    return all(abs(entry.doit().evalf(50)) < 1e-35 for entry in gap.xreplace(point))


a, b, c, d = sp.symbols("a b c d")


def independence(j, k):
    return (a if j == 1 else 1 - a) * (b if k == 1 else 1 - b)


def log_linear(j, k):
    def weight(x, y):
        return sp.exp(a * x + b * y + c * x * y)

    return weight(j - 1, k - 1) / sum(weight(x, y) for x in (0, 1) for y in (0, 1))


def self_censoring(j, k):
    psi = sp.Symbol(f"psi_{k}")
    return {(0, 0): 1 - psi, (0, 1): psi}


def logistic_censoring(j, k):
    p = sp.exp(c + d * k) / (1 + sp.exp(c + d * k))
    return {(0, 0): 1 - p, (0, 1): p}


def pip(*arguments):
    """Run pip offline; the build backend and the dependencies are already installed."""
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *offline], check=True)


def install(source, target):
    pip("install", source, "--target", target)
    return target


CLEAN_ROWS = [["smoking", "cough", "count"]] + [
    [smoking, cough, count]
    for smoking, row in zip(["None", "Régulier", ""], ZHOU["3A"]["table"], strict=True)
    for cough, count in zip(["no", "yes", ""], row, strict=True)
]
CLEAN = {(smoking or None, cough or None): count for smoking, cough, count in CLEAN_ROWS[1:]}


def labelled_counts(table):
    """The counts that are not zero, by their labels, with None for missing."""
    frame = table.to_frame().astype(object)
    return {tuple(labels): n for *labels, n in frame.where(frame.notna(), None).to_numpy() if n}


def local_log_odds_ratios(model):
    """Of a two-way table with one stratifying column, stratum by stratum."""
    (stratum, labels), (row, rows), (column, columns) = model.table.levels.items()

    def log(label, j, k):
        return sp.log(model.probability({stratum: label, row: rows[j], column: columns[k]}))

    return [
        log(s, j, k) + log(s, j + 1, k + 1) - log(s, j, k + 1) - log(s, j + 1, k)
        for s in labels
        for j in range(len(rows) - 1)
        for k in range(len(columns) - 1)
    ]


# The figures of Sotto (2009), each with a value recomputed independently of symcat.
SOTTO = json.loads((ROOT / "tests/data/sotto.json").read_text())
SLOVENIA = sc.datasets.load("slovenia").select("attendance", "independence")
YES = {"attendance": "yes", "independence": "yes"}


def recomputed(name, tolerance=1e-5):
    return pytest.approx(np.array(SOTTO[name]["recomputed"]), abs=tolerance)


@cache
def slovenian_brd(number):
    with flags_allowed():
        return sc.Model(SLOVENIA, mechanism=sc.BRD(number)).fit()
