"""The ways in which a missing value is written."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from symcat.tables.reading.sheet import folded

DEFAULT_MISSING = ("NA", "N/A", "NaN", ".", "?")
_WORDS = re.compile(
    r"[(<\[]?(missing|null|nil|blank|n[/.]?a\.?|nan|unk|unknown|dk|dk/na|n/?k|nr|ref|refused"
    r"|refusal|declined|skipped|inap|iap|inapplicable|no (answer|response|data)"
    r"|(don.?t|do not) know|prefer not to (say|answer)"
    r"|not (applicable|available|asked|answered|known|stated|recorded|reported))[)>\]]?"
    r"|#[a-z/0]+[!?]?|\.[a-z](:.*)?|[-\u2013\u2014.?*]+"
)
_CODES = re.compile(r"7+|8+|9+|9+[678]|-[1-9]|-(7+|8+|9+[678]?)")


def missing_markers(missing: Any) -> list[Any]:
    """`missing=` adds to the defaults, unless it is empty or lists the empty cell itself."""
    if missing is None:
        return list(DEFAULT_MISSING)
    given = (
        list(missing)
        if isinstance(missing, Iterable) and not isinstance(missing, str)
        else [missing]
    )
    return given if not given or "" in given else [*DEFAULT_MISSING, *given]


def sounds_missing(label: Any) -> bool:
    return _WORDS.fullmatch(folded(label)) is not None


def likely_missing(levels: Sequence[Any]) -> list[Any]:
    """The levels that are words for no answer, or usual codes set apart from the other numbers."""
    whole = {int(str(x)): x for x in levels if re.fullmatch("-?[0-9]{1,5}", str(x))}
    codes = {number for number in whole if _CODES.fullmatch(str(number))}
    scale = {*whole} - codes
    small = {number for number in whole if abs(number) < 9}
    is_centred = {-1, 0, 1} <= small and min(small) == -max(small)
    is_signed = is_centred or {*whole} == {-1, 1} or min(scale, default=0) < 0
    while joined := {x for x in codes - scale if {x - 1, x + 1} & scale and (x > 0 or is_signed)}:
        scale |= joined
    low, high = min(scale, default=0), max(scale, default=0)
    odd = [whole[x] for x in codes if not low <= x <= high and (x > 0 or not is_signed or x < -8)]
    return [x for x in levels if sounds_missing(x) or (x in odd and len(odd) < len(levels))]
