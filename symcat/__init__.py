"""Derive, fit and learn models for categorical data with missing values."""

from symcat import datasets
from symcat.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DroppedReplicateWarning,
    IdentifiabilityWarning,
    ModelError,
    NoClosedFormError,
    SymcatError,
    SymcatWarning,
    TooLargeError,
)
from symcat.measurement.saturated import Saturated
from symcat.mechanisms.bcmar import BCMAR
from symcat.mechanisms.mar import MAR
from symcat.mechanisms.mcar import MCAR
from symcat.model import Model
from symcat.tables.table import Table, read_table

__version__ = "0.1.0"

__all__ = [
    "BCMAR",
    "MAR",
    "MCAR",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DroppedReplicateWarning",
    "IdentifiabilityWarning",
    "Model",
    "ModelError",
    "NoClosedFormError",
    "Saturated",
    "SymcatError",
    "SymcatWarning",
    "Table",
    "TooLargeError",
    "datasets",
    "read_table",
]
