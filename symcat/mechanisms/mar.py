"""Missing at random, with no further restriction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symcat.families import Probabilities
from symcat.mechanisms.base import IgnorableMechanism, best_multinomial_loglik, count_classes
from symcat.tables.layout import Layout, ObservedClass, Pattern


@dataclass(frozen=True)
class MAR(IgnorableMechanism):
    """Missing at random: the chance of a pattern depends only on the values that it shows.

    Each incomplete class has a parameter named like its count: upsilon_1+^(1) is the chance that
    a unit in row 1 is counted in n_(1),1+. What is left over in a cell, upsilon_jk^(0), is its
    chance of being complete. A pattern that does not occur in a stratum has no parameters.

    >>> import symcat as sc
    >>> sc.Model(sc.Table.symbolic(2, 2, patterns="monotone"), mechanism=MAR()).parameters[3:]
    (upsilon_1+^(1), upsilon_2+^(1))
    """

    _allows_coarsening = True

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        symbols = [sp.Symbol(f"upsilon_{subscript}^({mark})") for mark, subscript in layout.tags]
        rivals: dict[int, list[sp.Symbol]] = {cell: [] for cell in layout.grid.cells}
        free = []
        for symbol, (pattern, cells) in zip(symbols, layout.classes, strict=True):
            if pattern != layout.grid.complete:
                free.append(symbol)
                for cell in cells:
                    rivals[cell].append(symbol)
        values = []
        remainders: dict[sp.Expr, sp.Symbol] = {}
        for symbol, (pattern, cells) in zip(symbols, layout.classes, strict=True):
            if pattern != layout.grid.complete:
                values += [symbol] * len(cells)
            elif len(rivals[cells[0]]) <= 1:
                values.append(1 - sp.Add(*rivals[cells[0]]))
            else:
                # Cells with the same rivals share a name, so that their factors combine.
                values.append(remainders.setdefault(1 - sp.Add(*rivals[cells[0]]), symbol))
        start = (1 / (1 + max(map(len, rivals.values()))),) * len(free)
        definitions = tuple((name, value) for value, name in remainders.items())
        return Probabilities(tuple(values), tuple(free), definitions, start)

    def _count_parameters(self, sizes: Sequence[sp.Expr], patterns: Sequence[Pattern]) -> sp.Expr:
        return count_classes(sizes, [pattern for pattern in patterns if any(pattern)])

    def _maximum(self, counts: Mapping[ObservedClass, float], saturated: float) -> float:
        # With a saturated measurement MAR fits any table exactly (Gill, van der Laan and Robins).
        return best_multinomial_loglik(list(counts.values())) - saturated
