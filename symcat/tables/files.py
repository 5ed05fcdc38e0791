"""Files as data frames of text."""

from os import PathLike

import pandas as pd

from symcat.errors import DataError


def read_frame(path: str | PathLike[str]) -> pd.DataFrame:
    """A clean CSV file. Nothing is taken for missing yet: pandas would take `None`."""
    try:
        return pd.read_csv(path, dtype=str, na_filter=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path} as a UTF-8 CSV file: {error}") from error
