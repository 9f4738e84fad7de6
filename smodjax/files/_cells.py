"""What text in a table means: a number in some spelling, a gap, or a value of a category."""

import functools
import math
import re
import unicodedata
from collections.abc import Generator, Iterable, Sequence

import numpy as np

OTHER_MARK = {".": ",", ",": "."}
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# By the decimal mark, or "" if it is unknown: what makes the plain numbers `PLAIN`, and no others.
AS_POINT = {".": None, ",": bytes.maketrans(b".,", b",."), "": bytes.maketrans(b".", b",")}
# A category repeats itself. It has up to the first number of values in any table, and up to the
# second if they have two rows each on average. Other text is names.
_FEW_VALUES, _MOST_VALUES = 10, 100

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# Among words, "none", "-" or "Na" may be meant, so fewer spellings count as missing there.
_ALWAYS_MISSING = re.compile(r"|[.?]|NA|N/A|n/a|<NA>|NaN|nan|NULL|null|#+|#N/?[AV]|#[\w/]+[!?]")
_MISSING = re.compile(rf"{_ALWAYS_MISSING.pattern}|--?|[-+]nan|none|missing", re.IGNORECASE)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+.\deE ]*\d[ij]\)?")
_SEPARATORS = " \u00a0\u202f\u2009'\u2019"  # between thousands, and never a decimal mark
# The typographic and full-width minus signs, and Fortran's exponent.
_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0edD", "---.ee")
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
    plain, mark = cell.translate(_SIGNS), mark or "."
    if _SPELLINGS[mark].fullmatch(plain):
        return float(plain.translate(_AS_PYTHON[mark]))
    return _TRUTH_VALUES.get(cell.lower())


def marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number. 1.5 has one, and 1.500 has both."""
    return [mark for mark in OTHER_MARK if value(cell, mark) is not None]


@functools.lru_cache(2**13)  # telling a table's layout asks many times about each cell
def size(cell: str) -> float | None:
    """The number in a cell, whatever its decimal mark."""
    return value(cell, ",") if (number := value(cell, ".")) is None else number


def is_number(cell: str) -> bool:
    return size(cell) is not None


def is_missing(cell: str, among_words: bool = False) -> bool:
    return bool((_ALWAYS_MISSING if among_words else _MISSING).fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or _INFINITE.fullmatch(cell))


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def printable(cell: str) -> str:
    """A name or a label on one line, with one spelling of each accent."""
    return unicodedata.normalize("NFC", "".join(filter(str.isprintable, " ".join(cell.split()))))


def label(cell: object) -> str:
    """The name of a typed value."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first number that can be read in one way only."""
    found = (marks(cell) for cell in cells if "." in cell or "," in cell)
    return next((ways[0] for ways in found if len(ways) == 1), None)


def numbers(cells: Iterable[str], mark: str, grouped: bool = False) -> dict[str, float]:
    """The cells that are finite numbers. Unless `grouped`, none has a mark between thousands."""
    doubtful = set() if grouped else {".", ","} - {mark}
    found = {cell: value(cell, mark) for cell in cells if doubtful.isdisjoint(cell)}
    return {cell: x for cell, x in found.items() if x is not None and math.isfinite(x)}


def fault(cell: str, mark: str) -> str:
    """Why a cell is not among `numbers`."""
    point, comma = (value(cell, mark) for mark in ".,")
    if _INFINITE.fullmatch(cell) or math.isinf(point or comma or 0):
        return "is not a finite number."
    if point is not None and comma is not None:
        return f"is ambiguous: {point:g} with --decimal=point, and {comma:g} with --decimal=comma."
    if is_number(cell):
        return f"is ambiguous, because the decimal mark of the file is {mark!r}."
    if _COMPLEX.fullmatch(cell):
        return "is complex. Save a complex matrix in a .npz, .npy or .mat file."
    return "is text, not a number."


def plain(cells: Sequence[str], mark: str) -> np.ndarray:
    """The numbers that are finite and plainly written, and NaN for the other cells."""
    joined = "\0".join(cells).encode().translate(AS_POINT[mark]).decode()
    cells = joined.replace("_", ",").split("\0")  # Python reads 1_2 as 12
    try:
        found = np.array(cells, float)
    except ValueError:
        found = np.array([x if PLAIN.fullmatch(x.strip()) else "nan" for x in cells], float)
    return np.where(np.isinf(found), np.nan, found)


def _repeats(counts: dict[str, int]) -> bool:
    rows = sum(counts.values())
    return len(counts) < rows and len(counts) <= max(_FEW_VALUES, min(_MOST_VALUES, rows // 2))


def holds_text(counts: dict[str, int], numbers: np.ndarray, deliberate: bool) -> bool:
    """Whether words outnumber figures such as 4 or 12%, both as cells and as distinct values.

    If digits are `deliberate` text, a column of nothing else holds codes like 01 or 1.10.
    """
    if deliberate and not len(numbers) and all(re.fullmatch(r"[\d.]+", x) for x in counts):
        return _repeats(counts) or any(re.match(r"0\d", cell) for cell in counts)
    figures = [cell for cell in counts if is_number(re.sub("[%$€£¥]", "", cell).strip())]
    words = [cell for cell in counts.keys() - figures if not _INFINITE.fullmatch(cell)]
    if sum(counts[x] for x in words) <= len(numbers) + sum(counts[x] for x in figures):
        return False
    return len(words) > len(np.union1d(numbers, [value(x, ".") or 0 for x in figures]))


def doubts(counts: dict[str, int], by_hand: bool) -> Generator[tuple[str, str], None, None]:
    """The values that make it doubtful that a column of text is a category, and why."""
    if counts and not _repeats(counts):
        sizes = f"{len(counts):,} in {sum(counts.values()):,} rows"
        yield next(iter(counts)), f"is text, with too many values for a category: {sizes}."
    usual: dict[str, str] = {}
    for cell in sorted(counts, key=counts.__getitem__, reverse=True) if by_hand else ():
        other = usual.setdefault(unicodedata.normalize("NFKC", cell).casefold().strip("#%. "), cell)
        lone = counts[cell] == 1 and len(counts) <= _FEW_VALUES
        if counts[cell] == 1 and re.match("[#%]+ ", cell):
            yield cell, "may start a comment. If so, delete the line."
        elif other != cell and (lone or {cell[0], other[0]} & {"#", "%"}):
            yield cell, f"may be {shown(other)} in another spelling, or commented out."
