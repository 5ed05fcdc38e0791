"""Two regressions on real data, from the table in memory to the standard errors.

    python benchmarks/regressions.py SURVEY.csv TRIAL.csv

The survey is the General Social Survey extract in the R package cvam, grouped, with the columns
Age, Sex, Degree, Relig, PolViews, y and count. The trial is the NIMH schizophrenia study of Hedeker
and Gibbons, with Drug, Sex and four binary visits. Both fits are the first in their process.
"""

import sys
import time
import warnings

from peers import coded, peers, report

import symcat as sc


def timed(table, measurement):
    began = time.perf_counter()
    fit = sc.Model(table, measurement).fit()
    assert fit.converged and fit.summary().std_error.notna().any()
    return time.perf_counter() - began, fit


def main(survey, trial):
    table = sc.read_table(survey)
    *covariates, outcome = table.variables
    formula = f"{'*'.join(covariates)} + {outcome}*({' + '.join(covariates)})"
    ours = timed(table, sc.LogLinear(formula))
    others = peers("logistic", ["stats"], coded(table), None)
    report("Logistic regression on five incomplete covariates", 1, coded(table), ours, others)
    table = sc.read_table(trial, strata=["Drug", "Sex"])
    seconds, _ = timed(table, sc.Dale("Drug + Sex + time", times=[0, 1, 3**0.5, 6**0.5]))
    print(f"\nDale's model of four visits in four strata: {seconds:.2f} s; the target is 5 s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.BoundaryWarning)
    main(*sys.argv[1:])
