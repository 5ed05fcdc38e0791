"""The course's exercises: one module a lecture, each computing its answers with the library."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from importlib import import_module
from pkgutil import iter_modules

from symcat.course.exercise import Exercise
from symcat.course.variation import vary
from symcat.errors import SymcatError, SymcatWarning
from symcat.tables.table import Table

_Maker = Callable[[Table], list[Exercise]]


def _quietly() -> AbstractContextManager[None]:
    """A warning about how the answers were worked out is not for the student."""
    return warnings.catch_warnings(action="ignore", category=SymcatWarning)


def _nothing_added(table: Table) -> list[Exercise]:
    return []


class ExerciseSet(Mapping[int, Exercise]):
    """A lecture's `table`, and its exercises by number from 1.

    The grader counts every exercise that has been made. Those `added` since the first release are
    made only when one is asked for, so that a notebook assigned before then is not marked down.
    """

    def __init__(self, table: Table, exercises: list[Exercise], added: _Maker) -> None:
        self.table, self._first, self._added = table, dict(enumerate(exercises, 1)), added

    @cached_property
    def _exercises(self) -> dict[int, Exercise]:
        with _quietly():
            return dict(enumerate([*self._first.values(), *self._added(self.table)], 1))

    def __getitem__(self, number: int) -> Exercise:
        return self._first.get(number) or self._exercises[number]

    def __iter__(self) -> Iterator[int]:
        return iter(self._exercises)

    def __len__(self) -> int:
        return len(self._exercises)

    def __repr__(self) -> str:
        return f"Exercises {', '.join(exercise.name for exercise in self.values())}"


def lectures() -> list[int]:
    return sorted(int(module.name.removeprefix("lecture_")) for module in iter_modules(__path__))


def exercise_set(lecture: int, seed: int | str | None = None) -> ExerciseSet:
    """The exercises of a lecture, on its usual table or on the simulated one that `seed` fixes.

    >>> exercise_set(1)
    Exercises 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7
    """
    if lecture not in lectures():
        raise SymcatError(f"There are exercises for lectures {lectures()}; got {lecture!r}.")
    module = import_module(f"{__name__}.lecture_{lecture}")
    with _quietly():
        table = vary(module.table(), seed, getattr(module, "is_suitable", None))
        return ExerciseSet(table, module.exercises(table), getattr(module, "added", _nothing_added))
