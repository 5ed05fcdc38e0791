"""`Exercise`: an expected answer, hints, and a check that explains itself."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy as sp

from symcat.course.equivalence import Difference, Points, entries
from symcat.course.evaluation import Undefined, Unusable
from symcat.errors import ModelError, listing
from symcat.markup import Block, Paragraph, Tabular
from symcat.model import Model
from symcat.results.estimate import Estimate

Status = Literal["correct", "wrong", "blank"]

# The latest verdict on each exercise made in this process, which is what the grader collects.
RECORD: dict[str, Status] = {}


@dataclass(frozen=True, repr=False)
class Verdict(Tabular):
    """The outcome of a check. It is true only if `status` is "correct"."""

    status: Status
    message: str

    def __bool__(self) -> bool:
        return self.status == "correct"

    def _blocks(self) -> list[Block]:
        opening = {"correct": "Correct.", "wrong": "Not yet.", "blank": "Not attempted."}
        return [Paragraph(f"{opening[self.status]} {self.message}".strip())]


@dataclass(frozen=True, repr=False)
class _Hint(Tabular):
    text: str

    def _blocks(self) -> list[Block]:
        return [Paragraph(self.text)]


class Exercise:
    """A question's expected answer: a formula, a number, a list or matrix of them, a word or
    letter, or a set of names.

    Numbers pass within `tolerance`. Formulas pass if they are equivalent, in `model`'s parameter
    space when that is given, and with `up_to_constant` if they differ by a term free of parameters.
    `choices` lists the words or names on offer, so that anything else is not called wrong but
    unknown. `slips` maps a message to the wrong answer that earns it. A lost sign, a percentage
    for a proportion and, given a model, the use of complete cases only are recognised unasked.

    >>> p = sp.Symbol("p")
    >>> exercise = Exercise("variance", p * (1 - p), hints=["Start from E(X**2)."])
    >>> exercise.check(p - p**2)
    Correct.
    >>> exercise.check(...).status
    'blank'
    """

    def __init__(
        self,
        name: str,
        expected: Any,
        *,
        hints: Sequence[str] = (),
        slips: Mapping[str, Any] | None = None,
        choices: Sequence[str] = (),
        model: Model | None = None,
        tolerance: float = 5e-4,
        up_to_constant: bool = False,
    ) -> None:
        self.name, self._expected, self._model = name, expected, model
        self._hints, self._hints_given = [hints] if isinstance(hints, str) else list(hints), 0
        self._slips = dict(slips or {})
        self._tolerance = tolerance
        self._up_to_constant = up_to_constant
        self._choices = list(choices)
        self._is_words = isinstance(expected, str | bool | set | frozenset)
        if not self._is_words and None in map(_as_expression, entries(expected)):
            raise ModelError(
                f"The expected answer of {name} must be SymPy expressions or numbers, a word, or a "
                f"set of names; got {expected!r}."
            )
        RECORD.setdefault(name, "blank")

    def __repr__(self) -> str:
        return f"Exercise {self.name}: call .check(answer) or .hint()"

    def hint(self) -> Tabular:
        """The next hint. After the last they start again."""
        if not self._hints:
            return _Hint("This exercise has no hints.")
        number = self._hints_given % len(self._hints)
        self._hints_given += 1
        return _Hint(f"Hint {number + 1} of {len(self._hints)}: {self._hints[number]}")

    def check(self, answer: Any = ...) -> Verdict:
        """Judge an answer. `...` and `None` count as not attempted."""
        verdict = self._judge(answer)
        RECORD[self.name] = verdict.status
        return verdict

    def _judge(self, answer: Any) -> Verdict:
        if any(
            x is None or x is ... or (isinstance(x, str) and not x.strip()) for x in entries(answer)
        ):
            return Verdict("blank", "Put your answer in place of the three dots.")
        try:
            answer = self._among_choices(answer)
            fault = self._fault(answer, self._expected)
            if fault is None:
                return Verdict("correct", "")
            slips = self._slips | self._usual_slips
            named = next((m for m, wrong in slips.items() if self._is_slip(answer, wrong)), "")
        except Unusable as error:
            return Verdict("wrong", str(error))
        return Verdict("wrong", f"{named} {fault}".strip())

    def _among_choices(self, answer: Any) -> Any:
        if not self._choices:
            return answer
        offered = set(map(_word, self._choices))
        if isinstance(answer, str) and _word(answer) not in offered:
            answer = answer.split(",")
        if unknown := sorted(_words(answer) - offered):
            raise Unusable(f"{unknown[0]!r} is not on offer. Choose from {listing(self._choices)}.")
        return answer

    def _is_slip(self, answer: Any, wrong: Any) -> bool:
        try:
            return self._fault(answer, wrong) is None
        except ModelError:  # the slip itself has no value, as when it divides by a dropped count
            return False

    @cached_property
    def _usual_slips(self) -> dict[str, Any]:
        if self._is_words:
            return {}
        expected = [_as_expression(entry) for entry in entries(self._expected)]
        slips = {"A sign is lost: your answer is minus the right one.": [-e for e in expected]}
        if not any(entry.free_symbols for entry in expected):
            slips["Give a proportion, not a percentage."] = [100 * e for e in expected]
        elif self._model is not None:
            incomplete = {
                n: sp.S.Zero for n in self._model.counts if not n.name.startswith("n_(0)")
            }
            message = "This uses the complete cases only: the supplemental margins are left out."
            slips[message] = [entry.xreplace(incomplete) for entry in expected]
        return {message: wrong for message, wrong in slips.items() if message not in self._slips}

    @cached_property
    def _points(self) -> Points:
        known = entries([self._expected, *self._slips.values()])
        return Points([_as_expression(entry) for entry in known], self._model)

    def _fault(self, answer: Any, expected: Any) -> str | None:
        """What is wrong with an answer, or None if nothing is."""
        if self._is_words:
            return _fault_in_words(answer, expected)
        given, wanted = ([*map(_as_expression, entries(item))] for item in (answer, expected))
        if any(entry is None for entry in given):
            kind = type(entries(answer)[given.index(None)]).__name__
            advice = {
                "str": "Text is not read as a formula.",
                "Equality": "Give an equation's right-hand side.",
                "LikelihoodRatioTest": "Take its .statistic or .p_value.",
            }.get(kind, f"Take the value that you mean out of your {kind}.")
            raise Unusable(f"Give a number or a SymPy expression, or a list of them. {advice}")
        if len(given) != len(wanted):
            return f"The answer should have {len(wanted)} entries, and yours has {len(given)}."
        is_formula = any(
            entry.free_symbols for entry in map(_as_expression, entries(self._expected))
        )
        for position, (left, right) in enumerate(zip(given, wanted, strict=True), 1):
            whose = f"entry {position} of your answer" if len(given) > 1 else "your answer"
            fault = (self._formula_fault if is_formula else self._number_fault)(left, right, whose)
            if fault is not None:
                return fault
        return None

    def _number_fault(self, given: sp.Expr, expected: sp.Expr, whose: str) -> str | None:
        try:
            value = float(Points([], None).value(given, {}, set()))
        except Undefined:
            return f"{whose.capitalize()} is not a finite real number."
        except Unusable:
            return f"{whose.capitalize()} should be a plain number. Substitute the table's counts."
        if abs(value - float(expected)) <= self._tolerance * (1 + 1e-9):
            return None
        if expected.is_Integer:
            return f"{whose.capitalize()}, {value:.6g}, is not the right number."
        return (
            f"{whose.capitalize()}, {value:.6g}, is not within {self._tolerance:g} of the "
            "right value."
        )

    def _formula_fault(self, given: sp.Expr, expected: sp.Expr, whose: str) -> str | None:
        found = self._points.difference(given, expected, self._up_to_constant)
        if found is not None and isinstance(given, sp.Number):
            return f"{whose.capitalize()} is a number, but a formula in the symbols is wanted."
        return None if found is None else self._where(found, whose)

    def _where(self, found: Difference, whose: str) -> str:
        point = ", ".join(f"{name} = {float(value):g}" for name, value in found.point.items())
        if found.given is None:
            return f"At {point}, {whose} has no real value."
        adjusted = " (after matching the constant at another point)" if self._up_to_constant else ""
        return (
            f"At {point}, {whose} is {found.given:.8g}{adjusted} and should be "
            f"{found.expected:.8g}."
        )


def _as_expression(entry: Any) -> Any:
    if isinstance(entry, Estimate):
        entry = entry.value
    if isinstance(entry, sp.Expr):
        return entry
    is_number = isinstance(entry, numbers.Real) and not isinstance(entry, bool)
    return sp.sympify(entry, strict=True) if is_number else None


def _word(item: Any) -> str:
    if isinstance(item, bool | np.bool_) or item is sp.true or item is sp.false:
        return "yes" if item else "no"
    if not isinstance(item, str | sp.Symbol):
        raise Unusable("Give the answer as text in quotation marks, or as a list of such names.")
    word = str(item).strip().casefold()
    word = word.strip("().") if len(word.strip("().")) == 1 else word
    return {"true": "yes", "false": "no"}.get(word, word)


def _words(item: Any) -> set[str]:
    return {_word(x) for x in (item if isinstance(item, set | frozenset) else entries(item))}


def _fault_in_words(answer: Any, expected: Any) -> str | None:
    given, wanted = _words(answer), _words(expected)
    if given == wanted:
        return None
    if isinstance(expected, set | frozenset) and given < wanted:
        return "Something is missing from your answer."
    if isinstance(expected, set | frozenset):
        return "Your answer includes something that it should not."
    return f"The answer is not {listing(sorted(given))}."
