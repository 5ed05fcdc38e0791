"""A factorised model as the arrays and numpy functions that the numerical methods run on."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy as sp

from symcat.numeric.factored import FactoredModel, GeneralBlock, Multinomials, Normalisers
from symcat.numeric.functions import Array, compact, underived
from symcat.numeric.likelihood import MatrixForm
from symcat.symbolic import likelihood
from symcat.symbolic.algebra import gradient
from symcat.symbolic.codegen import (
    Generated,
    affine_function,
    ratio,
    weighted_log,
)
from symcat.symbolic.factorisation import Block, Factorisation, Product
from symcat.symbolic.functions import vector_function
from symcat.symbolic.specification import Specification


def matrix_form(spec: Specification) -> MatrixForm:
    return MatrixForm(
        spec.measurement_function,
        spec.mechanism_function,
        spec.term_class,
        spec.term_cell,
        spec.term_rule,
        len(spec.classes),
    )


class ExpandedForm:
    """The symbolic log-likelihood, score and Hessian, lambdified.

    They are the expressions that `Model.score()` and `Model.hessian()` show, with each quotient
    written `ratio(m, g)` so that an empty class on the boundary gives 0 and not 0/0.
    """

    def __init__(self, model: Factorisation) -> None:
        spec = self._spec = model.spec
        self._model = model
        self._arguments = {"params": spec.parameters, "counts": spec.count_symbols}
        weights = model.weights(spec.count_symbols)
        steps, names = [], {}
        for number, (factor, weight) in enumerate(weights.items()):
            g, m = sp.Dummy(f"factor_{number}"), sp.Dummy(f"weight_{number}")
            steps += [(g, spec.resolve(factor)), (m, weight)]
            names[factor] = g, m

        def quotient(factor: sp.Expr, power: int) -> sp.Expr:
            return ratio(names[factor][1], names[factor][0] ** power)

        constants = zip(spec.count_symbols, model.classes, strict=True)
        total = sp.Add(
            *(weighted_log(m, g) for g, m in names.values()),
            *(weighted_log(count, p.constant) for count, p in constants if p.constant != 1),
        )
        self._loglik = Generated("loglik", self._arguments, total, steps)

        partials = likelihood.score_terms(model, list(weights), quotient)
        named = [(sp.Dummy(f"d_{symbol.name}"), slope) for symbol, slope in partials.items()]
        self._score = Generated("score", self._arguments, [d for d, _ in named], steps + named)

        upper = likelihood.hessian_terms(model, list(weights), quotient)
        entries = {(i, j): sp.Dummy(f"h_{i}_{j}") for i, j in upper}
        size = range(len(spec.parameters))
        rows = [[entries.get((min(i, j), max(i, j)), 0) for j in size] for i in size]
        named = [(entries[where], entry) for where, entry in upper.items()]
        self._hessian = Generated("hessian", self._arguments, rows, steps + named)

    @cached_property
    def _classes(self) -> list[sp.Expr]:
        return [self._spec.resolve(p.expression) for p in self._model.classes]

    @cached_property
    def _probabilities(self) -> Generated:
        named = [(sp.Dummy(f"p_{c}"), value) for c, value in enumerate(self._classes)]
        arguments = {"params": self._spec.parameters}
        return Generated("probabilities", arguments, [name for name, _ in named], named)

    @cached_property
    def _jacobian(self) -> Generated:
        named, rows = [], []
        for number, probability in enumerate(self._classes):
            row = {}
            for symbol, slope in gradient(probability).items():
                row[symbol] = sp.Dummy(f"dp_{number}_{symbol.name}")
                named.append((row[symbol], slope))
            rows.append([row.get(symbol, 0) for symbol in self._spec.parameters])
        return Generated("jacobian", {"params": self._spec.parameters}, rows, named)

    @property
    def source(self) -> str:
        parts = (self._loglik, self._score, self._hessian, self._probabilities, self._jacobian)
        return "\n\n".join(part.source for part in parts)

    def probabilities(self, point: Array) -> Array:
        return np.array(self._probabilities.function(point), dtype=float)

    def jacobian(self, point: Array) -> Array:
        return np.array(self._jacobian.function(point), dtype=float)

    def loglik(self, point: Array, counts: Array) -> float:
        return float(self._loglik.function(point, counts))

    def score(self, point: Array, counts: Array) -> Array:
        return np.array(self._score.function(point, counts), dtype=float)

    def hessian(self, point: Array, counts: Array) -> Array:
        rows = self._hessian.function(point, counts)
        return np.array(rows, dtype=float).reshape(len(point), len(point))

    def logliks(self, points: Array, counts: Array) -> Array:
        if points.shape[1] == 1:  # scalars are several times quicker than arrays of one
            return np.array([self._loglik.function(points[:, 0], counts[:, 0])])
        return np.asarray(self._loglik.function(points, counts) + np.zeros(points.shape[1]))

    def derivatives(self, points: Array, counts: Array) -> tuple[Array, Array]:
        if points.shape[1] == 1:
            point, own = points[:, 0], counts[:, 0]
            return self.score(point, own)[:, None], self.hessian(point, own)[..., None]
        found = np.empty((1 + len(points), *points.shape))
        rows = self._score.function(points, counts), *self._hessian.function(points, counts)
        for row, entries in zip(found, rows, strict=True):
            for place, entry in zip(row, entries, strict=True):
                place[:] = entry
        return found[0], found[1:]


def compile_for_em(model: Factorisation) -> FactoredModel:
    """The atoms, their exponents and their blocks. Only values are lambdified."""
    spec = model.spec
    simple = [block for block in model.blocks if block.scales is not None]
    odds = [block for block in model.blocks if block.is_odds]
    general = [block for block in model.blocks if block.scales is None and not block.is_odds]
    scales = {
        a: s for block in simple for a, s in zip(block.atoms, block.scales or (), strict=True)
    }
    factors = [symbol for block in odds for symbol in block.parameters]
    denominators = [atom for block in odds for atom in block.atoms if not atom.is_Symbol]
    atoms = [*scales, *factors, *denominators, *(a for block in general for a in block.atoms)]
    cell_constants, cell_exponents = _exponents(model.cells, atoms, scales)
    rule_constants, rule_exponents = _exponents(model.rules, atoms, scales)
    return FactoredModel(
        term_class=spec.term_class,
        constants=cell_constants[spec.term_cell] * rule_constants[spec.term_rule],
        exponents=compact(cell_exponents[spec.term_cell] + rule_exponents[spec.term_rule]),
        membership=_indicator(spec.term_class, len(spec.classes)),
        multinomials=_multinomials(spec, simple, scales, factors),
        normalisers=_normalisers(factors, denominators, len(scales)),
        blocks=tuple(_general_block(model, block) for block in general),
        n_parameters=len(spec.parameters),
    )


def _indicator(groups: Array, n_groups: int, n_loose: int = 0) -> Any:
    entries = (np.ones(len(groups)), (groups, np.arange(len(groups))))
    return compact(sparse.coo_array(entries, shape=(n_groups, len(groups) + n_loose)))


def _exponents(
    products: Sequence[Product], atoms: Sequence[sp.Expr], scales: dict[sp.Expr, sp.Expr]
) -> tuple[Array, Any]:
    column = {atom: index for index, atom in enumerate(atoms)}
    constants = np.array([float(item.constant) for item in products])
    exponents = sparse.dok_array((len(products), len(atoms)))
    for row, item in enumerate(products):
        for atom, exponent in item.factors.items():
            exponents[row, column[atom]] = float(exponent)
            constants[row] /= float(scales.get(atom, 1)) ** float(exponent)
    return constants, exponents.tocsr()


def _positions(spec: Specification, symbols: Sequence[sp.Symbol]) -> Array:
    index = {symbol: number for number, symbol in enumerate(spec.parameters)}
    return np.array([index[symbol] for symbol in symbols], dtype=int)


def _multinomials(
    spec: Specification,
    blocks: Sequence[Block],
    scales: dict[sp.Expr, sp.Expr],
    odds: Sequence[sp.Symbol],
) -> Multinomials:
    shares = {atom: sp.Dummy() for atom in (*scales, *odds)}
    parameters = {symbol: shares[symbol] for symbol in odds}
    for block in blocks:
        parameters |= block.parameters_from([shares[atom] for atom in block.atoms])
    group = np.repeat(np.arange(len(blocks)), [len(block.atoms) for block in blocks])
    return Multinomials(
        groups=_indicator(group, len(blocks), len(odds)),
        from_parameters=affine_function(
            [scales.get(atom, 1) * spec.resolve(atom) for atom in shares], spec.parameters
        ),
        parameters=_positions(spec, list(parameters)),
        to_parameters=affine_function(list(parameters.values()), list(shares.values())),
    )


def _normalisers(
    odds: Sequence[sp.Symbol], denominators: Sequence[sp.Expr], first: int
) -> Normalisers:
    sums = [denominator.as_coefficients_dict() for denominator in denominators]
    products = list(dict.fromkeys(product for terms in sums for product in terms))
    members = [[symbol in product.free_symbols for symbol in odds] for product in products]
    coefficients = [[terms.get(product, 0) for product in products] for terms in sums]
    return Normalisers(
        first + np.arange(len(odds)),
        np.array(members, float).reshape(len(products), len(odds)),
        np.array(coefficients, float).reshape(len(sums), len(products)),
    )


def _general_block(model: Factorisation, block: Block) -> GeneralBlock:
    spec = model.spec
    own = [c for c in model.constraints if model.parameters_of(c) <= set(block.parameters)]
    factors, constraints = (
        underived(vector_function([spec.resolve(item) for item in items], block.parameters))
        for items in (block.atoms, own)
    )
    if tuple(own) == block.atoms:  # one function, which remembers its last values
        constraints = factors
    positions = _positions(spec, block.parameters)
    return GeneralBlock(positions, factors, len(block.atoms), constraints, spec.start[positions])
