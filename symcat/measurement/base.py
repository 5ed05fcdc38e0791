"""The interface of a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import sympy as sp

from symcat.families import Probabilities
from symcat.tables.tally import Tally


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
