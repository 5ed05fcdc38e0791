"""`Fit`: a model at its maximum."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.linalg

from symcat.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    ModelError,
    SymcatWarning,
    listing,
    warn,
)
from symcat.fitting.cells import on_cells
from symcat.fitting.maximum import Maximum
from symcat.fitting.profile import profile_limits
from symcat.fitting.surface import Surface
from symcat.fitting.uncertainty import Assessment, Spread, assess_symbols, boundary_names
from symcat.markup import Block, Grid, Heading, Paragraph, Tabular, number
from symcat.numeric.functions import Array
from symcat.results import history, wald
from symcat.results.bootstrap import Bootstrap, bootstrap
from symcat.results.comparison import LikelihoodRatioTest, likelihood_ratio_test
from symcat.results.estimate import Estimate, normal_quantile
from symcat.results.marginals import marginal

if TYPE_CHECKING:
    from symcat.model import Model

METHOD_NAMES = {"closed_form": "closed form", "newton": "Newton", "scoring": "scoring", "em": "EM"}
_MOST_ROWS = 100


class Fit(Tabular):
    """Maximum-likelihood estimates with their uncertainty. Made by `Model.fit`; never changes.

    A quantity that is held on the boundary or is not identified has the standard error NaN. The
    others keep theirs, by default from the observed information with the boundary fixed.
    """

    def __init__(
        self,
        model: "Model",
        maxima: Sequence[Maximum],
        information: str = "observed",
        boundary: str = "fixed",
    ) -> None:
        self._information, self._frees_boundary = information, boundary == "free"
        self._model, self._assembly, self._maxima = model, model._assembly, tuple(maxima)
        self._point = np.concatenate([maximum.point for maximum in maxima])
        self._names = [symbol.name for symbol in self._assembly.parameters]

    @cached_property
    def _spreads(self) -> list[Spread]:
        return [
            Spread.of(maximum, self._information == "expected", self._frees_boundary)
            for maximum in self._maxima
        ]

    @cached_property
    def _symbols(self) -> list[Assessment]:
        return [*map(assess_symbols, self._maxima, self._spreads)]

    @cached_property
    def _cells(self) -> list[Assessment]:
        pairs = zip(self._assembly.parts, self._spreads, strict=True)
        return [spread.assess(part.spec.measurement_function) for part, spread in pairs]

    @property
    def _cell_table(self) -> Array:
        """The probabilities of the possible cells, one row a stratum."""
        values = np.concatenate([cells.values for cells in self._cells])
        return values.reshape(len(self._assembly.observed), -1)

    def _by_symbol(self, field: str) -> pd.Series:
        values = np.concatenate([getattr(found, field) for found in self._symbols])
        return pd.Series(values, list(self._assembly.symbols))

    def _by_cell(self, values: Sequence[Array], name: str) -> pd.Series:
        assembly = self._assembly
        return pd.Series(
            on_cells(assembly.tally, np.concatenate(values)), assembly.cell_index, name=name
        )

    @property
    def model(self) -> "Model":
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The road taken: "closed_form", "newton", "scoring" or "em"; several are joined by +."""
        return "+".join(dict.fromkeys(maximum.method for maximum in self._maxima))

    @property
    def converged(self) -> bool:
        """Whether the estimates meet the first- and second-order conditions for a maximum."""
        return all(maximum.geometry.is_maximum for maximum in self._maxima)

    @property
    def n_iterations(self) -> int:
        """The steps taken from the start that led to this maximum."""
        return max(len(maximum.path) for maximum in self._maxima) - 1

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the quantities that the edge of the parameter space holds in place."""
        return tuple(n for ns in map(boundary_names, self._maxima, self._symbols) for n in ns)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that this model, or this sample, does not determine."""
        flags = self._by_symbol("unidentified")[self._names]
        return tuple(flags.index[flags.to_numpy(bool)])

    @property
    def loglik(self) -> float:
        """The sum of count * log(class probability), mechanism included."""
        return sum(maximum.loglik for maximum in self._maxima) + self._ignored_loglik

    @cached_property
    def _ignored_loglik(self) -> float:
        return self._assembly.ignored_loglik(self._point)

    @property
    def ignorable_loglik(self) -> float:
        """The measurement factor alone: the sum of count * log(total probability of its cells)."""
        return sum(self._assembly.ignorable_logliks(self._point))

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, where k counts the identified parameters, mechanism included."""
        return -2 * self.loglik + 2 * self._assembly.rank

    @property
    def bic(self) -> float:
        """-2 loglik + k log(n), where n is the number of units."""
        return -2 * self.loglik + self._assembly.rank * float(np.log(self._model.table.n))

    @property
    def params(self) -> pd.Series:
        """The free parameters, by name."""
        return pd.Series(self._point.copy(), self._names, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard error of each free parameter."""
        return self._by_symbol("errors")[self._names].rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the free parameters."""
        matrix = scipy.linalg.block_diag(*(s.curved @ s.curved.T for s in self._spreads))
        without = self.std_errors.isna().to_numpy()
        matrix[without], matrix[:, without] = np.nan, np.nan
        return pd.DataFrame(matrix, self._names, self._names)

    @property
    def probabilities(self) -> pd.Series:
        """The cell probabilities, indexed by strata and then variables."""
        values = [np.where(np.abs(c.values) < 1e-14, 0, c.values) for c in self._cells]
        return self._by_cell(values, "probability")

    @property
    def probability_errors(self) -> pd.Series:
        """The standard error of each cell probability."""
        return self._by_cell([cells.errors for cells in self._cells], "std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the free parameters. They mislead near the boundary."""
        reach = normal_quantile(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per free parameter: estimate, standard error, interval and flag."""
        flags = pd.Series([self._flag(name) for name in self._names], self._names, str, "flag")
        table = pd.concat([self.params, self.std_errors, self.conf_int(level), flags], axis=1)
        terms = [self._assembly.labels.get(symbol, "") for symbol in self._assembly.parameters]
        return table.assign(term=terms) if any(terms) else table

    @cached_property
    def _flagged(self) -> dict[str, set[str]]:
        return {"boundary": set(self.boundary), "unidentified": set(self.unidentified)}

    def _flag(self, name: str) -> str:
        return ", ".join(flag for flag, names in self._flagged.items() if name in names)

    @cached_property
    def _joint_spread(self) -> Spread:
        return Spread.joined(self._spreads)

    def estimate(self, expression: Any) -> Estimate:
        """Any SymPy function of the parameters, or one's name, with its delta-method error.

        Symbols are matched by name. A dict of levels stands for that event's probability.
        """
        estimate, category = self._estimate(expression)
        if category is not None:
            warn(f"{expression}: {estimate.note}", category)
        return estimate

    def _estimate(self, expression: Any) -> tuple[Estimate, type[SymcatWarning] | None]:
        found = self._joint_spread.assess(self._assembly.function(expression))
        value, error = float(found.values[0]), float(found.errors[0])
        used = {symbol.name for symbol in self._assembly.expression(expression).free_symbols}
        if not self.converged:
            return Estimate(value, np.nan, "The fit did not converge."), ConvergenceWarning
        if found.unidentified[0] and not (len(used) == 1 and used <= self._only_on_boundary):
            note = "It is not identified: other values fit as well. See model.identifiability()."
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
        surface = Surface(self._assembly, confirmed(self)._maxima, expression)
        limits = profile_limits(surface, normal_quantile(level) ** 2 / 2)
        if np.isnan(limits).any():
            warn(
                f"{expression}: the search for a profile limit did not converge, so it is NaN. "
                "Try the quantity on another scale, or fit.bootstrap().",
                ConvergenceWarning,
            )
        return limits

    def _delta(self, expressions: Sequence[Any]) -> tuple[Array, Array]:
        """Values and covariance loadings of several functions, all of which must have errors."""
        found = self._joint_spread.assess(self._assembly.functions(expressions))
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
        return wald.wald_test(
            *self._delta(wald.restrictions(restrictions, self._assembly.parameters))
        )

    def marginal(
        self, *variables: str, given: Sequence[str] = (), level: float = 0.95
    ) -> pd.DataFrame:
        """The distribution of some variables, given others, in each stratum.

        Intervals are made on the logit scale, so they stay inside [0, 1].
        """
        given = [given] if isinstance(given, str) else given
        return marginal(self._assembly, self._spreads, variables, given, level)

    def augmented_counts(self) -> pd.DataFrame:
        """The count that the model expects in each cell of each pattern.

        Unlike `e_step`, these do not have to add up to the observed counts.
        """
        return history.augmented_counts(self._assembly, self._maxima)

    @property
    def _only_on_boundary(self) -> set[str]:
        return self._flagged["boundary"] - self._flagged["unidentified"]

    @property
    def trace(self) -> pd.DataFrame:
        """The parameters and the log-likelihood at each iteration; row 0 is the start."""
        return history.trace(self._maxima, self._names, self._ignored_loglik)

    @property
    def other_maxima(self) -> pd.DataFrame:
        """The local maxima that other starts reached: how far below this one, and where.

        No other start is tried if the fit is known to be the highest, as a closed form is.
        """
        return history.other_maxima(self._assembly, self._maxima)

    def e_step(self, iteration: int = -1) -> pd.DataFrame:
        """The units of each pattern shared among the cells, at the parameters of an iteration.

        By default that is the last iteration, and the row sums are the completed table.
        """
        return history.e_step(self._assembly, self._maxima, iteration)

    def compare(self, other: "Fit") -> LikelihoodRatioTest:
        """The likelihood-ratio test between this fit and another of the same table.

        Either may be the smaller model. Models that are not nested are refused.
        """
        test = likelihood_ratio_test(self, other)
        if test.note:
            warn(f"{test.note} Look at fit.boundary for each.", BoundaryWarning)
        return test

    def bootstrap(self, replicates: int = 1000, seed: int | None = None) -> Bootstrap:
        """Refit the model to tables drawn with replacement from the units of each stratum."""
        return bootstrap(self, replicates, seed)

    def _problems(self) -> list[tuple[str, type[SymcatWarning]]]:
        problems: list[tuple[str, type[SymcatWarning]]] = []
        if not self.converged:
            message = (
                "The fit did not converge: these values do not meet the conditions for a maximum, "
                "and have no standard errors. Try another method, or a larger max_iterations."
            )
            problems.append((message, ConvergenceWarning))
        if self.boundary:
            treated = "free" if self._frees_boundary else "known"
            message = (
                f"The maximum is on the boundary at {listing(self.boundary)}. No standard error is "
                f"given there, and the other errors treat the boundary as {treated}; compare them "
                "with fit.bootstrap()."
            )
            problems.append((message, BoundaryWarning))
        if self.unidentified:
            message = (
                f"Not identified: {listing(self.unidentified)}. The values shown belong to a "
                "maximum but are not estimates to report, and have no standard errors. See "
                "model.identifiability(), look for empty cells, or restrict the model."
            )
            problems.append((message, IdentifiabilityWarning))
        return problems

    def _blocks(self) -> list[Block]:
        road = " and ".join(METHOD_NAMES[method] for method in self.method.split("+"))
        is_expected = self._information == "expected"
        errors_from = " Errors are from the expected information." if is_expected else ""
        blocks: list[Block] = [
            Heading(self._assembly.title),
            Paragraph(f"Fitted by {road}. Log-likelihood {number(self.loglik, 3)}.{errors_from}"),
            self._cell_grid(),
        ]
        cells = {value for part in self._assembly.parts for value in part.spec.measurement.values}
        others = [
            part.renaming[symbol].name
            for part in self._assembly.parts
            for symbol in part.spec.parameters
            if symbol not in cells or not symbol.name.startswith("theta")
        ][:_MOST_ROWS]
        if others:
            params, errors = self.params, self.std_errors
            terms = {x.name: f"{x.name}  {text}" for x, text in self._assembly.labels.items()}
            rows = [
                [terms.get(n, n), number(params[n]), number(errors[n]), self._flag(n)]
                for n in others
            ]
            blocks.append(
                Grid(["parameter", "estimate", "std error", ""], rows).without_empty_end()
            )
        if max(len(self._assembly.cell_index), len(others) + 1) > _MOST_ROWS:
            blocks.append(Paragraph("Long tables are cut; see probabilities and summary()."))
        if self._assembly.ignores_mechanism:
            blocks.append(Paragraph("The table is large, so the mechanism is not estimated."))
        if len(gaps := self.other_maxima.iloc[:, 0]):
            blocks.append(
                Paragraph(
                    f"Other starts found lesser or equal maxima ({len(gaps)}), the best "
                    f"{number(gaps.min(), 3)} lower in log-likelihood; see other_maxima."
                )
            )
        return blocks + [Paragraph(message) for message, _ in self._problems()]

    def _cell_grid(self) -> Grid:
        flags = [np.where(c.unidentified, 2, c.pinned) for c in self._cells]
        labels = self._assembly.cell_index.to_frame().astype(str).to_numpy().tolist()
        columns = (self.probabilities, self.probability_errors, self._by_cell(flags, ""))
        rows = [
            [*cell, number(value), number(error), ("", "boundary", "unidentified")[int(flag)]]
            for cell, value, error, flag in zip(labels, *columns, strict=True)
        ]
        names = [str(name) for name in self._assembly.cell_index.names]
        header = [*names, "probability", "std error", ""]
        return Grid(header, rows[:_MOST_ROWS], len(names)).without_empty_end()


def confirmed(fit: Any) -> Fit:
    if not isinstance(fit, Fit) or not fit.converged:
        raise ModelError("Give the result of model.fit(), and one that has converged.")
    return fit
