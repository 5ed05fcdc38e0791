"""One estimated quantity or a range of them, and Wald intervals."""

import numbers
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from symcat.errors import ModelError
from symcat.markup import Block, Paragraph, Tabular, number


def checked_level(level: float) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ModelError(f"The level must be between 0 and 1, such as 0.95; got {level!r}.")
    return level


def is_pair(given: Any) -> bool:
    """Whether this is two plain numbers."""
    is_sized = hasattr(given, "__len__") and len(given) == 2
    return is_sized and all(isinstance(item, numbers.Real) for item in given)


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval reaches on each side."""
    return NormalDist().inv_cdf((1 + checked_level(level)) / 2)


@dataclass(frozen=True, repr=False)
class Estimate(Tabular):
    """A value and its standard error. The error is NaN if there is none, and `note` says why."""

    value: float
    std_error: float
    note: str = ""

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """The Wald interval."""
        reach = normal_quantile(level) * self.std_error
        return self.value - reach, self.value + reach

    def __float__(self) -> float:
        return self.value

    def _blocks(self) -> list[Block]:
        text = number(self.value) or "undefined"
        if self.std_error == self.std_error:
            lower, upper = map(number, self.conf_int())
            text += f" (std error {number(self.std_error)}; 95% interval {lower} to {upper})"
        return [Paragraph(f"{text}. {self.note}" if self.note else text)]


def quiet_estimate(result: Any, expression: Any) -> tuple[Estimate, Any]:
    """What `result.estimate` gives, with the category of the warning that it would add."""
    return result._estimate(expression)  # type: ignore[no-any-return]


def span(lower: float, upper: float, digits: int = 4) -> str:
    """An interval as text; blank if it has neither limit."""
    limits = [number(lower, digits), number(upper, digits)]
    return " to ".join(limit or "unknown" for limit in limits) if any(limits) else ""


@dataclass(frozen=True, repr=False)
class Range(Tabular):
    """The least and greatest of many estimates, and limits that add their sampling error."""

    lower: float
    upper: float
    uncertainty: tuple[float, float]
    level: float
    note: str
    _estimand: str

    def _sentence(self) -> str:
        text = f"The estimates run from {span(self.lower, self.upper)}."
        if limits := span(*self.uncertainty):
            text += f" The {100 * self.level:g}% interval of uncertainty is {limits}."
        return f"{text} {self.note}".strip()
