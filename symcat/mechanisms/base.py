"""The interface of a missingness mechanism."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symcat.errors import ModelError
from symcat.families import Probabilities, side_by_side
from symcat.tables.layout import CellGrid, Layout, ObservedClass, Pattern
from symcat.tables.tally import Tally


class Mechanism(ABC):
    """A model for the chance that a unit in a given cell is recorded as a given class."""

    _allows_coarsening = False

    @property
    def _spans_strata(self) -> bool:
        """Whether strata share parameters. If not, the engine fits them one at a time."""
        return False

    def _bound(self, tally: Tally) -> "Mechanism":
        """The mechanism for this table, where it depends on the table's names or strata."""
        return self

    def _patterns(self, grid: CellGrid, seen: set[Pattern], stratum: int) -> set[Pattern]:
        """The patterns that can occur: by default the complete one and those in the data."""
        return seen | {grid.complete}

    @abstractmethod
    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        """One expression for each cell of each class of the layout, in that order."""

    def _probabilities(self, layouts: Sequence[Layout]) -> Probabilities:
        return side_by_side([self._in_stratum(layout, s) for s, layout in enumerate(layouts)])

    def _count_parameters(
        self, sizes: Sequence[sp.Expr], patterns: Sequence[Pattern]
    ) -> sp.Expr | None:
        """The number of parameters in one stratum, as a formula in the numbers of levels."""
        return None

    def _layout(self, grid: CellGrid, observed: Sequence[ObservedClass], stratum: int) -> Layout:
        coarse = self._coarse_classes(observed)
        seen = {entry.pattern for entry in observed if entry.pattern is not None}
        patterns = self._patterns(grid, seen, stratum)
        if unexplained := sorted(seen - patterns):
            raise ModelError(
                f"The table has units with the pattern {unexplained[0]} (1 is missing), to which "
                f"the mechanism {self!r} gives no probability. Add that pattern to it."
            )
        classes = [entry for pattern in sorted(patterns) for entry in grid.classes(pattern)]
        return Layout(grid, (*classes, *coarse))

    def _coarse_classes(self, observed: Sequence[ObservedClass]) -> list[ObservedClass]:
        coarse = [entry for entry in observed if entry.pattern is None]
        if coarse and not self._allows_coarsening:
            raise ModelError(
                f"{self!r} models missing values, and this table also has coarsened answers. "
                "Use MAR(), which extends to them as coarsening at random."
            )
        return coarse


class Unbound(Mechanism):
    """A mechanism that states its probabilities only through the one that `_bound` returns."""

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        raise NotImplementedError(f"{self!r} must be bound to a table first")


class IgnorableMechanism(Mechanism):
    """A mechanism whose likelihood factor can be maximised without writing it out."""

    @abstractmethod
    def _maximum(self, counts: Mapping[ObservedClass, float], saturated: float) -> float:
        """The factor's maximum in a stratum; `saturated` is the best measurement factor."""


def require_two_variables(family: str, grid: CellGrid, advice: str) -> None:
    if len(grid.sizes) != 2:
        raise ModelError(
            f"{family} needs two variables, and this table has {len(grid.sizes)}. Choose two "
            f"with table.select(first, second) or --variables, {advice}."
        )


def best_multinomial_loglik(counts: Sequence[float]) -> float:
    """sum n log(n / N), which no model of these counts can exceed."""
    positive = np.array([count for count in counts if count > 0], dtype=float)
    return float(positive @ np.log(positive / positive.sum())) if positive.size else 0.0


def count_classes(sizes: Sequence[sp.Expr], patterns: Sequence[Pattern]) -> sp.Expr:
    """How many classes these patterns have between them."""
    return sp.Add(
        *(sp.Mul(*(s for s, gone in zip(sizes, p, strict=True) if not gone)) for p in patterns)
    )
