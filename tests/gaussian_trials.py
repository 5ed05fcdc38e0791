"""The two simulation designs of chapter 8 of Sotto (2009), and the ARMD trial."""

import numpy as np

from symcat import continuous

SIGMA = np.array([[0.7, 0.4, 0.2], [0.4, 0.6, 0.3], [0.2, 0.3, 0.5]])


def roots(size):
    return np.linalg.cholesky(SIGMA[:size, :size]).T[np.triu_indices(size)]


def dropout(records, formula="previous + current"):
    return continuous.DiggleKenward(records, "time + x:time", formula)


def gaps(records):
    return continuous.GaussianDale(records, "time + x:time", "occasion*(x + current)")


# The model, its occasions and its parameters. The second occasion's psi are increments.
DESIGNS = {
    "monotone": (dropout, 3, [2, 0.5, 1, *roots(3), -4, -0.5, 1]),
    "non-monotone": (gaps, 2, [2, 0.5, 1, *roots(2), -3.5, 0.5, -2, 0.9, -0.5, -0.1, np.log(3)]),
}


def simulated(name, n, seed):
    """A model of `n` simulated units in each arm."""
    model, occasions, params = DESIGNS[name]
    return model(model(continuous.planned_study(occasions, n, x=[0, 1])).simulate(params, seed))


def armd(path, formula="previous + current"):
    weeks, arms = [f"visual{week}" for week in (4, 12, 24, 52)], {"treat.f": ["Placebo", "Active"]}
    records = continuous.read_records(path, weeks, ["treat.f"], levels=arms)
    return continuous.DiggleKenward(records.monotone(), "occasion + occasion:treat.f", formula)
