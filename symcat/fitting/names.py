"""A model's quantities by name, and users' expressions in them."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from symcat.errors import ModelError, listing
from symcat.numeric.functions import VectorFunction
from symcat.symbolic.functions import vector_function


class Names:
    """`symbols` holds the free `parameters`, and the quantities that have `definitions`."""

    parameters: tuple[sp.Symbol, ...]
    symbols: Any
    definitions: Any
    labels: Any
    sources = "model.symbols"

    def _further_symbols(self) -> dict[str, sp.Expr]:
        return {}

    def expression(self, given: Any) -> sp.Expr:
        """A user's expression in the free parameters. Symbols match by name; text is a name."""
        if isinstance(given, str):
            given = next(
                (x for x, label in self.labels.items() if label == given), sp.Symbol(given)
            )
        if not isinstance(given, sp.Expr) or isinstance(given, sp.MatrixBase):
            raise ModelError(
                "Give a SymPy expression, a parameter's name or, for a table, a dict of levels; "
                f"got {given!r}."
            )
        known = self.symbols
        if any(s.name not in known for s in given.free_symbols):
            known = self._further_symbols() | known
        if unknown := sorted(s.name for s in given.free_symbols if s.name not in known):
            raise ModelError(
                f"This model has no symbol named {listing(unknown)}. Build the expression from "
                f"{self.sources}: {listing(self.symbols, 12)}."
            )
        own = given.xreplace({s: known[s.name] for s in given.free_symbols})
        return own.xreplace(self.definitions)

    def function(self, given: Any) -> VectorFunction:
        return self.functions([given])

    def functions(self, given: Sequence[Any]) -> VectorFunction:
        return vector_function([self.expression(item) for item in given], self.parameters)
