"""SymPy expressions as numpy functions with readable source."""

import inspect
import keyword
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from symcat.numeric import functions
from symcat.numeric.functions import Affine, Array, VectorFunction, compact, dense
from symcat.symbolic.algebra import Substitution, gradient, is_affine, subexpressions

ratio, weighted_log = sp.Function("ratio"), sp.Function("weighted_log")
PREAMBLE = (
    (
        "import numpy\nimport numpy as np\nimport scipy.special\n\n\n"
        f"{inspect.getsource(functions.ratio)}\n\n{inspect.getsource(functions.weighted_log)}"
    )
    .replace(": Any", "")
    .replace(" -> Any", "")
)
_RESERVED = {"np", "numpy", "scipy", "ratio", "weighted_log", "params", "counts", "weights"}


def identifiers(symbols: Iterable[sp.Symbol]) -> dict[sp.Symbol, sp.Symbol]:
    """Distinct Python names: phi_1^(0) becomes phi_1_0. No other text reaches generated code."""
    taken, names = set(_RESERVED), {}
    for symbol in symbols:
        name = re.sub(r"[^A-Za-z0-9]+", "_", symbol.name.replace("+", "p")).strip("_")
        if not name[:1].isalpha() or re.fullmatch(r"x\d+", name):  # x0, x1, ... are cse's
            name = f"v_{name}"
        while name in taken or keyword.iskeyword(name):
            name += "_"
        taken.add(name)
        names[symbol] = sp.Symbol(name)
    return names


class Generated:
    """A lambdified function. `steps` are named values, each defined before it is used."""

    def __init__(
        self,
        name: str,
        arguments: Mapping[str, Sequence[sp.Symbol]],
        result: Any,
        steps: Sequence[tuple[sp.Symbol, sp.Expr]] = (),
    ) -> None:
        inputs = [symbol for group in arguments.values() for symbol in group]
        names = identifiers([*inputs, *(symbol for symbol, _ in steps)])
        steps = [(names[symbol], value.xreplace(names)) for symbol, value in steps]

        def renamed(item: Any) -> Any:
            return [*map(renamed, item)] if isinstance(item, list) else sp.S(item).xreplace(names)

        known = {"ratio": "ratio", "weighted_log": "weighted_log"}
        self.function = sp.lambdify(
            [[names[symbol] for symbol in group] for group in arguments.values()],
            renamed(result),
            modules=[_namespace()],
            printer=SciPyPrinter({"user_functions": known, "order": "none"}),
            cse=lambda expression: (_with_shared_parts(steps), expression),
            use_imps=False,
            docstring_limit=0,
        )
        source = inspect.getsource(self.function).replace("_lambdifygenerated", name)
        for dummy, argument in zip(
            inspect.signature(self.function).parameters, arguments, strict=True
        ):
            source = re.sub(rf"\b{dummy}\b", argument, source)
        self.source = source.replace("], [", "],\n            [")


def _namespace() -> dict[str, Any]:
    import scipy.special

    helpers = {"ratio": functions.ratio, "weighted_log": functions.weighted_log}
    return {"numpy": np, "scipy": scipy, **helpers}


def _with_shared_parts(
    steps: Sequence[tuple[sp.Symbol, sp.Expr]],
) -> list[tuple[sp.Symbol, sp.Expr]]:
    """The steps after common-subexpression elimination, each shared part before its first use."""
    shared, reduced = sp.cse([value for _, value in steps], order="none")
    waiting, ordered = dict(shared), []

    def emit(symbol: sp.Symbol, value: sp.Expr) -> None:
        for needed in sorted(value.free_symbols & waiting.keys(), key=str):
            if needed in waiting:
                emit(needed, waiting.pop(needed))
        ordered.append((symbol, value))

    for (symbol, _), value in zip(steps, reduced, strict=True):
        emit(symbol, value)
    return ordered


def listed(
    name: str, arguments: Mapping[str, Sequence[sp.Symbol]], expressions: Sequence[sp.Expr]
) -> Generated:
    """A function that returns a list of values."""
    outputs = [sp.Dummy(f"{name}_{index}") for index in range(len(expressions))]
    return Generated(name, arguments, outputs, list(zip(outputs, expressions, strict=True)))


def stacked(function: Callable[..., Any], batch: Array) -> Array:
    """A listed function on a batch, where a constant entry comes back as a single number."""
    values = function(batch)
    if batch.ndim > 1:
        values = [np.broadcast_to(value, batch.shape[1:]) for value in values]
    return np.array(values, dtype=np.result_type(batch, float)).reshape(
        len(values), *batch.shape[1:]
    )


