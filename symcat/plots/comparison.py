"""Estimates of one quantity under several models, on one axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from symcat.errors import ModelError
from symcat.plots import style
from symcat.results.estimate import Estimate
from symcat.results.fit import Fit


def estimates(
    results: Mapping[str, Fit | Estimate | float],
    expression: Any = None,
    level: float = 0.95,
    label: str = "estimate",
    ax: Any = None,
) -> Any:
    """One row per entry: a fit's estimate of `expression`, an `Estimate`, or a plain number.

    Bars are Wald intervals. A hollow marker has no standard error, and one that is not identified
    says so.
    """
    if not results or (expression is None and any(isinstance(r, Fit) for r in results.values())):
        raise ModelError("Give a dict of results, and with fits the expression to estimate.")
    ax = style.axes(ax, (6.4, 1.2 + 0.42 * len(results)))
    for row, result in enumerate(results.values()):
        found = result._estimate(expression)[0] if isinstance(result, Fit) else result
        found = found if isinstance(found, Estimate) else Estimate(float(found), np.nan)
        known = np.isfinite(found.std_error)
        if known:
            ax.plot(found.conf_int(level), [row, row], color=style.BLUE, linewidth=2)
        ax.plot(found.value, row, "o", color=style.BLUE, markerfacecolor=None if known else "white")
        text = f"{found.value:.3f}" + (
            " (not identified)" if "not identified" in found.note else ""
        )
        ax.annotate(
            text, (found.value, row), (0, 5), textcoords="offset points", ha="center", fontsize=9
        )
    ax.set_yticks(range(len(results)), [str(name) for name in results], **style.literal())
    ax.set_ylim(len(results) - 0.5, -0.7)
    ax.margins(x=0.08)
    ax.set_xlabel(f"{label}, with {100 * level:g}% interval", **style.literal())
    ax.grid(axis="x", color=style.PALE)
    return ax
