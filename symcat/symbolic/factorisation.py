"""A model's probabilities as products of simple factors.

The *atoms* are the factors of the complete-data probabilities, such as theta_11 and 1 - phi. They
bound the parameter space, and EM's M step works on them. Summing over a class pulls out the atoms
that its cells share and leaves one further factor, such as theta_11 + theta_12. Scores, Hessians
and closed forms are all read off these factors, which is what keeps them short.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from symcat.symbolic.algebra import (
    Substitution,
    components,
    factored,
    gradient,
    is_affine,
    powers,
    product,
    symbols_in,
    tidy,
)
from symcat.symbolic.specification import Specification


class Product(NamedTuple):
    """constant * prod(factor ** exponent), each factor positive inside the parameter space."""

    constant: sp.Expr
    factors: dict[sp.Expr, sp.Expr]

    def times(self, other: "Product") -> "Product":
        merged = dict(self.factors)
        for factor, exponent in other.factors.items():
            merged[factor] = merged.get(factor, 0) + exponent
        return Product(self.constant * other.constant, {f: e for f, e in merged.items() if e != 0})

    @property
    def expression(self) -> sp.Expr:
        return self.constant * product(self.factors)


@dataclass(frozen=True)
class Block:
    """Atoms that share parameters. If `scales` is set, the scaled atoms form a multinomial.

    With `is_odds` the atoms are the parameters themselves, and denominators that add up their
    products.
    """

    atoms: tuple[sp.Expr, ...]
    parameters: tuple[sp.Symbol, ...]
    scales: tuple[sp.Expr, ...] | None
    is_odds: bool

    def parameters_from(self, shares: Sequence[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        """The parameters of a multinomial block, given its probabilities."""
        scaled = zip(self.atoms, self.scales or (), shares, strict=True)
        atoms = {atom: share / scale for atom, scale, share in scaled}
        if all(symbol in atoms for symbol in self.parameters):
            return {symbol: atoms[symbol] for symbol in self.parameters}
        equations = [atom - value for atom, value in list(atoms.items())[:-1]]
        matrix, constants = sp.linear_eq_to_matrix(equations, self.parameters)
        return dict(zip(self.parameters, matrix.inv() * constants, strict=True))


class Factorisation:
    """The factors of a specification."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._uses: dict[sp.Symbol, set[sp.Symbol]] = {}
        self._at_start = Substitution(
            dict(zip(spec.parameters, map(sp.Float, spec.start), strict=True))
        )
        self.cells = [self.split(value) for value in spec.measurement.values]
        self.rules = [self.split(value) for value in spec.rules]

    def split(self, expression: sp.Expr) -> Product:
        constant, bases = powers(expression)
        result = Product(constant, {})
        for base, exponent in bases.items():
            inner, parts = powers(base if is_affine(base) else factored(base))
            for part, power in parts.items():
                content, part = part.as_content_primitive() if is_affine(part) else (1, part)
                is_known = part in self.spec.measurement.positive
                if not is_known and self._at_start(self.spec.resolve(part)).is_negative:
                    content, part = -content, -part
                inner *= sp.S(content) ** power
                result = result.times(Product(sp.S.One, {part: power * exponent}))
            result = Product(result.constant * inner**exponent, result.factors)
        return result

    @cached_property
    def atoms(self) -> tuple[sp.Expr, ...]:
        return tuple(dict.fromkeys(a for item in (*self.cells, *self.rules) for a in item.factors))

    @cached_property
    def _numerators(self) -> set[sp.Expr]:
        return {a for item in (*self.cells, *self.rules) for a, e in item.factors.items() if e > 0}

    @cached_property
    def _denominators(self) -> set[sp.Expr]:
        return {a for item in (*self.cells, *self.rules) for a, e in item.factors.items() if e < 0}

    @cached_property
    def constraints(self) -> tuple[sp.Expr, ...]:
        """The expressions that are non-negative on the parameter space and zero on its edge."""
        real = Substitution({symbol: sp.Dummy(real=True) for symbol in self.spec.parameters})
        vanishing = [
            atom
            for atom in self.atoms
            if atom in self._numerators
            and atom not in self.spec.measurement.positive
            and (
                is_affine(self.spec.resolve(atom)) or not real(self.spec.resolve(atom)).is_positive
            )
        ]
        return tuple(
            dict.fromkeys([*vanishing, *self.spec.measurement.bounds, *self.spec.declared_bounds])
        )

    def parameters_of(self, expression: sp.Expr) -> set[sp.Symbol]:
        resolved = self.spec.resolve(expression)
        if is_affine(resolved):  # a parameter may cancel
            return set(gradient(resolved))
        return set().union(*(self._used(symbol) for symbol in expression.free_symbols))

    def _used(self, symbol: sp.Symbol) -> set[sp.Symbol]:
        if symbol not in self._uses:
            self._uses[symbol] = set(symbols_in(self.spec.resolve(symbol)))
        return self._uses[symbol]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        used = [self.parameters_of(atom) for atom in self.atoms]
        order = {symbol: index for index, symbol in enumerate(self.spec.parameters)}
        blocks = []
        for group in components(used):
            atoms = tuple(self.atoms[index] for index in group)
            parameters = tuple(
                sorted(set().union(*(used[i] for i in group)), key=order.__getitem__)
            )
            scales = self._multinomial_scales(atoms, parameters)
            blocks.append(Block(atoms, parameters, scales, self._are_odds(atoms, parameters)))
        return tuple(blocks)

    @cached_property
    def _normalisers(self) -> set[sp.Expr]:
        return {a for block in self.blocks if block.is_odds for a in block.atoms} - self._numerators

    def _are_odds(self, atoms: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> bool:
        own = set(parameters)
        terms = (t for atom in set(atoms) - own for t in atom.as_coefficients_dict().items())
        return (
            bool(own)
            and self._numerators.intersection(atoms) == own
            and own.isdisjoint(self._denominators)
            and all(c > 0 and own.issuperset(set(sp.Mul.make_args(t)) - {1}) for t, c in terms)
        )

    def _multinomial_scales(
        self, atoms: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]
    ) -> tuple[sp.Expr, ...] | None:
        resolved = [self.spec.resolve(atom) for atom in atoms]
        others = set(self.spec.declared_bounds) - set(atoms)
        if (
            len(atoms) != len(parameters) + 1
            or not all(map(is_affine, resolved))
            or not self._numerators.issuperset(atoms)
            or any(bound.free_symbols & set(parameters) for bound in others)
        ):
            return None
        if (total := sp.Add(*resolved)).is_number:
            return (1 / total,) * len(atoms)
        partials, offsets = sp.linear_eq_to_matrix(resolved, list(parameters))
        null = partials.T.nullspace() if len(atoms) <= 30 else []
        if len(null) != 1 or null[0].dot(offsets) == 0:
            return None
        scales = tuple(-null[0] / null[0].dot(offsets))
        return scales if all(scale > 0 for scale in scales) else None

    @cached_property
    def classes(self) -> tuple[Product, ...]:
        """The probability of each observed class."""
        members = defaultdict(list)
        spec = self.spec
        for number, cell, rule in zip(spec.term_class, spec.term_cell, spec.term_rule, strict=True):
            members[number].append((self.cells[cell], rule))
        found = []
        for pairs in members.values():
            by_rule = defaultdict(list)
            for cell, rule in pairs:
                by_rule[rule].append(cell)
            found.append(self.add([self.add(v).times(self.rules[r]) for r, v in by_rule.items()]))
        return tuple(found)

    @cached_property
    def ignorable_classes(self) -> tuple[Product, ...]:
        """Each class's total cell probability: its factor in the ignorable likelihood."""
        members = defaultdict(list)
        for number, cell in zip(self.spec.term_class, self.spec.term_cell, strict=True):
            members[number].append(self.cells[cell])
        return tuple(map(self.add, members.values()))

    def add(self, terms: Sequence[Product]) -> Product:
        """A sum of products, with what they share taken outside."""
        terms = [term for term in terms if term.constant != 0]
        if len(terms) <= 1:
            return terms[0] if terms else Product(sp.S.Zero, {})
        uses = Counter(factor for term in terms for factor in term.factors)
        shared = {
            factor: min(term.factors[factor] for term in terms)
            for factor, count in uses.items()
            if count == len(terms)
        }
        inverse = Product(sp.S.One, {factor: -exponent for factor, exponent in shared.items()})
        rest = sp.Add(*(term.times(inverse).expression for term in terms))
        # Writing out curved definitions, or finding a common denominator, would only lengthen it.
        if self.spec.has_curved_definitions or self._normalisers & (uses.keys() - shared.keys()):
            return Product(sp.S.One, shared).times(self._split_sum(rest))
        resolved = self.spec.resolve(rest)
        # A sum of cells stays as it is written, even if 1 minus the other cells is shorter.
        is_subtotal = all(term.is_Symbol for term in sp.Add.make_args(rest))
        short = resolved if resolved.is_number or is_subtotal else tidy(resolved)
        if short.is_number or (not is_subtotal and sp.count_ops(short) < sp.count_ops(rest)):
            rest = short
        return Product(sp.S.One, shared).times(self._split_sum(rest))

    def _split_sum(self, total: sp.Expr) -> Product:
        # A sum that did not simplify is left as it was written, which is how textbooks print it.
        if total.is_Add and not is_affine(total):
            return Product(sp.S.One, {total: sp.S.One})
        return self.split(total)

    def weights(self, counts: Sequence[sp.Expr], ignorable: bool = False) -> dict[sp.Expr, sp.Expr]:
        """m such that the log-likelihood is sum_g m[g] log g, plus a constant."""
        parts = defaultdict(list)
        classes = self.ignorable_classes if ignorable else self.classes
        for count, probability in zip(counts, classes, strict=True):
            for factor, exponent in probability.factors.items():
                parts[factor].append(exponent * count)
        weights = {factor: sp.Add(*terms) for factor, terms in parts.items()}
        return {factor: weight for factor, weight in weights.items() if weight != 0}

    @cached_property
    def symbols_in_order(self) -> tuple[sp.Symbol, ...]:
        """The measurement's parameters and named quantities, then the mechanism's."""
        families = (self.spec.measurement, self.spec.mechanism)
        listed = (s for f in families for s in (*f.parameters, *(n for n, _ in f.definitions)))
        return tuple(dict.fromkeys(listed))
