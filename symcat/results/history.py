"""A fit as data frames: its trace, its rivals, and its counts by cell and pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from symcat.errors import ModelError, TooLargeError
from symcat.fitting.assembly import Assembly
from symcat.fitting.cells import on_cells
from symcat.fitting.maximum import Maximum
from symcat.numeric.functions import Array
from symcat.tables.display import pattern_name, unused_name


def _padded(maxima: Sequence[Maximum]) -> list[Array]:
    """Each part's path; one that finished early stays at its end."""
    steps = np.arange(max(len(maximum.path) for maximum in maxima))
    return [maximum.path[np.minimum(steps, len(maximum.path) - 1)] for maximum in maxima]


def trace(maxima: Sequence[Maximum], names: Sequence[str], constant: float) -> pd.DataFrame:
    paths = _padded(maxima)
    frame = pd.DataFrame(np.hstack(paths), columns=names).rename_axis("iteration")
    logliks = np.full(len(frame), constant)
    for maximum, path in zip(maxima, paths, strict=True):
        with np.errstate(all="ignore"):
            likelihood = maximum.part.engine.likelihood
            logliks += [likelihood.loglik(point, maximum.part.counts) for point in path]
    return frame.assign(**{unused_name("loglik", names): logliks})


def other_maxima(assembly: Assembly, maxima: Sequence[Maximum]) -> pd.DataFrame:
    """Each rival in one part, with the other parts at their best. A ridge counts once."""
    rows, points = [], [maximum.point for maximum in maxima]
    for number, best in enumerate(maxima):
        listed = [best]
        for rival in sorted(best.rivals, key=lambda rival: -rival.loglik):
            ties = [m for m in listed if abs(m.loglik - rival.loglik) <= 100 * best.rounding]
            if not any(m.geometry.flat.size or rival.geometry.flat.size for m in ties):
                listed.append(rival)
                point = np.concatenate([*points[:number], rival.point, *points[number + 1 :]])
                rows.append([max(best.loglik - rival.loglik, 0), *point])
    names = [symbol.name for symbol in assembly.parameters]
    frame = pd.DataFrame(sorted(rows), columns=[unused_name("loglik_gap", names), *names])
    return frame.astype(float)


def e_step(assembly: Assembly, maxima: Sequence[Maximum], iteration: int) -> pd.DataFrame:
    paths = _padded(maxima)
    if not -len(paths[0]) <= iteration < len(paths[0]):
        raise ModelError(f"This fit has iterations 0 to {len(paths[0]) - 1}; got {iteration}.")
    expected = []
    for part, path in zip(assembly.parts, paths, strict=True):
        model = part.engine.em_model
        expected.append(
            model.expected_counts(model.state(path[iteration][:, None]), part.counts[:, None])[:, 0]
        )
    return _by_cell_and_pattern(
        assembly, expected, {c.pattern for s in assembly.observed for c in s}
    )


def augmented_counts(assembly: Assembly, maxima: Sequence[Maximum]) -> pd.DataFrame:
    if assembly.ignores_mechanism:
        raise TooLargeError("The mechanism is not estimated on a table this large. Use e_step().")
    expected = []
    for maximum in maxima:
        part, model = maximum.part, maximum.part.engine.em_model
        expected.append(
            model.terms(model.state(maximum.point[:, None]))[:, 0]
            * part.totals[part.spec.term_class]
        )
    return _by_cell_and_pattern(
        assembly, expected, {c.pattern for p in assembly.parts for c in p.spec.classes}
    )


def _by_cell_and_pattern(
    assembly: Assembly, terms: Sequence[Array], shown: set[Any]
) -> pd.DataFrame:
    patterns = sorted(shown, key=lambda pattern: (pattern is None, pattern))
    column = {pattern: number for number, pattern in enumerate(patterns)}
    tables = []
    for part, values in zip(assembly.parts, terms, strict=True):
        spec = part.spec
        columns = np.array([column.get(entry.pattern, 0) for entry in spec.classes])
        table = np.zeros((len(spec.measurement.values), len(patterns)))
        np.add.at(table, (spec.term_cell, columns[spec.term_class]), values)
        tables.append(table)
    names = pd.Index([pattern_name(assembly.tally, p) for p in patterns], name="pattern")
    return pd.DataFrame(on_cells(assembly.tally, np.vstack(tables)), assembly.cell_index, names)