def affine_function(expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> Affine:
    column = {symbol: index for index, symbol in enumerate(parameters)}
    rows, columns, slopes, offsets = [], [], [], []
    for row, expression in enumerate(expressions):
        derivatives = gradient(expression)
        offsets.append(float(expression.xreplace(dict.fromkeys(derivatives, sp.S.Zero))))
        rows += [row] * len(derivatives)
        columns += [column[symbol] for symbol in derivatives]
        slopes += [float(slope) for slope in derivatives.values()]
    shape = (len(expressions), len(parameters))
    return Affine(
        np.array(offsets), compact(sparse.coo_array((slopes, (rows, columns)), shape, float))
    )


class Curved:
    """A nonlinear vector function. Its derivatives are derived when they are first asked for."""

    is_affine = False

    def __init__(self, expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> None:
        self._expressions, self._parameters = expressions, parameters
        self._column = {symbol: index for index, symbol in enumerate(parameters)}
        self._values = listed("values", {"params": parameters}, expressions)

    @property
    def source(self) -> str:
        return "\n\n".join(f.source for f in (self._values, self._first[0], self._second[0]))

    @cached_property
    def _first(self) -> tuple[Generated, Any]:
        entries = {
            (row, self._column[symbol]): derivative
            for row, expression in enumerate(self._expressions)
            for symbol, derivative in gradient(expression).items()
        }
        function = listed("jacobian", {"params": self._parameters}, list(entries.values()))
        return function, tuple(np.array(list(entries), dtype=int).reshape(-1, 2).T)

    @cached_property
    def _second(self) -> tuple[Generated, Any]:
        weights = [sp.Dummy(f"w_{row}") for row in range(len(self._expressions))]
        entries: dict[tuple[int, int], list[sp.Expr]] = {}
        for weight, expression in zip(weights, self._expressions, strict=True):
            for first, derivative in gradient(expression).items():
                for second, curvature in gradient(derivative).items():
                    if (where := (self._column[first], self._column[second]))[0] <= where[1]:
                        entries.setdefault(where, []).append(weight * curvature)
        arguments = {"params": self._parameters, "weights": weights}
        function = listed("curvature", arguments, [sp.Add(*terms) for terms in entries.values()])
        return function, tuple(np.array(list(entries), dtype=int).reshape(-1, 2).T)

    def values(self, point: Array) -> Array:
        return stacked(self._values.function, point)

    def jacobian(self, point: Array) -> Array:
        generated, where = self._first
        matrix = np.zeros((len(self._expressions), len(point)))
        matrix[where] = generated.function(point)
        return matrix

    def curvature(self, point: Array, weights: Array) -> Array:
        generated, where = self._second
        matrix = np.zeros((len(point), len(point)))
        matrix[where] = matrix[where[::-1]] = generated.function(point, weights)
        return matrix


class ThroughExponentials:
    """Expressions in exp(affine) and in sums of those, differentiated through these inner values.

    Written out, a log-linear probability has a Hessian of cells x parameters**2 long sums. As
    u / z, with u = exp(B x + c) and z = C u + d, it has three short entries and a chain rule.
    """

    is_affine = False

    def __init__(self, expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> None:
        nodes = subexpressions(expressions)
        exponentials = {
            n: sp.Dummy("u") for n in nodes if n.func is sp.exp and is_affine(n.args[0])
        }
        hide = Substitution(exponentials)
        inner = set(exponentials.values())
        sums = {
            node: sp.Dummy("z")
            for node in nodes
            if node.is_Add and is_affine(hide(node)) and hide(node).free_symbols <= inner
        }
        self._exponents = affine_function([node.args[0] for node in exponentials], parameters)
        self._sums = affine_function([hide(node) for node in sums], list(exponentials.values()))
        outer = list(map(Substitution(exponentials | sums), expressions))
        self._outer = Curved(outer, [*parameters, *exponentials.values(), *sums.values()])

    @property
    def source(self) -> str:
        return f"# params is (x, u, z), with u = exp(B x + c) and z = C u + d\n{self._outer.source}"

    def _inner(self, point: Array) -> tuple[Array, Array]:
        u = np.exp(self._exponents.values(point))
        return u, np.concatenate([point, u, self._sums.values(u)])

    def _inner_jacobian(self, u: Array) -> Array:
        slopes = u[:, None] * dense(self._exponents.matrix)
        return np.vstack([np.eye(slopes.shape[1]), slopes, self._sums.matrix @ slopes])

    def values(self, point: Array) -> Array:
        return self._outer.values(self._inner(point)[1])

    def jacobian(self, point: Array) -> Array:
        u, inner = self._inner(point)
        return np.asarray(self._outer.jacobian(inner) @ self._inner_jacobian(u))

    def curvature(self, point: Array, weights: Array) -> Array:
        u, inner = self._inner(point)
        slopes, exponents = self._inner_jacobian(u), dense(self._exponents.matrix)
        _, on_u, on_z = np.split(
            weights @ self._outer.jacobian(inner), np.cumsum([len(point), len(u)])
        )
        bends = (on_u + on_z @ self._sums.matrix) * u
        through = slopes.T @ self._outer.curvature(inner, weights) @ slopes
        return np.asarray(through + exponents.T @ (bends[:, None] * exponents))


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
    has_exponentials = any(expression.has(sp.exp) for expression in expressions)
    return (ThroughExponentials if has_exponentials else Curved)(expressions, parameters)
