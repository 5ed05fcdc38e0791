"""Missing completely at random."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from symcat.families import Probabilities, multinomial
from symcat.mechanisms.base import IgnorableMechanism, best_multinomial_loglik
from symcat.tables.layout import Layout, ObservedClass, Pattern, pattern_number


@dataclass(frozen=True)
class MCAR(IgnorableMechanism):
    """Missing completely at random: pattern r has probability pi_r, whatever the cell.

    A pattern that does not occur in a stratum has probability zero there, and no parameter.

    >>> import symcat as sc
    >>> sc.Model(sc.Table.symbolic(2, 2), mechanism=MCAR()).parameters[3:]
    (pi_1, pi_2, pi_3)
    """

    def _in_stratum(self, layout: Layout, stratum: int) -> Probabilities:
        patterns = multinomial([sp.Symbol(f"pi_{pattern_number(p)}") for p in layout.patterns], 0)
        chance: dict[Pattern | None, sp.Expr] = dict(
            zip(layout.patterns, patterns.values, strict=True)
        )
        values = tuple(chance[pattern] for pattern, cells in layout.classes for _ in cells)
        return replace(patterns, values=values)

    def _count_parameters(self, sizes: Sequence[sp.Expr], patterns: Sequence[Pattern]) -> sp.Expr:
        return sp.Integer(len(patterns) - 1)

    def _maximum(self, counts: Mapping[ObservedClass, float], saturated: float) -> float:
        totals: dict[Pattern | None, float] = defaultdict(float)
        for observed, count in counts.items():
            totals[observed.pattern] += count
        return best_multinomial_loglik(list(totals.values()))
