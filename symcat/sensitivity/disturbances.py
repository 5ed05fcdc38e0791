"""The two kinds of disturbance, each as the Hessian of l(phi | omega) at omega = 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.errors import ModelError, TooLargeError, listing
from symcat.families import Probabilities
from symcat.fitting.assembly import by_part
from symcat.fitting.parts import WrittenPart
from symcat.limits import MOST_ENTRIES
from symcat.measurement.formulas import Span
from symcat.mechanisms.base import Mechanism, bound
from symcat.mechanisms.loglinear import LogLinearMechanism
from symcat.mechanisms.odds import Odds, normalised
from symcat.model import Model, assembly_of
from symcat.numeric.classes import class_index
from symcat.numeric.functions import Array, dense, diagonal, ratio
from symcat.numeric.likelihood import Likelihood
from symcat.results.fit import Fit, solution_of
from symcat.symbolic.compiling import matrix_form
from symcat.tables.layout import ObservedClass


@dataclass(frozen=True, eq=False)
class Disturbance:
    title: str
    index: pd.Index  # one entry for each omega
    hessian: Callable[[Array], Array]  # of the fit's parameters; by those, and then the omegas


@dataclass(frozen=True, eq=False)
class _Larger:
    """One part of a larger model. Its parameters are the fit's at `shared`, and otherwise zero."""

    likelihood: Likelihood
    counts: Array
    keys: Sequence[tuple[int, ObservedClass]]
    shared: Array  # each parameter's position among the fit's, or -1
    names: Sequence[str]  # of the parameters that are not shared

    def point(self, fitted: Array) -> Array:
        return np.append(fitted, 0)[self.shared]


def disturbance(fit: Fit, towards: Any) -> Disturbance:
    if towards is None:
        return _of_counts(fit)
    assembly = assembly_of(fit.model)
    if not (isinstance(towards, str | Mechanism | Model) or callable(towards)) or isinstance(
        towards, sp.Basic
    ):
        raise ModelError(f"towards= takes a larger model; got {towards!r}. Did you mean estimand=?")
    if assembly.omits_mechanism:
        raise TooLargeError("The mechanism has too many parameters for this. Select less.")
    towards = LogLinearMechanism(towards) if isinstance(towards, str) else towards
    larger = bound(towards, assembly.tally) if isinstance(towards, Mechanism) else None
    if isinstance(larger, Odds):
        parts, name = [_tilted(fit, part, larger) for part in assembly.written_parts], repr(towards)
    else:
        model = towards
        if not isinstance(towards, Model):
            model = Model(fit.model.table, fit.model.measurement, towards)
        parts, name = _written(fit, model), assembly_of(model).title
    omegas = [
        (part, number, extra)
        for part in parts
        for number in np.flatnonzero(part.counts).tolist()
        for extra in range(len(part.names))
    ]
    if not omegas:
        raise ModelError(f"{name} adds nothing to the fitted model. Give a larger one.")
    index = class_index(assembly.tally, [part.keys[number] for part, number, _ in omegas])
    terms = [part.names[extra] for part, _, extra in omegas]
    if len(set(terms)) > 1:
        index = pd.MultiIndex.from_tuples(
            [(*row, term) for row, term in zip(index, terms, strict=True)],
            names=[*index.names, "term"],
        )
    title = f"{assembly.mechanism!r} towards {name}"
    return Disturbance(title, index, lambda point: _hessian(parts, len(omegas), point))


def _of_counts(fit: Fit) -> Disturbance:
    assembly, solution = assembly_of(fit.model), solution_of(fit).joint
    parts = solution.parts
    if (len(solution.point) + sum(len(part.counts) for part in parts)) ** 2 > MOST_ENTRIES:
        raise TooLargeError("This table has too many classes to disturb them all. Select less.")
    pairs = zip(parts, by_part(parts, solution.point), strict=True)
    is_used = [
        (p.evaluator.likelihood.probabilities(x) > 1e-14) & ~np.array(p.empty) for p, x in pairs
    ]

    def hessian(point: Array) -> Array:
        inner, mixed = [], []
        for part, x, used in zip(parts, by_part(parts, point), is_used, strict=True):
            likelihood = part.evaluator.likelihood
            inner.append(likelihood.hessian(x, part.counts))
            weights = ratio(part.totals[used], likelihood.probabilities(x)[used])
            mixed.append(dense(likelihood.jacobian(x))[used].T * weights)
        across = diagonal(mixed)
        return np.block([[diagonal(inner), across], [across.T, np.zeros((across.shape[1],) * 2)]])

    used_keys = zip(parts, is_used, strict=True)
    keys = [part.class_keys[c] for part, used in used_keys for c in np.flatnonzero(used)]
    title = f"{assembly.mechanism!r} with disturbed class probabilities"
    return Disturbance(title, class_index(assembly.tally, keys), hessian)


