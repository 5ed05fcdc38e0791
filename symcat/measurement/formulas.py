"""A model formula as a design matrix over the cells. formulaic parses it; nothing is evaluated."""

import itertools
import re
import string
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symcat.errors import ModelError, TooLargeError, listing
from symcat.limits import MOST_DESIGN_COLUMNS
from symcat.tables.reshape import stratum_variables
from symcat.tables.tally import Tally, Variable

Terms = tuple[tuple[tuple[str, bool], ...], ...]


class DesignColumn(NamedTuple):
    name: str  # the parameter's symbol, made of letters and level numbers only
    label: str  # the term in the user's words
    values: NDArray[Any]
    factors: tuple[str, ...]  # the names in its term


class Span:
    """The space spanned by the columns so far."""

    def __init__(self, columns: Iterable[NDArray[Any]] = ()) -> None:
        self._basis: list[NDArray[Any]] = []
        for column in columns:
            self.add(column)

    def add(self, column: NDArray[Any]) -> bool:
        """Take in a column, and say whether it made the space larger."""
        basis = np.reshape(self._basis, (-1, len(column)))
        rest = column - (basis @ column) @ basis
        rest -= (basis @ rest) @ basis  # once more, for what rounding left
        is_new = bool(np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column))
        if is_new:
            self._basis.append(rest / np.linalg.norm(rest))
        return is_new


def parse(formula: str, function: str = "score") -> Terms:
    """Each term's factors, as (column name, whether it is the argument of `function`)."""
    if not isinstance(formula, str):
        raise ModelError(f'A formula is text, such as "a*b + c"; got {formula!r}.')
    return _parsed(formula, function)


@lru_cache(maxsize=256)
def _parsed(formula: str, function: str) -> Terms:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(formula.strip().removeprefix("~")))
        factors = [[f for f in term.factors if f.eval_method.value != "literal"] for term in terms]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise ModelError(
            f'Cannot read the formula {formula!r} ({reason}). Write it like "a*b + c", with no '
            "left-hand side, and put `backticks` round a name that has spaces or signs."
        ) from None

    def named(factor: Any) -> tuple[str, bool]:
        call = re.fullmatch(rf"{function}\(\s*`?(.*?)`?\s*\)", factor.expr)
        is_call = factor.eval_method.value == "python"
        return (call[1], True) if call and is_call else (factor.expr, False)

    return tuple(tuple(map(named, term)) for term in factors if term)


def factored(
    formula: str, scores: Mapping[str, Sequence[float]], tally: Tally
) -> tuple[list[DesignColumn], list[NDArray[Any]]]:
    """Every candidate column, as its values (column, level) along the strata and each variable."""
    columns = [*stratum_variables(tally), *((v, np.arange(len(v.levels))) for v in tally.variables)]
    candidates = _candidates(parse(formula), columns, scores, {})
    found = list(itertools.islice(candidates, MOST_DESIGN_COLUMNS + 1))
    if len(found) > MOST_DESIGN_COLUMNS:
        raise TooLargeError(
            f"The formula's terms have over {MOST_DESIGN_COLUMNS:,} combinations of levels, not "
            "counting those that repeat a lower term. Simplify it."
        )
    axes = [np.ones((len(found), size)) for size in (len(tally.stratum_labels), *tally.grid.sizes)]
    for number, (_, parts) in enumerate(found):
        for axis, values in parts.items():
            axes[max(axis - len(tally.strata) + 1, 0)][number] *= values
    return [column for column, _ in found], axes


def independent_columns(
    terms: Terms,
    columns: Sequence[tuple[Variable, NDArray[Any]]],
    span: Span,
    scores: Mapping[str, Sequence[float]],
    numeric: Mapping[str, NDArray[Any]],
) -> list[DesignColumn]:
    """The columns of some terms, in factors with these codes and in `numeric`, that enlarge `span`.

    Whatever structural zeros or absent strata make redundant is dropped.
    """
    whole = (
        column._replace(values=np.prod(list(parts.values()), axis=0, dtype=float))
        for column, parts in _candidates(terms, columns, scores, numeric)
    )
    return [column for column in whole if span.add(column.values)]


def _candidates(
    terms: Terms,
    columns: Sequence[tuple[Variable, NDArray[Any]]],
    scores: Mapping[str, Sequence[float]],
    numeric: Mapping[str, NDArray[Any]],
) -> Iterator[tuple[DesignColumn, dict[int, NDArray[Any]]]]:
    """Columns with no values yet, and the factors that make them, by axis.

    Those that avoid each factor's first level come first, which gives the usual corner constraints.
    """
    names = [*(variable.name for variable, _ in columns), *numeric]
    if unknown := [n for n in (*scores, *(n for t in terms for n, _ in t)) if n not in names]:
        raise ModelError(
            f"The formula names {unknown[0]!r}, but the table has {listing(map(repr, names), 20)}. "
            "The only function is score(name)."
        )

    def factor(axis: int, level: int) -> tuple[NDArray[Any], str]:
        if axis >= len(columns):
            return numeric[names[axis]], names[axis]
        variable, codes = columns[axis]
        if level < 0:
            return _scores(variable, scores)[codes], f"score({variable.name})"
        return codes == level, f"{variable.name}[{variable.levels[level]}]"

    earlier: set[tuple[tuple[int, bool], ...]] = set()
    for term in terms:
        factors = sorted(
            (names.index(n), is_scored or names.index(n) >= len(columns)) for n, is_scored in term
        )
        # A factor's first level adds nothing to its other levels and the term without it.
        is_implied = [tuple(factors[:n] + factors[n + 1 :]) in earlier for n in range(len(factors))]
        earlier.add(tuple(factors))
        choices = [
            [-1] if scored else range(first, len(columns[a][0].levels))
            for (a, scored), first in zip(factors, is_implied, strict=True)
        ]
        for levels in sorted(itertools.product(*choices), key=lambda levels: levels.count(0)):
            parts, labels = zip(*map(factor, (axis for axis, _ in factors), levels), strict=True)
            by_axis: dict[int, NDArray[Any]] = {}
            for (axis, _), values in zip(factors, parts, strict=True):
                by_axis[axis] = by_axis.get(axis, 1.0) * values
            own = tuple(name for name, _ in term)
            yield DesignColumn(_name(factors, levels), ":".join(labels), np.zeros(0), own), by_axis


def _name(factors: Sequence[tuple[int, bool]], levels: Sequence[int]) -> str:
    """lambda_23^BC for levels 2 and 3 of the second and third columns; s marks a score."""
    marks = ["s" if level < 0 else str(level + 1) for level in levels]
    letters = "".join(string.ascii_uppercase[a] if a < 26 else f"Z{a}" for a, _ in factors)
    return f"lambda_{(',' if max(levels) > 8 else '').join(marks)}^{letters}"


def _scores(variable: Variable, given: Mapping[str, Sequence[float]]) -> NDArray[Any]:
    size = len(variable.levels)
    if len(scores := given.get(variable.name, range(1, size + 1))) != size:
        raise ModelError(f"{variable.name!r} has {size} levels, but {len(scores)} scores.")
    return np.array(scores, dtype=float)
