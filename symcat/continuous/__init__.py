"""Continuous outcomes with holes: selection models for dropout and gaps, and two-block BCMAR."""

from symcat.continuous.bcmar import ExponentialBCMAR
from symcat.continuous.data import planned_study, read_records
from symcat.continuous.families import ExponentialFamily
from symcat.continuous.imputers import compare_imputers
from symcat.continuous.missingness import DiggleKenward, GaussianDale

__all__ = [
    "DiggleKenward",
    "ExponentialBCMAR",
    "ExponentialFamily",
    "GaussianDale",
    "compare_imputers",
    "planned_study",
    "read_records",
]
