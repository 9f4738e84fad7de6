"""What one cell of a table holds: a number in some spelling, a missing value or a word."""

import functools
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

OTHER_MARK = {".": ",", ",": "."}

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# Among words, "none", "-" or "Na" may be meant, so fewer spellings count as missing there.
_ALWAYS_MISSING = re.compile(r"|[.?]|NA|N/A|n/a|<NA>|NaN|nan|NULL|null|#+|#N/?[AV]|#[\w/]+[!?]")
_MISSING = re.compile(rf"{_ALWAYS_MISSING.pattern}|--?|[-+]nan|none|missing", re.IGNORECASE)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+.\deE ]*\d[ij]\)?")
_SEPARATORS = " \u00a0\u202f\u2009'\u2019"  # between thousands, and never a decimal mark
# The typographic and full-width minus signs, and Fortran's exponent.
_PLAIN = str.maketrans("\u2212\u2013\uff0d\uff0edD", "---.ee")
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SEPARATORS}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in OTHER_MARK.items()
}
_AS_PYTHON = {
    mark: str.maketrans(mark, ".", other + _SEPARATORS) for mark, other in OTHER_MARK.items()
}


def value(cell: str, mark: str) -> float | None:
    """The number in a stripped cell if `mark` is the decimal mark, or None."""
    plain = cell.translate(_PLAIN)
    if _SPELLINGS[mark].fullmatch(plain):
        return float(plain.translate(_AS_PYTHON[mark]))
    return _TRUTH_VALUES.get(cell.lower())


def marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number. 1.5 has one, and 1.500 has both."""
    return [mark for mark in OTHER_MARK if value(cell, mark) is not None]


@functools.lru_cache(2**13)  # telling a table's layout asks many times about each cell
def is_number(cell: str) -> bool:
    return value(cell, ".") is not None or value(cell, ",") is not None


def is_figure(cell: str) -> bool:
    """Whether a cell is meant as a number, even if as 12% or $3 it cannot be read as one."""
    return is_number(re.sub("[%$€£¥]", "", cell).strip())


def is_missing(cell: str, among_words: bool = False) -> bool:
    return bool((_ALWAYS_MISSING if among_words else _MISSING).fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or _INFINITE.fullmatch(cell))


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def printable(cell: str) -> str:
    """A name or a label on one line, with one spelling of each accent."""
    return unicodedata.normalize("NFC", "".join(filter(str.isprintable, " ".join(cell.split()))))


def fault(cell: str, mark: str) -> str | None:
    """Why a cell that is not missing is not a finite number."""
    number = value(cell, mark)
    if number is not None and math.isfinite(number):
        return None
    if number is not None or _INFINITE.fullmatch(cell):
        return f"{shown(cell)} is not a finite number."
    if _COMPLEX.fullmatch(cell):
        return f"{shown(cell)} is complex. Save a complex matrix in a .npz, .npy or .mat file."
    if is_number(cell):
        return f"{shown(cell)} is ambiguous, because the decimal mark of the file is {mark!r}."
    return f"{shown(cell)} is text, not a number."


def ambiguity(cell: str) -> str:
    point, comma = (value(cell, mark) for mark in ".,")
    return (
        f"{cell!r} is ambiguous. It is {point:g} with --decimal=point, and {comma:g} with "
        "--decimal=comma."
    )


def plain(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The numbers in `cells`, if all are finite and plainly written."""
    joined = "\0".join(cells)
    if OTHER_MARK[mark] in joined or "_" in joined:  # Python reads 1_2 as 12
        return None
    try:
        values = np.array(joined.replace(",", ".").split("\0") if "," in joined else cells, float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def plain_or_nan(cell: str, mark: str) -> float:
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return math.nan
    spoilt = OTHER_MARK[mark] in cell or "_" in cell or math.isinf(number)
    return math.nan if spoilt else number
