"""Everything that is derived from a specification, made on demand and kept by table shape."""

from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import scipy.linalg
import sympy as sp

from symcat.errors import ModelError
from symcat.numeric.batch import Batched, BatchedMatrixForm
from symcat.numeric.factored import FactoredModel
from symcat.numeric.functions import Array, VectorFunction, dense
from symcat.numeric.likelihood import Likelihood, MatrixForm
from symcat.numeric.starts import cornered, scattered
from symcat.symbolic.algebra import is_affine
from symcat.symbolic.compiling import compile_for_em, compile_likelihood
from symcat.symbolic.evaluating import BatchFormula
from symcat.symbolic.factorisation import Factorisation
from symcat.symbolic.rank import JacobianRank
from symcat.symbolic.solving import solve
from symcat.symbolic.specification import Specification
from symcat.symbolic.steps import Solution

_MOST_CLASSES_TO_SOLVE = 400
_MOST_BATCHED_PARAMETERS, _MOST_BATCHED_TERMS = 60, 400
_N_STARTS = 16


class Engine:
    """The derived forms of one specification."""

    def __init__(self, spec: Specification) -> None:
        spec.validate()
        self.spec = spec
        self.factors = Factorisation(spec)
        self._solutions: dict[tuple[bool, ...], Solution] = {}
        self._formulas: dict[tuple[bool, ...], BatchFormula | None] = {}
        self._ranks: dict[int, JacobianRank] = {}

    @cached_property
    def likelihood(self) -> Likelihood:
        return compile_likelihood(self.factors)

    @cached_property
    def batched(self) -> Batched | None:
        """The likelihood of many problems at once, if the model is small enough for that."""
        size, form = len(self.spec.parameters), self.likelihood
        if (
            not 0 < size <= _MOST_BATCHED_PARAMETERS
            or len(self.spec.term_class) > _MOST_BATCHED_TERMS
        ):
            return None
        return BatchedMatrixForm(form) if isinstance(form, MatrixForm) else cast(Batched, form)

    @cached_property
    def other_starts(self) -> Array:
        """Where to look for further maxima. A numerical M step is slow, so it gets fewer starts."""
        size = _N_STARTS // (4 if self.em_model.blocks else 1)
        return scattered(self.em_model, self.spec.start, size, spread=2.0)

    @cached_property
    def corner_starts(self) -> Array:
        """For Newton, where the other starts are few: odds often have rival maxima on the sides."""
        if self.em_model.blocks and self.is_odds.any():
            return cornered(self.em_model, self.spec.start, _N_STARTS // 2)
        return self.other_starts[:, :0]

    @cached_property
    def quick_starts(self) -> Array:
        """The centre and the other starts; but a factor with one maximum needs no scattering."""
        if self.is_concave:
            return self.spec.start[:, None]
        starts = np.column_stack([self.spec.start, self.other_starts, self.corner_starts])
        if all(len(set(own)) == 1 for own in self._rules_by_class()):  # the mechanism factors out
            own = set(self.spec.parameters) - set(self.spec.measurement.parameters)
            shared = set(self.spec.measurement.parameters) & set(self.spec.mechanism.parameters)
            if self.spec.mechanism_function.is_affine and not shared:
                rows = [x in own for x in self.spec.parameters]
                starts[rows] = self.spec.start[rows, None]
        return starts

    def _rules_by_class(self) -> list[Array]:
        return np.split(self.spec.term_rule, np.flatnonzero(np.diff(self.spec.term_class)) + 1)

    @cached_property
    def em_model(self) -> FactoredModel:
        return compile_for_em(self.factors)

    @cached_property
    def constraints(self) -> VectorFunction:
        return self.spec.function(self.factors.constraints)

    @cached_property
    def symbols(self) -> VectorFunction:
        """The parameters and the named quantities, in the order of `symbols_in_order`."""
        return self.spec.function(self.factors.symbols_in_order)

    @cached_property
    def parameter_rows(self) -> Array:
        """Where the parameters are among the `symbols`."""
        row = {symbol: number for number, symbol in enumerate(self.factors.symbols_in_order)}
        return np.array([row[symbol] for symbol in self.spec.parameters], dtype=int)

    @cached_property
    def is_concave(self) -> bool:
        """Whether every local maximum is the global one, whatever the counts."""
        if self.spec.ignores_mechanism:
            return self.spec.measurement_function.is_affine
        return all(
            exponent > 0 and is_affine(self.spec.resolve(factor))
            for probability in self.factors.classes
            for factor, exponent in probability.factors.items()
        )

    @cached_property
    def is_positive(self) -> Array:
        """Which parameters cannot be negative."""
        return np.array([x in self.factors.constraints for x in self.spec.parameters], dtype=bool)

    @cached_property
    def is_odds(self) -> Array:
        """Which parameters range from zero to infinity, and so have a natural log scale."""
        limits = (
            c for c in self.factors.constraints if not c.is_Symbol or c in self.spec.definitions
        )
        limited = set().union(*map(self.factors.parameters_of, limits))
        return self.is_positive & np.array([x not in limited for x in self.spec.parameters], bool)

    @cached_property
    def generic_points(self) -> Array:
        return scattered(self.em_model, self.spec.start, 8, spread=0.5)

    @cached_property
    def unseen_directions(self) -> Array:
        """At the first generic point, the directions in which no class probability changes."""
        point, spec = self.generic_points[:, 0], self.spec
        if not len(point) or (spec.ignores_mechanism and self._is_saturated):
            return np.zeros((len(point), 0))
        source = spec.measurement_function if spec.ignores_mechanism else self.likelihood
        with np.errstate(all="ignore"):
            slopes = dense(source.jacobian(point))
        if not np.all(np.isfinite(slopes)):
            raise ModelError(
                "The model's derivatives overflow. Centre and scale its covariates, so that the "
                "parameters are of order one."
            )
        return np.asarray(scipy.linalg.null_space(slopes, rcond=1e-11))

    @property
    def _is_saturated(self) -> bool:
        return set(self.spec.parameters) <= set(self.spec.measurement.values)

    def rank(self, choice: int = 0) -> JacobianRank:
        """The exact rank at a random rational point; different choices give different points."""
        choice %= self.generic_points.shape[1]
        if choice not in self._ranks:
            values = (sp.Rational(f"{x:.6g}") for x in self.generic_points[:, choice])
            point = dict(zip(self.spec.parameters, values, strict=True))
            self._ranks[choice] = JacobianRank(self.factors, point)
        return self._ranks[choice]

    @cached_property
    def singular_factors(self) -> list[sp.Expr] | None:
        return self.rank().singular_factors(scattered(self.em_model, self.spec.start, 50, 2.0))

    def solution(self, empty: tuple[bool, ...]) -> Solution:
        if len(self.spec.classes) > _MOST_CLASSES_TO_SOLVE:
            return Solution((), self.spec.parameters, (), frozenset())
        if empty not in self._solutions:
            self._solutions[empty] = solve(self.factors, empty)
        return self._solutions[empty]

    def batch_formula(self, empty: tuple[bool, ...]) -> BatchFormula | None:
        if empty not in self._formulas:
            solution = self.solution(empty)
            applies = BatchFormula.applies(solution)
            self._formulas[empty] = BatchFormula(self.factors, solution) if applies else None
        return self._formulas[empty]


@lru_cache(maxsize=128)
def engine_for(spec: Specification) -> Engine:
    return Engine(spec)
