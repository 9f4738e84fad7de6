"""One entry for a matrix and a response, in any format."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from smodjax._support import arrays, checks
from smodjax.files import _arrays, _design, _frames, _libsvm, _source, _text
from smodjax.files._dataset import Column, Dataset, Rules
from smodjax.files._source import PathLike

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_ANY_TABLE = ("response", "ignore", "categorical", "drop_missing", "totals")
_APPLIES_TO = {
    **dict.fromkeys(_ANY_TABLE, "a table in text, Excel, Parquet or Stata form"),
    **dict.fromkeys(("response", "ignore"), "a table"),
    **dict.fromkeys(("header", "decimal", "encoding"), "a table in a text file"),
    **dict.fromkeys(("first_index", "width"), "a LIBSVM file"),
}


def read(
    path: PathLike | tuple[PathLike, PathLike],
    *,
    response: Column | None = None,
    ignore: Column | Sequence[Column] = (),
    categorical: Column | Sequence[Column] = (),
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    drop_missing: bool = False,
    totals: str | None = None,
    first_index: int | None = None,
    width: int | None = None,
    sparse: bool = False,
    like: Dataset | None = None,
    check: bool = True,
) -> Dataset:
    """Reads a table, a LIBSVM file or arrays. The content tells the format and the compression.

    Args:
      path: a file, a folder of .npy files, or the .npy files of the matrix and the response.
      response: the name or the number, from 1, of the column to fit. The last one by default. In
        a file of arrays, the name of the array.
      ignore: columns to leave out, by name or number.
      categorical: columns whose values are labels, even if they look like numbers or are many.
      header: the line, from 1, that names the columns, or 0 for none. Detected by default.
      decimal: "point" or "comma". Detected by default.
      encoding: of a text file that is not UTF-8, UTF-16 or cp1252.
      drop_missing: whether to leave out incomplete rows. If not, they are refused.
      totals: "keep" or "drop" the rows named Total. By default they are dropped if they add up.
      first_index: of a LIBSVM file, 0 or 1. By default 1, unless a 0 occurs.
      width: the number of columns of a LIBSVM file. By default the largest index tells.
      sparse: whether the matrix of a LIBSVM file, or a sparse one in a .mat file, stays sparse.
      like: a `Dataset` whose columns and categories the result is to have, as a test set has those
        of its training set. Columns are matched by name. `b` is NaN where there is no response.
      check: whether to refuse arrays that are not finite or do not fit together. If not, they are
        returned as stored.
    """
    ignore, categorical = ([x] if isinstance(x, str | int) else [*x] for x in (ignore, categorical))
    mark = _DECIMAL_MARKS.get(decimal or "", decimal)
    parsing = drop_missing or None, totals, mark, header, encoding, first_index, width
    rules = Rules(response, ignore, categorical, like, *parsing)
    given = [x for x in _APPLIES_TO if getattr(rules, x) not in (None, [])]
    _check_options(rules, given)

    def only(*allowed: str) -> None:
        for name in (name for name in given if name not in allowed):
            raise ValueError(f"--{name} applies to {_APPLIES_TO[name]}, and {path} is not one.")

    if pair := _pair(path, response):
        only(*["response"] * (pair[1] == str(response)))
        a, b = map(_arrays.read_npy, pair)
        stored = Dataset(a, b, response=Path(pair[1]).name)
        return _checked(stored, Path(pair[0]).name, like) if check else stored
    assert not isinstance(path, tuple)
    if _arrays.holds_arrays(path):
        if _arrays.is_npy(path) and not _arrays.is_named(path):
            only("response", "ignore")
            return _npy_table(path, rules)
        only("response")
        name, stored = _named_arrays(path, response, sparse, like is None)
        return _checked(stored, name, like) if check else stored
    if (kind := _frames.kind(path)) == _frames.WORKBOOK:
        only(*_ANY_TABLE, "header", "decimal")
        rows, notes = _frames.sheet(path)
        grid = _text.read_sheet(path, rows, rules)
        grid.notes[:0] = notes
    elif kind:
        only(*_ANY_TABLE)
        grid = _frames.read(path, kind, rules)
    elif _libsvm.recognizes(text := _source.text(path, encoding)):
        only("encoding", "first_index", "width")
        return _libsvm.read(text, sparse, rules)
    else:
        only(*_ANY_TABLE, "header", "decimal", "encoding")
        grid = _text.read_text(text, rules)
    return _design.dataset(grid)


def _check_options(rules: Rules, given: list[str]) -> None:
    checks.one_of("decimal mark", rules.decimal or ".", _DECIMAL_MARKS)
    checks.one_of("treatment of totals", rules.totals or "keep", ("keep", "drop"))
    checks.count("header", int(rules.header) if rules.header is True else rules.header or 0, 0)
    checks.count("width", 1 if rules.width is None else rules.width, 1)
    if rules.first_index not in (None, 0, 1):
        raise ValueError(f"first_index must be 0 or 1, got {rules.first_index!r}.")
    if rules.like and (choosing := {"response", "ignore", "categorical", "width"} & set(given)):
        raise ValueError(f"`like` chooses the columns: give no {min(choosing)} with it.")


def _pair(path: PathLike | tuple[PathLike, ...], response: Column | None) -> Sequence[PathLike]:
    """Two .npy files, given as a pair, as "A.npy,b.npy" or as the path and the response."""
    if isinstance(path, tuple | list):
        if len(path) != 2:
            raise ValueError(f"Give one file, or two for the matrix and the response, got {path}.")
        return path
    if ".npy," in str(path).lower() and not os.path.exists(path):
        cut = str(path).lower().index(".npy,") + len(".npy")
        return str(path)[:cut], str(path)[cut + 1 :].strip()
    return (path, str(response)) if str(response).lower().endswith(".npy") else ()


def _npy_table(path: PathLike, rules: Rules) -> Dataset:
    """A matrix, or records with named fields, whose columns include the response."""
    stored = _arrays.read_npy(path)
    if stored.dtype.names and stored.ndim == 1:
        names = list(stored.dtype.names)
        chosen, columns, name, *_ = rules.select(path, names)
        table = np.column_stack([arrays.numbers(names[j], stored[names[j]]) for j in chosen])
    else:
        table = arrays.matrix(str(path), stored, arrays.numbers)
        chosen, columns, name, *_ = rules.select(path, [""] * table.shape[1])
        table = table[:, chosen]
    if len(chosen) == len(columns):
        table, name = np.column_stack([table, np.full(len(table), np.nan)]), ""
    found = Dataset(table[:, :-1], table[:, -1], None, columns, name)
    return _checked(found, str(path), rules.like)


def _named_arrays(
    path: PathLike, response: Column | None, sparse: bool, needs_response: bool
) -> tuple[str, Dataset]:
    """The matrix's name and the arrays. Beside X, y comes before b, which may be coefficients."""
    with _arrays.archive(path) as found:
        matrix = found.find("A", "X", "a", "x")
        usual = ("y", "Y", "b") if matrix and matrix[-1] in "Xx" else ("b", "y")
        wanted = usual if response is None else (str(response),)
        vector, truth = found.find(*wanted), found.find("x_true", "optx")
        if not matrix or (needs_response and not vector):
            missing = [*["A or X"] * (not matrix), *[str(response or "b or y")] * (not vector)]
            raise found.lacks(", and no ".join(missing))
        a = found.read(matrix, sparse)
        b = found.read(vector) if vector else np.full(np.shape(a)[:1], np.nan)
        stored = Dataset(a, b, found.read(truth) if truth else None, response=vector or "")
        return matrix, dataclasses.replace(stored, notes=(f"The matrix is {matrix}.",))


def _checked(stored: Dataset, name: str, like: Dataset | None) -> Dataset:
    a, b, truth = stored.a, stored.b, stored.truth
    if hasattr(a, "tocsr"):
        import scipy.sparse

        a = scipy.sparse.csr_array(a)
        if a.nnz:
            a.data = arrays.numbers(f"The list of nonzeros of {name}", a.data)
    else:
        single_column = name[-1] in "Xx" and np.ndim(a) == 1
        a = arrays.matrix(name, a[:, None] if single_column else a, arrays.numbers)
    if stored.response:
        b = arrays.vector(stored.response, b, name, a.shape, 0)
    if truth is not None:
        truth = arrays.vector("x_true", truth, name, a.shape, 1, arrays.numbers)
    if like and a.shape[1] != len(like.columns):
        raise ValueError(f"{name} has {a.shape[1]} columns, and the fit has {len(like.columns)}.")
    return dataclasses.replace(stored, a=a, b=b, truth=truth)
