"""Bytes as text."""

import codecs
import re

from symcat.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüÿœß"
_WESTERN_SIGNS = "€£¥°±µ½¼¾§©®«»¿¡ºª²\u00d7\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u00a0"
UNKNOWN = (
    "The file is not UTF-8, and has too little text to tell its encoding. Give it with encoding=, "
    'such as "cp1250" (Central European), "cp1251" (Cyrillic) or "cp932" (Japanese), or save the '
    "file as UTF-8."
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]")


def as_utf8(data: bytes, encoding: str | None, source: str) -> tuple[bytes, str]:
    """The text in UTF-8 without a byte-order mark, and a note if its encoding was a guess.

    The note is `UNKNOWN` if only the ASCII in the text can be trusted.
    """
    note = ""
    if encoding is None:
        encoding = _evident(data)
    if encoding is None:
        guess = _guess(data)
        encoding = guess or "latin-1"
        note = f"Read as {guess}; give encoding= if the labels look wrong." if guess else UNKNOWN
    try:
        if not (encoding == "utf-8" and data.isascii()):
            data = data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise DataError(f"{source}: {encoding!r} is not an encoding that Python knows.") from None
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{source}, row {row}: This is not {encoding} text. Set encoding=."
        ) from None
    if b"\x00" in data or _CONTROL.search(data[:10_000]):
        raise DataError(
            f"{source}: This is not a text file. Save it as CSV or xlsx, or set encoding=."
        )
    return data, note


def _evident(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    if head.count(0) > len(head) / 10:  # UTF-16 without its mark: separators have a zero byte
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _guess(data: bytes) -> str | None:
    """Statistical detectors do badly on a few short labels, so Western code pages come first."""
    from charset_normalizer import from_bytes

    fields = dict.fromkeys(re.findall(rb"[^,;\t\r\n\"]+", data[:2_000_000]))
    sample = b" ".join(field for field in fields if not field.isascii()) or data
    for encoding in ("cp1252", "mac_roman", "cp850"):
        if _looks_western(sample.decode(encoding, "replace")):
            return encoding
    matches = list(from_bytes(sample))
    if matches and len(sample) >= 200 and matches[0].coherence >= 0.3:
        return str(matches[0].encoding)
    return None


def _looks_western(text: str) -> bool:
    if any(not c.isascii() and c.lower() not in _WESTERN_LETTERS + _WESTERN_SIGNS for c in text):
        return False
    letters, capitals = f"[a-zA-Z{_WESTERN_LETTERS}]", _WESTERN_LETTERS[:-1].upper()
    # Misread text has runs of accents, or capitals and signs in the middle of words.
    odd = "|".join(
        [
            r"[^\x00-\x7f]{4}",
            rf"[a-z][{capitals}]|[A-Z][{capitals}][a-z]",
            rf"{letters}[^\w\x00-\x7f\u2019\u2013\u00a0]{letters}",
        ]
    )
    return not re.search(odd, text)
