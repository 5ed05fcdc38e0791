"""Sequential logistic imputation, and the analyses that follow it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symcat.bayes.imputations import Imputations, Source, contents_of
from symcat.bayes.pooling import Pooled
from symcat.bayes.units import Units, check_whole, generator
from symcat.errors import BoundaryWarning, IdentifiabilityWarning, ModelError, stated
from symcat.longitudinal.equations import Rows, check_determined, marginal_design
from symcat.measurement.regression import Regression, regression
from symcat.measurement.scores import GivenScores, Scores, checked_scores, checked_times
from symcat.measurement.transition import Transition, on_everything_before, transition_design
from symcat.numeric import logistic
from symcat.numeric.functions import Array
from symcat.tables.dropout import (
    aligned,
    check_monotone,
    check_repeated,
    order_remarks,
    sequence_numbers,
    sequences,
)
from symcat.tables.table import Table


def impute_sequentially(
    table: Table,
    formula: str | None = None,
    m: int = 20,
    seed: Any = None,
    *,
    times: Sequence[float] | None = None,
    scores: GivenScores = None,
) -> Imputations:
    """Impute dropouts one occasion after another, each from a logistic regression on the past.

    It needs MAR. The formula is as for `Transition`; by default every occasion has its own
    regression on the covariates and all earlier outcomes. Each imputation draws its own
    coefficients. A separated regression is steadied by a few imaginary units, with a warning.

    >>> import symcat as sc
    >>> table = sc.longitudinal.monotone_part(sc.datasets.load("muscatine"))
    >>> len(impute_sequentially(table, m=5, seed=1).tables)
    5
    """
    return _imputed(table, formula, m, seed, checked_times(times), checked_scores(scores, formula))


def _imputed(
    table: Table,
    formula: str | None,
    m: int,
    seed: Any,
    times: Sequence[float] | None = None,
    scores: Scores = (),
    analysis: str = "1",
) -> Imputations:
    rows, units, rng = Rows.of(table, "Sequential imputation"), Units(table), generator(seed)
    tally, size = rows.tally, len(table.variables)
    check_monotone(tally, "Sequential imputation")
    check_whole(2, m=m)
    units.check_room(m)
    if size < 2:
        raise ModelError("Sequential imputation needs at least two occasions.")
    terms = formula or on_everything_before(tally, analysis)
    model = regression(terms, tally, range(1, size), times, past=True, scores=scores)
    remarks = [  # an aliased term changes no imputation
        (text, None if category is IdentifiabilityWarning else category)
        for text, category in (model.remarks if formula else ())
    ]
    remarks += order_remarks(tally)
    model = model.within(np.unique(tally.stratum))
    design, later = rows.design(model), np.arange(size) > 0
    found = logistic.solve(design, rows.outcomes, rows.seen & later, tally.counts[None])
    every = model.values.reshape(-1, *model.values.shape[2:])
    outcomes = np.tile(sequences(size), (len(tally.stratum_labels), 1))
    if found.separated[0] or not (found.converged[0] and found.determined[0]):
        # White, Daniel and Royston (2010): one imaginary unit for each term, spread over all cells.
        text = (
            "The imputation model is separated or undetermined, so imaginary units were added "
            f"({len(model.labels) / (size - 1):g} in all). Consider a simpler formula."
        )
        remarks.append((text, BoundaryWarning))
        counts = np.append(
            tally.counts, np.full(len(every), len(model.labels) / (size - 1) / len(every))
        )
        seen = np.vstack([rows.seen, np.ones_like(outcomes, dtype=bool)]) & later
        found = logistic.solve(
            np.vstack([design, every]), np.vstack([rows.outcomes, outcomes]), seen, counts[None]
        )
    root = found.model_root()[0]
    params = found.params + rng.normal(size=(m, len(root))) @ root.T
    # Drawing a whole sequence from the product of its steps is drawing the steps in turn.
    logs = -np.logaddexp(0, np.einsum("ctp,mp->mct", every, params) * (1 - 2 * outcomes))
    weights = np.exp(logs[..., 1:].sum(axis=2))[:, sequence_numbers(units.tally)]
    draws = [group.shared(weights[:, group.cells], rng) for group in units.groups]
    return Imputations(
        units,
        draws,
        m,
        Source("sequential", "sequential logistic regressions", stated(remarks)),
        int(rng.integers(2**63)),
    )


def _completed(
    source: Table | Imputations, analysis: str, m: int, seed: Any, method: str
) -> tuple[Rows, Array]:
    """Every cell of every stratum as a row, and each imputation's counts of them."""
    if not isinstance(source, Imputations):
        Rows.of(source, method)
        source = _imputed(source, None, m, seed, analysis=analysis)
    units, _, counts = contents_of(source)
    check_repeated(units.tally, method)
    is_used = counts.sum(axis=0) > 0
    return Rows(aligned(units.tally.of_cells(counts[0]).rows(is_used))), counts[:, is_used]


def _pooled(
    rows: Rows, model: Regression, found: logistic.Solved, roots: Array, counts: Array
) -> Pooled:
    if failed := int(np.sum(found.separated | ~found.converged | ~found.determined)):
        raise ModelError(
            f"The analysis is separated or did not converge in {failed} of {len(counts)} "
            "imputations, and leaving those out would bias the rest. Simplify the formula."
        )
    df = max(counts[0].sum() - len(model.labels), 1)
    note = stated([(rows.outcome, None), *rows.remarks, *model.remarks])
    return Pooled(model.labels, found.params, roots @ roots.swapaxes(1, 2), df, note=note)


def mi_gee(
    source: Table | Imputations,
    formula: str,
    correlation: str = "exchangeable",
    m: int = 20,
    seed: Any = None,
    *,
    times: Sequence[float] | None = None,
    scores: GivenScores = None,
) -> Pooled:
    """`gee` on each imputation, pooled by Rubin's rules.

    The source is any imputations, or a table for `impute_sequentially` with `m` and `seed`. The
    imputation model then has the default terms, and the formula's interactions of covariates.

    >>> import symcat as sc
    >>> imputations = sc.bayes.impute(sc.datasets.load("muscatine").where(age="9-11"), seed=1)
    >>> mi_gee(imputations, "gender + time").params.index.tolist()
    ['Intercept', 'gender[girl]', 'time']
    """
    rows, counts = _completed(source, formula, m, seed, "mi_gee")
    design, model = marginal_design(
        rows, formula, correlation, times, checked_scores(scores, formula)
    )
    found = logistic.solve(design, rows.outcomes, rows.seen, counts, correlation)
    return _pooled(rows, model, found, found.sandwich_root(counts), counts)


def mi_transition(
    source: Table | Imputations,
    formula: str = "previous",
    first: str | None = None,
    m: int = 20,
    seed: Any = None,
    *,
    times: Sequence[float] | None = None,
    scores: GivenScores = None,
) -> Pooled:
    """The model `Transition(formula, first)` fitted to each imputation, and pooled likewise.

    >>> import symcat as sc
    >>> table = sc.longitudinal.monotone_part(sc.datasets.load("muscatine"))
    >>> bool(mi_transition(table, "previous", "gender", seed=1).params["previous"] > 2)
    True
    """
    rows, counts = _completed(source, formula, m, seed, "mi_transition")
    model = transition_design(Transition(formula, first, times=times, scores=scores), rows.tally)
    model = model.within(np.unique(rows.tally.stratum))
    check_determined(rows.design(model), rows.seen, model.labels)
    found = logistic.solve(rows.design(model), rows.outcomes, rows.seen, counts)
    return _pooled(rows, model, found, found.model_root(), counts)
