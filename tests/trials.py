"""The simulated trials of chapter 5 of Sotto (2009): 50 units an arm, seen three times."""

import numpy as np

import symcat as sc

TRIAL = sc.longitudinal.planned_trial(3, 50, x=[0, 1])
BETAS = [-0.25, 0.5, 0.2, -0.8]
DROPOUT = {1: [-0.5, -0.6, -3.5], 2: [-0.1, -0.29, -1.2]}
_LEAVING = sc.Dropout("x + previous")
_STEPS = sc.Transition("occasion + x + previous + previous2 + occasion:x + occasion:previous", "x")
GENERATING = {
    "bahadur": (sc.Model(TRIAL, sc.Bahadur("x*time"), _LEAVING), [*BETAS, 0.2]),
    # The third occasion's coefficients are given as changes from the second's.
    "transition": (
        sc.Model(TRIAL, _STEPS, _LEAVING),
        [-0.2, 0.3, -0.1, -0.15, 0.5, 0.7, 0.4, -0.15, -0.1],
    ),
}


def long_records(table):
    """One row for each unit and occasion, with outcomes as 0, 1 or NaN."""
    wide = table.to_frame()
    wide = wide.loc[wide.index.repeat(wide.pop("count"))].reset_index(drop=True)
    y = np.array([wide[name].cat.codes.replace(-1, np.nan) for name in table.variables]).T
    size = y.shape[1]
    rows = wide.loc[wide.index.repeat(size), list(table.strata)].rename_axis("unit").reset_index()
    lags = {
        name: np.pad(y, ((0, 0), (lag, 0)))[:, :size].ravel()
        for name, lag in (("y", 0), ("previous", 1), ("previous2", 2))
    }
    return rows.assign(time=np.tile(np.arange(1, size + 1), len(y)), **lags)
