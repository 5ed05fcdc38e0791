import numpy as np
import pytest
import sympy as sp
from support import MECHANISMS, MONOTONE, independence, logistic_censoring, margins, same

import symcat as sc


def bcmar(rows, columns):
    return sc.Model(sc.Table.symbolic(rows, columns), mechanism=sc.BCMAR())


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((2, 2), (8, 8, 8)),
        ((3, 2), (12, 11, 11)),
        ((2, 3), (10, 11, 10)),
        ((3, 3), (15, 15, 15)),
        ((5, 5), (35, 35, 35)),
    ],
)
def test_ranks_match_the_recomputed_ones(shape, expected):
    found = bcmar(*shape).identifiability()
    assert (found.n_parameters, found.data_df, found.rank) == expected


@pytest.mark.parametrize("mechanism", MECHANISMS, ids=repr)
@pytest.mark.parametrize("shape", [(2, 4), (4, 2), (3, 3)])
def test_formulas_count_the_symbols_and_the_rank_is_numpys(mechanism, shape):
    model = sc.Model(sc.Table.symbolic(*shape), mechanism=mechanism)
    found, sizes = model.identifiability(), dict(zip(sp.symbols("J K"), shape, strict=True))
    assert found.formulas["n_parameters"].subs(sizes) == len(model.parameters)
    assert found.formulas["data_df"].subs(sizes) == len(model.counts) - 1
    point = np.random.default_rng(0).uniform(0.02, 0.11, len(model.parameters))
    assert found.rank == np.linalg.matrix_rank(model.compile().jacobian(point))


def test_three_by_two_identifies_theta_but_not_phi_1():
    model = bcmar(3, 2)
    found, s = model.identifiability(), model.symbols
    assert found.unidentified == ("phi_1^(1)", "phi_2^(1)", "phi_3^(1)")
    assert not found.is_identified()
    assert found.is_identified(sp.log(s["theta_11"] / s["theta_32"]))
    assert found.is_identified(sp.Symbol("theta_11", positive=True))
    assert not found.is_identified(sp.exp(s["phi_1^(1)"] - s["phi_2^(1)"]))
    assert found.is_identified(sum(s[f"phi_{j}^(1)"] * model.probability(Z1=j) for j in (1, 2, 3)))
    assert "Not identified" in repr(found)


@pytest.mark.parametrize("shape", [(3, 2), (4, 2), (4, 3)])
def test_no_class_probability_moves_along_a_direction(shape):
    model = bcmar(*shape)
    directions = model.identifiability().directions
    assert len(directions) == shape[0] - shape[1]
    for direction in directions:
        rates = {x: rate.xreplace(model.definitions).doit() for x, rate in direction.items()}
        assert not any(same(rate, 0) for rate in rates.values())
        for p in model.class_probabilities().values():
            assert same(sum(p.diff(x) * rate for x, rate in rates.items()), 0)


def test_the_rank_of_two_by_two_drops_at_independence():
    model = bcmar(2, 2)
    s = model.symbols
    assert model.identifiability().singular_where == (
        s["theta_11"] * s["theta_22"] - s["theta_12"] * s["theta_21"],
    )
    there = model.identifiability(at={"theta_11": 0.06, "theta_12": 0.24, "theta_21": 0.14})
    assert (there.rank, there.unidentified) == (7, ("phi_1^(1)", "phi_2^(1)"))
    text = " ".join(repr(model.identifiability()).split())
    assert all(word in text for word in ("generic", "local", "independent it is only 7"))
    assert sc.Model(model.table, independence, sc.BCMAR()).identifiability().rank == 6
    with pytest.raises(sc.ModelError, match="outside"):
        model.identifiability(at={"phi": 2})


def test_a_model_with_exponentials_gets_a_rank():
    assert margins(MONOTONE, mechanism=logistic_censoring).identifiability().rank == 5

    def redundant(j, k):
        p = 1 / (1 + sp.exp(sp.Symbol("u") + sp.Symbol("v")))
        return {(0, 0): 1 - p, (0, 1): p}

    found = margins(MONOTONE, mechanism=redundant).identifiability()
    assert found.unidentified == ("u", "v")
    assert found.is_identified(sp.Symbol("u") + sp.Symbol("v"))
    assert not found.is_identified(sp.Symbol("u") - sp.Symbol("v"))
