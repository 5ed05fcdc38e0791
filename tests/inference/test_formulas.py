"""No term of a formula is lost, and its numbers are those that the result shows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.genmod.families import Poisson
from support import AWKWARD_LABELS

import symcat as sc
from symcat import continuous, longitudinal

RNG = np.random.default_rng(0)
DOSE = RNG.choice([1, 10, 40, 100], 3000)
OUTCOMES = 1 * (RNG.random((3000, 3)) < 1 / (1 + np.exp(1 - 0.02 * DOSE))[:, None])
WIDE = pd.DataFrame(OUTCOMES, columns=["y1", "y2", "y3"]).assign(dose=DOSE)
TRIAL = sc.Table.from_frame(WIDE, ["y1", "y2", "y3"], strata=["dose"])
LONG = WIDE.melt("dose").assign(time=np.repeat([1, 2, 3], 3000))
NAMES = ["0", "1", "2", "1.5", "x", "I", "log", "f0", "a b", "a~b", "{}", "x**2", *AWKWARD_LABELS]


@given(st.lists(st.sampled_from(NAMES), min_size=3, max_size=3, unique=True))
def test_a_column_keeps_its_term_whatever_it_is_called(names):
    frame = WIDE.iloc[:, :3].set_axis(names, axis=1)
    formula = "`{}`*`{}` + score(`{}`)".format(*names)
    fit = sc.Model(sc.Table.from_frame(frame), sc.LogLinear(formula)).fit()
    for name in names:
        assert fit.estimate({name: 1}).value == pytest.approx(frame[name].mean())
    assert sum(map(bool, fit.summary().term)) == 4


def test_a_bare_number_that_names_a_column_is_refused():
    table = sc.Table.from_frame(WIDE.iloc[:, :2].set_axis(["a", 1], axis=1))
    with pytest.raises(sc.ModelError, match="Write `1` for the column"):
        sc.Model(table, sc.LogLinear("a + 1"))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("I(dose)", "dose"),
        ("log(dose) + time + time**2", "np.log(dose) + time + I(time**2)"),
        ("sqrt(dose)*log(time + 1)", "np.sqrt(dose)*np.log(time + 1)"),
        ("I(dose / 10) + I((dose - 50)^2) + time**-1", "I(dose/10) + I((dose-50)**2) + I(1/time)"),
    ],
)
def test_transforms_agree_with_statsmodels(ours, theirs):
    expected = smf.logit(f"value ~ {theirs}", LONG).fit(disp=0).params.to_numpy()
    assert longitudinal.gee(TRIAL, ours, "independence").params.to_numpy() == pytest.approx(
        expected
    )


def test_a_log_linear_power_agrees_with_poisson_regression():
    counts = WIDE.groupby(["dose", "y1"]).size().rename("n").reset_index()
    expected = smf.glm("n ~ C(dose) + y1 + y1:dose + y1:I(dose**2)", counts, family=Poisson()).fit()
    model = sc.LogLinear(
        "dose + y1*(score(dose) + score(dose)**2) - score(dose) - score(dose)**2",
        scores={"dose": [1, 10, 40, 100]},
    )
    fit = sc.Model(sc.Table.from_frame(WIDE, ["dose", "y1"]), model).fit()
    found = fit.estimate("score(dose)**2:y1[1]")
    assert [found.value, found.std_error] == pytest.approx(
        [expected.params.iloc[-1], expected.bse.iloc[-1]]
    )


@pytest.mark.parametrize(
    "analysis",
    [
        lambda formula, **given: longitudinal.gee(TRIAL, formula, **given),
        lambda formula, **given: longitudinal.mi_gee(TRIAL, formula, **given),
        lambda formula, **given: longitudinal.mi_transition(TRIAL, formula, **given),
        lambda formula, **given: sc.Model(TRIAL, sc.Bahadur(formula, **given)).fit(),
        lambda formula, **given: sc.Model(TRIAL, sc.Transition(formula, **given)).fit(),
    ],
)
def test_scores_and_times_can_be_given_and_are_shown(analysis):
    fit = analysis("score(dose) + time", scores={"dose": [1, 10, 40, 100]}, times=[0, 4, 12])
    shown = " ".join(repr(fit).split())
    assert fit.estimate("score(dose)").value == pytest.approx(0.02, abs=0.002)
    assert "100 for 100" in shown and "0 for y1, 4 for y2, 12 for y3" in shown
    with pytest.warns(sc.SymcatWarning, match="3 for 40, 4 for 100. For the levels' own values"):
        analysis("score(dose)")


def test_what_cannot_be_kept_is_warned_about():
    with pytest.warns(sc.IdentifiabilityWarning, match=r"aliased.*time\*\*3"):
        longitudinal.gee(TRIAL, "time + time**2 + time**3")
    with pytest.warns(sc.SymcatWarning, match=r"dose is a category, so dose\*\*2 is dose"):
        longitudinal.gee(TRIAL, "dose**2")
    with pytest.warns(sc.SymcatWarning, match="scores of 'dose' are not used"):
        longitudinal.gee(TRIAL, "dose", scores={"dose": [1, 10, 40, 100]})
    weeks = WIDE.set_axis(["week4", "week12", "week52", "dose"], axis=1)
    with pytest.warns(sc.SymcatWarning, match="unequal steps"):
        longitudinal.gee(sc.Table.from_frame(weeks, strata=["dose"]), "time")
    mechanism = sc.LogLinearMechanism("missing(Z1) + missing(Z2) + Z1:Z2")
    with pytest.warns(sc.SymcatWarning, match="no indicator: Z1:Z2"):
        sc.Model(sc.datasets.load("zhou_3a"), mechanism=mechanism).fit()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y1 ~ dose", "has the response 'y1'"),
        ("time*dose*time", r"write time\*\*2"),
        ("2:time", "is a number"),
        ("time + 'dose'", "Cannot read"),
        ("time | dose", "Cannot read"),
        ("log(time - 1)", "not finite"),
        ("I(time * dose)", "takes one column"),
        ("poly(time, 2)", "cannot have"),
        ("log(occasion)", "not numbers"),
        ("I(__import__(time))", "cannot have"),
        ("I(time + 'a')", "Cannot read"),
        ("I(9**9**9**9 * time)", "not finite"),
        ("0 + time", "intercept"),
    ],
)
def test_a_formula_that_cannot_be_honoured_is_refused(formula, message):
    with pytest.raises(sc.ModelError, match=message):
        longitudinal.gee(TRIAL, formula)


@given(
    st.lists(st.sampled_from([*"+-*:^()/` ,.012", "time", "dose", "I", "score", "**"]), max_size=8)
)
@pytest.mark.filterwarnings("ignore::symcat.SymcatWarning")
def test_any_text_gives_a_fit_or_an_error_of_ours(pieces):
    assert longitudinal.gee(TRIAL, "time").converged
    try:
        assert longitudinal.gee(TRIAL, "time + " + "".join(pieces)).params.index[0] == "Intercept"
    except sc.ModelError as error:
        assert str(error).endswith(".")


def test_squares_of_a_covariate_and_of_an_outcome():
    rng = np.random.default_rng(0)
    dose = rng.uniform(-2, 2, 600)
    first, second = dose**2 / 2 + rng.normal(size=(2, 600))
    gone = rng.random(600) < 1 / (1 + np.exp(2 - first**2 / 3))
    frame = pd.DataFrame({"dose": dose, "y1": first, "y2": np.where(gone, np.nan, second)})
    records = continuous.read_records(frame, covariates=["dose"])
    fit = continuous.DiggleKenward(records, "dose + dose**2", "previous + previous^2").fit()
    leaving = smf.logit("gone ~ y1 + I(y1**2)", frame.assign(gone=1 * gone)).fit(disp=0)
    assert fit.params[-3:].to_numpy() == pytest.approx(leaving.params.to_numpy(), rel=1e-6)
    assert fit.estimate("dose**2").value == pytest.approx(0.5, abs=0.06)
    with pytest.raises(sc.ModelError, match="only whole powers"):
        continuous.DiggleKenward(records, "1", "exp(current)")


def test_a_declared_covariate_is_not_ignored():
    plan = continuous.planned_study(1, 50, group=["a", "b"], site=[1, 2])
    with pytest.raises(sc.ModelError, match="'site' would be ignored"):
        continuous.ExponentialBCMAR(plan, "group")


def test_gee_does_not_list_the_sequences_of_many_occasions():
    values = 1 * (np.random.default_rng(1).random((200, 22)) < 0.3)
    fit = longitudinal.gee(
        sc.Table.from_frame(pd.DataFrame(values).add_prefix("y")), "1", "independence"
    )
    assert fit.params.iloc[0] == pytest.approx(np.log(values.mean() / (1 - values.mean())))
