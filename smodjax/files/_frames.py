"""The formats that pandas reads: Excel, Parquet, Feather and Stata."""

import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO

import numpy as np

from smodjax.files import _cells, _source
from smodjax.files._dataset import Choice
from smodjax.files._design import Grid
from smodjax.files._source import PathLike, Text

WORKBOOK = "an Excel workbook"
_MAGIC = {
    b"\xd0\xcf\x11\xe0": WORKBOOK,
    b"PAR1\x15": "a Parquet file",
    b"ARROW1\0": "a Feather file",
    b"<stata_dta>": "a Stata file",
}


def kind(path: PathLike) -> str | None:
    with _source.binary(path) as file:
        head = file.read(16)
        if head.startswith(b"PK\x03\x04") and "xl/workbook.xml" in zipfile.ZipFile(file).namelist():
            return WORKBOOK
    if ".dta" in map(str.lower, Path(path).suffixes) and re.match(rb"[f-s][\x01\x02]\x01", head):
        return "a Stata file"  # before Stata 13, a version and a byte order are the only mark
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None)


@contextlib.contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[tuple[ModuleType, IO[bytes]]]:
    try:
        import pandas

        with _source.binary(path) as file:
            yield pandas, file
    except ImportError as error:
        raise ImportError(
            f"{path} is {kind}: install smodjax's tables extra (pip install 'smodjax[tables]'), "
            f"or save the table as CSV. {error}"
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # the parsers raise many types for a damaged file
        raise ValueError(f"Cannot read {path} as {kind}: {error}") from error


def sheet(path: PathLike) -> tuple[Text, list[str]]:
    """The first sheet that is not empty, as text with a line per row, and a note on the others."""
    with _opened(path, WORKBOOK) as (pandas, file), pandas.ExcelFile(file) as book:
        names = book.sheet_names
        for name in names:
            frame = pandas.read_excel(book, name, header=None, dtype=object, na_filter=False)
            if frame.size:
                break
    frame = frame.map(lambda cell: " ".join(str(cell).split()))
    content = frame.to_csv(sep="\t", header=False, index=False).encode()
    notes = [f"Read the sheet {name!r}, one of {len(names)}."] * (len(names) > 1)
    return Text(path, "utf-8", len(frame) + 1, False, content), notes


def read(path: PathLike, kind: str, choice: Choice) -> Grid:
    with _opened(path, kind) as (pandas, file):
        frame = getattr(pandas, f"read_{kind.split()[1].lower()}")(file)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if not len(frame):
        raise ValueError(f"{path} has no rows.")
    names = [_cells.printable(str(name)) for name in frame.columns]
    grid = Grid(path, names, choice.select(path, names), len(frame), unit="row")
    grid.lines += np.arange(len(frame), dtype=np.int32) + 1
    grid.label(0, list(map(str, frame.index)) if frame.index.dtype.kind == "O" else [])
    chosen = {position: j for j, position in enumerate(grid.selection.positions)}
    for position, (_, column) in enumerate(frame.items()):
        j, numeric = chosen.get(position), column.dtype.kind in "biuf"
        values = column.to_numpy(float, na_value=np.nan) if numeric else None
        if values is not None and np.isfinite(values).all():
            if j is not None:
                grid.values[:, j] = values
            continue
        found = column.tolist() if values is None else values.tolist()
        cells = ["" if gap else str(x) for x, gap in zip(found, column.isna(), strict=True)]
        if j is None:
            grid.label(0, cells)
        else:
            grid.put(0, j, cells)
    return grid
