"""Mechanisms in which the odds of each pattern, against being complete, are a product.

The logarithm of those odds is linear, so these are log-linear models for the missingness
indicators given the cell. The parameters are the factors themselves and not their logarithms,
because a factor of zero is a common maximum, and on this scale it is a point of the space.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symcat.errors import ModelError, TooLargeError
from symcat.families import Probabilities
from symcat.limits import MOST_ODDS_TERMS
from symcat.measurement.formulas import Span
from symcat.mechanisms.base import Mechanism
from symcat.tables.layout import CellGrid, Layout, Pattern
from symcat.tables.reshape import stratum_variables
from symcat.tables.tally import Tally


class Term(NamedTuple):
    """Some variables are missing, with an effect for each combination of some columns' levels."""

    missing: tuple[int, ...]  # variables, by position
    columns: tuple[int, ...]  # by position among the shared strata, and then the variables


class Effect(NamedTuple):
    """One parameter: where its term's columns take these levels."""

    missing: tuple[int, ...]
    levels: tuple[int | None, ...]  # one for each column; None for a column not in the term
    applies: NDArray[np.bool_]  # to each cell of each class of the layouts


@dataclass(frozen=True, repr=False, eq=False)
class Odds(Mechanism):
    """Terms bound to a table. With `is_shared`, one set of parameters serves every stratum."""

    title: str
    terms: tuple[Term, ...]
    name: Callable[[Effect, str], str]
    tally: Tally
    is_shared: bool

    def __repr__(self) -> str:
        return self.title

    @property
    def _spans_strata(self) -> bool:
        return self.is_shared

    def _patterns(self, grid: CellGrid, seen: set[Pattern], stratum: int) -> set[Pattern]:
        """Those whose every margin in the model has units. The rest have the estimate zero."""
        if 2 ** len(grid.sizes) * len(grid.cells) > MOST_ODDS_TERMS:
            raise TooLargeError(
                f"{self!r} needs a probability for each of {2 ** len(grid.sizes):,} patterns in "
                f"each of {len(grid.cells):,} cells, and the limit is {MOST_ODDS_TERMS:,} in all. "
                "Choose fewer variables with table.select(...)."
            )
        if self.is_shared:
            seen = set(map(tuple, self.tally.missing[self.tally.counts != 0].astype(int).tolist()))
        margins = {term.missing for term in self.terms}
        modelled = {axis for margin in margins for axis in margin}
        for axis, variable in enumerate(self.tally.variables):
            if axis not in modelled and any(pattern[axis] for pattern in seen):
                name = variable.name
                raise ModelError(
                    f"{name!r} has missing values. Add missing({name}) to the formula."
                )
        shown = {(m, tuple(p[a] for a in m)) for m in margins for p in (*seen, grid.complete)}
        choices = [(0, 1) if axis in modelled else (0,) for axis in range(len(grid.sizes))]
        return {
            pattern
            for pattern in itertools.product(*choices)
            if all((m, tuple(pattern[a] for a in m)) in shown for m in margins)
        }

    def effects(
        self, layouts: Sequence[Layout], span: Span | None = None, strata: Sequence[int] = ()
    ) -> list[Effect]:
        """The effects that add something to `span`. The layouts are of `strata`, or of them all.

        A term keeps one effect for every level if it can, so that each may reach zero. Otherwise
        it loses its first levels, and what is left are ratios; those are listed last, where they
        are the first choice of sensitivity parameter.
        """
        span, whole, ratios = span or Span(), list[Effect](), list[Effect]()
        for candidates in self._candidates(layouts, strata or range(len(layouts))):
            kept = [effect for effect in candidates if span.add(effect.applies)]
            kept.sort(key=lambda effect: [level or 0 for level in effect.levels])
            is_whole = len(kept) == sum(effect.applies.any() for effect in candidates)
            (whole if is_whole else ratios).extend(kept)
        whole.sort(key=lambda effect: (len(effect.missing), effect.missing))
        return whole + ratios

    def span(self, layouts: Sequence[Layout]) -> Span:
        return Span(effect.applies for effect in self.effects(layouts))

    def _candidates(
        self, layouts: Sequence[Layout], numbers: Sequence[int]
    ) -> Iterator[list[Effect]]:
        strata = stratum_variables(self.tally) if self.is_shared else []
        rows = [
            (
                *(codes[stratum] for _, codes in strata),
                *layout.grid.position(cell),
                *(pattern or ()),
            )
            for stratum, layout in zip(numbers, layouts, strict=True)
            for pattern, cells in layout.classes
            for cell in cells
        ]
        sizes = [*(len(variable.levels) for variable, _ in strata), *self.tally.grid.sizes]
        codes, patterns = np.hsplit(np.array(rows), [len(sizes)])
        implied = dict.fromkeys(
            Term(missing, term.columns)
            for term in self.terms
            for size in range(len(term.missing))
            for missing in itertools.combinations(term.missing, size + 1)
        )
        for missing, columns in sorted(implied, key=lambda t: (len(t.missing), -len(t.columns))):
            choices = itertools.product(*(range(sizes[column]) for column in columns))
            yield [
                Effect(
                    missing,
                    tuple(map(dict(zip(columns, levels, strict=True)).get, range(len(sizes)))),
                    np.all(patterns[:, missing], axis=1) & np.all(codes[:, columns] == levels, 1),
                )
                for levels in sorted(choices, key=lambda levels: levels.count(0))
            ]

    def label(self, effect: Effect) -> str:
        """An effect in the user's words."""
        variables = self.tally.variables
        strata = [variable for variable, _ in stratum_variables(self.tally) if self.is_shared]
        pairs = zip((*strata, *variables), effect.levels, strict=True)
        return ":".join(
            [f"missing({variables[axis].name})" for axis in effect.missing]
            + [f"{v.name}[{v.levels[level]}]" for v, level in pairs if level is not None]
        )

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        return self._written([layout])

    def _probabilities(self, layouts: Sequence[Layout]) -> Probabilities:
        return self._written(layouts) if self.is_shared else super()._probabilities(layouts)

    def _written(self, layouts: Sequence[Layout]) -> Probabilities:
        effects = self.effects(layouts)
        symbols = [sp.Symbol(self.name(effect, _subscript(effect))) for effect in effects]
        odds = [sp.S.One] * sum(len(c.cells) for layout in layouts for c in layout.classes)
        for symbol, effect in zip(symbols, effects, strict=True):
            for row in np.flatnonzero(effect.applies):
                odds[row] *= symbol
        labels = tuple(zip(symbols, map(self.label, effects), strict=True))
        start = (0.5,) * len(symbols)
        return Probabilities(normalised(odds, layouts), tuple(symbols), (), start, labels)


def normalised(weights: Sequence[sp.Expr], layouts: Sequence[Layout]) -> tuple[sp.Expr, ...]:
    """A weight for each cell of each class, divided by the total weight of that cell."""
    places = [(s, i) for s, layout in enumerate(layouts) for c in layout.classes for i in c.cells]
    by_cell = defaultdict(list)
    for place, weight in zip(places, weights, strict=True):
        by_cell[place].append(weight)
    totals = {place: sp.Add(*terms) for place, terms in by_cell.items()}
    return tuple(weight / totals[place] for place, weight in zip(places, weights, strict=True))


def _subscript(effect: Effect) -> str:
    """Such as _.2 for the second level of the second column; empty if no column matters."""
    marks = ["." if level is None else str(level + 1) for level in effect.levels]
    if set(marks) == {"."}:
        return ""
    return "_" + ("," if max(map(len, marks)) > 1 else "").join(marks)
