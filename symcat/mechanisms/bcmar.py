"""Block-conditional missing at random (Zhou, Little and Kalbfleisch 2010)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from symcat.errors import ModelError
from symcat.families import Probabilities
from symcat.mechanisms.base import Mechanism, require_two_variables
from symcat.tables.layout import CellGrid, Layout, Pattern


@dataclass(frozen=True, repr=False)
class BCMAR(Mechanism):
    """Block-conditional MAR for two variables, taken in the table's order.

    The first variable is missing with probability phi, whatever the cell. In row j the second is
    missing with probability phi_j^(0) if the first was observed and phi_j^(1) if it was not.

    `restriction="common"` sets phi_j^(0) = phi_j^(1) = phi_j. `restriction="mar"` sets
    phi_j^(1) = phi^(1) for every j, which makes the mechanism MAR.
    """

    restriction: Literal["common", "mar"] | None = None

    def __post_init__(self) -> None:
        if self.restriction not in (None, "common", "mar"):
            raise ModelError(
                f'restriction must be None, "common" or "mar"; got {self.restriction!r}.'
            )

    def __repr__(self) -> str:
        return f'BCMAR(restriction="{self.restriction}")' if self.restriction else "BCMAR()"

    def _patterns(self, grid: CellGrid, seen: set[Pattern], stratum: int) -> set[Pattern]:
        require_two_variables("BCMAR", grid, "the first block first")
        return set(itertools.product((0, 1), repeat=2))

    def _second_missing(self, row: int | str, first_missing: int) -> sp.Symbol:
        if self.restriction == "common":
            return sp.Symbol(f"phi_{row}")
        if self.restriction == "mar" and first_missing:
            return sp.Symbol("phi^(1)")
        return sp.Symbol(f"phi_{row}^({first_missing})")

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        phi, values = sp.Symbol("phi"), []
        parameters = {phi: None}
        for pattern, cells in layout.classes:
            first_missing, second_missing = pattern or ()
            for cell in cells:
                second = self._second_missing(layout.grid.position(cell)[0] + 1, first_missing)
                parameters[second] = None
                values.append(
                    (phi if first_missing else 1 - phi) * (second if second_missing else 1 - second)
                )
        return Probabilities(tuple(values), tuple(parameters), (), (0.5,) * len(parameters))

    def _count_parameters(self, sizes: Sequence[sp.Expr], patterns: Sequence[Pattern]) -> sp.Expr:
        kinds = {self._second_missing("j", first_missing).name for first_missing in (0, 1)}
        return 1 + sp.Add(*(sizes[0] if "_j" in kind else 1 for kind in kinds))
