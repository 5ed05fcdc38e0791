"""The whole analysis of one model, as text or as JSON: what `symcat fit` prints."""

import contextlib
import dataclasses
import math
from typing import Any

import pandas as pd

from symcat import limits
from symcat.errors import TooLargeError, problems_of
from symcat.fitting.parts import WrittenPart
from symcat.inference.goodness import goodness_of_fit
from symcat.markup import Block, Heading, Paragraph, Tabular, blocks_of
from symcat.measurement.saturated import Saturated
from symcat.model import Model, assembly_of


class Report(Tabular):
    """What a large table cannot have, or would take minutes to get, is left out."""

    def __init__(self, model: Model) -> None:
        self.model, self.assembly, self.fit = model, assembly_of(model), model.fit()
        self.closed_form = self.identifiability = self.goodness = self.check = None
        is_written = isinstance(self.assembly.parts[0], WrittenPart)
        if is_written or self.assembly.n_cells <= limits.MOST_CELLS_TO_DERIVE_UNASKED:
            self.closed_form = model.closed_form()
            with contextlib.suppress(TooLargeError):
                self.identifiability = model.identifiability()
        if model.measurement != Saturated() and self.fit.converged:
            self.goodness = goodness_of_fit(self.fit)
        if self.assembly.most_parameters() <= limits.MOST_PARAMETERS_TO_CROSS_CHECK:
            self.check = model.cross_check()

    @property
    def warnings(self) -> list[str]:
        disagreements = self.check.problems if self.check is not None else ()
        return [message for message, _ in problems_of(self.fit)] + [
            f"The methods disagree: {problem}." for problem in disagreements
        ]

    @property
    def is_confirmed(self) -> bool:
        return self.fit.converged and (self.check is None or self.check.agree)

    def _blocks(self) -> list[Block]:
        counts = (
            f"{self.assembly.n_parameters} parameters and {self.assembly.data_df} degrees of "
            "freedom; too many for an exact rank."
        )
        unchecked = "The model is too large to be cross-checked unasked; see Model.cross_check."
        return [
            *blocks_of(self.model.table),
            *(blocks_of(self.identifiability) or [Heading("Identifiability"), Paragraph(counts)]),
            *blocks_of(self.closed_form, self.fit, self.goodness),
            *(blocks_of(self.check) or [Paragraph(unchecked)]),
        ]

    def _derived(self) -> dict[str, Any]:
        assembly, form = self.assembly, self.closed_form
        return {
            "identifiability": {
                "n_parameters": assembly.n_parameters,
                "data_df": assembly.data_df,
                "rank": (self.identifiability or assembly).rank,
                "unidentified": self.identifiability and self.identifiability.unidentified,
            },
            "closed_form": {
                "found": bool(form),
                "admissible": form is not None and form.admissible,
                "formulas": {x.name: str(v) for x, v in getattr(form, "formulas", {}).items()},
                "free": [x.name for x in getattr(form, "free", ())],
                "conditions": [*map(str, getattr(form, "conditions", ()))],
            }
            if assembly.n_cells <= limits.MOST_CELLS_IN_SYMBOLS
            else None,
        }

    def _errors(self) -> tuple[pd.Series, pd.Series]:
        if self.assembly.most_parameters() > limits.MOST_DESIGN_COLUMNS:
            return self.fit.params * math.nan, self.fit.probabilities * math.nan
        return self.fit.std_errors, self.fit.probability_errors

    def as_json(self) -> dict[str, Any]:
        """Plain data, with null for a number that does not exist."""
        table, fit = self.model.table, self.fit
        measurement, mechanism = self.assembly.measurement, self.assembly.mechanism
        errors, cell_errors = self._errors()
        cells = fit.probabilities.index.to_frame().to_dict("records")
        report = {
            "table": {
                "n": table.n,
                "variables": table.variables,
                "strata": table.strata,
                "levels": table.levels,
                "notes": table.notes,
            },
            "measurement": repr(measurement),
            "mechanism": repr(mechanism),
            **self._derived(),
            "fit": {
                "method": fit.method,
                "converged": fit.converged,
                "loglik": fit.loglik,
                "ignorable_loglik": fit.ignorable_loglik,
                "boundary": fit.boundary,
                "unidentified": fit.unidentified,
                "terms": self.assembly.quantities.labels,
                "params": fit.params.to_dict(),
                "std_errors": errors.to_dict(),
                "probabilities": [
                    {"cell": cell, "probability": value, "std_error": error}
                    for cell, value, error in zip(
                        cells, fit.probabilities, cell_errors, strict=True
                    )
                ],
            },
            "goodness_of_fit": self.goodness
            and dataclasses.asdict(self.goodness) | {"p_values": self.goodness.p_values.to_dict()},
            "cross_check": None,
            "warnings": self.warnings,
        }
        if self.check is not None:
            report["cross_check"] = {
                "agree": self.check.agree,
                "problems": self.check.problems,
                # "roads" is the released name of the same entry.
                **dict.fromkeys(("methods", "roads"), self.check.table.to_dict()),
            }
        return dict(_plain(report))


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {str(key): _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if item is None or isinstance(item, int | str) else str(item)
