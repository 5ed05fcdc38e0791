"""Both examples of Poleto, Singer and Paulino (2014), against independently recomputed values."""

import json

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq
from support import ROOT, flags_allowed, local_log_odds_ratios

import symcat as sc
from symcat.inference import functional_model, goodness_of_fit, mcar_test, replace_zeros, wls

TARGETS = json.loads((ROOT / "tests/data/poleto.json").read_text())
SHORT = {"QL": "likelihood_ratio", "QP": "pearson", "QN": "neyman", "QW": "wald"}
CITIES, CHILDREN = sc.datasets.load("six_cities"), sc.datasets.load("muscatine")
INDEPENDENCE = "city*smoking + city*wheeze"
ASSOCIATIONS = {
    "m61": ("score(smoking):score(wheeze)", np.ones(8)),
    "m62": ("smoking:wheeze", np.tile(np.eye(4), (2, 1))),
}
AGE = np.tile([6 + 2 * cohort + 2 * wave for cohort in range(5) for wave in range(3)], 2)
GIRL = np.repeat([0, 1], 15)
DESIGNS = {
    "m63": np.kron(np.eye(2), AGE[:15, None] == np.unique(AGE)),
    "m64": np.kron(np.eye(2), AGE[:15, None] ** np.arange(3)),
    "m65": np.column_stack([np.ones(30), np.minimum(AGE - 10, 0), GIRL]),
}


def statistics(prefix, test):
    found = {f"{prefix}_{short}": getattr(test, name) for short, name in SHORT.items()}
    return found | {f"{prefix}_{short}_p": test.p_values[name] for short, name in SHORT.items()}


def wald(prefix, test):
    return {prefix: test.statistic, f"{prefix}_p": test.p_value}


def each_hides_itself(j, k):
    u, v = sp.Symbol(f"u_{k}"), sp.Symbol(f"v_{j}")
    return {(0, 0): 1 - u - v, (0, 1): u, (1, 0): v}


def six_cities():
    found = {f"ex1_n_{s}": CITIES.where(city=c).n for s, c in enumerate(CITIES.levels["city"], 1)}
    found |= {"ex1_n": CITIES.n} | statistics("ex1_mcar", mcar_test(CITIES))
    found |= wald("ex1_mcar_wls_QN", wls(CITIES))
    saturated, null = sc.Model(CITIES).fit(), sc.Model(CITIES, sc.LogLinear(INDEPENDENCE)).fit()
    mnar = sc.Model(CITIES, mechanism=each_hides_itself).fit(boundary="free")
    ratios = local_log_odds_ratios(saturated.model)
    for name, (term, design) in ASSOCIATIONS.items():
        key = f"ex1_{name}"
        fit = sc.Model(CITIES, sc.LogLinear(f"{INDEPENDENCE} + {term}")).fit(information="expected")
        test, nested = goodness_of_fit(fit), goodness_of_fit(null, within=fit)
        found |= statistics(f"{key}_gof", test) | statistics(f"{key}_indep", nested)
        association = [x for x in fit.params.index if x.endswith("^BC")]
        assert fit.wald_test(association).statistic == pytest.approx(nested.wald)
        found |= wald(f"{key}_indep_QWml", fit.wald_test(association)) | {f"{key}_df": test.df}
        hybrid, other = (functional_model(first, ratios, design) for first in (saturated, mnar))
        assert hybrid.goodness.statistic == pytest.approx(test.wald)
        found |= wald(f"{key}_indep_QWhyb", hybrid.wald_test(list(hybrid.params.index)))
        found |= wald(f"ex1_mnar_{name}_indep", other.wald_test(list(other.params.index)))
        found |= wald(f"ex1_mnar_{name}_gof", other.goodness)
        stages = {
            f"{key}_hyb": hybrid.estimate("beta_1"),
            f"ex1_mnar_{name}": other.estimate("beta_1"),
        }
        for prefix, beta in (stages | {f"{key}_ml": fit.estimate(association[0])}).items():
            found |= {f"{prefix}_beta": beta.value, f"{prefix}_se": beta.std_error}
    return found


