"""The log-likelihood sum_g m_g log g and its derivatives, term by term."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from symcat.symbolic.algebra import gradient
from symcat.symbolic.factorisation import Factorisation, Product

# Gives m_g / g ** power for a factor g. Display and compilation write that quotient differently.
Quotient = Callable[[sp.Expr, int], sp.Expr]


def loglik(model: Factorisation, counts: Sequence[sp.Expr], ignorable: bool = False) -> sp.Expr:
    """sum_c n_c log p_c, with the named quantities such as theta_22 still in it."""
    classes = model.ignorable_classes if ignorable else model.classes
    pairs = zip(counts, classes, strict=True)
    return sp.Add(*(count * sp.log(p.expression) for count, p in pairs if count != 0))


def score_terms(
    model: Factorisation, factors: Sequence[sp.Expr], quotient: Quotient
) -> dict[sp.Symbol, sp.Expr]:
    """sum_g m_g g' / g for each parameter."""
    terms = defaultdict(list)
    for factor in factors:
        for symbol, slope in gradient(model.spec.resolve(factor)).items():
            terms[symbol].append(slope * quotient(factor, 1))
    return {symbol: sp.Add(*terms[symbol]) for symbol in model.spec.parameters}


def hessian_terms(
    model: Factorisation, factors: Sequence[sp.Expr], quotient: Quotient
) -> dict[tuple[int, int], sp.Expr]:
    """sum_g m_g (g'' / g - g' g'^T / g^2): the entries on and above the diagonal that are not 0."""
    index = {symbol: number for number, symbol in enumerate(model.spec.parameters)}
    terms: dict[tuple[int, int], list[sp.Expr]] = defaultdict(list)
    for factor in factors:
        partials = gradient(model.spec.resolve(factor))
        once, twice = quotient(factor, 1), quotient(factor, 2)
        for first, slope in partials.items():
            hessian = gradient(slope)
            for second, other in partials.items():
                if index[first] <= index[second]:
                    entry = terms[index[first], index[second]]
                    entry.append(sp.Mul(-1, slope, other, twice))
                    if second in hessian:
                        entry.append(hessian[second] * once)
    return {where: sp.Add(*entry) for where, entry in sorted(terms.items())}


def written_out(model: Factorisation, weights: Mapping[sp.Expr, sp.Expr]) -> Quotient:
    return lambda factor, power: weights[factor] / model.spec.resolve(factor) ** power


def score(model: Factorisation, counts: Sequence[sp.Expr], ignorable: bool = False) -> sp.Matrix:
    weights = model.weights(counts, ignorable)
    entries = score_terms(model, list(weights), written_out(model, weights))
    return sp.Matrix(len(entries), 1, list(entries.values()))


def hessian(model: Factorisation, counts: Sequence[sp.Expr], ignorable: bool = False) -> sp.Matrix:
    weights = model.weights(counts, ignorable)
    return _symmetric(model, hessian_terms(model, list(weights), written_out(model, weights)))


def expected_information(model: Factorisation, counts: Sequence[sp.Expr]) -> sp.Matrix:
    """Minus the Hessian with each count replaced by its expectation, N times its probability."""
    spec = model.spec
    expected: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
    for stratum in range(len(spec.layouts)):
        inside = [c for c in range(len(counts)) if spec.class_stratum[c] == stratum]
        total, shares = sp.Add(*(counts[c] for c in inside)), defaultdict(list)
        for probability in (model.classes[c] for c in inside):
            for factor, exponent in probability.factors.items():
                shares[factor].append(probability.times(Product(exponent, {})))
        for factor, terms in shares.items():
            expected[factor].append(total * spec.resolve(model.add(terms).expression))
    weights = {factor: -sp.Add(*terms) for factor, terms in expected.items()}
    return _symmetric(model, hessian_terms(model, list(weights), written_out(model, weights)))


def _symmetric(model: Factorisation, upper: Mapping[tuple[int, int], sp.Expr]) -> sp.Matrix:
    matrix = sp.zeros(len(model.spec.parameters))
    for (row, column), entry in upper.items():
        matrix[row, column] = matrix[column, row] = entry
    return matrix
