"""A model's quantities by name, and users' expressions in them as functions of the parameters."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from symcat.errors import ModelError, listing
from symcat.fitting.cells import Estimand, in_events
from symcat.fitting.parts import Part
from symcat.fitting.scales import Kind, Scale, scale_of
from symcat.numeric.functions import Array, VectorFunction, chained, dense, scattered_sum
from symcat.symbolic.functions import vector_function
from symcat.tables.layout import name_in_stratum
from symcat.tables.tally import Tally


def as_expression(given: Any, labels: Mapping[str, str]) -> sp.Expr:
    """Text is a name, or a term in the user's words. It is never parsed."""
    if isinstance(given, str):
        return sp.Symbol(next((name for name, label in labels.items() if label == given), given))
    if not isinstance(given, sp.Expr) or isinstance(given, sp.MatrixBase):
        raise ModelError(
            "Give a SymPy expression, a parameter's name or, for a table, a dict of levels or one "
            f"of sc.estimands; got {given!r}."
        )
    return given


def check_known(
    expression: sp.Expr, is_known: Callable[[str], Any], names: Iterable[str], sources: str
) -> None:
    if unknown := sorted(s.name for s in expression.free_symbols if not is_known(s.name)):
        raise ModelError(
            f"This model has no symbol named {listing(unknown)}. Build the expression from "
            f"{sources}: {listing(names, 12)}."
        )


@dataclass(frozen=True, eq=False)
class Names:
    """Parameters, and named quantities that have `definitions`, all as symbols."""

    parameters: tuple[sp.Symbol, ...]
    symbols: Mapping[str, sp.Expr]
    definitions: Mapping[sp.Symbol, sp.Expr]
    labels: Mapping[str, str]

    def expression(self, given: Any) -> sp.Expr:
        """A user's expression in the free parameters. Symbols match by name."""
        given = as_expression(given, self.labels)
        check_known(given, self.symbols.__contains__, self.symbols, "model.symbols")
        own = given.xreplace({s: self.symbols[s.name] for s in given.free_symbols})
        return own.xreplace(self.definitions)

    def function(self, given: Sequence[Any]) -> VectorFunction:
        return vector_function([*map(self.expression, given)], self.parameters)


@dataclass(frozen=True, eq=False)
class Estimands:
    """An `outer` function of sums of quantities and cells, as a function of some parts' parameters.

    The chain rule joins the two, so no cell is ever written out in the parameters.
    """

    numbers: Sequence[int]  # of those parts
    size: int  # their parameters
    outer: VectorFunction
    inner: Sequence[tuple[slice, VectorFunction, Any]]  # parameters, their function, and its sums

    @property
    def is_affine(self) -> bool:
        return self.outer.is_affine and all(function.is_affine for _, function, _ in self.inner)

    def _inputs(self, point: Array) -> Array:
        return np.asarray(sum(sums @ f.values(point[own]) for own, f, sums in self.inner))

    def values(self, point: Array) -> Array:
        return self.outer.values(self._inputs(point))

    def _chained(self, rows: Any, point: Array) -> Array:
        found = np.zeros((rows.shape[0], self.size))
        for own, function, sums in self.inner:
            found[:, own] += dense(chained(rows @ sums, function, point[own]))
        return found

    def jacobian(self, point: Array) -> Array:
        return self._chained(self.outer.jacobian(self._inputs(point)), point)

    def curvature(self, point: Array, weights: Array) -> Array:
        inputs, found = self._inputs(point), np.zeros((self.size, self.size))
        if not self.outer.is_affine:
            jacobian = self._chained(np.eye(len(inputs)), point)
            found += jacobian.T @ self.outer.curvature(inputs, weights) @ jacobian
        adjoints = weights @ self.outer.jacobian(inputs)
        for own, function, sums in self.inner:
            found[own, own] += function.curvature(point[own], adjoints @ sums)
        return found


