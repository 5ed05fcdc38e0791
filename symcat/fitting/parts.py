"""A model split into parts that share no parameter: usually one for each stratum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from symcat.errors import ModelError, TooLargeError
from symcat.families import Probabilities
from symcat.fitting.engine import Engine, engine_for
from symcat.measurement.base import Measurement
from symcat.measurement.custom import CustomMeasurement
from symcat.mechanisms.base import IgnorableMechanism, Mechanism, count_classes
from symcat.mechanisms.custom import CustomMechanism
from symcat.mechanisms.ignored import Ignored
from symcat.numeric.functions import Array
from symcat.symbolic.specification import Specification
from symcat.tables.construct import exact
from symcat.tables.layout import CellGrid, Layout, ObservedClass, in_stratum
from symcat.tables.tally import Tally

MOST_CELLS = 2500
# Beyond these an ignorable mechanism costs far more than the measurement, and tells us nothing.
_MOST_MECHANISM_PARAMETERS, _MOST_TERMS = 200, 5000


@dataclass(frozen=True, eq=False)
class Part:
    """An engine with the counts of the strata that it covers."""

    engine: Engine
    strata: tuple[int, ...]
    observed: tuple[dict[ObservedClass, Any], ...]
    is_one_of_many: bool

    @property
    def spec(self) -> Specification:
        return self.engine.spec

    @cached_property
    def raw_counts(self) -> list[Any]:
        pairs = zip(self.spec.layouts, self.observed, strict=True)
        return [found.get(entry, 0) for layout, found in pairs for entry in layout.classes]

    @cached_property
    def counts(self) -> Array:
        return np.array(self.raw_counts, dtype=float)

    @cached_property
    def exact_counts(self) -> list[sp.Expr]:
        return [exact(count) for count in self.raw_counts]

    @cached_property
    def totals(self) -> Array:
        """For each class, the size of its stratum."""
        return np.bincount(self.spec.class_stratum, self.counts)[self.spec.class_stratum]

    @cached_property
    def empty(self) -> tuple[bool, ...]:
        """Which classes belong to a pattern that does not occur."""
        seen = [{entry.pattern for entry in found} for found in self.observed]
        pairs = zip(self.spec.class_stratum, self.spec.classes, strict=True)
        return tuple(entry.pattern not in seen[stratum] for stratum, entry in pairs)

    @property
    def count_symbols(self) -> list[sp.Expr]:
        """A symbol for each count, or zero if its pattern does not occur."""
        pairs = zip(self.spec.count_symbols, self.empty, strict=True)
        return [sp.S.Zero if gone else symbol for symbol, gone in pairs]

    @cached_property
    def class_keys(self) -> list[tuple[int, ObservedClass]]:
        """Each class, with the number of its stratum in the whole table."""
        pairs = zip(self.spec.class_stratum, self.spec.classes, strict=True)
        return [(self.strata[stratum], entry) for stratum, entry in pairs]

    def own(self, symbol: sp.Symbol) -> sp.Symbol:
        """What the model calls one of the engine's symbols."""
        return in_stratum(symbol, self.strata[0]) if self.is_one_of_many else symbol

    @cached_property
    def renaming(self) -> dict[sp.Symbol, sp.Symbol]:
        return {symbol: self.own(symbol) for symbol in self.engine.factors.symbols_in_order}

    @cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.renaming[symbol] for symbol in self.spec.parameters)

    def renamed(self, expression: Any) -> Any:
        return expression.xreplace(self.renaming) if self.is_one_of_many else expression


