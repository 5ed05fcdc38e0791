"""A student's own measurement or mechanism gets all that a built-in one gets."""

import numpy as np
import pytest
import sympy as sp
from support import (
    MONOTONE,
    ZHOU,
    a,
    b,
    independence,
    log_linear,
    logistic_censoring,
    margins,
    self_censoring,
    zhou,
)

import symcat as sc

COUNTS = ZHOU["3A"]["table"]


def own_bcmar(j, k):
    first, seen, unseen = sp.symbols(f"lambda u_{j} v_{j}", positive=True)
    return {
        (0, 0): (1 - first) * (1 - seen),
        (0, 1): seen - first * seen,
        (1, 0): first * (1 - unseen),
        (1, 1): first * unseen,
    }


def test_bcmar_written_by_a_student_is_bcmar():
    model, built_in = margins(COUNTS, mechanism=own_bcmar), zhou("3A")
    assert model.closed_form()["v_2"] == built_in.closed_form()["phi_2^(1)"]
    assert model.identifiability().singular_where == built_in.identifiability().singular_where
    assert len(model.derivation().steps) == len(built_in.derivation().steps)
    assert model.cross_check().agree
    np.testing.assert_allclose(model.fit().std_errors, built_in.fit().std_errors)
    ours, theirs = (m.fit().bootstrap(30, seed=2).params for m in (model, built_in))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize(
    ("counts", "curved", "straight"),
    [
        (COUNTS, {"measurement": log_linear}, {}),
        (MONOTONE, {"mechanism": logistic_censoring}, {"mechanism": self_censoring}),
    ],
)
def test_another_parameterisation_gives_the_same_fit(counts, curved, straight):
    assert margins(counts, **curved).cross_check().agree
    first, second = (margins(counts, **families).fit() for families in (curved, straight))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-9)
    np.testing.assert_allclose(first.probability_errors, second.probability_errors)


def test_a_maximum_at_infinity_is_a_boundary():
    counts = [[50, 150, 30], [75, 75, 140], [0, 0, 0]]
    with pytest.warns(sc.BoundaryWarning):
        fit = margins(counts, mechanism=logistic_censoring).fit()
    with pytest.warns(sc.BoundaryWarning):
        direct = margins(counts, mechanism=self_censoring).fit()
    assert (fit.boundary, fit.unidentified, direct.boundary) == (("c", "d"), (), ("psi_2",))
    assert fit.std_errors[["c", "d"]].isna().all()
    np.testing.assert_allclose(fit.probability_errors, direct.probability_errors, atol=1e-8)


def test_a_curved_boundary_is_found():
    cells = [a, b, a * b, 1 - a - b - a * b]
    model = margins([30, 20, 10, 0, 0], measurement=lambda j: cells[j - 1])
    with pytest.warns(sc.BoundaryWarning):
        fit = model.fit()
    x = np.linspace(0.01, 0.99, 200_001)
    on_edge = 40 * np.log(x) + 30 * np.log((1 - x) / (1 + x))
    assert fit.params["a"] == pytest.approx(x[on_edge.argmax()], abs=1e-5)
    assert model.cross_check().agree


def test_parameters_are_shared_when_the_function_takes_the_stratum():
    table = sc.datasets.load("muscatine").select("obese_1977", "obese_1981", strata=["gender"])
    separate = sc.Model(table, independence, sc.MCAR()).fit()
    shared = sc.Model(table, lambda j, k, stratum: independence(j, k), sc.MCAR()).fit()
    pooled = sc.Model(table.select(*table.variables, strata=()), independence, sc.MCAR()).fit()
    assert "a_|1" in separate.params
    np.testing.assert_allclose(shared.params[["a", "b"]], pooled.params[["a", "b"]])
    assert shared.compare(separate).df == 2


@pytest.mark.parametrize(
    ("families", "cause"),
    [
        ({"measurement": lambda j, k: a * j}, r"sum to 6\*a, not to 1"),
        ({"mechanism": lambda j, k: dict.fromkeys([(0, 0), (0, 1)], b)}, r"\(1, 1\).*sum to 2\*b"),
        ({"mechanism": lambda j, k: {(0, 0): 1}}, r"pattern \(0, 1\)"),
        ({"mechanism": lambda j, k: a}, "dict"),
        ({"measurement": lambda j, k: "__import__('os')"}, "SymPy expression"),
        ({"measurement": lambda j: a}, "one level number for each"),
        ({"measurement": lambda j, k: [a, b][j]}, "numbered from 1"),
        ({"measurement": lambda j, k: abs(a)}, "smooth"),
        ({"measurement": lambda j, k: 0.5 * (j == k)}, "probability 0"),
        ({"measurement": lambda j, k: [a, -a, 0.5, 0.5][2 * j + k - 3]}, "positive"),
        (
            {"measurement": lambda j, k: a if j == 1 else sp.Symbol("a", real=True)},
            "share the name",
        ),
        ({"mechanism": sc.MAR}, "parentheses"),
        ({"measurement": sc.MAR()}, "mechanism="),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(families, cause):
    with pytest.raises(sc.ModelError, match=cause):
        margins(MONOTONE, **families)


def test_a_students_symbol_is_not_tied_to_a_built_in_one_of_the_same_name():
    with pytest.raises(sc.ModelError, match="pi_1 names a parameter of both"):
        margins(
            COUNTS,
            measurement=lambda j, k: independence(j, k).subs(a, sp.Symbol("pi_1")),
            mechanism=sc.MCAR(),
        )


def test_a_parameter_in_the_hundreds_is_found():
    s = sp.Symbol("s", positive=True)
    alive = [1, sp.exp(-365 / s), sp.exp(-730 / s), 0]
    fit = margins([30, 50, 20, 0], measurement=lambda j: alive[j - 1] - alive[j]).fit()
    assert fit.params["s"] == pytest.approx(-365 / np.log(90 / 170))  # a geometric sample
