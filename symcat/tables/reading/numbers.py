"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 and 1 234,5."""

import numbers
import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symcat.tables.reading.sheet import Column, Sheet, plain
from symcat.tables.tally import LARGEST_COUNT

_PATTERNS = {
    point: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{comma} '\u2019][0-9]{{3}})+)(?:[{point}][0-9]*)?"
        rf"|[{point}][0-9]+)(?:[eE][+-]?[0-9]{{1,3}})?"
    )
    for point, comma in ((".", ","), (",", "."))
}
_PLAIN_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)} | {0x2212: "-"}  # full width


def parse(value: Any, point: str = ".") -> int | float | None:
    """A value as a finite number, given the decimal mark; None if it is not one."""
    if isinstance(value, str):
        text = plain(value).translate(_PLAIN_DIGITS)
        if not _PATTERNS[point].fullmatch(text) or len(text) > 100:
            return None
        text = re.sub(rf"[^0-9eE+{point}-]", "", text).replace(",", ".")
        value = int(text) if text.lstrip("+-").isdigit() else float(text)
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Number):
        return None
    if isinstance(value, numbers.Integral):
        return int(value) if abs(int(value)) <= sys.float_info.max else None
    try:
        number = float(str(value))  # by way of text, so that float32's 0.1 stays 0.1
    except ValueError:
        return None
    if not np.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def readings(values: Sequence[Any], decimal: str | None, prefer: str | None) -> list[list[Any]]:
    """The different ways to read all the values as numbers: none, one, or two if ambiguous."""
    found = {point: [parse(value, point) for value in values] for point in decimal or ".,"}
    valid = {point: parsed for point, parsed in found.items() if None not in parsed}
    if len(valid) == 2 and (prefer or valid["."] == valid[","]):
        return [valid[prefer or "."]]
    return list(valid.values())


def counts(sheet: Sheet, column: Column, decimal: str | None, advice: str = "") -> NDArray[Any]:
    """A column of counts, refused at the first row that is not one."""
    used = np.flatnonzero(column.frequencies)
    values = column.values[used]

    def refuse(wrong: Any, message: str) -> Exception:
        row = int(np.argmax(np.isin(column.positions, used[wrong])))
        return sheet.error(message.format(column.at(row)), column, row)

    if all(type(value) in (int, float) and abs(value) <= LARGEST_COUNT for value in values):
        found = [values]
    else:
        found = readings(values, decimal, sheet.decimal)
    if not found:
        failures = ([parse(value, point) is None for value in values] for point in decimal or ".,")
        wrong = np.array(min(failures, key=sum))
        if all(value is None or not plain(value) for value in values[wrong]):
            raise refuse(wrong, "The count is empty. Write 0, or remove the row.")
        wrong &= np.array([value is not None for value in values])
        raise refuse(wrong, f"The count {{!r}} is not a number.{advice}")
    if len(found) == 2:
        raise refuse(
            np.array(found[0]) != np.array(found[1]),
            "The count {!r} may have a decimal mark or a thousands separator. Say which mark is "
            'the decimal one, with decimal="." or decimal=",".',
        )
    numbers = np.zeros(len(column.values))
    numbers[used] = found[0]
    if np.any(numbers < 0):
        raise refuse(numbers[used] < 0, "The count {} is negative. Counts must be zero or more.")
    if np.any(numbers > LARGEST_COUNT):
        raise refuse(numbers[used] > LARGEST_COUNT, "The count {} is too large to add up.")
    return np.asarray(numbers[column.codes])
