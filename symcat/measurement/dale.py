"""Dale's (1986) model and its multivariate form: logistic margins, joined by odds ratios."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symcat.errors import TooLargeError
from symcat.measurement.regression import chance
from symcat.measurement.repeated import Labels, Repeated, check_choice, check_order
from symcat.measurement.repeated import association as parameter_of
from symcat.measurement.scores import GivenScores
from symcat.numeric import moments
from symcat.tables.dropout import sequences
from symcat.tables.tally import Tally

_MOST_OCCASIONS = 5
Ratios = dict[tuple[int, ...], sp.Expr]


class joint_moment(sp.Function):
    """The chance that three or more outcomes are all 1. See `numeric/moments.py`."""

    operation = staticmethod(moments.joint_moment)

    @staticmethod
    def _equation(arguments: Sequence[Any], root: Any, log: Any = sp.log) -> Any:
        matrix = moments.cells_from_moments(len(arguments) + 1).tolist()
        cells = (
            sum(c * m for c, m in zip(row, (1, *arguments[1:], root), strict=True))
            for row in matrix
        )
        return (
            sum(row[-1] * log(cell) for row, cell in zip(matrix, cells, strict=True)) - arguments[0]
        )

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        *arguments, root = dummies = sp.symbols(f"m:{len(self.args) + 1}", cls=sp.Dummy)
        equation = self._equation(arguments, root)
        slope = -equation.diff(arguments[argindex - 1]) / equation.diff(root)
        return slope.xreplace(dict(zip(dummies, (*self.args, self), strict=True)))

    @classmethod
    def eval(cls, *arguments: Any) -> sp.Expr | None:
        if not all(argument.is_Number for argument in arguments):
            return None
        rough = float(cls.operation(len(arguments)).value(*np.array(arguments, dtype=float)))
        if np.isnan(rough):
            return sp.nan
        with mpmath.workdps(80):
            given, start = [*map(mpmath.mpmathify, arguments)], (rough, rough * (1 + 1e-15))
            return sp.Float(
                mpmath.findroot(lambda x: cls._equation(given, x, mpmath.log), start), 75
            )

    def _numpycode(self, printer: Any) -> str:
        return f"joint_moment({', '.join(map(printer._print, self.args))})"


def plackett(first: sp.Expr, second: sp.Expr, odds_ratio: sp.Expr) -> sp.Expr:
    """The chance that two outcomes are both 1.

    The usual (middle - root) / (2 excess) is 0/0 at an odds ratio of 1, and its conjugate form
    cancels near 0. Adding their numerators, and their denominators, gives a form that does neither.
    """
    excess, product = odds_ratio - 1, first * second
    middle, variances = 1 + (first + second) * excess, first * (1 - first) + second * (1 - second)
    root = sp.sqrt(  # middle**2 - 4 product odds_ratio excess, with no negative term
        (1 - first - second) ** 2
        + 2 * odds_ratio * variances
        + (odds_ratio * (first - second)) ** 2
    )
    above = 2 * odds_ratio + excess * (middle - root)
    return product * above / (middle + root + 2 * product * excess**2)


class Dale(Repeated):
    """A logistic regression for each occasion's outcome, and log odds ratios between occasions.

    The formula is as for `Bahadur`. lambda_12 is the log odds ratio of the first two outcomes, and
    lambda_123 the change in that between the levels of the third; they are the same in all strata.
    With `association="exchangeable"` all of one order are equal. Those of more than `order`
    outcomes are zero. Two occasions have a closed form; up to five are solved numerically.

    >>> import symcat as sc
    >>> trial = sc.longitudinal.planned_trial(3, 50, arm=["control", "treated"])
    >>> sc.Model(trial, sc.Dale("arm*time")).parameters[4:]
    (lambda_12, lambda_13, lambda_23, lambda_123)
    """

    def __init__(
        self,
        formula: str = "occasion",
        association: str = "unstructured",
        *,
        order: int | None = None,
        times: Sequence[float] | None = None,
        scores: GivenScores = None,
    ) -> None:
        check_choice("association", association, ("unstructured", "exchangeable"))
        check_order(order)
        super().__init__(formula, times, scores, association=association, order=order)

    def _cells(self, tally: Tally) -> tuple[Sequence[sp.Expr], Labels]:
        size, is_own = len(tally.variables), self._options["association"] == "unstructured"
        if size > _MOST_OCCASIONS:
            raise TooLargeError(
                f"Dale takes up to {_MOST_OCCASIONS} occasions, and this table has {size}. Use "
                "Bahadur, Transition or longitudinal.gee."
            )
        design = self._design(tally)
        labels = dict(zip(design.symbols("beta"), design.labels, strict=True))
        ratios, names = log_odds_ratios(
            [variable.name for variable in tally.variables], is_own, self._options["order"]
        )
        logits = design.predictors("beta")[:, 0]
        return [cell for own in logits for cell in dale_cells(own, ratios)], labels | names

    def _bounds(self, cells: NDArray[Any]) -> Iterator[sp.Expr]:
        """Lower-order associations can contradict one another, and leave no joint moment.

        The moment of some occasions adds to half of their cells what it takes from the others. It
        exists while each two cells from opposite halves have a positive sum. Neighbours always do.
        """
        occasions = range(1, cells.ndim)
        for chosen in (own for own in _subsets(tuple(occasions)) if len(own) > 2):
            margins = cells.sum(axis=tuple(set(occasions) - set(chosen))).reshape(len(cells), -1)
            for first, second in combinations(range(margins.shape[1]), 2):
                if (first ^ second).bit_count() in (3, 5):
                    yield from margins[:, first] + margins[:, second]


def log_odds_ratios(names: Sequence[str], is_own: bool, order: int | None) -> tuple[Ratios, Labels]:
    """The parameter of each set of two or more occasions, or zero; smaller sets come first."""
    subsets = sorted(_subsets(tuple(range(len(names)))), key=lambda own: (len(own), own))
    ratios, labels = {chosen: sp.S.Zero for chosen in subsets if len(chosen) > 1}, {}
    for chosen in ratios:
        if len(chosen) <= (order or len(names)):
            symbol, labels[symbol] = parameter_of("lambda", "log odds ratio", chosen, is_own, names)
            ratios[chosen] = symbol
    return ratios, labels


def dale_cells(logits: Sequence[sp.Expr], ratios: Ratios) -> list[sp.Expr]:
    """The chance of each sequence of zeros and ones, in binary order."""
    found: Ratios = {(): sp.S.One} | {(t,): chance(logit, 1) for t, logit in enumerate(logits)}
    for chosen, ratio in ratios.items():
        if len(chosen) == 2:
            found[chosen] = plackett(found[chosen[:1]], found[chosen[1:]], sp.exp(ratio))
        else:
            found[chosen] = joint_moment(ratio, *(found[x] for x in _subsets(chosen)[1:-1]))
    subsets = _subsets(tuple(range(len(logits))))
    return [
        sp.Add(*(c * found[x] for c, x in zip(row, subsets, strict=True) if c))
        for row in moments.cells_from_moments(len(subsets)).tolist()
    ]


def _subsets(occasions: tuple[int, ...]) -> list[tuple[int, ...]]:
    """In binary order."""
    return [tuple(np.compress(row, occasions).tolist()) for row in sequences(len(occasions))]
