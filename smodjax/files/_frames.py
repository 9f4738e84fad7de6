"""The formats whose cells have types, which pandas reads: Excel, Parquet, Feather and Stata."""

import base64
import collections
import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from smodjax.files import _cells, _source
from smodjax.files._dataset import Rules
from smodjax.files._design import Grid
from smodjax.files._source import PathLike

if TYPE_CHECKING:  # it is optional
    import pandas

WORKBOOK, _PARQUET, _STATA = "an Excel workbook", "a Parquet file", "a Stata file"
_MAGIC = {
    b"\xd0\xcf\x11\xe0": WORKBOOK,
    b"PAR1\x15": _PARQUET,
    b"ARROW1\0": "a Feather file",
    b"<stata_dta>": _STATA,
}
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def kind(path: PathLike) -> str | None:
    with _source.binary(path) as file:
        head = file.read(16)
        if head.startswith(b"PK\x03\x04") and "xl/workbook.xml" in zipfile.ZipFile(file).namelist():
            return WORKBOOK
    if ".dta" in map(str.lower, Path(path).suffixes) and re.match(rb"[f-s][\x01\x02]\x01", head):
        return _STATA  # before Stata 13, a version and a byte order are the only mark
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None)


@contextlib.contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[IO[bytes]]:
    try:
        with _source.binary(path) as file, _source.parsing(f"{path} as {kind}"):
            yield file
    except ImportError as error:
        raise ImportError(
            f"{path} is {kind}: install smodjax's tables extra (pip install 'smodjax[tables]'), "
            f"or save the table as CSV. {error}"
        ) from None


def sheet(path: PathLike) -> tuple[list[list[str | float]], list[str]]:
    """The first visible sheet that has rows, and a note. An empty cell is "", and an error NaN."""
    with _opened(path, WORKBOOK) as file:
        import pandas

        with pandas.ExcelFile(file) as book:
            for name in (names := book.sheet_names):
                if book.engine == "xlrd":
                    hidden = book.book.sheet_by_name(name).visibility
                else:
                    hidden = book.book[name].sheet_state != "visible"
                frame = pandas.read_excel(book, name, header=None, dtype=object, na_filter=False)
                if frame.size and not hidden:
                    break
            else:
                raise ValueError("every sheet is empty or hidden.")
    rows = [[x if isinstance(x, int | float) else str(x) for x in row] for row in frame.to_numpy()]
    return rows, [f"Read the sheet {name!r}, one of {len(names)}."] * (len(names) > 1)


def _frame(file: IO[bytes], kind: str) -> tuple["pandas.DataFrame", dict[str, dict[int, str]]]:
    """The table, and for each column of codes the labels that they have."""
    import pandas

    if kind == _STATA:
        with pandas.read_stata(file, iterator=True) as reader:
            frame = reader.read(convert_categoricals=False).replace("", None)
            sets = reader.value_labels()  # pandas has no public way to ask which column has which
            pairs = zip(frame, reader._lbllist, strict=True)
            return frame, {name: sets[x] for name, x in pairs if x in sets}
    if kind != _PARQUET:
        return pandas.read_feather(file), {}
    from pyarrow import ipc, parquet, py_buffer, types

    # Only the stored schema remembers that a column of numbers is a category.
    stored = (parquet.read_metadata(file).metadata or {}).get(b"ARROW:schema")
    schema = ipc.read_schema(py_buffer(base64.b64decode(stored))) if stored else ()
    return pandas.read_parquet(file), {x.name: {} for x in schema if types.is_dictionary(x.type)}


def _put(grid: Grid, position: int, column: "pandas.Series", labels: dict[int, str] | None) -> None:
    import pandas

    j = grid.chosen.get(position, -1)
    numeric = pandas.api.types.infer_dtype(column) in _NUMBERS
    declared = column.dtype == "category" or labels == {}
    if labels and not (declared := column.dropna().isin(labels).all()) and j >= 0:
        grid.notes.append(f"Only some values of {column.name} have a label: see --categorical.")
    category = j >= 0 and grid.is_category.setdefault(j, declared or not numeric)
    # A fit of numbers takes the codes, unless the labels are numbers too.
    if numeric and not category and not (labels and all(map(_cells.is_number, labels.values()))):
        if j >= 0:
            grid.values[:, j] = column.astype(float)
            if len(rows := np.flatnonzero(np.isinf(grid.values[:, j]))):
                grid.put(position, rows, ["inf"], np.zeros_like(rows))
        return
    nested = column.dtype == object and not numeric
    index, found = pandas.factorize(column.map(str, na_action="ignore") if nested else column)
    shared = collections.Counter((labels := labels or {}).values())
    names = {code: f"{x} ({code})" if shared[x] > 1 else x for code, x in labels.items()}
    words = [names.get(x) or _cells.label(x) for x in found]
    grid.put(position, np.arange(len(column)), words, index)
    if j >= 0 and not category:
        grid.replace(j, _cells.numbers(grid.words[j], "."))
    elif not declared and j not in grid.selection.is_category:
        grid.guessed.add(j)


def read(path: PathLike, kind: str, rules: Rules) -> Grid:
    with _opened(path, kind) as file:
        frame, labels = _frame(file, kind)
    if not len(frame):
        raise ValueError(f"{path} has no rows.")
    unnamed = [j + 1 for j, name in enumerate(frame.index.names) if name is None]
    if len(unnamed) < frame.index.nlevels:
        frame = frame.reset_index(allow_duplicates=True)
        rules = rules._replace(ignore=[*rules.ignore, *unnamed])
    grid = Grid(path, [_cells.printable(str(x)) for x in frame.columns], 0, len(frame), rules)
    grid.unit = "row"
    _put(grid, -1, frame.index.get_level_values(0).to_series(), None)  # which may label a total
    for position, (name, column) in enumerate(frame.items()):
        _put(grid, position, column, labels.get(str(name)))
    return grid
