"""Notebook output that reads well and is the same on every machine."""

import numbers
import sys
import textwrap
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from symcat.errors import SymcatWarning
from symcat.markup import Block, Equations, Grid, Tabular, Typeset, number


def setup() -> None:
    """Show symcat's warnings every time and without file paths, and colour plots safely.

    >>> import warnings
    >>> import matplotlib
    >>> with warnings.catch_warnings(), matplotlib.rc_context():  # a notebook just calls setup()
    ...     setup()
    ...     matplotlib.rcParams["figure.figsize"]
    [6.4, 3.6]
    """
    from matplotlib import rcParams
    from matplotlib.rcsetup import cycler

    from symcat.plots.style import COLOURS

    ordinary = getattr(warnings.showwarning, "ordinary", warnings.showwarning)

    def plain(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, SymcatWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", 96), file=sys.stderr)
        else:
            ordinary(message, category, *rest, **named)

    plain.ordinary = ordinary  # type: ignore[attr-defined]
    warnings.showwarning = plain  # type: ignore[assignment]
    warnings.simplefilter("always", SymcatWarning)
    rcParams["axes.prop_cycle"] = cycler(color=COLOURS)
    rcParams["axes.spines.top"] = rcParams["axes.spines.right"] = False
    rcParams["figure.figsize"] = (6.4, 3.6)
    rcParams["figure.constrained_layout.use"] = True


@dataclass(frozen=True, repr=False)
class _Shown(Tabular):
    grid: Grid

    def _blocks(self) -> list[Block]:
        return [self.grid]


@dataclass(frozen=True, repr=False)
class _Displayed(Typeset):
    equations: Equations

    def _blocks(self) -> list[Block]:
        return [self.equations]


def show(values: Any, digits: int = 4) -> Tabular | Typeset:
    """Numbers as a table with fixed decimals, or formulas at full size with long sums broken.

    Numbers may be a data frame, series, dict or array. Formulas may be one SymPy expression, or a
    dict from left-hand to right-hand sides.

    >>> show({"third": 1 / 3, "count": 2}, 2)
           value
    third   0.33
    count      2
    """
    if isinstance(values, sp.Expr) and not values.is_Matrix:
        return _Displayed(Equations([(values,)]))
    if isinstance(values, dict) and any(getattr(v, "free_symbols", ()) for v in values.values()):
        return _Displayed(Equations(list(values.items())))
    if isinstance(values, dict) and all(
        np.ndim(v) == 0 and not isinstance(v, dict) for v in values.values()
    ):
        values = pd.Series({str(key): value for key, value in values.items()}, dtype=object)
    if isinstance(values, pd.Series):
        values = values.to_frame(values.name or "value")
    if not isinstance(values, dict | pd.DataFrame):
        values = pd.DataFrame(np.array(values, dtype=float)).rename(index=_next, columns=_next)
    frame = pd.DataFrame(values)

    def text(value: Any) -> str:
        is_fraction = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
        return number(float(value), digits) if is_fraction else str(value)

    labels = frame.index.to_frame().astype(str).to_numpy().tolist()
    rows = [
        [*label, *map(text, row)]
        for label, row in zip(labels, frame.astype(object).to_numpy(), strict=True)
    ]
    header = [*(str(name or "") for name in frame.index.names), *map(str, frame.columns)]
    return _Shown(Grid(header, rows, frame.index.nlevels))


def _next(position: int) -> int:
    return position + 1
