"""Pattern-mixture models of dropout: fit each pattern, complete it by a restriction, and mix."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.bayes.imputations import Imputations, Source
from symcat.bayes.units import Units, check_whole, generator
from symcat.errors import (
    BoundaryWarning,
    DataError,
    ModelError,
    Remark,
    TooLargeError,
    stated,
    warn,
)
from symcat.families import remarks_on
from symcat.fitting.assembly import by_part
from symcat.fitting.cells import cell_function, cell_index, describe
from symcat.fitting.scales import scale_of
from symcat.inference.patterns import numeric_tally
from symcat.longitudinal import contrasts
from symcat.longitudinal.restrictions import NoDonor, completed, donor_weights, histories
from symcat.markup import Block, Heading, Paragraph, Tabular, frame_grid
from symcat.measurement.repeated import Repeated, until
from symcat.measurement.saturated import Saturated
from symcat.model import Model, assembly_of, quiet_fit
from symcat.numeric.functions import Array, dense, diagonal
from symcat.results.estimate import Estimate
from symcat.results.fit import Fit, confirmed, solution_of
from symcat.symbolic.functions import vector_function
from symcat.tables.dropout import aligned, check_monotone, check_repeated, order_remarks
from symcat.tables.table import Table, tally_of

_MOST_OCCASIONS = 6


class PatternMixture(Tabular):
    """Made by `pattern_mixture`; never changes. Pattern t is the units seen on just t occasions."""

    def __init__(self, table: Table, restriction: Any, measurement: Any) -> None:
        self._table, self._tally = table, tally_of(table)
        tally, size = self._tally, len(table.variables)
        self._name = restriction.upper() if isinstance(restriction, str) else "given weights"
        self._measurement, lengths = measurement, (~tally.missing).sum(axis=1)
        self._sizes = np.zeros((len(tally.stratum_labels), size))
        np.add.at(self._sizes, (tally.stratum, np.maximum(lengths, 1) - 1), tally.counts)
        self._fits = {}
        for t in (np.flatnonzero(self._sizes.any(axis=0)) + 1).tolist():
            own = tally.rows(lengths == t)
            seen = replace(own, variables=own.variables[:t], codes=own.codes[:, :t])
            is_shorter = t < size and isinstance(measurement, Repeated)
            fitted = until(measurement, t) if is_shorter else measurement
            self._fits[t] = confirmed(quiet_fit(Model(Table(seen), fitted)))
        self._shares = self._sizes / np.maximum(self._sizes.sum(axis=1, keepdims=True), 1e-300)
        self._cells = {
            t: np.where(solution_of(fit).cell_table > 1e-9, solution_of(fit).cell_table, 0)
            for t, fit in self._fits.items()
        }
        self._function = self._completion(donor_weights(restriction, size))
        self._point = self._flat(self._shares, self._cells)
        self._full = self._function.values(self._point).reshape(*self._sizes.shape, -1)

    @property
    def _remarks(self) -> Sequence[Remark]:
        longest = assembly_of(self._fits[max(self._fits)].model)
        own = remarks_on(longest.measurement, longest.tally)
        return [*dict.fromkeys([*order_remarks(self._tally), *own])]

    def _flat(self, shares: Array, cells: dict[int, Array]) -> Array:
        return np.concatenate([shares.ravel(), *(own.ravel() for own in cells.values())])

    def _completion(self, weights: Any) -> Any:
        """From shares and observed cells to (stratum, pattern, cell) probabilities."""
        strata, size = self._sizes.shape
        shares = np.reshape(sp.symbols(f"s:{strata * size}"), (strata, size))
        cells = {
            t: np.reshape(sp.symbols(f"q{t}_:{own.size}"), own.shape)
            for t, own in self._cells.items()
        }
        values = []
        for s in range(strata):
            known = {t: dict.fromkeys(histories(t), sp.S.Zero) for t in range(1, size + 1)}
            for t, own in self._cells.items():
                for cell in np.flatnonzero(own[s] * self._shares[s, t - 1]):
                    known[t][histories(t)[cell]] = shares[s, t - 1] * cells[t][s, cell]
            try:
                values += [
                    p for pattern in completed(known, weights).values() for p in pattern.values()
                ]
            except NoDonor as lack:
                history, donors = lack.args
                outcomes = ", ".join(str(self._tally.variables[0].levels[y]) for y in history)
                where = f" with {self._tally.stratum_name(s)}" if self._tally.strata else ""
                remedies = ['restriction="ACMV"'] if weights else []
                if self._measurement == Saturated() and self._sizes[s, np.array(donors) - 1].any():
                    remedies.append("a smoother measurement such as Dale")
                raise ModelError(
                    f"Some dropouts{where} begin ({outcomes}), and no unit of pattern "
                    f"{' or '.join(map(str, donors))} does, so there is none to borrow from. Try "
                    f"{', or '.join([*remedies, 'fewer strata or occasions'])}."
                ) from None
        symbols = list(self._flat(shares, cells))
        if extra := set().union(*(value.free_symbols for value in values)) - set(symbols):
            raise ModelError(f"The weights must be numbers here, and {extra.pop()} is not.")
        return vector_function(values, symbols)

    @cached_property
    def _cov_factor(self) -> Array:
        """(stratum, pattern, cell, source of error). The fits and the shares are independent."""
        blocks = [*map(contrasts.multinomial_root, self._shares, self._sizes.sum(axis=1))]
        blocks += [
            diagonal([own.cell_factor for own in solution_of(fit).fitted])
            for fit in self._fits.values()
        ]
        jacobian = dense(self._function.jacobian(self._point)) @ diagonal(blocks)
        return np.asarray(jacobian.reshape(*self._full.shape, -1))

    @property
    def fits(self) -> dict[int, Fit]:
        """Each pattern's fit to the outcomes that it has."""
        return dict(self._fits)

    @property
    def shares(self) -> pd.DataFrame:
        """The share of each pattern in each stratum."""
        tally, index = self._tally, None
        if tally.strata:
            index = pd.MultiIndex.from_tuples(tally.stratum_labels, names=tally.strata)
        return pd.DataFrame(self._shares.copy(), index, self._patterns)

    @property
    def _patterns(self) -> pd.Index:
        return pd.Index(range(1, self._sizes.shape[1] + 1), name="pattern")

    @property
    def by_pattern(self) -> pd.DataFrame:
        """Each pattern's completed distribution; NaN where it has no units."""
        within = self._full / np.where(self._shares > 0, self._shares, np.nan)[..., None]
        return pd.DataFrame(
            np.vstack(within.swapaxes(1, 2)), cell_index(self._tally), self._patterns
        )

    @property
    def probabilities(self) -> pd.Series:
        """The cell probabilities, mixed over the patterns."""
        return pd.Series(
            self._full.sum(axis=1).ravel(), cell_index(self._tally), name="probability"
        )

    def estimate(self, expression: Any) -> Estimate:
        """A function of the mixed cell probabilities, with its delta-method error."""
        function, cells = cell_function(self._tally, expression), self._full.sum(axis=1).ravel()
        with np.errstate(all="ignore"):
            value, jacobian = float(function.values(cells)[0]), dense(function.jacobian(cells))[0]
            error = float(np.linalg.norm(jacobian @ np.vstack(self._cov_factor.sum(axis=1))))
        if np.any(jacobian.reshape(len(self._sizes), -1)[~self._sizes.any(axis=1)]):
            raise DataError("The estimand needs a stratum that has no units.")
        if np.isfinite(value) and error > 0:
            return Estimate(value, error, _scale=scale_of(expression, self._tally))
        note = "Empty cells put it on the boundary, where it has no standard error."
        warn(f"{describe(expression)}: {note}", BoundaryWarning)
        return Estimate(value, np.nan, note)

    def _drawn(self, m: int, rng: np.random.Generator) -> Array:
        """(imputation, stratum, pattern, cell) probabilities, each from its own parameters."""
        shares = rng.standard_gamma(self._sizes, (m, *self._sizes.shape))
        cells = {t: _drawn_cells(fit, m, rng) for t, fit in self._fits.items()}
        points = [self._flat(shares[i], {t: own[i] for t, own in cells.items()}) for i in range(m)]
        return np.asarray(
            self._function.values(np.transpose(points)).T.reshape(m, *self._full.shape)
        )

    def impute(self, m: int = 20, seed: Any = None) -> Imputations:
        """Proper imputations under the restriction, as `bayes.impute` returns them."""
        check_whole(2, m=m)
        units, rng = Units(self._table), generator(seed)
        units.check_room(m)
        full, draws = self._drawn(m, rng), []
        for group in units.groups:
            weights = [
                full[:, s, (c.pattern or ()).count(0) - 1][:, c.cells] for s, c in group.keys
            ]
            draws.append(group.shared(np.stack(weights, axis=1), rng))
        source = Source("pattern_mixture", f"a pattern mixture under {self._name}")
        return Imputations(units, draws, m, source, int(rng.integers(2**63)))

    def marginal_effects(
        self, m: int | None = None, seed: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """On each occasion, the marginal logit A of the first of two strata, and the effect B of
        the second.

        Each is given by Park and Lee's average of the patterns' coefficients, by Jansen and
        Molenberghs's approximation, and exactly. By default the calculation is direct. With `m`, a
        Dale model is fitted to each pattern of each of `m` imputations, and the effects are pooled.
        """
        if len(self._sizes) != 2 or np.any(self._sizes.any(axis=0) != self._sizes.all(axis=0)):
            raise ModelError(
                "Marginal effects compare two strata, and each pattern must occur in both or in "
                "neither. Choose one two-level covariate with table.select, or use estimate."
            )
        if m is None:
            found = contrasts.direct(self._full, self._cov_factor, self._sizes)
        else:
            found = contrasts.imputed(self.impute(m, seed), self._sizes)
        return contrasts.frame(found, self._table.variables, level)

    def _blocks(self) -> list[Block]:
        names, outcomes = self._table.variables, np.array(histories(self._sizes.shape[1]))
        rows = {
            (*label, str(t + 1)): [
                self._shares[s, t],
                *(self._full[s, t] @ outcomes / self._shares[s, t]),
            ]
            for s, label in enumerate(self._tally.stratum_labels)
            for t in np.flatnonzero(self._shares[s])
        }
        index = pd.MultiIndex.from_tuples(rows, names=[*self._tally.strata, "pattern"])
        frame = pd.DataFrame(list(rows.values()), index, ["share", *names])
        level = self._tally.variables[0].levels[1]
        return [
            Heading(f"Pattern mixture: {self._measurement!r} patterns, {self._name}"),
            Paragraph(
                f"The chance of {level!r} on each occasion. Pattern t is seen t times; the rest "
                "is borrowed."
            ),
            frame_grid(frame, 3),
            *(Paragraph(message) for message, _ in self._remarks),
        ]


def _drawn_cells(fit: Fit, m: int, rng: np.random.Generator) -> Array:
    """(imputation, stratum, cell): Dirichlet for a saturated fit, else from normal draws."""
    solution = solution_of(fit)
    assembly, shape = solution.assembly, (m, *solution.cell_table.shape)
    if assembly.measurement == Saturated():
        seen, counts = assembly.sample
        counts = seen.matrix.T @ counts
        draws = rng.standard_gamma(counts.reshape(shape[1:]), shape)
        return np.asarray(draws / np.maximum(draws.sum(axis=2, keepdims=True), 1e-300))
    root = solution.cov_factor
    points = by_part(
        solution.parts, solution.point[:, None] + root @ rng.normal(size=(root.shape[1], 10 * m))
    )
    with np.errstate(all="ignore"):
        cells = np.vstack(
            [p.evaluator.cells.values(x) for p, x in zip(assembly.parts, points, strict=True)]
        )
    valid = cells[:, np.all(cells > -1e-12, axis=0)]
    if valid.shape[1] < m:
        raise ModelError(
            "A pattern's fit is too near its boundary to draw from. Simplify the measurement."
        )
    return np.asarray(np.maximum(valid[:, :m], 1e-300).T.reshape(shape))


def pattern_mixture(
    table: Table,
    restriction: Any = "ACMV",
    measurement: Any = Saturated(),  # noqa: B008
) -> PatternMixture:
    """Fit each dropout pattern by itself, and give it a future borrowed from those that stay.

    "CCMV" borrows from the completers, "NCMV" from the next pattern, and "ACMV" from all who were
    seen, which is MAR. General weights are a dict from each occasion s to those of the patterns s,
    s + 1, ...; with three occasions, one number is the weight of pattern 2 at occasion 2. The
    `measurement`, such as `Dale("arm*occasion")`, is fitted to each pattern's observed outcomes.

    >>> import symcat as sc
    >>> girls = sc.datasets.load("muscatine").where(gender="girl")
    >>> table = sc.longitudinal.monotone_part(girls.select(*girls.variables, strata=()))
    >>> pattern_mixture(table, "CCMV").shares.round(2).to_numpy().tolist()
    [[0.28, 0.19, 0.53]]
    """
    tally = numeric_tally(table)
    check_repeated(tally, "pattern_mixture")
    check_monotone(tally, "pattern_mixture")
    if not 2 <= len(tally.variables) <= _MOST_OCCASIONS:
        raise TooLargeError(
            f"A pattern mixture takes 2 to {_MOST_OCCASIONS} occasions. Use table.select."
        )
    mixture = PatternMixture(Table(aligned(tally)), restriction, measurement)
    stated(mixture._remarks)
    for pattern, fit in mixture._fits.items():
        loose = np.concatenate(
            [own.cell_flags.unidentified for own in solution_of(fit).fitted]
        ).reshape(solution_of(fit).cell_table.shape)
        if np.any(
            loose & (mixture._cells[pattern] > 0) & (mixture._sizes[:, pattern - 1, None] > 0)
        ):
            raise ModelError(
                f"Pattern {pattern} does not identify its measurement model. Simplify it."
            )
        if np.any((mixture._cells[pattern] == 0) & (mixture._sizes[:, pattern - 1, None] > 0)):
            warn(
                f"Pattern {pattern} has cells estimated as zero, which the errors treat as known. "
                "Consider a smoother measurement, such as Dale.",
                BoundaryWarning,
            )
    return mixture
