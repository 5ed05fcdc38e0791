"""One small example of every kind of object that symcat returns."""

import warnings
from functools import cache

import sympy as sp
from gaussian_trials import simulated
from markov_records import markov_records

import symcat as sc
from symcat import bayes, continuous, inference, longitudinal, sensitivity

TABLE = sc.datasets.load("zhou_3a")
MONOTONE = longitudinal.monotone_part(TABLE)
SMALL = sc.Table.from_margins([[8, 2, 3], [3, 7, 4], [2, 3, 2]])


def fit(measurement=sc.Saturated(), mechanism=sc.MAR(), table=TABLE):  # noqa: B008
    return sc.Model(table, measurement, mechanism).fit()


def own_measurement():
    a, b = sp.symbols("a b")
    return lambda j, k: (a if j == 1 else 1 - a) * (b if k == 1 else 1 - b)


def exponential(family="normal"):
    plan = continuous.planned_study(1, 60, group=["a", "b"])
    source = continuous.ExponentialBCMAR(plan, "group", "normal", "common")
    records = source.simulate([0.5, 0, 1, 3, 1, 0.2, 0.2, 0.3], seed=1)
    return continuous.ExponentialBCMAR(records, "group", family, "common")


def own_family():
    z, theta = sp.symbols("z theta")
    return continuous.ExponentialFamily(
        z, theta, t=z, c=-(theta**2) / 2, draw=lambda theta, rng: rng.normal(theta)
    )


def imputers():
    model = continuous.DiggleKenward(continuous.planned_study(2, 100), "time", "previous")
    mean = {"mean": lambda frame, seed: frame.fillna(frame.mean())}
    return continuous.compare_imputers(model, [0, 1, 1, 0.8, 0.6, -1, 1], mean, 2, 2, seed=1)


def larger():
    return sc.Table.from_frame(markov_records(8, 3000))


def bcmar():
    return sc.Model(TABLE, mechanism=sc.BCMAR())


MAKERS = {
    "table": lambda: TABLE,
    "model": bcmar,
    "fit": fit,
    "log-linear fit": lambda: fit(sc.LogLinear("Z1 + Z2"), sc.MCAR()),
    "linear fit": lambda: fit(sc.Linear("symmetry")),
    "Dale fit": lambda: fit(sc.Dale("time"), sc.Dropout(), MONOTONE),
    "odds fit": lambda: fit(mechanism=sc.LogLinearMechanism("missing(Z1):Z2 + missing(Z2)")),
    "own fit": lambda: fit(own_measurement()),
    "large fit": lambda: fit(sc.LogLinear("v1*v2 + v3*v4 + v5*v6 + v7*v8"), table=larger()),
    "large saturated fit": lambda: fit(table=larger()),
    "identifiability": lambda: bcmar().identifiability(),
    "closed form": lambda: bcmar().closed_form(),
    "derivation": lambda: bcmar().derivation(),
    "step": lambda: bcmar().derivation().steps[0],
    "compiled": lambda: bcmar().compile(),
    "cross-check": lambda: sc.Model(TABLE).cross_check(),
    "estimate": lambda: fit().estimate("theta_11"),
    "estimand": sc.estimands.odds_ratio,
    "named estimate": lambda: fit().estimate(sc.estimands.kappa()),
    "bootstrapped test": lambda: inference.mcar_test(TABLE, replicates=20, seed=1),
    "chained imputations": lambda: bayes.impute(TABLE, 3, seed=1, method="chained"),
    "Wald test": lambda: fit().wald_test(["theta_11"]),
    "comparison": lambda: fit().compare(fit(mechanism=sc.MCAR())),
    "bootstrap": lambda: fit().bootstrap(20, seed=1),
    "test of fit": lambda: inference.mcar_test(TABLE),
    "least squares": lambda: inference.wls(TABLE),
    "functional": lambda: inference.functional_model(fit(), [sp.log(sp.Symbol("theta_11"))]),
    "reduced": lambda: inference.reduced_likelihood(TABLE),
    "study": lambda: inference.monte_carlo(fit(), (sc.Model(TABLE), "theta_11"), 0.1, 5, seed=1),
    "report": lambda: sensitivity.report(TABLE, "theta_11", 0.2, [sc.MAR()]),
    "bounds": lambda: sensitivity.bounds(TABLE, "theta_11"),
    "ignorance": lambda: sensitivity.ignorance(
        sc.Model(TABLE, mechanism=sc.BRD(10)), "theta_11", limits=(1, 2)
    ),
    "tipping point": lambda: sensitivity.tipping_point(MONOTONE, "theta_11", 0.15),
    "mechanisms": lambda: sensitivity.compare_mechanisms(TABLE, "theta_11", [sc.MAR(), sc.BRD(9)]),
    "counterpart": lambda: sensitivity.mar_counterpart(bcmar().fit()),
    "counterpart formulas": lambda: sensitivity.counterpart_formulas(sc.Model(MONOTONE)),
    "global influence": lambda: sensitivity.global_influence(fit()),
    "local influence": lambda: sensitivity.local_influence(fit()),
    "posterior": lambda: bayes.posterior(TABLE, seed=1),
    "posterior estimate": lambda: bayes.posterior(TABLE, seed=1).estimate("theta_11"),
    "expansion": lambda: bayes.expansion_posterior(TABLE, (200, 1), draws=50, thin=1, seed=1),
    "exact posterior": lambda: bayes.exact_posterior(SMALL),
    "tau prior": lambda: bayes.tau_prior(TABLE, 20, seed=1),
    "Bayes factors": lambda: bayes.bayes_factors(SMALL, seed=1),
    "imputations": lambda: bayes.impute(TABLE, 3, seed=1),
    "pooled": lambda: bayes.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]),
    "pooled estimate": lambda: bayes.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).estimate(),
    "pooled test": lambda: bayes.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).wald_test(),
    "GEE": lambda: longitudinal.weighted_gee(MONOTONE, "time"),
    "mixture": lambda: longitudinal.pattern_mixture(MONOTONE),
    "implied dropout": lambda: longitudinal.implied_dropout("CCMV"),
    "marginal formulas": lambda: longitudinal.marginal_formulas(2),
    "records": lambda: simulated("monotone", 100, 1).records,
    "Diggle-Kenward": lambda: simulated("monotone", 100, 1),
    "Diggle-Kenward fit": lambda: simulated("monotone", 100, 1).fit(),
    "Gaussian-Dale": lambda: simulated("non-monotone", 100, 1),
    "exponential": exponential,
    "exponential fit": lambda: exponential().fit(),
    "own family's fit": lambda: exponential(own_family()).fit(),
    "reduced exponential fit": lambda: exponential().reduced(),
    "compiled records": lambda: exponential().compile(),
    "cross-check of records": lambda: exponential().cross_check(),
    "family": own_family,
    "imputers": imputers,
}


@cache
def example(name):
    with warnings.catch_warnings(action="ignore", category=sc.SymcatWarning):
        return MAKERS[name]()
