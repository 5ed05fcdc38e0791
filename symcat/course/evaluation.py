"""The value of a student's expression at a point, at a cost that is bounded whatever they wrote.

SymPy's own evaluation can run for ever on a tower of powers or an integral, so this walks the
expression itself, with a budget of steps and a ceiling on magnitudes.
"""

from collections.abc import Callable, Mapping
from typing import Any

import mpmath
import sympy as sp

_CONTEXT = mpmath.mp.clone()
_CONTEXT.dps = 40
_MOST_STEPS, _LARGEST, _LARGEST_ARGUMENT = 30_000, 100_000, 10**6
_FUNCTIONS = {
    **{
        getattr(sp, name): getattr(_CONTEXT, name)
        for name in (
            "exp",
            "sin",
            "cos",
            "tan",
            "tanh",
            "atanh",
            "erf",
            "factorial",
            "binomial",
            "gamma",
        )
    },
    sp.Abs: abs,
    sp.Min: min,
    sp.Max: max,
}


class Unusable(Exception):
    """The expression cannot be evaluated; the message tells the student why."""


class Undefined(Exception):
    """The expression has no finite real value at this point."""


def value_at(expression: sp.Expr, lookup: Callable[[str], Any]) -> Any:
    """`lookup` gives a symbol's value, or an expression for it, from its name."""
    try:
        return _Walk(lookup, {}, [_MOST_STEPS]).value(expression)
    except RecursionError:
        raise Unusable("The expression is nested too deeply to check. Simplify it.") from None


class _Walk:
    def __init__(
        self, lookup: Callable[[str], Any], bound: Mapping[str, Any], budget: list[int]
    ) -> None:
        self.lookup, self.bound, self.budget = lookup, bound, budget
        self.seen: dict[int, tuple[Any, Any]] = {}

    def binding(self, name: str, value: Any) -> "_Walk":
        return _Walk(self.lookup, {**self.bound, name: value}, self.budget)

    def value(self, node: Any) -> Any:
        if id(node) not in self.seen:
            self.budget[0] -= 1
            if self.budget[0] < 0:
                raise Unusable("The expression is too large to check. Simplify it.")
            try:
                result = self.compute(node)
            except (ArithmeticError, ValueError):
                raise Undefined from None
            if isinstance(result, _CONTEXT.mpc) or not _CONTEXT.isfinite(result):
                raise Undefined
            if result and abs(_CONTEXT.mag(result)) > _LARGEST:
                raise Undefined
            self.seen[id(node)] = node, result  # keeping the node stops its id being reused
        return self.seen[id(node)][1]

    def compute(self, node: Any) -> Any:
        if isinstance(node, sp.Symbol):
            return (
                self.bound[node.name]
                if node.name in self.bound
                else self.value(self.lookup(node.name))
            )
        if isinstance(node, sp.Rational):
            return _CONTEXT.mpf(node.p) / node.q
        if isinstance(node, sp.Float | sp.NumberSymbol):
            return _CONTEXT.mpf(sp.Float(node.evalf(40), 40)._mpf_)
        if node in (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
            raise Undefined
        if isinstance(node, sp.Sum | sp.Product):
            return self.repeated(node, len(node.limits))
        if isinstance(node, sp.Derivative) and node.derivative_count in (1, 2):
            self.count(node.expr)
            return self.value(node.doit())
        if (
            isinstance(node, sp.Determinant)
            and isinstance(node.arg, sp.MatrixBase)
            and node.arg.rows < 20
        ):
            return _CONTEXT.det([[*map(self.value, row)] for row in node.arg.tolist()])
        if node.func not in (sp.Add, sp.Mul, sp.Pow, sp.log, *_FUNCTIONS):
            raise Unusable(
                f"The check cannot evaluate {type(node).__name__}. Work it out first, for "
                "instance with .doit()."
            )
        values = [self.value(argument) for argument in node.args]
        if node.func in (sp.Add, sp.Mul):
            return _CONTEXT.fsum(values) if node.func is sp.Add else _CONTEXT.fprod(values)
        if node.func is sp.log:
            return _CONTEXT.log(*values)
        if any(abs(value) > _LARGEST_ARGUMENT for value in values[node.func is sp.Pow :]):
            raise Undefined
        return _CONTEXT.power(*values) if node.func is sp.Pow else _FUNCTIONS[node.func](*values)

    def count(self, node: Any) -> None:
        """Charge for a formula as a tree, since that is how SymPy differentiates it."""
        self.budget[0] -= 1
        if self.budget[0] < 0 or isinstance(node, sp.Integral):
            raise Unusable("The derivative is too large to check. Work it out first.")
        for argument in node.args:
            self.count(argument)

    def repeated(self, node: Any, depth: int) -> Any:
        if not depth:
            return self.value(node.function)
        index, first, last = node.limits[depth - 1]
        steps = range(int(self.value(first)), int(self.value(last)) + 1)
        terms = (self.binding(index.name, _CONTEXT.mpf(i)).repeated(node, depth - 1) for i in steps)
        return _CONTEXT.fsum(terms) if isinstance(node, sp.Sum) else _CONTEXT.fprod(terms)
