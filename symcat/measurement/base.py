"""The interface of a measurement model, and one written by the user as a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from symcat.families import (
    Family,
    Probabilities,
    WrittenByUser,
    side_by_side,
    with_found_parameters,
)
from symcat.tables.tally import Tally

# A simulation asks for one family on one shape thousands of times.
_DERIVED: dict[Any, Any] = {}
_Derived = TypeVar("_Derived")
_MOST_DERIVED = 128


class Measurement(Family, ABC):
    """A model for the cell probabilities of the full table."""

    @abstractmethod
    def _probabilities(self, tally: Tally, n_strata: int) -> Probabilities:
        """One expression per possible cell, for one stratum or for all of them in turn."""


def cell_probabilities(measurement: Measurement, tally: Tally, n_strata: int) -> Probabilities:
    return measurement._probabilities(tally, n_strata)


class CustomMeasurement(WrittenByUser, Measurement):
    """`function(j, k)` returns the probability of the cell with those level numbers."""

    def _probabilities(self, tally: Tally, n_strata: int) -> Probabilities:
        grid, function = tally.grid, self.function
        written = with_found_parameters(
            function.expression(function(grid.position(cell), stratum))
            for stratum in range(n_strata if self._spans_strata else 1)
            for cell in grid.cells
        )
        return written if self._spans_strata else side_by_side([written] * n_strata)


class Shaped(Measurement):
    """A family whose strata share parameters, derived once for each shape of table."""

    @property
    def _spans_strata(self) -> bool:
        return True

    @abstractmethod
    def _derive(self, tally: Tally) -> Probabilities: ...

    def _probabilities(self, tally: Tally, n_strata: int) -> Probabilities:
        return self._kept(tally, type(self)._derive)

    def _kept(self, tally: Tally, derive: Callable[[Any, Tally], _Derived]) -> _Derived:
        shape = (tally.variables, tally.strata, tally.stratum_labels, tally.stratifiers)
        # 1 and True are equal, and are different labels.
        key = self, derive, shape, repr(shape), tally.impossible
        if key not in _DERIVED:
            if len(_DERIVED) >= _MOST_DERIVED:
                _DERIVED.clear()
            _DERIVED[key] = derive(self, tally)
        return _DERIVED[key]  # type: ignore[no-any-return]

    @abstractmethod
    def _key(self) -> Any: ...

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
