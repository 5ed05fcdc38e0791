"""A measurement model written by the user as a function."""

from symcat.families import Probabilities, WrittenByUser, side_by_side, with_found_parameters
from symcat.measurement.base import Measurement
from symcat.tables.tally import Tally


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
