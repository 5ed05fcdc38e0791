"""SymPy expressions as vector functions: affine ones as a matrix, the rest as a graph."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy as sp

from symcat.numeric.functions import VectorFunction
from symcat.numeric.graph import Graph, Layer, Operation
from symcat.symbolic.algebra import is_affine, symbols_in
from symcat.symbolic.codegen import affine_function, lambdified, listed

_ARGUMENTS = sp.symbols("a:h")


def vector_function(
    expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]
) -> VectorFunction:
    return _vector_function(tuple(expressions), tuple(parameters))


@lru_cache(maxsize=512)
def _vector_function(
    expressions: tuple[sp.Expr, ...], parameters: tuple[sp.Symbol, ...]
) -> VectorFunction:
    if all(map(is_affine, expressions)):
        return affine_function(expressions, parameters)
    return Curved(expressions, parameters)


@lru_cache(maxsize=256)
def graph_of(expressions: tuple[sp.Expr, ...], inputs: tuple[sp.Symbol, ...]) -> Graph:
    """A graph even of affine expressions, for a caller that sweeps a batch through it."""
    return Curved(expressions, inputs)


@lru_cache(maxsize=256)
def _operation(template: sp.Expr, size: int) -> Operation:
    """An elementary function such as a * b or exp(a), differentiated by SymPy."""
    arguments = _ARGUMENTS[:size]
    pairs = combinations_with_replacement(range(size), 2)
    hessian = {(i, j): template.diff(arguments[i], arguments[j]) for i, j in pairs}
    hessian = {
        pair: second_partial for pair, second_partial in hessian.items() if second_partial != 0
    }
    results = (template, [template.diff(x) for x in arguments], list(hessian.values()))
    value, first, second = (lambdified(arguments, result) for result in results)
    return Operation(value, first, second, tuple(hessian))


class Curved(Graph):
    """A nonlinear vector function, with each distinct subexpression as one node."""

    def __init__(self, expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> None:
        self._expressions, self._parameters = expressions, parameters
        depths: dict[sp.Expr, int] = {}
        runs: dict[tuple[int, Any], list[tuple[sp.Expr, Any]]] = defaultdict(list)

        def visit(node: sp.Expr) -> int:
            if node not in depths:
                depths[node] = 0
                if not is_affine(node):
                    template, inputs = _parts(node)
                    depths[node] = 1 + max(map(visit, inputs))
                    runs[depths[node], template].append((node, inputs))
            return depths[node]

        for expression in expressions:
            visit(expression)
        leaves = [node for node, depth in depths.items() if depth == 0]
        number, layers = {node: index for index, node in enumerate(leaves)}, []
        for (_, template), run in sorted(runs.items(), key=lambda item: item[0][0]):
            nodes = slice(len(number), len(number) + len(run))
            if template is None:
                terms = {term: sp.Dummy() for _, inputs in run for term in inputs}
                sums = [sp.Add(*(c * terms[t] for t, c in inputs.items())) for _, inputs in run]
                rows = np.array([number[term] for term in terms])
                layers.append(Layer(nodes, rows, affine_function(sums, list(terms.values()))))
            else:
                rows = np.array([[number[x] for x in inputs] for _, inputs in run]).T
                own = getattr(template, "operation", None)
                layers.append(
                    Layer(nodes, rows, own(len(rows)) if own else _operation(template, len(rows)))
                )
            number |= {node: nodes.start + index for index, (node, _) in enumerate(run)}
        outputs = np.array([number[expression] for expression in expressions])
        super().__init__(affine_function(leaves, parameters), layers, outputs)

    def __reduce__(self) -> Any:
        return Curved, (self._expressions, self._parameters)

    @cached_property
    def source(self) -> str:
        return listed("values", {"params": self._parameters}, self._expressions).source


def _parts(node: sp.Expr) -> tuple[sp.Expr | None, Any]:
    """A template and its inputs; for a weighted sum, None and {input: weight}."""
    if node.is_Mul and (constants := [x for x in node.args if not symbols_in(x)]):
        return None, {sp.Mul(*filter(symbols_in, node.args)): sp.Mul(*constants)}
    if node.is_Add:
        weights: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for term in node.args:
            weight, factor = term.as_coeff_Mul()
            weights[factor] += weight
        return None, weights
    if node.is_Mul:
        half = len(node.args) // 2
        return _ARGUMENTS[0] * _ARGUMENTS[1], (sp.Mul(*node.args[:half]), sp.Mul(*node.args[half:]))
    if hasattr(node, "operation"):  # a function with no formula brings its own numerics
        return node.func, node.args
    inputs = tuple(dict.fromkeys(argument for argument in node.args if symbols_in(argument)))
    names = dict(zip(inputs, _ARGUMENTS, strict=False))
    return node.func(*(names.get(argument, argument) for argument in node.args)), inputs
