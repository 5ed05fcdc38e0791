"""The interface of a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import sympy as sp

from symcat.errors import ModelError
from symcat.families import Probabilities
from symcat.tables.tally import Tally

# A simulation asks for one family on one shape thousands of times.
_DERIVED: dict[Any, Probabilities] = {}
_MOST_DERIVED = 128


class Measurement(ABC):
    """A model for the cell probabilities of the full table."""

    @property
    def _spans_strata(self) -> bool:
        """Whether strata share parameters. If not, the engine fits them one at a time."""
        return False

    @abstractmethod
    def _probabilities(self, tally: Tally, n_strata: int) -> Probabilities:
        """One expression per possible cell, for one stratum or for all of them in turn."""

    def _count_parameters(self, sizes: Sequence[sp.Expr]) -> sp.Expr | None:
        """The number of parameters in one stratum, as a formula in the numbers of levels."""
        return None


class Shaped(Measurement):
    """A family whose strata share parameters, derived once for each shape of table."""

    @property
    def _spans_strata(self) -> bool:
        return True

    @abstractmethod
    def _derive(self, tally: Tally) -> Probabilities: ...

    def _probabilities(self, tally: Tally, n_strata: int) -> Probabilities:
        shape = (tally.variables, tally.strata, tally.stratum_labels, tally.impossible)
        key = self, shape, repr(shape[:3])  # 1 and True are equal, and are different labels
        if (found := _DERIVED.get(key)) is None:
            if len(_DERIVED) >= _MOST_DERIVED:
                _DERIVED.clear()
            found = _DERIVED[key] = self._derive(tally)
        return found

    @abstractmethod
    def _key(self) -> Any: ...

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Restricted(Shaped):
    """A family that is linear on some scale, stated in words or by matrices."""

    _is_logarithmic: bool

    def __init__(self, text: str | None, functions: Any, design: Any, constraints: Any) -> None:
        from symcat.measurement.matrices import Matrices

        has_matrices = any(matrix is not None for matrix in (functions, design, constraints))
        if has_matrices == (text is not None) or not isinstance(text, str | None):
            raise ModelError(
                f"Give {type(self).__name__} either text, or matrices by keyword (A=, X=, U=)."
            )
        self._text = text
        self._matrices = Matrices.of(functions, design, constraints) if has_matrices else None

    def _key(self) -> Any:
        return self._text, self._matrices

    def __repr__(self) -> str:
        stated = "matrices" if self._text is None else f'"{self._text}"'
        return f"{type(self).__name__}({stated})"
