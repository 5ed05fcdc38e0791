"""`Fit`: a model at its maximum."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from symcat.errors import (
    ModelError,
)
from symcat.fitting.assembly import Assembly
from symcat.fitting.cells import on_cells
from symcat.fitting.maximum import Maximum
from symcat.fitting.surface import Surface
from symcat.fitting.uncertainty import Assessment, Spread, assess_symbols, boundary_names, obstacle
from symcat.markup import Block, Grid, Heading, Paragraph, number
from symcat.numeric.functions import Array
from symcat.results import history
from symcat.results.bootstrap import Bootstrap, bootstrap
from symcat.results.comparison import LikelihoodRatioTest, likelihood_ratio_test
from symcat.results.estimates import Estimates
from symcat.results.marginals import marginal

if TYPE_CHECKING:
    from symcat.model import Model

METHOD_NAMES = {
    "closed_form": "closed form",
    "newton": "Newton",
    "scoring": "scoring",
    "em": "EM",
    "stochastic_em": "stochastic EM",
    "quasi_newton": "quasi-Newton",
}
_MOST_ROWS = 100


class Fit(Estimates):
    """Maximum-likelihood estimates with their uncertainty. Made by `Model.fit`; never changes.

    A quantity that is held on the boundary or is not identified has the standard error NaN. The
    others keep theirs, by default from the observed information with the boundary fixed.
    """

    _assembly: Assembly
    _boundary_advice = "fit.bootstrap()"
    _identification_advice = "See model.identifiability(), look for empty cells"
    _estimate_advice = " See model.identifiability()."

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

    def _of_parameters(self, field: str) -> Array:
        pairs = zip(self._assembly.parts, self._symbols, strict=True)
        return np.concatenate(
            [getattr(own, field)[part.engine.parameter_rows] for part, own in pairs]
        )

    def _by_cell(self, values: Sequence[Array], name: str) -> pd.Series:
        cells = on_cells(self._assembly.tally, np.concatenate(values))
        return pd.Series(cells, self._assembly.cell_index, name=name, copy=False)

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
    def _obstacles(self) -> str:
        maxima = vars(self).get("_maxima", ())  # a large fit would have to derive them
        stuck = (maximum for maximum in maxima if not maximum.geometry.is_maximum)
        return "".join(f"{reason} " for reason in list(dict.fromkeys(map(obstacle, stuck)))[:3])

    @property
    def n_iterations(self) -> int:
        """The steps taken from the start that led to this maximum."""
        return max(len(maximum.path) for maximum in self._maxima) - 1

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the quantities that the edge of the parameter space holds in place."""
        if all(spread.is_plain for spread in self._spreads):
            return ()
        return tuple(n for ns in map(boundary_names, self._maxima, self._symbols) for n in ns)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that this model, or this sample, does not determine."""
        if all(spread.is_plain for spread in self._spreads):
            return ()
        return tuple(itertools.compress(self._names, self._of_parameters("unidentified")))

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
    def std_errors(self) -> pd.Series:
        """The standard error of each free parameter."""
        return pd.Series(self._of_parameters("errors"), self._names, name="std_error")

    @property
    def probabilities(self) -> pd.Series:
        """The cell probabilities, indexed by strata and then variables."""
        values = [np.where(np.abs(c.values) < 1e-14, 0, c.values) for c in self._cells]
        return self._by_cell(values, "probability")

    @property
    def probability_errors(self) -> pd.Series:
        """The standard error of each cell probability."""
        return self._by_cell([cells.errors for cells in self._cells], "std_error")

    @cached_property
    def _joint_spread(self) -> Spread:
        return Spread.joined(self._spreads)

    @property
    def _rank(self) -> int:
        return self._assembly.rank

    @property
    def _n(self) -> float:
        return float(self._model.table.n)

    def _surface(self, expression: Any) -> Surface:
        return Surface(self._assembly, self._maxima, expression)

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
        if isinstance(other, Fit) and type(other) is not Fit:  # it can do without symbols
            return other.compare(self)
        return likelihood_ratio_test(self, other)._warned()

    def bootstrap(self, replicates: int = 1000, seed: int | None = None) -> Bootstrap:
        """Refit the model to tables drawn with replacement from the units of each stratum."""
        return bootstrap(self, replicates, seed)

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
            blocks.append(self._parameter_grid(others))
        if max(len(self._assembly.cell_index), len(others) + 1) > _MOST_ROWS:
            blocks.append(Paragraph("Long tables are cut; see probabilities and summary()."))
        if self._assembly.ignores_mechanism:
            blocks.append(Paragraph("The table is large, so the mechanism is not estimated."))
        return blocks + self._cautions()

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
