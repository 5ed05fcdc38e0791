"""A measurement and a mechanism joined on a layout: the one input of every derivation.

A specification has no counts, so tables of one shape share it, and with it all that is derived
from it. It covers one stratum, or several if they share parameters.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy as sp

from symcat.errors import ModelError, listing
from symcat.families import Probabilities
from symcat.numeric.functions import Array, VectorFunction
from symcat.numeric.starts import interior_point
from symcat.symbolic.algebra import Substitution, is_affine, symbols_in, tidy
from symcat.symbolic.functions import vector_function
from symcat.tables.layout import Layout, ObservedClass, in_stratum


@dataclass(frozen=True)
class Specification:
    """Term t is a cell within a class: measurement[term_cell[t]] * rules[term_rule[t]]."""

    layouts: tuple[Layout, ...]
    measurement: Probabilities
    mechanism: Probabilities
    # Under an ignorable mechanism either factor may stand alone, with constants for the other.
    factor: Literal["both", "measurement", "mechanism"] = "both"

    def __reduce__(self) -> Any:
        return Specification, (self.layouts, self.measurement, self.mechanism, self.factor)

    @property
    def ignores_mechanism(self) -> bool:
        return self.factor == "measurement"

    @cached_property
    def definitions(self) -> dict[sp.Symbol, sp.Expr]:
        """Each named quantity in terms of the free parameters."""
        resolved: dict[sp.Symbol, sp.Expr] = {}
        for name, value in (*self.measurement.definitions, *self.mechanism.definitions):
            resolved[name] = (
                value.xreplace(resolved) if symbols_in(value) & resolved.keys() else value
            )
        return resolved

    @cached_property
    def has_curved_definitions(self) -> bool:
        return not all(map(is_affine, self.definitions.values()))

    @cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        both = dict.fromkeys((*self.measurement.parameters, *self.mechanism.parameters))
        return tuple(symbol for symbol in both if symbol not in self.definitions)

    @cached_property
    def resolve(self) -> Substitution:
        """Rewrites an expression in the free parameters alone."""
        return Substitution(self.definitions)

    @cached_property
    def classes(self) -> tuple[ObservedClass, ...]:
        return tuple(observed for layout in self.layouts for observed in layout.classes)

    @cached_property
    def class_stratum(self) -> Array:
        return np.repeat(range(len(self.layouts)), [len(lay.classes) for lay in self.layouts])

    @cached_property
    def count_symbols(self) -> tuple[sp.Symbol, ...]:
        if len(self.layouts) == 1:
            return self.layouts[0].count_symbols
        return tuple(
            in_stratum(symbol, stratum)
            for stratum, layout in enumerate(self.layouts)
            for symbol in layout.count_symbols
        )

    @cached_property
    def term_class(self) -> Array:
        return np.repeat(range(len(self.classes)), [len(c.cells) for c in self.classes])

    @cached_property
    def term_cell(self) -> Array:
        possible = self.layouts[0].grid.cells
        within = np.searchsorted(possible, [cell for c in self.classes for cell in c.cells])
        return np.asarray(within + len(possible) * self.class_stratum[self.term_class])

    @cached_property
    def rules(self) -> tuple[sp.Expr, ...]:
        """The mechanism's distinct probabilities."""
        return tuple(dict.fromkeys(self.mechanism.values))

    @cached_property
    def term_rule(self) -> Array:
        number = {rule: index for index, rule in enumerate(self.rules)}
        return np.array([number[value] for value in self.mechanism.values])

    @cached_property
    def possible_classes(self) -> Array:
        """Which classes have a probability that is not identically zero."""
        cells = np.array([value != 0 for value in self.measurement.values])
        rules = np.array([value != 0 for value in self.rules])
        return np.bincount(self.term_class, cells[self.term_cell] & rules[self.term_rule]) > 0

    def function(self, expressions: Sequence[sp.Expr]) -> VectorFunction:
        return vector_function([self.resolve(value) for value in expressions], self.parameters)

    @cached_property
    def measurement_function(self) -> VectorFunction:
        return self.function(self.measurement.values)

    @cached_property
    def mechanism_function(self) -> VectorFunction:
        return self.function(self.rules)

    @cached_property
    def start(self) -> Array:
        """A point where every probability is positive."""
        given: dict[sp.Symbol, float] = {}
        for family in (self.measurement, self.mechanism):
            if family.start is not None:
                given |= dict(zip(family.parameters, family.start, strict=True))
        start = np.array([given.get(symbol, np.nan) for symbol in self.parameters])
        if self.measurement.start is not None and self.mechanism.start is not None:
            return start
        nonzero = [value for value in (*self.measurement.values, *self.rules) if value != 0]
        found = interior_point(self.function([*nonzero, *self.declared_bounds]).values, start)
        if found is None:
            raise ModelError(
                "No values of the parameters were found that make every probability positive. "
                "Scale the parameters to be of order one, and check the signs in: "
                f"{listing(nonzero)}."
            )
        return found

    @property
    def declared_bounds(self) -> list[sp.Expr]:
        """What the user's assumptions, such as positive=True, say cannot be negative."""
        positive = [symbol for symbol in self.parameters if symbol.is_nonnegative]
        return positive + [-symbol for symbol in self.parameters if symbol.is_nonpositive]

    def validate(self) -> None:
        """Refuse clashing names, and probabilities that do not sum to one."""
        names = Counter(s.name for s in (*self.parameters, *self.definitions, *self.count_symbols))
        if clashes := [name for name, uses in names.items() if uses > 1]:
            raise ModelError(
                f"Different symbols share the name {listing(clashes)}. Create each symbol once, "
                "with one set of assumptions, and do not name a parameter after a count."
            )
        grid = self.layouts[0].grid
        size = len(grid.cells)
        for stratum in range(len(self.layouts)):
            self._check_sum(
                self.measurement.values[stratum * size : (stratum + 1) * size],
                "The cell probabilities",
                "Write one of them as 1 minus the others, or divide each by this sum.",
            )
        if self.ignores_mechanism:
            return
        by_cell = defaultdict(list)
        for cell, value in zip(self.term_cell, self.mechanism.values, strict=True):
            by_cell[cell].append(value)
        for values, cell in {tuple(v): cell for cell, v in reversed(by_cell.items())}.items():
            levels = tuple(level + 1 for level in grid.position(grid.cells[cell % size]))
            self._check_sum(
                values,
                f"In cell {levels}, the probabilities of the patterns",
                "Write the complete pattern's as 1 minus the others.",
            )

    def _check_sum(self, values: Sequence[sp.Expr], what: str, advice: str) -> None:
        total = self.resolve(sp.Add(*values))
        rng = np.random.default_rng(1)
        for _ in range(0 if total == 1 else 2):
            symbols = sorted(symbols_in(total), key=str)
            point = {s: sp.Float(rng.uniform(0.1, 0.9) / len(symbols), 40) for s in symbols}
            gap = sp.N(Substitution(point)(total) - 1, 30)
            if not (gap.is_finite and abs(gap) < 1e-25):
                raise ModelError(f"{what} sum to {tidy(total)}, not to 1. {advice}")
