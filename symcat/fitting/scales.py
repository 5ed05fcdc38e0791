"""The scale on which an estimand's Wald interval is made, so that the interval stays in range.

A ratio of probabilities, an odds and an exponential are taken on the log scale, and a conditional
probability on the logit scale. A plain probability keeps the textbook's symmetric interval, which
is too short when few units lie on one side; `doubt` says when.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import sympy as sp

from symcat.fitting.cells import Estimand, observed_units
from symcat.tables.tally import Tally

FEW_UNITS = 10  # the usual rule for the normal approximation to a proportion
Kind = Literal["probability", "odds", "number"]


@dataclass(frozen=True)
class Scale:
    link: Literal["identity", "log", "logit"] = "identity"
    is_probability: bool = False
    reach: float = np.inf  # no value is further from zero
    title: str = ""
    fewest: float = np.inf  # the smallest of the observed counts on which it rests
    irregularity: str = ""  # why the model's likelihood is far from quadratic, if it is

    def limits(self, value: Any, margin: Any) -> tuple[Any, Any]:
        """From a `margin` of error on the estimand's own scale, by the delta method."""
        value, margin = np.asarray(value, dtype=float), np.asarray(margin, dtype=float)
        lower, upper = (np.clip(value + x * margin, -self.reach, self.reach) for x in (-1, 1))
        with np.errstate(all="ignore"):
            if self.link == "log":
                stretch = np.exp(margin / value)
                lower, upper = value / stretch, value * stretch
            if self.link == "logit":
                stretch = np.exp(margin / (value * (1 - value)))
                lower, upper = (value / (value + (1 - value) * x) for x in (stretch, 1 / stretch))
        ends = (np.where(margin == 0, value, own) for own in (lower, upper))
        return tuple(own if own.ndim else float(own) for own in ends)  # type: ignore[return-value]

    def doubt(self, value: float, error: float) -> str:
        """Why the interval may be too short; empty if there is no such reason."""
        units = self.fewest
        if self.irregularity and error > 0:
            return self.irregularity
        if self.is_probability and error > 0:  # of a binomial sample that would be as precise
            units = min(value, 1 - value) * value * (1 - value) / error**2
        if not (error > 0 and units < FEW_UNITS):
            return ""
        return f"It rests on the information of only {max(units, 0):.1f} units"


def by_kind(kind: Kind) -> Scale:
    return Scale("log" if kind == "odds" else "identity", kind == "probability")


def cell_kind(name: str) -> Kind:
    return "probability" if name.startswith("theta_") else "number"


def scale_of(estimand: Any, tally: Tally | None, kind: Callable[[str], Kind] = cell_kind) -> Scale:
    """`kind` says what each name in an expression stands for."""
    if isinstance(estimand, Estimand) and tally is not None:
        stated = estimand._on(tally)
        if stated.is_ratio:
            return Scale("log", title=stated.title)
        fewest = min(observed_units(tally, cells) for cells in stated.supports)
        return Scale(reach=1, title=stated.title, fewest=fewest)
    if isinstance(estimand, Mapping):
        return by_kind("probability")
    if isinstance(estimand, str | sp.Symbol):
        return by_kind(kind(str(estimand)))
    if not isinstance(estimand, sp.Expr) or estimand.is_number:
        return Scale()
    if _is_probability(estimand, kind):
        return by_kind("probability")
    above, below = sp.fraction(estimand)
    is_ratio = not (below.is_number and all(kind(x.name) != "odds" for x in above.free_symbols))
    if not (_is_positive(estimand, kind) and (is_ratio or estimand.has(sp.exp))):
        return Scale()
    is_share = set(sp.Add.make_args(above)) < set(sp.Add.make_args(below))
    is_share |= above == 1 and 1 in sp.Add.make_args(below)
    return Scale("logit" if is_share else "log")


def _is_probability(expression: sp.Expr, kind: Callable[[str], Kind]) -> bool:
    """A sum of cells, or one minus such a sum."""
    terms = sp.Add.make_args(1 - expression if expression.as_coeff_Add()[0] == 1 else expression)
    strata = {str(term).partition("|")[2] for term in terms}
    return len(strata) == 1 and all(x.is_Symbol and kind(x.name) == "probability" for x in terms)


def _is_positive(expression: sp.Expr, kind: Callable[[str], Kind]) -> bool:
    if expression.is_Symbol:
        return kind(expression.name) != "number"
    if expression.is_number:
        return bool(expression.is_positive)
    if isinstance(expression, sp.exp) or _is_probability(expression, kind):
        return True
    if expression.is_Pow:
        return _is_positive(expression.base, kind)
    is_combined = expression.is_Add or expression.is_Mul
    return is_combined and all(_is_positive(own, kind) for own in expression.args)