def split(tally: Tally, measurement: Measurement, mechanism: Mechanism) -> tuple[Part, ...]:
    n_strata, mechanism = len(tally.stratum_labels), mechanism._bound(tally)
    together = measurement._spans_strata or mechanism._spans_strata
    groups = [tuple(range(n_strata))] if together else [(s,) for s in range(n_strata)]
    cells = (math.prod(tally.grid.sizes) - len(tally.impossible)) * len(groups[0])
    if cells > MOST_CELLS:
        raise TooLargeError(
            f"This model would fit {cells:,} cells at once, and the limit is {MOST_CELLS:,}. "
            "Choose fewer variables with table.select(...) or --variables, or make the fully "
            "observed ones strata. Saturated() and LogLinear(formula) have no such limit under MAR "
            "or MCAR."
        )
    observed = [tally.classes(stratum) for stratum in range(n_strata)]
    if isinstance(mechanism, IgnorableMechanism) and any(
        is_left_out(tally, mechanism, [observed[s] for s in group]) for group in groups
    ):
        mechanism = Ignored(mechanism)
    cell_model = measurement._probabilities(tally, len(groups[0]))
    parts = []
    for group in groups:
        classes = tuple((s, tuple(observed[s])) for s in group)
        # Only these are known to depend on nothing else; a user's function may.
        stated = _remembered if isinstance(mechanism, IgnorableMechanism) else _stated
        layouts, rules = stated(mechanism, tally.grid, classes)
        _check_distinct(
            cell_model,
            rules,
            isinstance(measurement, CustomMeasurement) and isinstance(mechanism, CustomMechanism),
        )
        spec = Specification(layouts, cell_model, rules, isinstance(mechanism, Ignored))
        part = Part(engine_for(spec), group, tuple(observed[s] for s in group), len(groups) > 1)
        _check_counts(part)
        parts.append(part)
    return tuple(parts)


def _stated(
    mechanism: Mechanism, grid: CellGrid, classes: tuple[tuple[int, tuple[ObservedClass, ...]], ...]
) -> tuple[tuple[Layout, ...], Probabilities]:
    layouts = tuple(mechanism._layout(grid, own, stratum) for stratum, own in classes)
    return layouts, mechanism._probabilities(layouts)


_remembered = lru_cache(maxsize=128)(_stated)


def _check_distinct(cells: Probabilities, rules: Probabilities, may_share: bool) -> None:
    """A user's symbol must not be tied to a built-in one just because it has the same name."""
    first, second = (
        {s.name for s in (*p.parameters, *dict(p.definitions))} for p in (cells, rules)
    )
    if not may_share and (shared := sorted(first & second)):
        raise ModelError(
            f"{shared[0]} names a parameter of both the measurement and the mechanism. Rename "
            "yours; to share a parameter on purpose, write both as functions."
        )


def is_left_out(
    tally: Tally, mechanism: Mechanism, strata: Sequence[dict[ObservedClass, Any]]
) -> bool:
    return isinstance(mechanism, IgnorableMechanism) and (
        sum(count_mechanism_parameters(tally, mechanism, s) for s in strata)
        > _MOST_MECHANISM_PARAMETERS
        or sum(len({c.pattern for c in s}) for s in strata) * len(tally.grid.cells) > _MOST_TERMS
    )


def _patterns(tally: Tally, observed: dict[ObservedClass, Any]) -> list[tuple[int, ...]]:
    return sorted({c.pattern for c in observed if c.pattern is not None} | {tally.grid.complete})


def count_mechanism_parameters(
    tally: Tally, mechanism: Mechanism, observed: dict[ObservedClass, Any]
) -> int:
    """An ignorable mechanism's parameters in one stratum, without making their symbols."""
    ordinary = mechanism._count_parameters(tally.grid.sizes, _patterns(tally, observed))
    return int(ordinary or 0) + sum(c.pattern is None for c in observed)


def count_all_classes(tally: Tally, observed: dict[ObservedClass, Any]) -> int:
    """The classes of the patterns that occur in one stratum, the empty classes included."""
    ordinary = count_classes(tally.grid.sizes, _patterns(tally, observed))
    return int(ordinary) + sum(c.pattern is None for c in observed)


def _check_counts(part: Part) -> None:
    used = {s.name for count in part.raw_counts for s in getattr(count, "free_symbols", ())}
    if shared := sorted(used & {symbol.name for symbol in part.renaming}):
        raise ModelError(f"{shared[0]} is both a count and a parameter. Rename one of them.")
    for number in np.flatnonzero(~part.spec.possible_classes):
        if part.raw_counts[number] != 0:
            raise ModelError(
                f"The count {part.own(part.spec.count_symbols[number])} is "
                f"{part.raw_counts[number]}, but the model gives that class probability 0. "
                "Check the zeros in your function."
            )
