"""The fit of a large table. It computes a standard error only when asked for one."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.errors import ConvergenceWarning, ModelError, SymcatWarning, TooLargeError, warn
from symcat.fitting.cells import cell_index
from symcat.fitting.names import Names
from symcat.fitting.uncertainty import Assessment
from symcat.large.table import LIMITS, LargeTable
from symcat.markup import Block, Grid, Heading, Paragraph, number
from symcat.numeric.functions import Array, dense
from symcat.results.comparison import LikelihoodRatioTest
from symcat.results.estimate import Estimate
from symcat.results.fit import Fit
from symcat.results.marginals import margin_frame, margin_rows
from symcat.symbolic.functions import vector_function

if TYPE_CHECKING:
    from symcat.model import Model

_MOST_ROWS, _MOST_SLOPES = 100, 20_000_000


class LargeFit(Fit):
    """A `Fit` of more cells than can have symbols. The mechanism is not among its `params`."""

    _boundary_advice, _estimate_advice = "those of a smoother model", ""
    _identification_advice = "Look at marginals, which may be identified"

    def __init__(self, model: "Model", large: LargeTable, max_iterations: int | None) -> None:
        self._model, self._large, self._pieces = model, large, large.maxima(max_iterations)
        self._values = np.concatenate([piece.cells for piece in self._pieces])
        self._names, is_saturated = large.names, large.is_saturated
        self._point = (
            self._values[large.possible[:, :-1].ravel()] if is_saturated else self._pieces[0].point
        )

    def __getattr__(self, name: str) -> Any:
        if name in ("_assembly", "_maxima", "_information"):  # all else is derived from these
            raise TooLargeError(LIMITS)
        raise AttributeError(f"'Fit' object has no attribute {name!r}")

    @property
    def method(self) -> str:
        return "quasi_newton"

    @property
    def converged(self) -> bool:
        return all(piece.converged for piece in self._pieces)

    @property
    def n_iterations(self) -> int:
        return int(max(piece.n_iterations for piece in self._pieces))

    def _having(self, flag: str) -> tuple[str, ...]:
        names = (
            self._large.cell_names if self._large.is_saturated else np.array(self._names, object)
        )
        return tuple(names[np.concatenate([getattr(piece, flag) for piece in self._pieces])])

    @cached_property
    def boundary(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._having("pinned")

    @cached_property
    def unidentified(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._having("unidentified")

    @property
    def ignorable_loglik(self) -> float:
        return float(sum(piece.loglik for piece in self._pieces))

    @cached_property
    def loglik(self) -> float:  # type: ignore[override]
        def saturated() -> float:
            is_known = self._large.is_saturated and self.converged
            pieces = self._pieces if is_known else self._large.saturated_maxima()
            if not all(piece.converged for piece in pieces):
                warn(
                    "The saturated fit, which loglik needs, did not converge. Use "
                    "ignorable_loglik.",
                    ConvergenceWarning,
                )
            return float(sum(piece.loglik for piece in pieces))

        return self.ignorable_loglik + self._large.mechanism_loglik(saturated)

    @property
    def _rank(self) -> int:
        return len(self._names) + self._large.n_mechanism_parameters

    @cached_property
    def _labels(self) -> dict[str, str]:  # type: ignore[override]
        return {column.name: column.label for column in self._large.columns}

    @property
    def _parameters(self) -> tuple[sp.Symbol, ...]:
        return self._large.parameters

    @property
    def other_maxima(self) -> pd.DataFrame:
        return pd.DataFrame({"loglik_gap": []})

    @property
    def probabilities(self) -> pd.Series:
        return pd.Series(self._values.copy(), cell_index(self._large.tally), name="probability")

    def _only_piece(self) -> Any:
        if self._large.is_saturated:
            raise TooLargeError(
                f"The errors of all {len(self._names):,} cells would need a matrix of that size "
                "squared. Ask for those that you need, with estimate(...) or marginal(...)."
            )
        return self._pieces[0]

    @property
    def _root(self) -> Array:
        return np.asarray(self._only_piece().root)

    @property
    def std_errors(self) -> pd.Series:
        piece = self._only_piece()
        errors = Assessment(self._point, piece.root, piece.pinned, piece.unidentified).errors
        return pd.Series(errors, self._names, name="std_error")

    @property
    def probability_errors(self) -> pd.Series:
        return pd.Series(
            self._only_piece().cell_errors(), cell_index(self._large.tally), name="std_error"
        )

    def _by_slopes(self, values: Array, slopes: Array, direct: Any = 0) -> Assessment:
        if not self._large.is_saturated:
            return self._pieces[0].assess(values, slopes, direct)  # type: ignore[no-any-return]
        pairs = zip(self._pieces, np.split(slopes, len(self._pieces), axis=1), strict=True)
        found = [piece.assess(values, own) for piece, own in pairs if own.any()] or [
            self._pieces[0].assess(values, slopes[:, : self._large.width])
        ]
        loose = np.any([own.unidentified for own in found], axis=0)
        loadings = np.hstack([own.loadings for own in found])
        pinned = np.any([own.pinned for own in found], axis=0) & ~loadings.any(axis=1) & ~loose
        return Assessment(values, loadings, pinned, loose)

    def _check_room(self, functions: int) -> None:
        if functions * len(self._values) > _MOST_SLOPES:
            raise TooLargeError(
                f"{functions:,} errors at once are too many for a table this large. Ask for fewer."
            )

    def _assess(self, expressions: Sequence[Any]) -> Assessment:
        self._check_room(len(expressions))
        cells, size = len(self._values), len(self._large.columns)
        point = np.append(self._values, self._point[:size])
        position = {
            name: i for i, name in enumerate([*self._large.cell_names, *self._names[:size]])
        }
        values, slopes = np.zeros(len(expressions)), np.zeros((len(expressions), len(point)))
        for row, given in enumerate(expressions):
            if isinstance(given, Mapping):
                slopes[row, self._large.event(given)] = 1
                values[row] = slopes[row] @ point
                continue
            expression = self._expression(given, position)
            symbols = sorted(expression.free_symbols, key=str)
            function, used = (
                vector_function([expression], symbols),
                [position[x.name] for x in symbols],
            )
            with np.errstate(all="ignore"):
                values[row], slopes[row, used] = (
                    function.values(point[used])[0],
                    dense(function.jacobian(point[used]))[0],
                )
        is_finite = np.isfinite(slopes).all(axis=1)
        slopes[~is_finite] = 0
        found = self._by_slopes(values, slopes[:, :cells], slopes[:, cells:])
        return Assessment(values, found.loadings, found.pinned | ~is_finite, found.unidentified)

    def _expression(self, given: Any, known: Mapping[str, int]) -> sp.Expr:
        names = Names()
        names.labels = {sp.Symbol(name): label for name, label in self._labels.items()}
        wanted = [given] if isinstance(given, str) else map(str, getattr(given, "free_symbols", ()))
        found = (name for name in (*wanted, *self._labels, *self._names[:12]) if name in known)
        names.symbols, names.definitions = {name: sp.Symbol(name) for name in found}, {}
        return names.expression(given)

    def _estimate(self, expression: Any) -> tuple[Estimate, type[SymcatWarning] | None]:
        return self._judged(self._assess([expression]), set())

    def marginal(
        self, *variables: str, given: Sequence[str] = (), level: float = 0.95
    ) -> pd.DataFrame:
        large = self._large
        axes, row, within = margin_rows(
            large.tally, variables, [given] if isinstance(given, str) else given
        )
        rows, found = np.arange(row.max() + 1), []
        self._check_room(len(rows))
        for stratum, cells in enumerate(self._values.reshape(large.n_strata, -1)):
            above, below = rows[:, None] == row, rows[:, None] // within == row // within
            totals = np.where(below @ cells > 1e-14, below @ cells, np.nan)
            shares, slopes = (
                above @ cells / totals,
                np.zeros((len(rows), large.n_strata, len(cells))),
            )
            slopes[:, stratum] = np.nan_to_num((above - shares[:, None] * below) / totals[:, None])
            own = self._by_slopes(shares, slopes.reshape(len(rows), -1))
            found.append(
                Assessment(shares, own.loadings + 0 * shares[:, None], own.pinned, own.unidentified)
            )
        return margin_frame(large.tally, axes, found, level)

    def compare(self, other: Fit) -> LikelihoodRatioTest:
        return self._compared(other)._warned()

    def _compared(self, other: Fit) -> LikelihoodRatioTest:
        if not isinstance(other, Fit) or other.model.table != self._model.table:
            raise ModelError("Likelihoods compare only between two fits of the same table.")
        if not (self.converged and other.converged):
            raise ModelError("A fit that has not converged cannot be tested. Refit it first.")
        theirs = other.model._large or LargeTable.if_possible(
            self._large.tally, *other.model._families
        )
        if theirs is None:
            raise ModelError(
                "A fit of a large table compares only with Saturated() or LogLinear(formula), "
                "under MAR or MCAR."
            )
        pairs: list[tuple[Fit, LargeTable]] = [(self, self._large), (other, theirs)]
        (small, inner), (large, outer) = sorted(pairs, key=lambda pair: pair[1].sample_rank)
        is_alike = inner.mechanism == outer.mechanism
        if (
            inner.sample_rank == outer.sample_rank
            or not outer.spans(inner)
            or not (is_alike or outer.mechanism._allows_coarsening)
        ):
            raise ModelError(
                f"The models are not nested: {inner.title} is not a restriction of {outer.title}."
            )
        gain = (
            large.ignorable_loglik - small.ignorable_loglik
            if is_alike
            else large.loglik - small.loglik
        )
        titles = (
            (repr(inner.measurement), repr(outer.measurement))
            if is_alike
            else (inner.title, outer.title)
        )
        return LikelihoodRatioTest._of(
            titles,
            2 * gain,
            outer.sample_rank - inner.sample_rank,
            bool(small.boundary or large.boundary),
        )

    @property
    def _shown(self) -> list[str]:
        return [column.name for column in self._large.columns[:_MOST_ROWS]]

    def _blocks(self) -> list[Block]:
        text = (
            f"Fitted by quasi-Newton. {len(self._values):,} cells and {len(self._names):,} "
            f"parameters. Ignorable log-likelihood {number(self.ignorable_loglik, 3)}. The table "
            "is large, so the mechanism is not estimated."
        )
        blocks: list[Block] = [Heading(self._large.title), Paragraph(text), *self._details()]
        if len(self._large.columns) > _MOST_ROWS:
            blocks.append(Paragraph("The list is cut; see summary()."))
        return blocks + self._cautions()

    def _details(self) -> list[Block]:
        advice = Paragraph("Errors are computed only on request: see estimate and marginal.")
        if self._large.is_saturated:
            return [self._margin_grid(), advice]
        rows = [
            [f"{name}  {self._labels[name]}", number(value), self._flag(name)]
            for name, value in zip(self._shown, self._point, strict=False)
        ]
        return [Grid(["parameter", "estimate", ""], rows).without_empty_end(), advice]

    def _margin_grid(self) -> Grid:
        """Each variable by itself, since the cells are too many to list."""
        tally, rows = self._large.tally, []
        for labels, piece in zip(tally.stratum_labels, self._pieces, strict=True):
            for axis, variable in enumerate(tally.variables):
                shares, changes = (
                    np.moveaxis(own.reshape(tally.grid.sizes), axis, 0)
                    .reshape(len(variable.levels), -1)
                    .sum(axis=1)
                    for own in (piece.cells, piece.unseen)
                )
                rows += [
                    [*map(str, (*labels, variable.name, level)), number(share), flag]
                    for level, share, flag in zip(
                        variable.levels,
                        shares,
                        np.where(np.abs(changes) > 1e-6, "unidentified", "").tolist(),
                        strict=True,
                    )
                ]
        header = [*tally.strata, "variable", "level", "probability", ""]
        return Grid(header, rows[:_MOST_ROWS], len(header) - 2).without_empty_end()
