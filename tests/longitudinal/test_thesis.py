"""Chapters 5 and 6 of Sotto (2009)."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.special import expit, logit
from support import SOTTO, flags_allowed, recomputed
from trials import BETAS, DROPOUT, GENERATING, TRIAL

import symcat as sc
from symcat import longitudinal

# Tables 6.1 and 6.9: (alpha, beta) on each occasion, and then the four odds ratios.
PATTERNS = {
    "t63": [
        [0.214, 0.096, 0.182, 0.067, 0.142, 0.090, 1.4, 1.1, 1.6, 1.2],
        [0.155, 0.135, 0.130, 0.084, 0.100, 0.083, 1.6, 1.2, 1.5, 1.7],
        [0.109, 0.033, 0.155, 0.028, 0.142, 0.056, 2.2, 1.8, 2.3, 1.5],
    ],
    "t610": [
        [0.190, 0.096, 0.155, 0.067, 0.142, 0.090, 1.4, 1.1, 1.6, 1.2],
        [0.214, 0.115, 0.130, 0.084, 0.142, 0.083, 1.6, 1.2, 1.5, 1.5],
        [0.220, 0.150, 0.110, 0.125, 0.170, 0.065, 2.2, 1.8, 2.3, 1.7],
    ],
}
LEAVING = {1: [-2.2, 0.8], 2: [-1.5, 0.8]}


def percentages(table):
    """By the number of missing values, for each arm and overall."""
    frame = table.to_frame()
    holes = frame[list(table.variables)].isna().sum(axis=1)
    found = frame.groupby([holes, "x"], observed=True)["count"].sum().unstack() * 100 / table.n
    return np.column_stack([found, found.sum(axis=1)])


def chapter_6_shares(setting):
    model = sc.Model(TRIAL, sc.Bahadur("1"), sc.Dropout("x"))
    return percentages(longitudinal.population(model, [0, 0, *LEAVING[setting]]))[::-1]


@pytest.mark.parametrize("setting", [1, 2])
def test_the_pattern_shares(setting):
    for name, (model, params) in zip(("t51", "t52"), GENERATING.values(), strict=True):
        table = longitudinal.population(model, [*params, *DROPOUT[setting]])
        assert percentages(table) == recomputed(f"{name}_s{setting}")
    assert chapter_6_shares(setting) == recomputed(f"t62_s{setting}")


@pytest.mark.parametrize(("setting", "slope"), [(1, -0.35), (2, -0.15)])
def test_the_pattern_shares_of_the_gaussian_model(setting, slope):
    """The first two outcomes are put on a quadrature grid, as the levels of two variables."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    weights = [sp.Rational(round(w * 1e9)) for w in weights]

    def measurement(j, k, last):
        return weights[j - 1] * weights[k - 1] / sum(weights) ** 2

    found = []
    for x in (0, 1):

        def mechanism(j, k, last, x=x):
            w = (
                3.5
                + (1.75 + 0.5 * x) * np.array([1, 2])
                + [[1, 0], [0.8, 0.6]] @ nodes[[j - 1, k - 1]]
            )
            a, b = (sp.Rational(round(p * 1e9), 10**9) for p in expit(-0.15 + 0.8 * x + slope * w))
            return {(0, 1, 1): a, (0, 0, 1): (1 - a) * b, (0, 0, 0): (1 - a) * (1 - b)}

        model = sc.Model(sc.Table.symbolic(5, 5, 1, patterns="monotone"), measurement, mechanism)
        chances = model.class_probabilities().items()
        found.append(
            [50 * float(sum(p for n, p in chances if f"({r})" in n.name)) for r in (0, 1, 3)]
        )
    assert np.array(found) == pytest.approx(
        np.array(SOTTO["t53"]["recomputed"][setting - 1]), abs=0.006
    )


def test_the_marginalised_parameters_of_the_transition_model():
    model, params = GENERATING["transition"]
    complete = longitudinal.population(model, [*params, 0, 0, 0], complete=True)
    fit = longitudinal.gee(complete, "x*time")
    assert fit.params.to_numpy() == recomputed("gm2_marginal", 1e-6)
    assert fit.correlation.iloc[0, 1] == pytest.approx(0.14379, abs=5e-6)


@pytest.mark.parametrize("setting", [1, 2])
def test_the_asymptotic_bias_of_weighted_gee(setting):
    def weighted(table, weights="subject"):
        return longitudinal.weighted_gee(table, "x*time", "x + previous", weights=weights)

    model, params = GENERATING["bahadur"]
    estimators = {"subject": weighted, "observation": lambda table: weighted(table, "observation")}
    found = longitudinal.asymptotic_bias(model, estimators, BETAS, [*params, *DROPOUT[setting]])
    assert found.bias.abs().max() < 1e-10
    model, params = GENERATING["transition"]
    found = longitudinal.asymptotic_bias(
        model,
        weighted,
        lambda table: longitudinal.gee(table, "x*time"),
        [*params, *DROPOUT[setting]],
    )
    assert found.bias.to_numpy() == recomputed("t510_wgee", 2e-6)


@pytest.mark.parametrize("setting", [1, 2])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_true_marginal_parameters(name, setting):
    shares, values = chapter_6_shares(setting) / 50, np.array(PATTERNS[name])
    effects, found = longitudinal.marginal_formulas(3).effects, []
    for occasion in range(3):
        given = {}
        for t, (alpha, beta) in enumerate(values[:, 2 * occasion : 2 * occasion + 2], 1):
            given |= {f"alpha_{t}": alpha, f"beta_{t}": beta}
            given |= {f"pi_{t}^({x})": shares[t - 1, x] for x in (0, 1)}
        at = {sp.Symbol(key): value for key, value in given.items()}
        found += [float(effects["exact", effect].xreplace(at)) for effect in "AB"]
    assert np.array(found) == recomputed(f"{name}_s{setting}", 2e-6)


def test_the_large_sample_bias_of_ccmv():
    model, frames = sc.Model(TRIAL, sc.Dale("occasion*x")), []
    for t, (row, shares) in enumerate(zip(PATTERNS["t63"], chapter_6_shares(1), strict=True), 1):
        (a1, a2, a3), (b1, b2, b3) = row[0:6:2], row[1:6:2]
        params = [a1, a2 - a1, a3 - a1, b1, b2 - b1, b3 - b1, *np.log(row[6:])]
        frame = longitudinal.population(model, params).to_frame()
        frame["count"] = frame["count"] * shares[frame.x.astype(int)] / 50
        frames.append(frame.assign(**{f"y{s}": np.nan for s in range(t + 1, 4)}))
    levels = dict.fromkeys(TRIAL.variables, (0, 1))
    table = sc.Table.from_frame(pd.concat(frames).astype(float), strata=["x"], levels=levels)
    with flags_allowed():
        control = longitudinal.pattern_mixture(table, "CCMV", model.measurement).by_pattern.loc[0]
    margins = [control[t].xs(1, level=y).sum() for t, y in ((1, "y2"), (1, "y3"), (2, "y3"))]
    assert logit(margins) - [0.182, 0.142, 0.100] == recomputed("t65_ccmv")
