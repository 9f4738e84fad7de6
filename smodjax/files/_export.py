"""Writing tables that a spreadsheet opens as they were meant."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from smodjax._support import output
from smodjax.files._source import PathLike

# What starts with no letter may be a formula, a number or a date. So may TRUE, or SEPT2.
_CONVERTED = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[-/., ]*\d[-/., \d]*$",
    re.IGNORECASE,
)


def write_table(path: PathLike, columns: Mapping[str, Sequence[object] | np.ndarray]) -> None:
    """Writes named columns of numbers or of text as a CSV file, to full precision.

    Text that a spreadsheet would run or convert gets an apostrophe before it.
    """

    def safe(cell: object) -> object:
        return "'" + cell if isinstance(cell, str) and _CONVERTED.match(cell) else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerow(map(safe, columns))
    cells = (map(safe, x.tolist() if hasattr(x, "tolist") else x) for x in columns.values())
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(zip(*cells, strict=True))
    text = buffer.getvalue()
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    output.write(Path(path), text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_coefficients(path: PathLike, names: Sequence[str], values: ArrayLike) -> None:
    """Writes a table with the columns `column` and `coefficient`."""
    write_table(path, {"column": names, "coefficient": np.asarray(values, float)})
