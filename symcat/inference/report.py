"""The whole analysis of one model, as text or as JSON: what `symcat fit` prints."""

import contextlib
import dataclasses
import math
from typing import Any

import pandas as pd

from symcat.errors import TooLargeError
from symcat.inference.goodness import goodness_of_fit
from symcat.markup import Block, Heading, Paragraph, Tabular
from symcat.measurement.saturated import Saturated
from symcat.model import Model
from symcat.results.identifiability import Identifiability

_MOST_TO_CROSS_CHECK = 800  # parameters in one stratum; beyond this Newton takes minutes
_UNCHECKED = "The model is too large to be cross-checked here."


class Report(Tabular):
    def __init__(self, model: Model) -> None:
        self.model, self.fit, self.closed_form = model, model.fit(), model.closed_form()
        self.identifiability: Identifiability | None = None
        with contextlib.suppress(TooLargeError):
            self.identifiability = model.identifiability()
        is_restricted = model.measurement != Saturated() and self.fit.converged
        self.goodness = goodness_of_fit(self.fit) if is_restricted else None
        size = max(len(part.parameters) for part in model._assembly.parts)
        self.check = model.cross_check() if size <= _MOST_TO_CROSS_CHECK else None

    @property
    def warnings(self) -> list[str]:
        disagreements = self.check.problems if self.check is not None else ()
        return [message for message, _ in self.fit._problems()] + [
            f"The roads disagree: {problem}." for problem in disagreements
        ]

    @property
    def is_confirmed(self) -> bool:
        return self.fit.converged and (self.check is None or self.check.agree)

    def _blocks(self) -> list[Block]:
        assembly = self.model._assembly
        counts: list[Block] = [
            Heading("Identifiability"),
            Paragraph(
                f"{assembly.n_parameters} parameters and {assembly.data_df} degrees of freedom; "
                "too many for an exact rank."
            ),
        ]
        unchecked: list[Block] = [Paragraph(_UNCHECKED)]
        return [
            *self.model.table._blocks(),
            *(counts if self.identifiability is None else self.identifiability._blocks()),
            *self.closed_form._blocks(),
            *self.fit._blocks(),
            *(self.goodness._blocks() if self.goodness else ()),
            *(unchecked if self.check is None else self.check._blocks()),
        ]

    def _derived(self) -> dict[str, Any]:
        assembly, form = self.model._assembly, self.closed_form
        return {
            "identifiability": {
                "n_parameters": assembly.n_parameters,
                "data_df": assembly.data_df,
                "rank": (self.identifiability or assembly).rank,
                "unidentified": self.identifiability and self.identifiability.unidentified,
            },
            "closed_form": {
                "found": form.found,
                "admissible": form.admissible,
                "formulas": {x.name: str(value) for x, value in form.formulas.items()},
                "free": [x.name for x in form.free],
                "conditions": [str(condition) for condition in form.conditions],
            },
        }

    def _errors(self) -> tuple[pd.Series, pd.Series]:
        return self.fit.std_errors, self.fit.probability_errors

    def as_json(self) -> dict[str, Any]:
        """Plain data, with null for a number that does not exist."""
        table, fit = self.model.table, self.fit
        measurement, mechanism = self.model._families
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
                "terms": fit._labels,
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
                "roads": self.check.table.to_dict(),
            }
        return dict(_plain(report))


class LargeReport(Report):
    """With no symbols there is no closed form, rank or second road; and errors cost too much."""

    def __init__(self, model: Model) -> None:
        self.model, self.fit, self.goodness, self.check = model, model.fit(), None, None

    def _blocks(self) -> list[Block]:
        return [*self.model.table._blocks(), *self.fit._blocks(), Paragraph(_UNCHECKED)]

    def _derived(self) -> dict[str, Any]:
        return {"identifiability": None, "closed_form": None}

    def _errors(self) -> tuple[pd.Series, pd.Series]:
        return self.fit.params * math.nan, self.fit.probabilities * math.nan


def report_on(model: Model) -> Report:
    is_large = model._large is not None and not model._large.can_have_symbols
    return LargeReport(model) if is_large else Report(model)


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {str(key): _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if item is None or isinstance(item, int | str) else str(item)