class Quantities:
    """Where each name is among some parts. theta_11 is a cell under any measurement."""

    def __init__(self, tally: Tally, parts: Sequence[Part]) -> None:
        self._tally, self._parts = tally, parts

    @cached_property
    def labels(self) -> dict[str, str]:
        return {p.named(x): text for p in self._parts for x, text in p.evaluator.labels.items()}

    @cached_property
    def _own(self) -> dict[str, tuple[int, bool, int]]:
        """Each name's part, whether it is among that part's cells, and its row."""
        parts = enumerate(self._parts)
        return {name: (n, False, row) for n, part in parts for row, name in enumerate(part.names)}

    @cached_property
    def cell_names(self) -> list[str]:
        names, strata = self._tally.grid.names, range(len(self._tally.stratum_labels))
        return [name_in_stratum(x, s) for s in strata for x in names] if strata[1:] else names

    @cached_property
    def _cells(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.cell_names)}

    def _cell(self, cell: int) -> tuple[int, bool, int]:
        """A stratum's measurement comes before its mechanism."""
        size = self._tally.grid.n_cells
        number = next(n for n, part in enumerate(self._parts) if cell // size in part.strata)
        return number, True, cell - self._parts[number].strata[0] * size

    def _event(self, cells: Array) -> list[tuple[int, bool, int]]:
        number, _, row = self._cell(int(cells[0])) if len(cells) else (0, True, 0)
        return [(number, True, own) for own in (cells - cells[:1] + row).tolist()]

    @cached_property
    def _kinds(self) -> dict[str, Kind]:
        found: dict[str, Kind] = {}
        for part in self._parts:
            own = part.evaluator
            kinds = np.select([own.is_odds, own.is_positive], ["odds", "probability"], "number")
            found.update(zip(part.parameter_names, kinds.tolist(), strict=True))
        return found

    def kind(self, name: str) -> Kind:
        return self._kinds.get(name) or ("probability" if name in self._cells else "number")

    def scale(self, estimand: Any) -> Scale:
        own = as_expression(estimand, self.labels) if isinstance(estimand, str) else estimand
        return scale_of(own, self._tally, self.kind)

    def _has(self, name: str) -> bool:
        return name in self._own or name in self._cells

    def covers(self, given: Iterable[Any]) -> bool:
        own = (
            as_expression(x, self.labels) for x in given if not isinstance(x, Mapping | Estimand)
        )
        return all(self._has(symbol.name) for item in own for symbol in item.free_symbols)

    def function(self, given: Sequence[Any], also: Collection[int] = ()) -> Estimands:
        """Of the parts that they involve, and `also` of some others."""
        expressions, inputs = list[sp.Expr](), dict[sp.Symbol, list[tuple[int, bool, int]]]()
        for item in given:
            if isinstance(item, Mapping | Estimand):
                events, formula = in_events(self._tally, item)
                symbols = [sp.Symbol(f" event {len(inputs) + n}") for n in range(len(events))]
                inputs |= dict(zip(symbols, map(self._event, events), strict=True))
                expressions.append(formula(*symbols))
                continue
            expressions.append(own := as_expression(item, self.labels))
            check_known(own, self._has, self._own, "model.probability(...) or model.symbols")
            for symbol in sorted(own.free_symbols, key=lambda symbol: symbol.name):
                inputs[symbol] = [
                    self._own.get(symbol.name) or self._cell(self._cells[symbol.name])
                ]
        entries: dict[tuple[int, bool], list[tuple[int, int]]] = {}
        for position, places in enumerate(inputs.values()):
            for number, is_cell, row in places:
                entries.setdefault((number, is_cell), []).append((position, row))
        outer = vector_function(expressions, list(inputs))
        return self._joined(outer, len(inputs), entries or {(0, False): []}, also)

    def _joined(
        self, outer: VectorFunction, n_inputs: int, entries: Any, also: Collection[int]
    ) -> Estimands:
        numbers, inner, first = sorted({*also, *(number for number, _ in entries)}), [], 0
        for number in numbers:
            evaluator = self._parts[number].evaluator
            own = slice(first, first := first + len(evaluator.start))
            n_cells = evaluator.classes.n_strata * self._tally.grid.n_cells
            sources = (evaluator.quantities, len(evaluator.names)), (evaluator.cells, n_cells)
            for is_cell, (function, size) in enumerate(sources):
                if (number, is_cell) in entries:
                    rows, columns = np.array(entries[number, is_cell], int).reshape(-1, 2).T
                    sums = scattered_sum(np.ones(len(rows)), rows, columns, (n_inputs, size))
                    inner.append((own, function, sums))
        return Estimands(numbers, first, outer, inner)
