"""The Diggle-Kenward fit of the ARMD trial, by quadrature and by stochastic EM.

    python benchmarks/dropout.py PATH

PATH is `armd.wide` of the R package nlmeU, saved as CSV. Our times are those of a new process, from
reading the file to the standard errors. The peer is the same likelihood written in numpy, maximised
by scipy's BFGS from the same least-squares start, with a Hessian from differences.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from gaussian_trials import armd

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def plain_loglik(x, y, design):
    upper, psi, seen = np.zeros((4, 4)), x[18:], ~np.isnan(y)
    upper[np.triu_indices(4)] = x[8:18]
    means = design @ x[:8]
    shocks = np.linalg.solve(upper.T, np.nan_to_num(y - means).T).T * seen
    total = -np.sum(seen * (shocks**2 / 2 + np.log(np.abs(np.diag(upper)) * np.sqrt(2 * np.pi))))
    total += np.nansum(special.log_expit(-psi[0] - psi[1] * y[:, :-1] - psi[2] * y[:, 1:]))
    unit, last = np.nonzero(seen[:, :-1] & ~seen[:, 1:])
    centres = (means + shocks @ upper)[unit, last + 1, None]
    unseen = centres + np.diag(upper)[last + 1, None] * NODES
    leaves = special.expit(psi[0] + psi[1] * y[unit, last, None] + psi[2] * unseen)
    return total + np.log(leaves @ WEIGHTS / WEIGHTS.sum()).sum()


def main(path):
    start = time.perf_counter()
    direct = armd(path).fit()
    errors, ours = direct.std_errors, time.perf_counter() - start
    print(f"Quadrature: {ours:.2f} s (target 3 s), log-likelihood {direct.loglik:.4f}")

    start, model = time.perf_counter(), direct.model
    data = model._columns.values, model._mean.values
    found = optimize.minimize(lambda x: -plain_loglik(x, *data), model._start)
    approx_hess(found.x, plain_loglik, args=data)
    theirs = time.perf_counter() - start
    print(
        f"numpy and BFGS: {theirs:.2f} s, {-found.fun:.4f}; ours takes {ours / theirs:.1f} "
        "times that"
    )

    start = time.perf_counter()
    chains = model.fit("stochastic_em", seed=1)
    seconds, noise = time.perf_counter() - start, chains.diagnostics
    gaps, moves = (chains.params - direct.params).abs(), noise.mc_error > 0
    print(f"Stochastic EM: {seconds:.1f} s (target 60 s), largest R-hat {noise.r_hat.max():.3f}")
    print(
        f"Largest gap: {(gaps / noise.mc_error)[moves].max():.1f} Monte Carlo errors, "
        f"{(gaps / errors).max():.2f} standard errors"
    )
    print(f"Louis's errors are off by at most {(chains.std_errors / errors - 1).abs().max():.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
