"""Results of different packages answer to the same names, and are drawn and shown alike."""

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import symcat as sc

TABLE = sc.longitudinal.monotone_part(sc.datasets.load("zhou_3a"))
EVENT = {"Z2": 1}


def test_estimates_draws_any_result_with_its_own_interval():
    results = {
        "fit": sc.Model(TABLE).fit(),
        "reduced": sc.inference.reduced_likelihood(TABLE),
        "posterior": sc.bayes.posterior(TABLE, seed=1),
        "imputations": sc.bayes.impute(TABLE, m=5, seed=1),
        "mixture": sc.longitudinal.pattern_mixture(TABLE),
    }
    ax = sc.plots.estimates(results, estimand=EVENT, ax=Figure().subplots())
    for line, result in zip(ax.lines[::2], results.values(), strict=True):
        np.testing.assert_allclose(line.get_xdata(), result.estimate(expression=EVENT).conf_int())
    with pytest.raises(sc.ModelError, match="only one"):
        sc.plots.estimates(results, EVENT, estimand=EVENT)
    with pytest.raises(sc.ModelError, match="the expression to estimate"):
        sc.plots.estimates({"posterior": results["posterior"]})


def test_regressions_report_errors_and_intervals_alike():
    for fit in (
        sc.Model(TABLE, sc.Dale("time")).fit(),
        sc.longitudinal.gee(TABLE, "time"),
        sc.longitudinal.mi_gee(TABLE, "time", m=5, seed=1),
    ):
        name = fit.params.index[1]
        assert fit.std_errors[name] == pytest.approx(fit.estimate(name).std_error)
        assert list(fit.conf_int().columns) == ["lower", "upper"]
        np.testing.assert_allclose(fit.conf_int(0.9).loc[name], fit.estimate(name).conf_int(0.9))


def test_a_text_key_has_no_escapes_where_mathjax_would_print_them():
    shown = sc.course.show({"e_2 in %": sp.Symbol("x")})
    for source in (shown._repr_markdown_(), shown.to_latex()):
        assert r"\text{e}\_\text{2 in }\% &= x" in source
