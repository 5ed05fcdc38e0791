"""An ignorable mechanism left out of the likelihood, as on large tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symcat.families import Probabilities
from symcat.mechanisms.base import IgnorableMechanism, Mechanism
from symcat.tables.layout import CellGrid, Layout, ObservedClass


@dataclass(frozen=True)
class Ignored(Mechanism):
    """Gives every class the factor 1, which leaves the ignorable likelihood."""

    mechanism: IgnorableMechanism

    def _layout(self, grid: CellGrid, observed: Sequence[ObservedClass], stratum: int) -> Layout:
        self.mechanism._coarse_classes(observed)
        return Layout(grid, tuple(dict.fromkeys([*grid.classes(grid.complete), *observed])))

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        return Probabilities((sp.S.One,) * sum(len(c.cells) for c in layout.classes), (), (), ())
