"""Simulated tables from a fit, or from a model and values for its parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symcat.errors import ModelError, TooLargeError
from symcat.inference.patterns import blank_tally, by_pattern, filled, membership
from symcat.mechanisms.mcar import MCAR
from symcat.model import Model
from symcat.numeric.functions import Array
from symcat.results.compiled import vector
from symcat.results.fit import Fit
from symcat.tables.layout import ObservedClass
from symcat.tables.table import Table
from symcat.tables.tally import Tally


@dataclass(frozen=True, eq=False)
class Sampler:
    """All that a worker needs to draw tables; it holds no compiled code, so it can be pickled."""

    blank: Tally
    classes: list[tuple[ObservedClass, ...]]
    probabilities: list[Array]
    sizes: list[int]
    cells: list[Array]  # each stratum's probabilities before any value is lost

    @staticmethod
    def of(source: Fit | Model, n: Any, params: Any) -> "Sampler":
        if not isinstance(source, Fit | Model) or (isinstance(source, Model) and params is None):
            raise ModelError("Simulate from a fit, or from a model together with params=.")
        model = source.model if isinstance(source, Fit) else source
        assembly = model._assembly
        if assembly.ignores_mechanism and not isinstance(source, Fit):
            raise TooLargeError(
                "A table this large has no parameters for its mechanism. Simulate from a fit."
            )
        if isinstance(source, Fit) and (params is None or hasattr(params, "items")):
            params = source.params.to_dict() | {
                str(k): v for k, v in dict({} if params is None else params).items()
            }
        classes, probabilities, cells = [], [], []
        points = assembly.by_part(vector(params, assembly.parameters, "params"))
        for part, point in zip(assembly.parts, points, strict=True):
            if not np.all(part.engine.constraints.values(point) >= -1e-12):
                worst = part.engine.factors.constraints[
                    np.argmin(part.engine.constraints.values(point))
                ]
                raise ModelError(
                    "These parameters make a probability negative, or undefined: "
                    f"{part.renamed(worst)}. Check params=."
                )
            values = np.maximum(part.engine.likelihood.probabilities(point), 0)
            cells += np.split(part.spec.measurement_function.values(point), len(part.strata))
            classes += [layout.classes for layout in part.spec.layouts]
            probabilities += [values[part.spec.class_stratum == s] for s in range(len(part.strata))]
        if assembly.ignores_mechanism:
            classes, probabilities = _with_fitted_mechanism(model, classes, probabilities)
        if n is None and assembly.tally.is_symbolic:
            raise ModelError("The table's counts are symbols, so give the sample size as n=.")
        sizes = [round(sum(found.values())) for found in assembly.observed] if n is None else n
        sizes = np.array([sizes] * len(classes) if np.ndim(sizes) == 0 else sizes)
        if (
            sizes.shape != (len(classes),)
            or sizes.dtype.kind not in "iu"
            or sizes.min() < 0
            or not sizes.any()
        ):
            raise ModelError(
                f"n= must be a positive whole number, or one for each of {len(classes)} strata."
            )
        return Sampler(
            blank_tally(assembly.tally, classes), classes, probabilities, sizes.tolist(), cells
        )

    def counts(self, seed: Any) -> Array:
        """Of every class, stratum by stratum."""
        rng = np.random.default_rng(seed)
        pairs = zip(self.sizes, self.probabilities, strict=True)
        return np.concatenate([rng.multinomial(size, p / p.sum()) for size, p in pairs]).astype(
            float
        )

    def draw(self, seed: Any) -> Table:
        return filled(self.blank, self.classes, self.counts(seed), "Simulated data.")

    def expected(self) -> Table:
        counts = [size * p for size, p in zip(self.sizes, self.probabilities, strict=True)]
        return filled(self.blank, self.classes, np.concatenate(counts), "")


def _with_fitted_mechanism(
    model: Model, classes: list[tuple[ObservedClass, ...]], totals: list[Array]
) -> tuple[list[tuple[ObservedClass, ...]], list[Array]]:
    """Class probabilities of a large table, whose likelihood gives only each class's cell total.

    Each stratum's classes start with its complete cells, so the first totals are theta.
    """
    grid = model.table._tally.grid
    size, cells = len(grid.cells), [values[: len(grid.cells)] for values in totals]
    if model.mechanism == MCAR():
        strata = by_pattern(model.table)
        shares = [s.expected(theta) for s, theta in zip(strata, cells, strict=True)]
        return [stratum.classes for stratum in strata], shares
    saturated, shares = Model(model.table)._fit("auto"), []
    strata_fits = zip(classes, model._assembly.observed, totals, saturated._cell_table, strict=True)
    for own, observed, values, best in strata_fits:
        sums = membership(grid, own[size:])
        chances = np.array([observed[c] for c in own[size:]]) / (
            sum(observed.values()) * (sums @ best)
        )
        complete = values[:size] * np.maximum(1 - chances @ sums, 0)
        shares.append(np.concatenate([complete, chances * values[size:]]))
    return classes, shares


def simulate(
    source: Fit | Model, n: Any = None, seed: int | None = None, params: Any = None
) -> Table:
    """A simulated table, holes included, from a fit or from a model with `params`.

    `n` is the size of every stratum, or a list of sizes; by default, those of the source's table.
    With a fit, a dict of `params` overrides some of the estimates.

    >>> import symcat as sc
    >>> simulate(sc.Model(sc.datasets.load("zhou_3a")).fit(), n=100, seed=1).n
    100
    """
    return Sampler.of(source, n, params).draw(seed)
