"""Simulated records of three-level variables that follow a Markov chain."""

import numpy as np
import pandas as pd


def markov_records(variables, n, seed=1, strata=1):
    """It starts at 0.5, 0.3, 0.2 and stays with 0.6. Each value is missing with probability 0.2."""
    rng = np.random.default_rng(seed)
    columns = [rng.choice(3, n, p=[0.5, 0.3, 0.2])]
    for _ in range(variables - 1):
        columns.append((columns[-1] + rng.choice(3, n, p=[0.6, 0.2, 0.2])) % 3)
    values = np.where(rng.random((n, variables)) < 0.2, np.nan, np.transpose(columns) + 1)
    frame = pd.DataFrame(values, columns=[f"v{i + 1}" for i in range(variables)])
    return frame.assign(site=np.arange(n) % strata) if strata > 1 else frame


def two_way(variables):
    return f"({' + '.join(f'v{i + 1}' for i in range(variables))})**2"
