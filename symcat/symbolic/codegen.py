"""SymPy expressions as numpy functions with readable source."""

import inspect
import keyword
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from symcat.numeric import functions
from symcat.numeric.functions import Affine, Array, compact
from symcat.symbolic.algebra import gradient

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

        self.function = lambdified(
            [[names[symbol] for symbol in group] for group in arguments.values()],
            renamed(result),
            cse=lambda expression: (_with_shared_parts(steps), expression),
        )
        source = inspect.getsource(self.function).replace("_lambdifygenerated", name)
        for dummy, argument in zip(
            inspect.signature(self.function).parameters, arguments, strict=True
        ):
            source = re.sub(rf"\b{dummy}\b", argument, source)
        self.source = source.replace("], [", "],\n            [")


def lambdified(arguments: Any, result: Any, cse: Any = False) -> Any:
    import scipy.special

    helpers = {"ratio": functions.ratio, "weighted_log": functions.weighted_log}
    return sp.lambdify(
        arguments,
        result,
        modules=[{"numpy": np, "scipy": scipy, **helpers}],
        printer=SciPyPrinter({"user_functions": {name: name for name in helpers}, "order": "none"}),
        cse=cse,
        use_imps=False,
        docstring_limit=0,
    )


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
    rows, columns, partials, offsets = [], [], [], []
    for row, expression in enumerate(expressions):
        derivatives = gradient(expression)
        offsets.append(float(expression.xreplace(dict.fromkeys(derivatives, sp.S.Zero))))
        rows += [row] * len(derivatives)
        columns += [column[symbol] for symbol in derivatives]
        partials += [float(slope) for slope in derivatives.values()]
    shape = (len(expressions), len(parameters))
    return Affine(
        np.array(offsets), compact(sparse.coo_array((partials, (rows, columns)), shape, float))
    )