def _hessian(parts: Sequence[_Larger], n_omegas: int, point: Array) -> Array:
    """Each class has omegas of its own, so it adds its Hessian in its own rows."""
    total, first = np.zeros((len(point) + n_omegas,) * 2), len(point)
    for part in parts:
        for number in np.flatnonzero(part.counts):
            rows = part.shared.copy()
            rows[part.shared < 0] = first + np.arange(len(part.names))
            counts = part.counts * (np.arange(len(part.counts)) == number)
            total[np.ix_(rows, rows)] += part.likelihood.hessian(part.point(point), counts)
            first += len(part.names)
    return total


def _positions(fit: Fit, symbols: Sequence[sp.Symbol]) -> Array:
    return np.asarray(fit.params.index.get_indexer([symbol.name for symbol in symbols]))


def _tilted(fit: Fit, part: WrittenPart, larger: Odds) -> _Larger:
    """The part's mechanism, with each effect that it lacks multiplying the odds by exp(omega)."""
    spec = part.spec
    if any(layout.is_coarsened for layout in spec.layouts):
        raise ModelError(f"{larger!r} models missing values, and this table has coarsened answers.")
    generic, rules = part.evaluator.generic_points[:, 0], spec.mechanism_function
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(dense(rules.jacobian(generic)) / rules.values(generic)[:, None])
    jacobian = logs[spec.term_rule]
    first_of_cell = np.unique(spec.term_cell, return_index=True)[1]
    patterns = [entry.pattern for entry in spec.classes]
    # A term for a pattern alone says nothing about the values, so it is never the one added.
    own = np.array([patterns.index(pattern) for pattern in patterns])[spec.term_class]
    span = Span(
        [*(jacobian - jacobian[first_of_cell[spec.term_cell]]).T, *(own == np.unique(own)[:, None])]
    )
    effects = larger.effects(spec.layouts, span, part.strata)
    omegas = [sp.Dummy("omega") for _ in effects]
    weights = [
        value * sp.exp(sp.Add(*(x for x, e in zip(omegas, effects, strict=True) if e.applies[row])))
        for row, value in enumerate(spec.mechanism.values)
    ]
    parameters = (*spec.mechanism.parameters, *omegas)
    mechanism = Probabilities(
        normalised(weights, spec.layouts), parameters, spec.mechanism.definitions
    )
    shared = np.append(_positions(fit, part.parameters), [-1] * len(omegas)).astype(int)
    likelihood = matrix_form(replace(spec, mechanism=mechanism))
    return _Larger(likelihood, part.counts, part.class_keys, shared, [*map(larger.label, effects)])


def _written(fit: Fit, model: Model) -> list[_Larger]:
    if model.table != fit.model.table:
        raise ModelError("The larger model must be of the same table as the fit.")
    if lacking := sorted(set(fit.params.index) - set(map(str, model.parameters))):
        raise ModelError(
            f"The larger model has no parameter named {listing(lacking)}. Write it with the fit's "
            'parameters and more, or give a formula such as "missing(b):b".'
        )
    parts, loglik = [], 0.0
    for part in assembly_of(model).written_parts:
        shared = _positions(fit, part.parameters)
        names = [x.name for x, own in zip(part.spec.parameters, shared, strict=True) if own < 0]
        parts.append(
            _Larger(part.evaluator.likelihood, part.counts, part.class_keys, shared, names)
        )
        with np.errstate(all="ignore"):
            loglik += part.evaluator.likelihood.loglik(
                parts[-1].point(fit.params.to_numpy()), part.counts
            )
    if not abs(loglik - fit.loglik) <= 1e-9 * (1 + abs(fit.loglik)):
        raise ModelError(
            "With its extra parameters at zero the larger model is not the fitted one. Write each "
            "as a departure, such as beta * exp(omega)."
        )
    return parts
