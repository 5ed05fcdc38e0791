"""A log-linear fit of some hundreds of cells, which makes its symbols only if they are asked for.

Writing such a model out takes from seconds to minutes, and its matrix form hundredths of a second.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from symcat.errors import ModelError
from symcat.fitting.assembly import Assembly
from symcat.fitting.maximum import Maximum
from symcat.large.fit import LargeFit
from symcat.large.table import LargeTable
from symcat.markup import Block
from symcat.results.comparison import LikelihoodRatioTest, likelihood_ratio_test
from symcat.results.fit import Fit

if TYPE_CHECKING:
    from symcat.model import Model

_OTHER_STARTS = 4


class MediumFit(LargeFit):
    _boundary_advice, _information = Fit._boundary_advice, "observed"

    @staticmethod
    def if_plain(model: "Model", large: LargeTable) -> "MediumFit | None":
        """None unless every start reaches one strict maximum; then the full search must decide."""
        fit = MediumFit(model, large, None)
        if not fit.converged or fit.boundary or fit.unidentified:
            return None
        rng, piece = np.random.default_rng(0), fit._pieces[0]
        ends = (piece.from_random_start(rng).cells for _ in range(_OTHER_STARTS))
        return fit if all(np.allclose(end, piece.cells, 1e-4, 0) for end in ends) else None

    @cached_property
    def _assembly(self) -> Assembly:  # type: ignore[override]
        return self._model._assembly

    @cached_property
    def _maxima(self) -> tuple[Maximum, ...]:  # type: ignore[override]
        path = np.array(self._pieces[0].path)
        return (Maximum(self._assembly.parts[0], self.method, self._point, path),)

    def _check_room(self, functions: int) -> None:
        pass

    def _compared(self, other: Fit) -> LikelihoodRatioTest:
        try:
            return super()._compared(other)
        except ModelError:
            return likelihood_ratio_test(self, other)

    def _details(self) -> list[Block]:
        return [self._parameter_grid(self._shown)]
