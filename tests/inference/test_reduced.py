"""BCMAR with several blocks, and its reduced likelihood."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import flags_allowed, zhou

import symcat as sc

MUSCATINE = sc.datasets.load("muscatine")
YEARS = MUSCATINE.variables
GIRLS = MUSCATINE.where(gender="girl").select(*YEARS, strata=())
PLAN = sc.longitudinal.planned_trial(3, 1000)
BLOCKS = [None, [["y1", "y2"], "y3"], ["y3", ["y2", "y1"]]]


def generated(blocks, seed, restriction=None):
    """A random BCMAR model's cells, and its population."""
    model, rng = (
        sc.Model(PLAN, mechanism=sc.BCMAR(restriction, blocks=blocks)),
        np.random.default_rng(seed),
    )
    cells = rng.dirichlet(np.full(8, 4))
    params = [
        *cells[:-1],
        *rng.uniform(0.02, 0.6 if blocks is None else 0.32, len(model.parameters) - 7),
    ]
    return cells, sc.longitudinal.population(model, params)


@pytest.mark.parametrize("blocks", BLOCKS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_reduced_likelihood_is_consistent_where_mar_is_biased(blocks, seed):
    cells, table = generated(blocks, seed)
    found = sc.inference.reduced_likelihood(table, blocks)
    assert found.fit.probabilities.to_numpy() == pytest.approx(cells, abs=1e-9)
    assert np.abs(sc.Model(table).fit().probabilities - cells).max() > 1e-4
    assert (
        found.fit.model.table == sc.Model(table, mechanism=sc.BCMAR(blocks=blocks)).reduced().table
    )


@pytest.mark.parametrize("blocks", BLOCKS)
def test_the_mar_restriction_is_mar(blocks):
    cells, table = generated(blocks, 1, "mar")
    assert sc.Model(table).fit().probabilities.to_numpy() == pytest.approx(cells, abs=1e-9)


def test_the_reduced_estimate_is_a_product_of_observed_shares():
    frame, expected = GIRLS.to_frame(), []
    for cell in itertools.product(["no", "yes"], repeat=3):
        kept, product = frame, 1.0
        for year, level in zip(YEARS, cell, strict=True):
            asked, kept = kept.dropna(subset=year), kept[kept[year] == level]
            product *= kept["count"].sum() / asked["count"].sum()
        expected.append(product)
    found = sc.inference.reduced_likelihood(GIRLS)
    assert found.fit.probabilities.tolist() == pytest.approx(expected)
    gone = frame[list(YEARS)].isna().to_numpy()
    assert found.n_cut == frame["count"][(gone[:, :-1] & ~gone[:, 1:]).any(axis=1)].sum()


def test_on_a_block_monotone_pattern_it_is_the_full_likelihood():
    blocks, frame = [YEARS[:2], YEARS[2]], GIRLS.to_frame()
    frame.loc[frame[list(YEARS[:2])].isna().any(axis=1), YEARS[2]] = None
    table = sc.Table.from_frame(frame, levels=GIRLS.levels)
    found = sc.inference.reduced_likelihood(table, blocks)
    assert found.is_block_monotone and not sc.inference.reduced_likelihood(table).is_block_monotone
    with flags_allowed():
        row = found.efficiency({YEARS[2]: "yes"}).iloc[0]
    assert row.tolist() == pytest.approx([row.reduced, row.reduced_error] * 2 + [1])


@pytest.mark.parametrize("restriction", [None, "common", "mar"])
def test_the_full_likelihood_of_three_waves_by_two_roads(restriction):
    model = sc.Model(GIRLS, mechanism=sc.BCMAR(restriction))
    assert model.cross_check().agree
    assert len(model.parameters) == 7 + {None: 21, "common": 7, "mar": 13}[restriction]


def test_the_efficiency_matches_a_simulation():
    model = zhou("3A", sc.BCMAR("common"))
    event, found = {"Z2": 1}, sc.inference.reduced_likelihood(model.table)
    assert found.efficiency(event).efficiency.iloc[0] == pytest.approx(1)
    estimators = {
        "reduced": lambda table: sc.inference.reduced_likelihood(table).fit.estimate(event),
        "full": lambda table: sc.Model(table, mechanism=model.mechanism).fit("em").estimate(event),
    }
    study = sc.inference.monte_carlo(model.fit(), estimators, 0, 20, n=100_000, seed=1).summary()
    ratio = (study.mean_se["full"] / study.mean_se["reduced"]) ** 2
    assert found.efficiency(event, "common").efficiency.iloc[0] == pytest.approx(ratio, rel=0.01)
    assert ratio < 0.95


def test_covariates_are_strata():
    both = sc.inference.reduced_likelihood(MUSCATINE.select(*YEARS, strata=["gender"])).fit
    assert both.probabilities["girl"].tolist() == pytest.approx(
        sc.inference.reduced_likelihood(GIRLS).fit.probabilities.tolist()
    )


@pytest.mark.parametrize("blocks", [YEARS[:2], [YEARS, YEARS[0]], [[], YEARS], "obese_1977"])
def test_blocks_must_divide_the_variables(blocks):
    with pytest.raises(sc.ModelError, match="blocks="):
        sc.Model(GIRLS, mechanism=sc.BCMAR(blocks=blocks))
