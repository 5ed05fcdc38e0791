"""Textbook names for sums of counts, such as n_(0),1+ and n_0, used only in displays."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sympy as sp

from symcat.symbolic.specification import Specification
from symcat.tables.layout import in_stratum, pattern_number


class Totals:
    """Rewrites the sums in a formula with the largest named totals that they contain."""

    def __init__(self, spec: Specification, empty: Sequence[bool]) -> None:
        members: dict[sp.Symbol, set[sp.Symbol]] = defaultdict(set)
        for number, (pattern, cells) in enumerate(spec.classes):
            stratum = int(spec.class_stratum[number])
            names = ["n"]
            if pattern is not None:
                mark, grid = pattern_number(pattern), spec.layouts[stratum].grid
                names.append(f"n_{mark}")
                for summed in sorted(itertools.product(*((gone, 1) for gone in pattern))):
                    names.append(f"n_({mark}),{grid.subscript(cells[0], summed)}")
            for name in () if empty[number] else map(sp.Symbol, names):
                name = in_stratum(name, stratum) if len(spec.layouts) > 1 else name
                members[name].add(spec.count_symbols[number])
        self.members = {
            name: counts
            for name, counts in sorted(members.items(), key=lambda item: -len(item[1]))
            if len(counts) > 1 or name.name.split("|")[0].removeprefix("n_").isdigit()
        }

    def __call__(self, expression: Any) -> Any:
        if not expression.args:
            return expression
        arguments = [self(argument) for argument in expression.args]
        if expression.is_Add:
            for name, counts in self.members.items():
                if counts.issubset(arguments):
                    arguments = [name, *(a for a in arguments if a not in counts)]
        if expression.is_Relational:
            return expression.func(*arguments, evaluate=False)
        return expression.func(*arguments)
