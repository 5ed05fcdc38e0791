"""A mechanism written by the user as a function."""

import itertools
from collections.abc import Mapping, Sequence

import sympy as sp

from symcat.errors import ModelError
from symcat.families import Probabilities, WrittenByUser, with_found_parameters
from symcat.mechanisms.base import Mechanism
from symcat.tables.layout import CellGrid, Layout, Pattern


class CustomMechanism(WrittenByUser, Mechanism):
    """`function(j, k)` returns {pattern: probability} for the cell with those level numbers."""

    def _chances(self, grid: CellGrid, stratum: int) -> dict[int, dict[Pattern, sp.Expr]]:
        valid = set(itertools.product((0, 1), repeat=len(grid.sizes)))
        chances = {}
        for cell in grid.cells:
            returned = self.function(grid.position(cell), stratum)
            if not isinstance(returned, Mapping) or not returned or not set(returned) <= valid:
                raise ModelError(
                    f"The mechanism {self!r} must return a dict from patterns to probabilities. "
                    f"A pattern is a tuple with 1 for each missing variable, such as "
                    f"{sorted(valid)[1]}. It returned {returned!r}."
                )
            chances[cell] = {p: self.function.expression(value) for p, value in returned.items()}
        return chances

    def _patterns(self, grid: CellGrid, seen: set[Pattern], stratum: int) -> set[Pattern]:
        by_cell = self._chances(grid, stratum).values()
        return {pattern for chances in by_cell for pattern in chances if chances[pattern] != 0}

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        chances = self._chances(layout.grid, stratum)
        return with_found_parameters(
            chances[cell].get(pattern or (), sp.S.Zero)
            for pattern, cells in layout.classes
            for cell in cells
        )

    def _probabilities(self, layouts: Sequence[Layout]) -> Probabilities:
        if not self._spans_strata:
            return super()._probabilities(layouts)
        strata = (self._in_stratum(layout, s) for s, layout in enumerate(layouts))
        return with_found_parameters(value for stratum in strata for value in stratum.values)
