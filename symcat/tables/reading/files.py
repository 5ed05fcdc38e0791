"""Choosing a reader by what a file holds, whatever it is called."""

from os import PathLike
from pathlib import Path

from symcat.errors import DataError
from symcat.tables.reading import delimited, labelled, workbooks
from symcat.tables.reading.sheet import Sheet


def read_sheet(
    file: str | PathLike[str],
    encoding: str | None,
    separator: str | None,
    header: int | None,
    sheet: str | int | None,
) -> Sheet:
    if not isinstance(file, str | PathLike):
        raise DataError(
            f"Give the path of a file, not a {type(file).__name__}. For a data frame use "
            "Table.from_frame."
        )
    path = Path(file).expanduser()
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"{file}: {error.strerror}. Check the name and the folder.") from None
    if not data or data.isspace():
        raise DataError(f"{path.name}: The file is empty.")
    if data.startswith(b"PK\x03\x04"):
        return workbooks.read(data, path.name, sheet, header)
    if data.startswith((b"$FL2", b"$FL3")):
        return labelled.read(path, "SPSS", encoding)
    if data.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        return labelled.read(path, "Stata", encoding)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path.name}: This is an old or password-protected Excel file. Save it as xlsx or CSV."
        )
    return delimited.read(data, path.name, encoding, separator, header)
