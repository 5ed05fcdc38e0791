"""A measurement model written by the user as a function."""

from dataclasses import dataclass

from symcat.families import Probabilities, UserFunction, side_by_side, with_found_parameters
from symcat.measurement.base import Measurement
from symcat.tables.tally import Tally


@dataclass(frozen=True, repr=False)
class CustomMeasurement(Measurement):
    """`function(j, k)` returns the probability of the cell with those level numbers."""

    function: UserFunction

    def __repr__(self) -> str:
        return self.function.name

    @property
    def _spans_strata(self) -> bool:
        return self.function.takes_stratum

    def _probabilities(self, tally: Tally, n_strata: int) -> Probabilities:
        grid, function = tally.grid, self.function
        written = with_found_parameters(
            function.expression(function(grid.position(cell), stratum))
            for stratum in range(n_strata if self._spans_strata else 1)
            for cell in grid.cells
        )
        return written if self._spans_strata else side_by_side([written] * n_strata)
