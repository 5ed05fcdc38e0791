"""Functional linear models F(theta) = X beta, fitted by least squares to a first-stage fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import sympy as sp

from symcat.errors import ModelError, listing
from symcat.inference.least_squares import LeastSquaresFit
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.measurement.matrices import as_matrix, check_full_rank, column_labels
from symcat.numeric.functions import Array, dense
from symcat.results import wald
from symcat.results.estimate import Estimate, normal_quantile
from symcat.results.fit import Fit
from symcat.symbolic.functions import vector_function


class FunctionalFit(Tabular):
    """The second stage of the hybrid approach. Made by `functional_model`; never changes."""

    def __init__(
        self, values: Array, loadings: Array, design: Array, labels: Sequence[str]
    ) -> None:
        whiten = wald.whitening(loadings)
        if len(whiten) < len(values):
            raise ModelError(
                f"The {len(values)} functions vary in only {len(whiten)} independent ways at the "
                "first-stage fit. Remove those that the others, or that fit's model, determine."
            )
        q, r = np.linalg.qr(whiten @ design)
        self._root = np.linalg.inv(r)
        self._beta = self._root @ q.T @ whiten @ values
        self._values, self._errors, self._design = values, np.linalg.norm(loadings, axis=1), design
        misfit = whiten @ (values - design @ self._beta)
        self._goodness = wald.WaldTest(float(misfit @ misfit), len(values) - len(self._beta))
        self._symbols = tuple(sp.Symbol(f"beta_{n + 1}") for n in range(len(self._beta)))
        self._names = list(labels) or [symbol.name for symbol in self._symbols]

    @property
    def goodness(self) -> wald.WaldTest:
        """The Wald test that the functions follow the model."""
        return self._goodness

    @property
    def params(self) -> pd.Series:
        """The estimates of beta, named by the columns of X, or beta_1, beta_2, ..."""
        return pd.Series(self._beta.copy(), self._names, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.linalg.norm(self._root, axis=1), self._names, name="std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._root @ self._root.T, self._names, self._names)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for beta."""
        reach = normal_quantile(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    @property
    def functions(self) -> pd.DataFrame:
        """Each function as the first stage estimates it and as the model fits it, with errors."""
        return pd.DataFrame(
            {
                "estimate": self._values,
                "std_error": self._errors,
                "fitted": self._design @ self._beta,
                "fitted_error": np.linalg.norm(self._design @ self._root, axis=1),
            }
        )

    def _delta(self, expressions: list[Any]) -> tuple[Array, Array]:
        known = {s.name: s for s in self._symbols} | dict(
            zip(self._names, self._symbols, strict=True)
        )
        own = []
        for given in expressions:
            given = sp.Symbol(given) if isinstance(given, str) else sp.sympify(given, strict=True)
            if unknown := sorted(s.name for s in given.free_symbols if s.name not in known):
                raise ModelError(
                    f"{unknown[0]} is not among the parameters {listing(self._names)}."
                )
            own.append(given.xreplace({s: known[s.name] for s in given.free_symbols}))
        function = vector_function(own, self._symbols)
        return function.values(self._beta), dense(function.jacobian(self._beta)) @ self._root

    def estimate(self, expression: Any) -> Estimate:
        """A parameter by name, or a SymPy function of them, with its standard error."""
        values, loadings = self._delta([expression])
        return Estimate(float(values[0]), float(np.linalg.norm(loadings)))

    def wald_test(self, restrictions: Any) -> wald.WaldTest:
        """Test that some names, expressions or rows of a contrast matrix are all zero."""
        return wald.wald_test(*self._delta(wald.restrictions(restrictions, self._symbols)))

    def _blocks(self) -> list[Block]:
        rows = [
            [n, number(b), number(e)]
            for (n, b), e in zip(self.params.items(), self.std_errors, strict=True)
        ]
        fit = wald.chi_square_text(self._goodness.statistic, self._goodness.df)
        return [
            Heading(f"Functional linear model for {len(self._values)} functions"),
            *([Grid(["parameter", "estimate", "std error"], rows)] if rows else []),
            Paragraph(f"Goodness of fit: Wald statistic {fit}."),
        ]


def functional_model(
    first_stage: Fit | LeastSquaresFit, functions: Sequence[Any], X: Any = None, U: Any = None
) -> FunctionalFit:
    """Fit F = X beta, or test U F = 0, by weighted least squares.

    `functions` are SymPy expressions in the first stage's symbols, usually built from
    `model.probability`; their Jacobian is derived. The first stage is any maximum-likelihood fit,
    which makes this the hybrid approach, or the result of `wls`. With neither X nor U each function
    is its own parameter. Under U, beta refers to an orthonormal basis of what U leaves free.

    >>> import symcat as sc
    >>> fit = sc.Model(sc.datasets.load("zhou_3a")).fit()
    >>> shares = [fit.model.probability(Z1=1), fit.model.probability(Z2=1)]
    >>> homogeneity = functional_model(fit, shares, U=[[1, -1]]).goodness
    >>> round(homogeneity.statistic, 1), homogeneity.df
    (21.0, 1)
    """
    if not isinstance(first_stage, Fit | LeastSquaresFit):
        raise ModelError("The first stage must be the result of model.fit() or of wls(table).")
    is_many = isinstance(functions, Sequence | sp.MatrixBase) and not isinstance(functions, str)
    listed = list(functions) if is_many else [functions]
    if X is not None and U is not None:
        raise ModelError("Give either X, for the freedom form, or U, for the constraint form.")
    design = np.eye(len(listed)) if X is None else as_matrix(X, "X")
    if U is not None:
        design = scipy.linalg.null_space(as_matrix(U, "U"))
    if not listed or len(design) != len(listed):
        raise ModelError(
            f"X needs one row, or U one column, for each of the {len(listed)} functions."
        )
    check_full_rank(design)
    return FunctionalFit(*first_stage._delta(listed), design, column_labels(X))
