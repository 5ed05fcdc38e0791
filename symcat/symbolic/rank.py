"""Local identifiability: the rank of the Jacobian of the observed-class probabilities."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from symcat.numeric.functions import Array
from symcat.symbolic.algebra import Substitution, determinant, factored, gradient, with_column
from symcat.symbolic.elimination import DIGITS, NEGLIGIBLE, echelon, independent_rows
from symcat.symbolic.factorisation import Factorisation

_LARGEST_DETERMINANT, _MOST_TERMS, _MOST_PRODUCTS = 9, 40, 300_000


class JacobianRank:
    """The Jacobian at one point, and the directions in which no class probability changes."""

    def __init__(self, model: Factorisation, point: Mapping[sp.Symbol, sp.Expr]) -> None:
        spec = model.spec
        if spec.has_curved_definitions:  # exact exponentials would pile up unevaluated
            point = {symbol: sp.Float(value, DIGITS + 10) for symbol, value in point.items()}
        self.model, self.point, self.parameters = model, point, spec.parameters
        # Without its mechanism a model is identified exactly when its cell probabilities do it.
        probabilities = model.cells if spec.ignores_mechanism else model.classes
        self._partials = [gradient(spec.resolve(p.expression)) for p in probabilities]
        at = Substitution(point)
        self._rows = [
            [at(row.get(x, sp.S.Zero)) for x in self.parameters] for row in self._partials
        ]
        self.echelon = echelon(self._rows, len(self.parameters))

    @property
    def unidentified(self) -> list[sp.Symbol]:
        moving = {column for vector in self.echelon.null_vectors for column in vector}
        return [self.parameters[column] for column in sorted(moving)]

    @property
    def spare(self) -> list[sp.Symbol]:
        """The parameters whose columns depend on earlier ones."""
        return [self.parameters[max(vector)] for vector in self.echelon.null_vectors]

    def is_constant(self, partials: Sequence[sp.Expr]) -> bool:
        """Whether a function with this gradient stays put along every unseen direction."""
        changes = (
            sp.Add(*(partials[column] * step for column, step in vector.items()))
            for vector in self.echelon.null_vectors
        )
        return all(c == 0 if c.is_Rational else abs(c.evalf(DIGITS)) < NEGLIGIBLE for c in changes)

    @cached_property
    def directions(self) -> list[dict[sp.Symbol, sp.Expr]]:
        """The unseen directions as formulas, by Cramer's rule on the columns that take part."""
        return [self._direction(list(vector)) for vector in self.echelon.null_vectors]

    def _direction(self, columns: list[int]) -> dict[sp.Symbol, sp.Expr]:
        symbols = [self.parameters[column] for column in columns]
        rows = independent_rows(
            [[row[c] for c in columns[:-1]] or [sp.S.Zero] for row in self._rows]
        )
        definitions = self.model.spec.definitions.items()
        named = {sign * value: sign * name for name, value in definitions for sign in (1, -1)}
        matrix = sp.zeros(len(rows), len(columns))
        for number, row in enumerate(rows):
            entries = [self._partials[row].get(x, sp.S.Zero).xreplace(named) for x in symbols]
            # A factor common to a whole row does not change the null space.
            common = set.intersection(*(set(sp.Mul.make_args(e)) for e in entries if e != 0))
            matrix[number, :] = sp.Matrix([entries]) / sp.Mul(*common)
        square, last = matrix[:, :-1], -matrix[:, -1]
        steps = [determinant(with_column(square, c, last)) for c in range(len(rows))]
        return dict(zip(symbols, [*steps, determinant(square)], strict=True))

    def singular_factors(self, samples: Array) -> list[sp.Expr] | None:
        """What must vanish for the rank to drop inside the space; None if we do not derive it."""
        size, spec = len(self.parameters), self.model.spec
        if not 0 < size == self.echelon.rank == len(self._rows) - 1 or size > _LARGEST_DETERMINANT:
            return None
        rows = [self._partials[row] for row in independent_rows(self._rows)]
        matrix = sp.Matrix([[row.get(x, 0) for x in self.parameters] for row in rows])
        if not all(entry.is_polynomial() for entry in matrix):
            return None
        ring = sp.ring(self.parameters, sp.QQ)[0]
        if not all(entry.is_Rational for row in self._rows for entry in row):
            return None
        polynomial = _determinant([[ring(entry) for entry in row] for row in matrix.tolist()])
        if polynomial is None:
            return None
        for factor in {spec.resolve(f) for item in self.model.classes for f in item.factors}:
            divisor = ring(factor) if factor.is_polynomial() else ring.one
            while not divisor.is_ground and not polynomial.rem(divisor):  # positive in the space
                polynomial = polynomial.quo(divisor)
        if len(polynomial) > _MOST_TERMS:
            return None
        factors = [factor.as_expr() for factor, _ in polynomial.factor_list()[1]]
        # A factor that keeps one sign at every sample may never vanish, so we make no claim.
        signs = np.sign(spec.function(factors).values(samples))
        return [*map(self._readable, factors)] if np.all(np.ptp(signs, axis=1) > 0) else None

    def _readable(self, polynomial: sp.Expr) -> sp.Expr:
        """A shorter form that uses a named quantity such as theta_22, if there is one."""
        forms = [polynomial]
        for name, value in self.model.spec.definitions.items():
            if value.free_symbols <= polynomial.free_symbols and value.as_coeff_Add()[0] == 1:
                one = name + 1 - value
                whole = sp.Poly(polynomial, *sorted(value.free_symbols, key=str))
                degree = whole.total_degree()
                terms = (
                    c * sp.Mul(*map(pow, whole.gens, m)) * one ** (degree - sum(m))
                    for m, c in whole.terms()
                )
                forms.append(factored(sp.expand(sp.Add(*terms))))
        best = min(forms, key=sp.count_ops)
        return -best if sp.sstr(best).startswith("-") else best


def _determinant(rows: list[list[Any]]) -> Any:
    """Expansion by minors of a matrix of polynomials; None once it has cost too much."""
    minors: dict[tuple[int, ...], Any] = {(): rows[0][0].ring.one}
    work = 0
    for row in sorted(rows, key=lambda row: sum(map(len, row))):
        larger: dict[Any, Any] = {}
        for columns, minor in minors.items():
            for column, entry in enumerate(row):
                if entry and column not in columns:
                    work += len(entry) * len(minor)
                    if work > _MOST_PRODUCTS:
                        return None
                    sign = (-1) ** sum(other > column for other in columns)
                    key = tuple(sorted((*columns, column)))
                    larger[key] = larger.get(key, 0) + sign * entry * minor
        minors = larger
    return next(iter(minors.values()))
