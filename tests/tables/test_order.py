"""An order is stated or guessed, and a result that rests on a guess warns."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import labelled_counts

import symcat as sc
from symcat import continuous, estimands, inference, longitudinal

DOSES = pd.DataFrame(
    {
        "dose": np.repeat(["high", "low", "medium"], 2),
        "ill": [0, 1] * 3,
        "n": [10, 30, 30, 10, 20, 20],
    }
)


def trend(table, name="dose", other="ill"):
    fit = sc.Model(table, sc.LogLinear(f"{name} + {other} + score({name}):{other}")).fit()
    return fit.params[[own for own in fit.params.index if "s" in own.partition("_")[2]]].item()


@pytest.mark.parametrize("strata", [(), ("dose",)])
def test_scores_warn_only_when_the_order_is_a_guess(strata):
    own = DOSES.assign(dose=pd.Categorical(DOSES.dose, ["low", "medium", "high"]))
    assert trend(sc.Table.from_frame(own, strata=strata)) == pytest.approx(np.log(3))
    stated = sc.Table.from_frame(DOSES, strata=strata, levels={"dose": ["low", "medium", "high"]})
    assert trend(stated) == pytest.approx(np.log(3))
    for frame in (DOSES, DOSES.astype({"dose": "category"})):
        table = sc.Table.from_frame(frame, strata=strata)
        sc.Model(table, sc.LogLinear("dose + ill")).fit()
        with pytest.warns(sc.SymcatWarning, match="1 for high, 2 for low.*guess.*levels="):
            trend(table.select("ill", "dose", strata=()))
        with pytest.warns(sc.SymcatWarning, match="guess"):
            trend(table)


def test_a_stratum_keeps_its_order_when_a_combination_is_absent():
    frame = pd.DataFrame({"sex": [*"ffmmm"], "dose": [1, 3, 1, 2, 3], "ill": [0, 1, 0, 1, 1]})
    assert sc.Table.from_frame(frame, strata=["sex", "dose"]).levels["dose"] == (1, 2, 3)


@pytest.mark.parametrize("labelled", [(1, 2, 3, 4, 5), (1, 5)])
def test_a_level_that_nobody_chose_keeps_its_place_on_the_scale(tmp_path, labelled):
    rows = [(x, y, 8 * 2 ** (x * y)) for x in (1, 2, 4, 5) for y in (0, 1)]
    labels = {"agree": {code: f"point {6 - code}" for code in labelled}}
    frame = pd.DataFrame(rows, columns=["agree", "vote", "n"], dtype=float)
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    table = sc.read_table(tmp_path / "a.sav")
    assert len(table.levels["agree"]) == 4
    assert trend(table, "agree", "vote") == pytest.approx(np.log(2))


def test_estimands_that_need_an_order():
    frame = pd.DataFrame(
        {"a": [*"xxyyzzxyz"], "b": [*"yxyzzxzxy"], "c": [*"uvuvuvvvu"], "n": range(20, 29)}
    )
    fit = sc.Model(sc.Table.from_frame(frame, ["a", "b"])).fit()
    fit.estimate(estimands.kappa())
    with pytest.warns(sc.SymcatWarning, match="weights of kappa.*guess"):
        fit.estimate(estimands.kappa(weights="linear"))
    fit = sc.Model(sc.Table.from_frame(frame, ["a", "c"])).fit()
    fit.estimate(estimands.odds_ratio({"c": "v"}, {"a": "x"}))
    with pytest.warns(sc.SymcatWarning, match="event is taken to be 'v'"):
        fit.estimate(estimands.odds_ratio("c", {"a": "x"}))


def visits(labels, rng=None, sort=False):
    """Forty subjects, of whom the first misses the second visit."""
    rows = [
        (who, label, (who * (t + 2) // 3) % 2)
        for who in range(40)
        for t, label in enumerate(labels)
    ]
    frame = pd.DataFrame(rows, columns=["id", "visit", "y"]).drop(1)
    if sort:
        frame = frame.sort_values(["id", "visit"])
    return frame if rng is None else frame.sample(frac=1, random_state=rng)


@pytest.mark.parametrize(
    "labels",
    [
        ["baseline", "month 3", "month 12"],
        ["Screening", "Baseline", "Week 2", "Month 1", "1 year"],
        ["V1", "V2", "V10"],
        ["day -7", "day 0", "day 1.5", "day 10"],
        ["week-1", "week-2", "week-10"],
        ["2019-12-31", "2020-01-02", "2020-11-01"],
        ["30/12/2019", "02/01/2020", "01/11/2020"],
        ["12/30/19", "1/2/20", "11/1/20"],
        ["Nov 2019", "January 2020", "Apr 2020"],
        ["baseline_arm_1", "month_3_arm_1", "month_12_arm_1"],
    ],
)
@pytest.mark.parametrize("arrangement", [{}, {"sort": True}, {"rng": 1}])
def test_numbers_and_dates_in_labels_give_the_order_of_visits(labels, arrangement):
    table = sc.Table.from_frame(visits(labels, **arrangement))
    assert table.variables == tuple(f"y_{label}" for label in labels)
    longitudinal.carry_forward(table)  # with no warning


@given(st.permutations(["spring", "summer", "autumn", "winter"]))
def test_other_visits_are_ordered_from_all_the_rows(labels):
    table = sc.Table.from_frame(visits(labels))
    assert table.variables == tuple(f"y_{label}" for label in labels)
    with warnings.catch_warnings(record=True, action="always") as caught:
        longitudinal.carry_forward(table)
    assert bool(caught) == (labels == sorted(labels))


METHODS = {
    "gee": lambda table: longitudinal.gee(table, "time").params,
    "weighted_gee": lambda table: longitudinal.weighted_gee(table, "time").params,
    "mi_gee": lambda table: longitudinal.mi_gee(table, "time", seed=1).params,
    "Dale": lambda table: sc.Model(table, sc.Dale("time")).fit().params,
    "Bahadur": lambda table: sc.Model(table, sc.Bahadur("time")).fit().params,
    "Transition": lambda table: (
        sc.Model(table, sc.Transition(), sc.Dropout("previous")).fit().params
    ),
    "pattern_mixture": lambda table: (
        longitudinal.pattern_mixture(table).estimate({table.variables[-1]: "yes"}).value
    ),
    "carry_forward": lambda table: sorted(
        labelled_counts(longitudinal.carry_forward(table)).items()
    ),
}


def dropouts(names=("y1", "y2", "y3")):
    rows = [
        [*answers, *[None] * (3 - size), 30 + 7 * number + 11 * (answers[0] == answers[-1])]
        for size in (3, 2, 1)
        for number, answers in enumerate(itertools.product(["no", "yes"], repeat=size))
    ]
    return pd.DataFrame(rows, columns=[*names, "n"])


@pytest.mark.parametrize("method", METHODS)
def test_repeated_outcomes_are_matched_by_label(method):
    same = dict.fromkeys(["y1", "y2", "y3"], ("no", "yes"))
    expected = METHODS[method](sc.Table.from_frame(dropouts(), levels=same))
    found = METHODS[method](sc.Table.from_frame(dropouts(), levels=same | {"y2": ("yes", "no")}))
    if method in ("Dale", "Bahadur"):  # the mechanism's parameters follow the order of the cells
        found, expected = (own.filter(regex="beta|lambda|rho") for own in (found, expected))
    if method == "carry_forward":
        assert found == expected
    else:  # imputations are drawn in another order
        np.testing.assert_allclose(found, expected, atol=0.03 if method == "mi_gee" else 1e-6)


@pytest.mark.parametrize("method", ["gee", "weighted_gee", "mi_gee", "Dale", "Transition"])
def test_a_guessed_event_is_warned_about_every_time(method):
    for _ in range(2):
        with pytest.warns(sc.SymcatWarning, match="event is taken to be 'yes'.*guess"):
            METHODS[method](sc.Table.from_frame(dropouts()))


@pytest.mark.parametrize("method", METHODS)
def test_alphabetical_stages_are_a_guess(method):
    wide = dropouts(["pre", "post", "followup"])
    wide = wide.loc[wide.index.repeat(wide.n)].drop(columns="n").reset_index(drop=True)
    long = wide.rename_axis("id").reset_index().melt("id", var_name="visit", value_name="y")
    levels = {"y": ["no", "yes"]}
    table = sc.Table.from_frame(long.sort_values(["id", "visit"]), levels=levels)
    assert table.variables == ("y_pre", "y_post", "y_followup")
    with pytest.warns(sc.SymcatWarning, match="y_pre, y_post, y_followup, which is a guess"):
        METHODS[method](table)
    METHODS[method](table.select(*table.variables))
    METHODS[method](sc.Table.from_frame(long, levels=levels))


def test_columns_whose_names_suggest_another_order():
    for names in (["followup", "post", "pre"], ["month 12", "month 3", "baseline"]):
        table = sc.Table.from_frame(dropouts(names), levels=dict.fromkeys(names, ("no", "yes")))
        with pytest.warns(sc.SymcatWarning, match="taken in the order"):
            longitudinal.carry_forward(table)


def test_dates_that_can_be_read_in_two_orders_are_a_guess():
    table = sc.Table.from_frame(visits(["03/01/2020", "02/02/2020", "01/03/2020"], rng=1))
    with pytest.warns(sc.SymcatWarning, match="guess"):
        longitudinal.carry_forward(table)


@pytest.mark.parametrize("name", ["symmetry", "marginal homogeneity"])
def test_a_paired_table_is_matched_by_label(read, name):
    table = read("before,after,n\nno,yes,40\nno,no,30\nyes,no,10\nyes,yes,20\n")
    assert table.levels == {"before": ("no", "yes"), "after": ("yes", "no")}
    found = inference.goodness_of_fit(sc.Model(table, sc.Linear(name)).fit())
    expected = 2 * (40 * np.log(40 / 25) + 10 * np.log(10 / 25))
    assert found.likelihood_ratio == pytest.approx(expected)


def test_records_remember_guesses_too():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(120) // 2, "visit": ["after", "before"] * 60})
    frame["dose"] = np.repeat(["high", "low", "medium"], 40)
    frame["y"] = np.where(
        (frame.id % 4 == 0) & (frame.visit == "after"), np.nan, rng.normal(size=120)
    )
    records = continuous.read_records(frame, covariates=["dose"], long=("id", "visit", "y"))
    assert records.outcomes == ("y_before", "y_after")
    with pytest.warns(sc.SymcatWarning) as caught:
        continuous.DiggleKenward(records, "score(dose)", "previous").fit()
    assert sum("guess" in str(own.message) for own in caught) == 2
