import numpy as np
import pandas as pd
import pytest
import sympy as sp
from support import MONOTONE, flags_allowed, margins, zhou

import symcat as sc
from symcat.fitting import resampling


def test_complete_data_give_the_textbook_errors():
    model = margins([[10, 20, 0], [30, 40, 0], [0, 0, 0]])
    fit, p = model.fit(), np.array([0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(fit.probability_errors, np.sqrt(p * (1 - p) / 100))
    np.testing.assert_allclose(fit.cov, ((np.diag(p) - np.outer(p, p)) / 100)[:3, :3])
    t11, t12, t21, t22 = sp.symbols("theta_11 theta_12 theta_21 theta_22", positive=True)
    log_odds_ratio = fit.estimate(sp.log(t11 * t22 / (t12 * t21)))
    assert log_odds_ratio.value == pytest.approx(np.log(2 / 3))
    assert log_odds_ratio.std_error == pytest.approx(np.sqrt((0.01 / p).sum()))  # Woolf
    assert fit.conf_int().loc["theta_11", "upper"] == pytest.approx(0.1 + 1.959964 * 0.03)
    assert fit.estimate("theta_11").conf_int(0.9) == pytest.approx(tuple(fit.conf_int(0.9).iloc[0]))


def test_the_slovenian_estimates_are_the_published_ones():
    # Rubin, Stern and Vehovar (1995): 0.892 from two questions and 0.883 from three.
    table = sc.datasets.load("slovenia")
    for data, printed in ((table.select("attendance", "independence"), 0.892), (table, 0.883)):
        with flags_allowed():
            fit = sc.Model(data).fit()
        yes = fit.estimate(fit.model.probability(attendance="yes", independence="yes"))
        assert yes.value == pytest.approx(printed, abs=5e-4)


def test_mar_fits_the_table_exactly_and_shares_its_measurement_with_mcar():
    mar, mcar = (zhou("girls", mechanism).fit() for mechanism in (sc.MAR(), sc.MCAR()))
    counts = mar.model.table.to_frame()["count"]
    assert mar.loglik == pytest.approx((counts * np.log(counts / counts.sum())).sum())
    assert mar.ignorable_loglik == pytest.approx(mcar.ignorable_loglik)
    assert mcar.compare(mar).df == 2


def test_strata_are_indexed_first_and_compared_by_the_delta_method():
    model = sc.Model(sc.datasets.load("six_cities"))
    fit = model.fit()
    assert fit.probabilities.index.names == ["city", "smoking", "wheeze"]
    np.testing.assert_allclose(fit.probabilities.groupby("city").sum(), 1)
    portage = sc.Model(model.table.where(city="Portage")).fit()
    np.testing.assert_allclose(fit.probabilities["Portage"], portage.probabilities)
    one, two = (model.probability(city=c, wheeze="none") for c in model.table.levels["city"])
    errors = [fit.estimate(p).std_error for p in (one, two)]
    assert fit.estimate(one - two).std_error == pytest.approx(np.hypot(*errors))
    with pytest.raises(sc.DataError, match="city"):
        model.probability(wheeze="none")


def test_a_boundary_parameter_has_no_error_and_the_others_keep_theirs():
    with pytest.warns(sc.BoundaryWarning, match=r"phi_2\^\(1\)") as caught:
        fit = zhou("3B").fit()
    assert caught[0].filename == __file__
    assert fit.params["phi_2^(1)"] == 0
    assert fit.std_errors.isna().tolist() == [False] * 7 + [True]
    inside = fit.model.compile().information(fit.params)[:7, :7]
    np.testing.assert_allclose(fit.cov.iloc[:7, :7], np.linalg.inv(inside), atol=1e-14)
    assert fit.summary().loc["phi_2^(1)", "flag"] == "boundary"
    with pytest.warns(sc.BoundaryWarning):
        assert np.isnan(fit.estimate("phi_2^(1)").std_error)


def test_identified_functions_keep_their_errors_on_a_ridge():
    model = zhou("6B")
    with pytest.warns(sc.IdentifiabilityWarning):
        fit = model.fit()
    assert fit.std_errors.isna().tolist() == [False] * 9 + [True] * 3
    np.testing.assert_allclose(fit.probability_errors, model.reduced().fit().probability_errors)
    mean = sum(model.symbols[f"phi_{j}^(1)"] * model.probability(Z1=j) for j in (1, 2, 3))
    assert fit.estimate(mean).std_error == pytest.approx(np.sqrt(50 * 88 / 138**3))
    with pytest.warns(sc.IdentifiabilityWarning):
        assert np.isnan(fit.estimate("phi_1^(1)").std_error)


@pytest.mark.parametrize("method", ["auto", "em"])
def test_without_complete_cases_only_the_margins_are_known(method):
    model = margins([[0, 0, 30], [0, 0, 70], [20, 30, 0]], mechanism=sc.MCAR())
    with flags_allowed():
        fit = model.fit(method)
    assert fit.unidentified == ("theta_11", "theta_12", "theta_21")
    assert fit.probability_errors.isna().all()
    assert fit.estimate(model.probability(Z1=1)).std_error == pytest.approx(np.sqrt(0.21 / 100))


def test_absent_patterns_and_zero_cells_are_ordinary():
    with flags_allowed():
        bcmar = margins(MONOTONE, mechanism=sc.BCMAR()).fit()
        corner = margins([[5, 4, 3], [2, 0, 1], [0, 0, 0]]).fit()
    assert (bcmar.boundary, bcmar.unidentified) == (("phi",), ("phi_1^(1)", "phi_2^(1)"))
    np.testing.assert_allclose(bcmar.probability_errors, margins(MONOTONE).fit().probability_errors)
    assert corner.boundary == ("theta_22",)
    assert corner.probability_errors.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("method", ["auto", "newton", "em"])
def test_the_mechanism_of_an_empty_row_is_unidentified_by_every_road(method):
    with flags_allowed():
        fit = margins([[0, 0, 0], [9, 5, 4], [3, 2, 1]], mechanism=sc.BCMAR("common")).fit(method)
    assert (fit.boundary, fit.unidentified) == (("theta_11", "theta_12"), ("phi_1",))


def test_a_single_cell_and_an_empty_stratum():
    assert margins([[7, 0], [0, 0]]).fit().probabilities.tolist() == [1]
    frame = pd.DataFrame({"g": list("aabb"), "y": list("uvuv"), "count": [3, 1, 0, 0]})
    with pytest.warns(sc.IdentifiabilityWarning):
        fit = sc.Model(sc.Table.from_frame(frame, strata=["g"])).fit()
    assert fit.unidentified == ("theta_1|2",)
    assert fit.probabilities["a", "u"] == 0.75


def test_a_fit_cannot_be_changed():
    fit = zhou("3A").fit()
    params = fit.params
    params[:] = 0
    assert fit.params["phi"] > 0
    with pytest.raises(AttributeError):
        fit.loglik = 0


def test_models_that_are_not_nested_are_not_compared():
    common, mar = (zhou("3A", sc.BCMAR(r)).fit() for r in ("common", "mar"))
    with pytest.raises(sc.ModelError, match="not nested"):
        common.compare(mar)
    with pytest.raises(sc.ModelError, match="same table"):
        common.compare(zhou("girls").fit())


def test_degrees_of_freedom_count_only_identified_parameters():
    with flags_allowed():
        assert zhou("6B").fit().compare(zhou("6B", sc.BCMAR("common")).fit()).df == 2


def test_bad_arguments_are_named():
    model = zhou("3A")
    for call, cause in [
        (lambda: model.fit("bfgs"), "method must be"),
        (lambda: model.fit(start={"phi": 0}), "strictly inside"),
        (lambda: model.fit(start={"psi": 0.2}), "psi"),
        (lambda: model.fit().estimate("theta_11 + 1"), "no symbol named"),
        (lambda: model.fit().conf_int(95), "between 0 and 1"),
        (lambda: model.fit().bootstrap(1), "at least 2"),
        (lambda: sc.Model(sc.Table.symbolic(2, 2)).fit(), "symbols"),
        (
            lambda: sc.Model(
                sc.datasets.load("slovenia").select("attendance"), mechanism=sc.BCMAR()
            ),
            "two variables",
        ),
    ]:
        with pytest.raises(sc.ModelError, match=cause):
            call()


@pytest.mark.parametrize("mechanism", [sc.BCMAR(), sc.BCMAR("common"), sc.MAR()], ids=repr)
def test_bootstrap_replicates_are_the_fits_of_the_resampled_tables(mechanism):
    fit = zhou("3A", mechanism).fit()
    result = fit.bootstrap(12, seed=3)
    drawn = resampling.resample(fit._solution.parts[0], 12, np.random.default_rng(3))
    for n, params in zip(drawn.T, result.params.to_numpy(), strict=True):
        with flags_allowed():
            alone = margins(n[[0, 1, 4, 2, 3, 5, 6, 7, 8]].reshape(3, 3), mechanism=mechanism).fit()
        np.testing.assert_allclose(params, alone.params, atol=1e-7)
    assert result.params.equals(fit.bootstrap(12, seed=3).params)
    assert result.estimate("theta_22").std_error == pytest.approx(result.probability_errors[2, 2])


def test_the_bootstrap_makes_up_no_error_for_what_is_unidentified():
    with flags_allowed():
        result = zhou("6B").fit().bootstrap(20, seed=1)
    assert result.std_errors.isna().tolist() == [False] * 9 + [True] * 3
    assert result.conf_int().isna().sum().tolist() == [3, 3]
    assert result.inadmissible_share is None


def test_dropped_replicates_are_counted_and_warned_about(monkeypatch):
    fit, maximise_batch = zhou("3A", sc.MAR()).fit(), resampling.maximise_batch

    def all_but_the_first(*arguments):
        ends = maximise_batch(*arguments)
        ends.is_confirmed[0] = False
        return ends

    def stays_at_the_start(part, *_):
        return resampling.Optimum(part, "em", part.spec.start[None])

    monkeypatch.setattr(resampling, "maximise_batch", all_but_the_first)
    monkeypatch.setattr(resampling, "_alone", stays_at_the_start)
    with pytest.warns(sc.DroppedReplicateWarning, match="1 of 10"):
        result = fit.bootstrap(10, seed=1)
    assert (result.n_dropped, len(result.params)) == (1, 9)


def test_bootstrap_refuses_more_units_than_can_be_drawn():
    fit = sc.Model(sc.Table.from_margins([[1e19, 2e19, 1e19], [3e19, 1e19, 1e19], [0, 0, 0]])).fit()
    with pytest.raises(sc.TooLargeError, match="too many to resample"):
        fit.bootstrap(10, seed=1)
