"""The fits, tests and bootstraps of Zhou, Little and Kalbfleisch (2010)."""

import numpy as np
import pandas as pd
import pytest
from support import ZHOU, flags_allowed, zhou

import symcat as sc
from symcat.mechanisms.bcmar import second_missing

RESTRICTIONS = {"unrestricted": None, "restriction=common": "common", "restriction=mar": "mar"}


@pytest.mark.parametrize("method", ["auto", "newton", "scoring", "em"])
@pytest.mark.parametrize("kind", RESTRICTIONS)
@pytest.mark.parametrize("name", ZHOU)
def test_every_fit(name, kind, method):
    mechanism, expected = sc.BCMAR(RESTRICTIONS[kind]), ZHOU[name][kind]
    with flags_allowed():
        fit = zhou(name, mechanism).fit(method)
    assert fit.converged
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    np.testing.assert_allclose(fit.probabilities, expected["theta"], rtol=0, atol=1e-6)
    assert fit.params["phi"] == pytest.approx(expected["phi"], abs=1e-6)
    for first_missing in (0, 1):
        rows = range(1, len(expected["phi0"]) + 1)
        names = [second_missing(mechanism, j, first_missing).name for j in rows]
        if (values := expected[f"phi{first_missing}"]) == "not unique":
            assert fit.unidentified == tuple(names)
        else:
            np.testing.assert_allclose(fit.params[names], values, rtol=0, atol=1e-6)
    boundary = {"3B": ("phi_2^(1)",), "6A": ("phi_1^(1)", "phi_3^(1)")}
    assert fit.boundary == (boundary.get(name, ()) if kind == "unrestricted" else ())


@pytest.mark.parametrize(
    ("name", "printed", "unit"), [("girls", 69.062, 1e-3), ("boys", 70.9, 0.1)]
)
def test_likelihood_ratio_tests(name, printed, unit):
    full, common, mar = (zhou(name, sc.BCMAR(r)).fit() for r in RESTRICTIONS.values())
    test = full.compare(common)
    assert (test.statistic, test.df) == (pytest.approx(printed, abs=unit), 2)
    assert test.p_value == pytest.approx(np.exp(-test.statistic / 2))  # chi-square on 2 df
    assert test == common.compare(full)
    assert full.compare(mar).df == 1
    assert full.compare(mar).p_value > 0.4


# Tables 10 and 11 as printed, for the parameters whose printed errors are right.
PRINTED_ERRORS = pd.DataFrame(
    {"girls": [0.012, 0.010, 0.009, 0.010, 0.122], "boys": [0.013, 0.009, 0.008, 0.009, 0.153]},
    index=["theta_11", "theta_12", "theta_21", "phi", "phi_2^(1)"],
)


def papers_em(n, steps=20_000):
    """The EM of section 3.1 on a stack of 2 x 2 tables with margins; returns phi^(1)."""
    theta, phi = np.full((len(n), 2, 2), 0.25), np.full((len(n), 2, 1), 0.3)
    for _ in range(steps):
        first = n[:, :2, 2:] * theta / theta.sum(axis=2, keepdims=True)
        second, third = (1 - phi) * theta, phi * theta
        second *= n[:, 2:, :2] / second.sum(axis=1, keepdims=True)
        third *= n[:, 2:, 2:] / third.sum(axis=(1, 2), keepdims=True)
        theta = (n[:, :2, :2] + first + second + third) / n.sum(axis=(1, 2), keepdims=True)
        phi = third.sum(axis=2, keepdims=True) / (second + third).sum(axis=2, keepdims=True)
    return phi[:, :, 0]


def test_the_bootstrap_of_phi_1_equals_one_run_with_the_papers_own_em():
    """The printed 0.034 for phi_1^(1) is too small, so it is checked by this second method."""
    result = zhou("girls").fit().bootstrap(200, seed=5)
    order = [0, 1, 3, 4, 2, 5, 6, 7, 8]
    counts = np.ravel(ZHOU["girls"]["table"])[order]
    drawn = np.random.default_rng(5).multinomial(counts.sum(), counts / counts.sum(), 200)
    expected = papers_em(drawn[:, np.argsort(order)].reshape(-1, 3, 3)).std(axis=0, ddof=1)
    np.testing.assert_allclose(result.std_errors[["phi_1^(1)", "phi_2^(1)"]], expected, rtol=1e-3)


@pytest.mark.parametrize(("name", "share"), [("girls", 0.218), ("boys", 0.031)])
def test_bootstrap_errors_and_shares(name, share):
    replicates = 10_000
    result = zhou(name).fit().bootstrap(replicates, seed=1)
    # The reference share comes from 20,000 samples; allow three standard errors of the difference.
    error = np.sqrt(share * (1 - share) * (1 / replicates + 1 / 20_000))
    assert result.inadmissible_share == pytest.approx(share, abs=3 * error)
    assert (result.boundary_share, result.n_dropped) == (result.inadmissible_share, 0)
    # The printed errors come from 1000 samples (2.2% each) and are rounded to 0.001.
    errors, printed = result.std_errors, PRINTED_ERRORS[name]
    np.testing.assert_allclose(errors[printed.index], printed, rtol=3 * 0.022, atol=0.0005)
    # Each phi^(0) is a binomial proportion, which the printed 0.006 and 0.023 do not fit.
    *rows, _ = np.array(ZHOU[name]["table"])
    binomial = [np.sqrt(row[2] * row[:2].sum() / row.sum() ** 3) for row in rows]
    tolerance = 3 / np.sqrt(2 * replicates)
    np.testing.assert_allclose(errors[["phi_1^(0)", "phi_2^(0)"]], binomial, rtol=tolerance)
