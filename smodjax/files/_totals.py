"""Rows that sum up other rows, and so are no samples."""

import re
from collections.abc import Callable, Sequence

import numpy as np

_CERTAIN = r"(grand ?|sub-? ?)?totals?|gesamt(summe)?|insgesamt|summe|totale|totaal"
_NAMED = re.compile(rf"({_CERTAIN})\W*", re.IGNORECASE)
# These may as well be a name or the value of a category, so only the numbers can tell.
_LABEL = re.compile(rf"\0\s*({_CERTAIN}|sums?|all|overall|mean|average|avg)\b", re.IGNORECASE)
_ROUNDING = 0.005


def labelled(cells: Sequence[str]) -> list[int]:
    """Which cells may label a total."""
    if not _LABEL.search("\0" + "\0".join(cells)):
        return []
    return [i for i, cell in enumerate(cells) if _LABEL.match("\0" + cell)]


def _agrees(row: np.ndarray, others: np.ndarray, reduce: Callable[..., np.ndarray]) -> np.ndarray:
    expected = reduce(others, axis=0)
    return np.abs(row - expected) < _ROUNDING * np.abs(expected)


def _sums_up(row: np.ndarray, others: np.ndarray, label: str) -> bool:
    """Whether most of a row's numbers are the sums or, under such a label, the means of others."""
    others = np.nan_to_num(others)
    if len(others) < 2:
        return False
    agree = _agrees(row, others, np.sum)
    if re.match("mean|av|overall", label, re.IGNORECASE):
        agree |= _agrees(row, others, np.mean)
    return 2 * agree.sum() > np.count_nonzero(np.nan_to_num(row))


def find(values: np.ndarray, labels: dict[int, str]) -> tuple[list[int], list[int]]:
    """The labelled rows that add up, and the rows that may be totals but cannot be shown to be."""
    sure, doubtful, start = [], [], 0
    named = [row for row, label in labels.items() if _NAMED.fullmatch(label)]
    # A word that labels many rows is the value of a category.
    rows = sorted(labels if len(labels) <= len(named) + 3 else named)
    rest = np.delete(values, rows, axis=0) if rows else values
    for row in rows:
        if any(_sums_up(values[row], x, labels[row]) for x in (values[start:row], rest)):
            sure.append(row)
        elif _NAMED.fullmatch(labels[row]):
            doubtful.append(row)
        start = row + 1
    last, above = values[-1], values[:-1]
    unlabelled = not rows and len(above) >= 4 and np.count_nonzero(last > 0) > 1
    if unlabelled and np.allclose(above.sum(axis=0), last, 1e-9, 0, equal_nan=True):
        doubtful += [len(above)] * bool(np.all(np.count_nonzero(above, axis=0) > 2))
    return sure, doubtful
