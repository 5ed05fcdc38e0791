"""Influence against refits."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import root
from support import SLOVENIA, YES, count_arrays, flags_allowed, margins, slovenian_brd

import symcat as sc
from symcat import sensitivity

# Where each class, in the model's order, is in a flattened 2 x 2 table with margins.
PLACES = [0, 1, 3, 4, 2, 5, 6, 7, 8]
ESTIMAND = sp.sympify("theta_11 / (theta_11 + theta_12)")


def second_difference(function, step):
    return (function(step) - 2 * function(0) + function(-step)) / step**2


@settings(max_examples=8)
@given(
    count_arrays(least=20, rows=(2, 2), columns=(2, 2)),
    st.sampled_from([sc.MCAR(), sc.MAR(), sc.BCMAR("common"), sc.BRD(3), sc.BRD(9)]),
)
def test_local_influence_is_the_curvature_of_refits_to_disturbed_counts(counts, mechanism):
    with flags_allowed():
        fit = margins(counts, mechanism=mechanism).fit()
    assume(not fit.boundary)
    for estimand in (None, ESTIMAND):
        found = sensitivity.local_influence(fit, estimand=estimand)

        def height(direction, size, estimand=estimand):
            moved = counts.astype(float).ravel()
            moved[PLACES] += counts.sum() * size * direction
            refit = margins(moved.reshape(3, 3), mechanism=mechanism).fit(
                "newton", start=fit.params
            )
            if estimand is None:
                return fit.model.compile().loglik(refit.params)
            return refit.estimate(estimand).value

        for direction, expected in (
            (np.eye(9)[2], found.curvatures.iloc[2]),
            (np.eye(9)[7], found.curvatures.iloc[7]),
            (found.h_max.to_numpy(), found.c_max),
        ):
            curvature = second_difference(lambda size, h=direction: height(h, size), 2e-4)
            assert 2 * abs(curvature) == pytest.approx(expected, rel=2e-3, abs=2e-4)


def brd_with(alpha, beta):
    def mechanism(j, k):
        a, b, gamma = alpha(j, k), beta(j, k), sp.Symbol("gamma")
        odds = {(0, 0): 1, (1, 0): a, (0, 1): b, (1, 1): a * b * gamma}
        return {pattern: value / sum(odds.values()) for pattern, value in odds.items()}

    return mechanism


BRD3_TOWARDS_7 = brd_with(
    lambda j, k: sp.Symbol(f"alpha_.{k}"),
    lambda j, k: sp.Symbol("beta") * sp.exp(sp.Symbol("omega") * (k - 1)),
)


@pytest.mark.parametrize("estimand", [None, "theta_11"])
def test_local_influence_is_the_curvature_of_refits_towards_a_larger_model(estimand):
    fit = slovenian_brd(3)
    found = sensitivity.local_influence(fit, sc.BRD(7), estimand)
    own = sensitivity.local_influence(fit, BRD3_TOWARDS_7, estimand)
    assert own.table.to_numpy() == pytest.approx(found.table.to_numpy(), abs=1e-7)
    larger = sc.Model(SLOVENIA, mechanism=BRD3_TOWARDS_7)
    compiled, counts = larger.compile(), np.diag(np.array([*larger.counts.values()], dtype=float))

    def height(omegas):
        pairs = list(zip(omegas, counts, strict=True))
        point = root(
            lambda x: sum(compiled.score([*x, w], n)[:-1] for w, n in pairs), fit.params, tol=1e-13
        ).x
        return point[0] if estimand else compiled.loglik([*point, 0])

    directions = [*np.eye(9)[[1, 5, 8]], found.h_max.to_numpy()]
    for h, expected in zip(
        directions, [*found.curvatures.iloc[[1, 5, 8]], found.c_max], strict=True
    ):
        curvature = second_difference(lambda size, h=h: height(size * h), 5e-3)
        assert 2 * abs(curvature) == pytest.approx(expected, rel=1e-3)
    if estimand:
        slope = (height(1e-4 * np.eye(9)[8]) - height(-1e-4 * np.eye(9)[8])) / 2e-4
        assert found.table.slope.iloc[8] == pytest.approx(slope, rel=1e-5)


def test_any_mechanism_can_be_tilted_and_the_result_is_free_of_its_parameters():
    mcar, formula = (
        sc.Model(SLOVENIA, mechanism=sc.MCAR()).fit(),
        "missing(independence):independence",
    )
    for estimand in (None, YES):
        tilted = sensitivity.local_influence(mcar, formula, estimand).table.to_numpy()
        brd = sensitivity.local_influence(slovenian_brd(1), sc.BRD(4), estimand).table.to_numpy()
        assert tilted == pytest.approx(brd, abs=1e-6)


def test_several_terms_and_strata_each_get_their_rows():
    table = sc.datasets.load("muscatine").select("obese_1977", "obese_1981", strata=["gender"])
    both, girls = (
        sensitivity.local_influence(sc.Model(own, mechanism=sc.BRD(1)).fit(), sc.BRD(8)).curvatures
        for own in (table, table.where(gender="girl"))
    )
    assert both.index.names == ["gender", "pattern", "class", "term"]
    assert both["girl"].to_numpy() == pytest.approx(girls.to_numpy(), abs=1e-8)
    assert len(girls) == 18


@pytest.mark.parametrize("mechanism", [sc.MAR(), sc.BCMAR("mar"), sc.BRD(2)], ids=repr)
def test_global_influence_is_a_refit(mechanism):
    counts = np.array([[50, 150, 30], [75, 75, 60], [28, 60, 50]])
    fit = margins(counts, mechanism=mechanism).fit()
    table = sensitivity.global_influence(fit, ESTIMAND).table
    for name, change, number in (("add", 1, 2), ("delete", -1, 6)):
        moved = counts + change * (np.arange(9) == PLACES[number]).reshape(3, 3)
        refit, row = margins(moved, mechanism=mechanism).fit(), table[name].iloc[number]
        fall = fit.loglik - fit.model.compile().loglik(refit.params)
        assert row.cook_loglik == pytest.approx(2 * fall, abs=1e-9)
        assert row.cook_params == pytest.approx(4 * fall, rel=0.05)
        assert row.change == pytest.approx(
            refit.estimate(ESTIMAND).value - fit.estimate(ESTIMAND).value
        )


def test_what_cannot_be_computed_is_said():
    with flags_allowed():
        sparse = margins([[5, 0, 3], [1, 7, 6], [2, 6, 5]], mechanism=sc.MCAR()).fit()
        assert sensitivity.global_influence(sparse).table["delete", "flag"].iloc[1] == "no unit"
    with pytest.warns(sc.BoundaryWarning, match="held there"):
        sensitivity.local_influence(sparse)
    with pytest.warns(sc.IdentifiabilityWarning, match="left out"):
        sensitivity.global_influence(slovenian_brd(10), YES)
    for arguments, message in (
        ((slovenian_brd(10), sc.BRD(12)), "not identified"),
        ((slovenian_brd(10), None, YES), "no local influence"),
        ((slovenian_brd(7), sc.BRD(4)), "adds nothing"),
        ((slovenian_brd(1), sc.BCMAR()), "no parameter named"),
    ):
        with pytest.raises(sc.ModelError, match=message):
            sensitivity.local_influence(*arguments)