def prevalences(model):
    return [
        model.probability({"gender": gender, "age": age, year: "yes"})
        for gender in CHILDREN.levels["gender"]
        for age in CHILDREN.levels["age"]
        for year in CHILDREN.variables
    ]


def second_stage(prefix, first, design):
    fit, size = functional_model(first, prevalences(first.model), design), design.shape[1] // 2
    gender = np.hstack([np.eye(size), -np.eye(size)]) if size > 1 else [0, 0, 1]
    return fit, wald(f"{prefix}_gof", fit.goodness) | wald(
        f"{prefix}_gender", fit.wald_test(gender)
    )


def muscatine():
    counts, test = CHILDREN.to_frame()["count"], mcar_test(CHILDREN)
    found = {
        "ex2_small": (counts < 5).sum(),
        "ex2_zeros": (counts == 0).sum(),
        "ex2_mcar_df": test.df,
    }
    found |= statistics("ex2_mcar", test)
    found["ex2_wls_threshold"] = brentq(lambda z: wls(CHILDREN, z).probabilities.min(), 0.06, 0.5)
    y1, y2, y3 = np.indices((2, 2, 2)).reshape(3, -1)
    common = np.tile(np.column_stack([y2 * (y1 + y3), y1 * y3, y1 * y2 * y3]), (10, 1))
    measurement = sc.LogLinear(
        X=np.hstack([np.kron(np.eye(10), np.transpose([y1, y2, y3])), common])
    )
    smooth = sc.Model(CHILDREN, measurement).fit(information="expected")
    test = goodness_of_fit(smooth)
    found |= statistics("ex2_m66_gof", test) | {"ex2_m66_df": test.df}
    found |= wald("ex2_m66_markov_QW", smooth.wald_test(["beta_32", "beta_33"]))
    padded = replace_zeros(CHILDREN, 1e-6)
    again, changes = sc.Model(padded, measurement).fit(information="expected"), []
    for name, design in DESIGNS.items():
        fit, tests = second_stage(f"ex2_{name}", smooth, design)
        found |= tests | {f"ex2_{name}_df": fit.goodness.df}
        changes.append(
            second_stage("", again, design)[0].goodness.statistic - fit.goodness.statistic
        )
    assert np.abs(changes).max() < 1e-4  # "no change" at the printed precision
    found |= {f"ex2_m65_beta{i + 1}": value for i, value in enumerate(fit.params)}
    found |= {f"ex2_m65_se{i + 1}": value for i, value in enumerate(fit.std_errors)}
    found |= second_stage(
        "ex2_m64_sat_raw", sc.Model(CHILDREN).fit(boundary="free"), DESIGNS["m64"]
    )[1]
    return found | second_stage("ex2_m64_sat_1e-6", sc.Model(padded).fit(), DESIGNS["m64"])[1]


@pytest.fixture(scope="module")
def computed():
    with flags_allowed():
        return six_cities() | muscatine()


@pytest.mark.parametrize(
    "name", [n for n in TARGETS if n[:2] == "ex" and n != "ex2_zero_invariance"]
)
def test_published_value(computed, name):
    assert computed[name] == pytest.approx(TARGETS[name]["recomputed"], rel=5e-5)


@pytest.mark.parametrize(
    ("name", "expected", "df"), [("m63", 13.333, 16), ("m64", 35.789, 24), ("m65", 34.398, 27)]
)
def test_linear_models_by_ml_stay_inside_where_the_papers_iteration_went_negative(
    name, expected, df
):
    measurement = sc.Linear(A=prevalences(sc.Model(CHILDREN)), X=DESIGNS[name])
    with flags_allowed():
        fit = sc.Model(CHILDREN, measurement).fit()
        test = goodness_of_fit(fit)
    assert (test.likelihood_ratio, test.df) == (pytest.approx(expected, abs=5e-4), df)
    assert fit.probabilities.min() >= 0
