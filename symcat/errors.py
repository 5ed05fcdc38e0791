"""Errors and warnings. Each message names the cause and something to try."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path


class SymcatError(Exception):
    """The base of every error that symcat raises."""


class DataError(SymcatError, ValueError):
    """The data cannot be made into a table."""


class ModelError(SymcatError, ValueError):
    """The model is not valid, or cannot do what was asked of it."""


class NoClosedFormError(ModelError):
    """No formula was found, or the formula is not the maximum for these counts."""


class TooLargeError(SymcatError):
    """The work would exceed a stated size limit, and was not started."""


class SymcatWarning(UserWarning):
    """The base of every warning that symcat gives."""


class ConvergenceWarning(SymcatWarning):
    """The estimates do not meet the conditions for a maximum."""


class BoundaryWarning(SymcatWarning):
    """The maximum lies on the edge of the parameter space."""


class IdentifiabilityWarning(SymcatWarning):
    """The data do not determine a quantity."""


class DroppedReplicateWarning(SymcatWarning):
    """Some replicates could not be used."""


class WeightWarning(SymcatWarning):
    """A single unit carries much of the weight."""


def warn(message: str, category: type[SymcatWarning]) -> None:
    """Warn at the caller's own line, however deep in the package we are."""
    package = Path(__file__).parent
    level, frame = 1, inspect.currentframe()
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short when there are many."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
