"""A fit's iterations as data frames: the trace, and the E-step tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from symcat.errors import ModelError
from symcat.fitting.assembly import Assembly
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


def e_step(assembly: Assembly, maxima: Sequence[Maximum], iteration: int) -> pd.DataFrame:
    paths = _padded(maxima)
    if not -len(paths[0]) <= iteration < len(paths[0]):
        raise ModelError(f"This fit has iterations 0 to {len(paths[0]) - 1}; got {iteration}.")
    seen = {entry.pattern for found in assembly.observed for entry in found}
    patterns = sorted(seen, key=lambda pattern: (pattern is None, pattern))
    column = {pattern: number for number, pattern in enumerate(patterns)}
    tables = []
    for part, path in zip(assembly.parts, paths, strict=True):
        spec, model = part.spec, part.engine.em_model
        state = model.state(path[iteration][:, None])
        expected = model.expected_counts(state, part.counts[:, None])[:, 0]
        columns = np.array([column.get(entry.pattern, 0) for entry in spec.classes])
        table = np.zeros((len(spec.measurement.values), len(patterns)))
        np.add.at(table, (spec.term_cell, columns[spec.term_class]), expected)
        tables.append(table)
    names = pd.Index([pattern_name(assembly.tally, p) for p in patterns], name="pattern")
    return pd.DataFrame(assembly.on_cells(np.vstack(tables)), assembly.cell_index, names)
