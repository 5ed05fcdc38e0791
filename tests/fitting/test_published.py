"""The fits, tests and bootstraps of Zhou, Little and Kalbfleisch (2010)."""

import numpy as np
import pytest
from support import ZHOU, flags_allowed, zhou

import symcat as sc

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
        names = [mechanism._second_missing(j, first_missing).name for j in rows]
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


# Tables 10 and 11, except that phi_1^(0) is recomputed: the printed 0.006 is wrong.
BOOTSTRAP_ERRORS = {
    "girls": [0.012, 0.010, 0.009, 0.010, 0.0136, 0.023, 0.034, 0.122],
    "boys": [0.013, 0.009, 0.008, 0.009, 0.0133, 0.025, 0.037, 0.153],
}


@pytest.mark.parametrize(("name", "share"), [("girls", 0.218), ("boys", 0.031)])
def test_bootstrap_errors_and_shares(name, share):
    replicates = 10_000
    result = zhou(name).fit().bootstrap(replicates, seed=1)
    # The reference share comes from 20,000 samples; allow three standard errors of the difference.
    error = np.sqrt(share * (1 - share) * (1 / replicates + 1 / 20_000))
    assert result.inadmissible_share == pytest.approx(share, abs=3 * error)
    assert (result.boundary_share, result.n_dropped) == (result.inadmissible_share, 0)
    # The printed errors come from 1000 samples (2.2% each) and are rounded to 0.001.
    printed = np.array(BOOTSTRAP_ERRORS[name])
    print(result.std_errors.round(4).tolist())
    np.testing.assert_allclose(result.std_errors, printed, rtol=3 * 0.022, atol=0.0005)
