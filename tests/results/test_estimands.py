"""Named estimands, and intervals that stay in range."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.inter_rater import cohens_kappa
from support import count_arrays, flags_allowed, outside

import symcat as sc
from symcat import bayes, inference, longitudinal, sensitivity
from symcat.estimands import kappa, odds_ratio, risk_difference, risk_ratio

TABLE = sc.datasets.load("zhou_3a")
FIT = sc.Model(TABLE).fit()
A, B, C, D = sp.symbols("theta_11 theta_12 theta_21 theta_22")


def complete(counts):
    return sc.Model(sc.Table.from_margins(np.pad(counts, (0, 1)))).fit()


@given(count_arrays(rows=(2, 2), columns=(2, 2)))
def test_ratios_and_their_intervals_are_those_of_statsmodels(counts):
    fit, theirs = complete(counts[:2, :2]), Table2x2(counts[1::-1, 1::-1])
    assert fit.estimate(odds_ratio()).conf_int() == pytest.approx(theirs.oddsratio_confint())
    assert fit.estimate(risk_ratio()).conf_int() == pytest.approx(theirs.riskratio_confint())
    assert fit.wald_test(odds_ratio()).p_value == pytest.approx(theirs.oddsratio_pvalue())
    totals = counts[:2, :2].sum(axis=1)
    risks, found = counts[:2, 1] / totals, fit.estimate(risk_difference())
    expected = risks[1] - risks[0], np.sqrt((risks * (1 - risks)) @ (1 / totals))
    assert (found.value, found.std_error) == pytest.approx(expected, abs=1e-9)
    assert all(abs(limit) <= 1 for limit in found.conf_int(0.9999))


@pytest.mark.parametrize("weights", [None, "linear", "quadratic"])
@given(counts=count_arrays(rows=(3, 3), columns=(3, 3)))
def test_kappa_is_that_of_statsmodels(weights, counts):
    found, theirs = (
        complete(counts).estimate(kappa(weights=weights)),
        cohens_kappa(counts, wt=weights),
    )
    assert (found.value, found.std_error) == pytest.approx(
        (theirs.kappa, theirs.std_kappa), abs=1e-8
    )


def test_kappa_with_an_empty_cell_is_that_of_psych():
    with flags_allowed():
        fit = complete([[11, 5, 0], [14, 34, 7], [2, 13, 11]])
        found, stated = fit.estimate(kappa()), fit.estimate(kappa(weights=np.eye(3)))
    assert (found.value, found.std_error) == pytest.approx((0.295981589661887, 0.082659836927529))
    assert stated.value == pytest.approx(found.value)


def test_kappa_in_the_arthritis_trial_is_that_of_cvam():
    with flags_allowed():
        fit = sc.Model(sc.read_table(outside("analyses/arthritis.csv"), ["y3", "y5"])).fit()
        found = [fit.estimate(kappa("y3", "y5", own)).value for own in (None, "quadratic")]
    assert found == pytest.approx([0.280610353450081, 0.579418306288763])


def test_kappa_matches_levels_by_label():
    frame = pd.DataFrame({"a": [*"xxyyzzxy"], "b": [*"xxyyzxyz"]})
    orders = ({"a": [*"xyz"], "b": [*own]} for own in ("xyz", "zxy"))
    found = [
        sensitivity.complete_cases(sc.Table.from_frame(frame, levels=x), kappa()) for x in orders
    ]
    assert found[0].value == pytest.approx(found[1].value)


def test_a_ratio_written_out_gets_the_log_scale_too():
    fit = sc.Model(sc.Table.from_margins([[12, 4, 50], [5, 2, 31], [27, 12, 0]])).fit()
    for ratio in (A * D / (B * C), odds_ratio(), sp.exp(sp.log(A * D / (B * C)), evaluate=False)):
        assert fit.estimate(ratio).conf_int() == pytest.approx((0.1732, 9.0158), abs=1e-4)
    assert fit.estimate(A / (1 - A)).conf_int(0.9999)[0] > 0
    share = fit.marginal("Z2", given="Z1").iloc[-1]
    assert fit.estimate(D / (C + D)).conf_int() == pytest.approx((share.lower, share.upper))
    for plain in (A, A - D, (A - D) / B, sp.log(A / B)):
        assert np.mean(fit.estimate(plain).conf_int()) == pytest.approx(fit.estimate(plain).value)


def test_the_odds_of_a_mechanism_stay_positive():
    fit = sc.Model(
        sc.Table.from_margins([[50, 30, 3], [25, 60, 2], [4, 3, 1]]), mechanism=sc.BRD(1)
    ).fit()
    assert (fit.params - 2 * fit.std_errors).min() < 0 < fit.conf_int().lower.min()
    assert fit.estimate(fit.params.index[-1]).conf_int() == pytest.approx(
        fit.conf_int().iloc[-1].tolist()
    )


def test_exposures_may_be_strata_or_one_level_against_the_rest():
    table = sc.datasets.load("six_cities")
    fit, (first, second) = sc.Model(table).fit(), table.levels["city"]
    none = [fit.estimate({"city": city, "wheeze": "none"}).value for city in (first, second)]
    assert fit.estimate(risk_ratio({"wheeze": "none"}, "city")).value == pytest.approx(
        none[1] / none[0]
    )
    cells = fit.probabilities[first].to_numpy().reshape(3, 3)
    exposure = {"smoking": table.levels["smoking"][2]}
    found = fit.estimate(risk_difference({"wheeze": "none"}, exposure, given={"city": first}))
    assert found.value == pytest.approx(
        cells[2, 0] / cells[2].sum() - cells[:2, 0].sum() / cells[:2].sum()
    )
    assert "against the rest, given city" in " ".join(repr(found).split())


MONOTONE = sc.Table.from_margins([[50, 150, 30], [75, 75, 40], [0, 0, 0]])
USES = {
    "profile": lambda x: FIT.profile_interval(x),
    "bootstrap": lambda x: FIT.bootstrap(50, 1).estimate(x).conf_int(),
    "posterior": lambda x: bayes.posterior(TABLE, seed=1).summary([x]).iloc[0].tolist(),
    "least squares": lambda x: inference.wls(TABLE).estimate(x).conf_int(),
    "functional": lambda x: inference.functional_model(FIT, [x]).params.tolist(),
    "study": lambda x: (
        inference.monte_carlo(FIT, (FIT.model, x), 0.3, 50, seed=1).summary().iloc[0].tolist()
    ),
    "identified": lambda x: (
        sc.Model(TABLE, mechanism=sc.BRD(10)).identifiability().is_identified(x)
    ),
    "bounds": lambda x: sensitivity.bounds(TABLE, x).uncertainty,
    "available": lambda x: sensitivity.available_cases(TABLE, x).conf_int(),
    "ignorance": lambda x: (
        sensitivity.ignorance(sc.Model(TABLE, mechanism=sc.BRD(10)), x, limits=(1, 2)).uncertainty
    ),
    "tipping": lambda x: sensitivity.tipping_point(MONOTONE, x, 0.6).for_interval,
    "influence": lambda x: (
        sensitivity.global_influence(FIT, x).table.select_dtypes(float).iloc[0].tolist()
    ),
    "report": lambda x: sensitivity.report(TABLE, x, None, [sc.MAR()]).table.lower.tolist(),
    "counterpart": lambda x: sensitivity.mar_counterpart(FIT).estimate(x).conf_int(),
    "mixture": lambda x: longitudinal.pattern_mixture(MONOTONE).estimate(x).conf_int(),
}


@pytest.mark.parametrize("use", USES)
def test_a_named_estimand_is_its_formula_everywhere(use):
    assert USES[use](odds_ratio()) == pytest.approx(USES[use](A * D / (B * C)), rel=1e-5)


def test_imputations_pool_a_ratio_on_the_log_scale():
    imputations = bayes.impute(TABLE, seed=1)
    logged = imputations.estimate(sp.log(A * D / (B * C)))
    assert imputations.estimate(odds_ratio()).conf_int() == pytest.approx(np.exp(logged.conf_int()))


@pytest.mark.filterwarnings("error::symcat.ApproximationWarning")
def test_an_interval_on_few_units_warns():
    fit = complete([[3, 60], [50, 40]])
    assert "only 3.0 units" in " ".join(repr(fit.estimate(A)).split())
    for interval in (
        fit.estimate(A).conf_int,
        fit.conf_int,
        fit.estimate(risk_difference()).conf_int,
    ):
        with pytest.warns(sc.ApproximationWarning, match="too short"):
            interval()
    assert fit.estimate(B).conf_int()[0] > 0 and FIT.conf_int().shape[1] == 2


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (lambda: odds_ratio("wheeze", "smoking"), "3 levels. Choose one"),
        (lambda: odds_ratio("wheeze"), "Name both"),
        (lambda: odds_ratio("cough", "city"), "not among"),
        (lambda: risk_ratio("city", {"wheeze": "none"}), "not a stratum"),
        (lambda: risk_ratio({"wheeze": "none"}, {"wheeze": "none"}), "different variables"),
        (lambda: risk_ratio({"wheeze": "none"}, {"smoking": "none"}), "within a stratum"),
        (lambda: risk_ratio(FIT), "a variable's name"),
        (lambda: kappa(), "same levels"),
        (lambda: kappa(weights="cubic"), "quadratic"),
        (lambda: kappa(weights=1 - np.eye(3)), "for agreement"),
    ],
)
def test_bad_input_names_its_cause(estimand, message):
    with pytest.raises(sc.SymcatError, match=message):
        sc.Model(sc.datasets.load("six_cities")).fit().estimate(estimand())
