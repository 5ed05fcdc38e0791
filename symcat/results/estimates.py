"""What every maximum-likelihood fit offers, whether of a table or of records."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import sympy as sp

from symcat.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    ModelError,
    SymcatWarning,
    listing,
    warn,
)
from symcat.fitting.names import Names
from symcat.fitting.profile import Climbable, profile_limits
from symcat.fitting.uncertainty import Assessment
from symcat.markup import Block, Grid, Paragraph, Tabular, number
from symcat.numeric.functions import Array
from symcat.results import wald
from symcat.results.estimate import Estimate, normal_quantile


class Estimates(Tabular, ABC):
    """Parameters at a maximum, with their errors, flags, intervals and tests."""

    _assembly: Names
    _point: Array
    _names: list[str]
    _joint_spread: Any
    _frees_boundary = False
    _boundary_advice, _identification_advice = "fit.profile_interval(...)", "Look for empty groups"
    _estimate_advice = ""

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def boundary(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def unidentified(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def loglik(self) -> float: ...

    @property
    @abstractmethod
    def std_errors(self) -> pd.Series: ...

    @property
    @abstractmethod
    def other_maxima(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def _rank(self) -> int: ...

    @property
    @abstractmethod
    def _n(self) -> float: ...

    @abstractmethod
    def _surface(self, expression: Any) -> Climbable: ...

    @property
    def _root(self) -> Array:
        return np.asarray(self._joint_spread.curved)

    @property
    def _parameters(self) -> tuple[sp.Symbol, ...]:
        return self._assembly.parameters

    @property
    def _labels(self) -> dict[str, str]:
        return {symbol.name: text for symbol, text in self._assembly.labels.items()}

    def _assess(self, expressions: Sequence[Any]) -> Assessment:
        return self._joint_spread.assess(self._assembly.functions(expressions))

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, where k counts the identified parameters, mechanism included."""
        return -2 * self.loglik + 2 * self._rank

    @property
    def bic(self) -> float:
        """-2 loglik + k log(n), where n is the number of units."""
        return -2 * self.loglik + self._rank * float(np.log(self._n))

    @property
    def params(self) -> pd.Series:
        """The free parameters, by name."""
        return pd.Series(self._point.copy(), self._names, name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the free parameters."""
        matrix = self._root @ self._root.T
        without = self.std_errors.isna().to_numpy()
        matrix[without], matrix[:, without] = np.nan, np.nan
        return pd.DataFrame(matrix, self._names, self._names)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the free parameters. They mislead near the boundary."""
        reach = normal_quantile(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per free parameter: estimate, standard error, interval and flag."""
        flags = pd.Series([self._flag(name) for name in self._names], self._names, str, "flag")
        table = pd.concat([self.params, self.std_errors, self.conf_int(level), flags], axis=1)
        terms = [*map(self._labels.get, self._names, itertools.repeat(""))]
        return table.assign(term=terms) if any(terms) else table

    @cached_property
    def _flagged(self) -> dict[str, set[str]]:
        return {"boundary": set(self.boundary), "unidentified": set(self.unidentified)}

    def _flag(self, name: str) -> str:
        return ", ".join(flag for flag, names in self._flagged.items() if name in names)

    def estimate(self, expression: Any) -> Estimate:
        """Any SymPy function of the parameters, or one's name, with its delta-method error.

        Symbols are matched by name. A dict of levels stands for that event's probability.
        """
        estimate, category = self._estimate(expression)
        if category is not None:
            warn(f"{expression}: {estimate.note}", category)
        return estimate

    def _estimate(self, expression: Any) -> tuple[Estimate, type[SymcatWarning] | None]:
        used = {symbol.name for symbol in self._assembly.expression(expression).free_symbols}
        return self._judged(self._assess([expression]), used)

    def _judged(
        self, found: Assessment, used: set[str]
    ) -> tuple[Estimate, type[SymcatWarning] | None]:
        value, error = float(found.values[0]), float(found.errors[0])
        if not self.converged:
            return Estimate(value, np.nan, "The fit did not converge."), ConvergenceWarning
        if found.unidentified[0] and not (len(used) == 1 and used <= self._only_on_boundary):
            note = f"It is not identified: other values fit as well.{self._estimate_advice}"
            return Estimate(value, np.nan, note), IdentifiabilityWarning
        if not np.isfinite(value + error):
            note = "It is on the boundary, where it has no standard error."
            return Estimate(value, np.nan, note), BoundaryWarning
        if not self._frees_boundary and (held := sorted(used & set(self.boundary))):
            note = f"The error treats {listing(held)}, on the boundary, as known."
            return Estimate(value, error, note), BoundaryWarning
        return Estimate(value, error), None

    def profile_interval(self, expression: Any, level: float = 0.95) -> tuple[float, float]:
        """The values of a quantity that a likelihood-ratio test would not reject.

        Unlike a Wald interval it stays inside the parameter space, is the same on every scale,
        and exists on the boundary and for a quantity that is not identified.
        """
        if not self.converged:
            raise ModelError("A profile interval needs a fit that has converged.")
        limits = profile_limits(self._surface(expression), normal_quantile(level) ** 2 / 2)
        if np.isnan(limits).any():
            warn(
                f"{expression}: the search for a profile limit did not converge, so it is NaN. "
                "Try the quantity on another scale.",
                ConvergenceWarning,
            )
        return limits

    def _delta(self, expressions: Sequence[Any]) -> tuple[Array, Array]:
        """Values and covariance loadings of several functions, all of which must have errors."""
        found = self._assess(expressions)
        for expression, value, error in zip(expressions, found.values, found.errors, strict=True):
            if not np.isfinite(value + error):
                raise ModelError(
                    f"{expression} has no standard error. {self._estimate(expression)[0].note} For "
                    "empty cells, fit a smoother first model or use inference.replace_zeros."
                )
        return found.values, found.loadings

    def wald_test(self, restrictions: Any) -> wald.WaldTest:
        """Test that some quantities are all zero.

        Give names, SymPy expressions or equations, or a contrast matrix on `params`.
        """
        return wald.wald_test(*self._delta(wald.restrictions(restrictions, self._parameters)))

    @property
    def _only_on_boundary(self) -> set[str]:
        return self._flagged["boundary"] - self._flagged["unidentified"]

    @property
    def _obstacles(self) -> str:
        """Why the fit did not converge, each sentence followed by a space."""
        return ""

    def _problems(self) -> list[tuple[str, type[SymcatWarning]]]:
        problems: list[tuple[str, type[SymcatWarning]]] = []
        if not self.converged:
            message = (
                "The fit did not converge: these values do not meet the conditions for a maximum, "
                f"and have no standard errors. {self._obstacles}Try another method, or a larger "
                "max_iterations."
            )
            problems.append((message, ConvergenceWarning))
        if self.boundary:
            treated = "free" if self._frees_boundary else "known"
            message = (
                f"The maximum is on the boundary at {listing(self.boundary)}. No standard error is "
                f"given there, and the other errors treat the boundary as {treated}; compare them "
                f"with {self._boundary_advice}."
            )
            problems.append((message, BoundaryWarning))
        if self.unidentified:
            message = (
                f"Not identified: {listing(self.unidentified)}. The values shown belong to a "
                "maximum but are not estimates to report, and have no standard errors. "
                f"{self._identification_advice}, or restrict the model."
            )
            problems.append((message, IdentifiabilityWarning))
        return problems

    def _warned(self) -> Self:
        for message, category in self._problems():
            warn(message, category)
        return self

    def _parameter_grid(self, names: Sequence[str]) -> Grid:
        params, errors = self.params, self.std_errors
        terms = {name: f"{name}  {text}" for name, text in self._labels.items() if text}
        rows = [
            [terms.get(n, n), number(params[n]), number(errors[n]), self._flag(n)] for n in names
        ]
        return Grid(["parameter", "estimate", "std error", ""], rows).without_empty_end()

    def _cautions(self) -> list[Block]:
        notes = [message for message, _ in self._problems()]
        if len(gaps := self.other_maxima.iloc[:, 0]):
            notes.insert(
                0,
                f"Other starts found lesser or equal maxima ({len(gaps)}), the best "
                f"{number(gaps.min(), 3)} lower in log-likelihood; see other_maxima.",
            )
        return [*map(Paragraph, notes)]
