"""Choosing a reader by what a file holds, whatever it is called."""

import contextlib
import gzip
import importlib
import io
import re
import zipfile
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from symcat.errors import DataError
from symcat.tables.reading import delimited, frames, labelled, r_objects, workbooks
from symcat.tables.reading.headers import Placing
from symcat.tables.reading.sheet import Sheet

_COMPRESSED = {rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_LABELLED = {
    rb"\$FL[23]": "sav",
    rb"<stata_dta>": "dta",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
}
_NOT_READ = {
    rb"%PDF": "a PDF file",
    rb"SQLite format": "an SQLite database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05][\x95c(}\]]": "a Python pickle",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture, not text",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": "a 7z, RAR, Zstandard or tar archive",
    rb".{4}Standard (Jet|ACE) DB": "an Access database",
    rb".{0,400}SPSS PORT FILE": "an SPSS portable file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"\{\\rtf": "an RTF document",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"\n]*"\s*:|\[\s*\[)': "a JSON file",
    rb"(\xef\xbb\xbf)?\s*<(?i:!doctype|html|table|\?xml)": "an HTML or XML file",
}


def read_sheet(
    file: str | PathLike[str],
    encoding: str | None,
    separator: str | None,
    placing: Placing,
    sheet: str | int | None,
) -> Sheet:
    if not isinstance(file, str | PathLike):
        raise DataError(
            f"Give the path of a file, not a {type(file).__name__}. For a data frame use "
            "Table.from_frame."
        )
    path = Path(file).expanduser()
    try:
        data, name = _unpacked(path.read_bytes(), path.name), path.name
    except OSError as error:
        raise DataError(f"{file}: {error.strerror}. Check the name and the folder.") from None
    if not data or data.isspace():
        raise DataError(f"{name}: The file is empty.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbooks.read(data, name, sheet, placing)
    if kind := _kind(data, _LABELLED) or ("dta" if ".dta" in map(str.lower, path.suffixes) else ""):
        found = labelled.read(data, name, kind, encoding)
    elif re.match(rb"RD[XAB][23]\n|X\n\x00\x00\x00|A\n[23]\n\d{6}\n", data):
        found = r_objects.read(data, name, sheet, encoding)
    elif re.match(rb"PAR1\x15|ARROW1\x00", data):
        found = _columnar(data, name)
    elif kind := _kind(data, _NOT_READ):
        raise DataError(f"{name}: This is {kind}, which symcat does not read. Save it as CSV.")
    else:
        return delimited.read(data, name, encoding, separator, placing)
    if placing.skip_rows is not None:
        raise DataError(f"{name}: skip_rows= applies to text files and workbooks.")
    return replace(found, source=name, row_labels=np.arange(len(found)) + 1)


def _kind(data: bytes, signatures: dict[bytes, str]) -> str:
    start = data[:500]
    return next((kind for mark, kind in signatures.items() if re.match(mark, start, re.S)), "")


def _unpacked(data: bytes, name: str) -> bytes:
    """The contents of a compressed file, or of an archive that holds one file."""
    if data.startswith(b"\x1f\x8b") or _kind(data, _COMPRESSED):
        try:  # some builds of Python lack bz2 and lzma
            module = importlib.import_module(_kind(data, _COMPRESSED) or gzip.__name__)
            return bytes(module.decompress(data))
        except Exception as error:  # each format has errors of its own
            raise DataError(f"{name}: The file cannot be decompressed ({error}).") from None
    members: list[str] = []
    with contextlib.suppress(Exception):  # the workbook reader reports a damaged archive
        archive = zipfile.ZipFile(io.BytesIO(data if data.startswith(b"PK\x03\x04") else b""))
        members = [own for own in archive.namelist() if not re.search("^__MACOSX|/$", own)]
        if len(members) == 1:
            return archive.read(members[0])
    if members and not any(re.match("xl/|content.xml", member) for member in members):
        kind = "Word document" if "word/document.xml" in members else "zip archive of several files"
        raise DataError(f"{name}: This is a {kind}. Save the table alone, as CSV or xlsx.")
    return data


def _columnar(data: bytes, name: str) -> Sheet:
    kind = "Parquet" if data.startswith(b"PAR1") else "Feather"
    purpose = f"{name}: Reading {kind} files"
    arrow = frames.library("pyarrow", purpose)
    try:
        source: Any = arrow.BufferReader(data)
        if kind == "Parquet":
            table = frames.library("pyarrow.parquet", purpose).ParquetFile(source).read()
        else:
            table = arrow.ipc.open_file(source).read_all()
        return frames.from_arrow(table)
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"{name}: This cannot be read as a {kind} file ({error}).") from None
