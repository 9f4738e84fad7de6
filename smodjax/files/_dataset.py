"""What every reader of a matrix and a response returns, and which of a file's columns it holds."""

import collections
import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smodjax._support import memory
from smodjax._support.checks import listed, plural
from smodjax.files._source import PathLike

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import csr_array, sparray

NAME_BYTES = 80  # of a column's name, as a Python string in a tuple
Column = str | int


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """A matrix with one row per sample, and the response to fit.

    Attributes:
      a: the n x d matrix. With `sparse=True` it may be a SciPy `csr_array`.
      b: the n responses.
      truth: the d parameters that made the data, if the file holds them.
      columns: a name for each column of `a`. Where the file has none, x1, x2 and so on.
      response: the name of `b`.
      notes: what the reader skipped or assumed.
      categories: the values of each column of text, whose indicators are named column=value.
      labels: the values of a response of text. `b` holds positions among them.
      lines: the line of each row in a text file, or its number in a sheet or data frame.
      dropped: how many incomplete rows were left out.
      as_spelled: whether `categories` and `labels` keep a number's spelling, as in 007 or 1.10.
    """

    a: "np.ndarray | csr_array" = dataclasses.field(repr=False)
    b: np.ndarray = dataclasses.field(repr=False)
    truth: np.ndarray | None = dataclasses.field(default=None, repr=False)
    columns: tuple[str, ...] = ()
    response: str = "b"
    notes: tuple[str, ...] = ()
    categories: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    labels: tuple[str, ...] = ()
    lines: np.ndarray | None = dataclasses.field(default=None, repr=False)
    dropped: int = 0
    as_spelled: bool = dataclasses.field(default=True, repr=False)

    def __post_init__(self) -> None:
        if not self.columns and np.ndim(self.a) == 2:
            names = tuple(f"x{j + 1}" for j in range(self.a.shape[1]))
            object.__setattr__(self, "columns", names)

    def summary(self) -> str:
        """The rows, the columns, the response and the notes, in words."""
        names = self.columns
        shown = names if len(names) <= 8 else (*names[:4], "...", names[-1])
        sizes = f"{plural(self.a.shape[0], 'row')} and {plural(len(names), 'column')}"
        sentence = f"{sizes} ({', '.join(shown)}), with the response {self.response}."
        return " ".join([sentence, *self.notes])

    def require_numbers(self) -> None:
        """Refuses a response of text, whose positions among the labels are no quantity."""
        if self.labels:
            raise ValueError(
                f"The response {self.response} is text ({listed(self.labels)}). Classify it with "
                "--problem=logistic, hinge or softmax, or choose another with --response."
            )


def require_dense(source: object, rows: int, columns: int) -> None:
    """Refuses a matrix unless it fits beside the copy that JAX makes, and its columns' names."""
    what = f"{source}, as a dense matrix of up to {rows:,} x {columns:,} and a working copy,"
    memory.require(what, (2 * 8 * rows + NAME_BYTES) * columns)


def dense(source: object, matrix: "np.ndarray | sparray") -> np.ndarray:
    if not hasattr(matrix, "toarray"):
        return matrix
    require_dense(source, *matrix.shape)
    return matrix.toarray()


def _sources(like: Dataset) -> list[str]:
    """The columns of the file that `like` came from: one for all the indicators of a category."""
    parents = {f"{name}={x}": name for name, values in like.categories.items() for x in values}
    return list(dict.fromkeys(parents.get(name, name) for name in like.columns))


class Selection(NamedTuple):
    """The positions of the columns, and then that of the response if the file has it.

    `is_category` has the types that the user has settled, and `fitted` the values of an earlier
    `Dataset`'s categories. Their keys count along `positions`.
    """

    positions: list[int]
    columns: tuple[str, ...]
    response: str
    is_category: dict[int, bool]
    fitted: dict[int, tuple[str, ...]]


class Rules(NamedTuple):
    """What the user has settled, as in `read`. `decimal` is the decimal mark."""

    response: Column | None
    ignore: Sequence[Column]
    categorical: Sequence[Column]
    like: Dataset | None
    drop_missing: bool | None
    totals: str | None
    decimal: str | None
    header: int | None
    encoding: str | None
    first_index: int | None
    width: int | None

    def lone_column(self) -> str | None:
        """The name of the only column that is needed, which can be so only in a prediction."""
        wanted = _sources(self.like) if self.like else []
        return wanted[0] if len(wanted) == 1 else None

    def select(self, path: PathLike, names: Sequence[str], index: int = 0) -> Selection:
        """`index` columns at the left hold the rows' labels."""
        names = [name or f"x{j + 1}" for j, name in enumerate(names)]
        if self.like:
            return _match(path, ["(index)"] * index + names[index:], self.like)
        ignored = {_find(path, names, column) for column in self.ignore}
        kept = [j for j in range(index, len(names)) if j not in ignored]
        chosen = kept[-1:] if self.response is None else [_find(path, names, self.response)]
        features = [j for j in kept if j not in chosen]
        if not features:
            raise ValueError(f"{path} needs a column of numbers beside the response.")
        name, number = names[chosen[0]], chosen[0] + 1
        label = f"in column {number}" if name == f"x{number}" else name
        declared = {_find(path, names, column) for column in self.categorical}
        types = {j: True for j, position in enumerate(features + chosen) if position in declared}
        return Selection(features + chosen, tuple(names[j] for j in features), label, types, {})


def _match(path: PathLike, names: list[str], like: Dataset) -> Selection:
    wanted = _sources(like)
    if len(wanted) < len(like.columns) - sum(len(x) - 1 for x in like.categories.values()):
        raise ValueError("The fit has two columns of one name, so names cannot match them.")
    places, there = collections.defaultdict(list), set(map(_folded, names))
    for j, name in enumerate(names):
        places[name].append(j)
    if absent := [name for name in wanted if _folded(name) not in there]:
        raise ValueError(
            f"{path} lacks {plural(len(absent), 'column')} of the fit: {listed(absent, 40)}. "
            f"It has {listed(names, 40)}."
        )
    positions = [places[x][0] if len(places[x]) == 1 else _find(path, names, x) for x in wanted]
    response = like.response.replace("in column ", "x")
    if _folded(response) in there and (j := _find(path, names, response)) not in positions:
        positions.append(j)
    values = [*(like.categories.get(name, ()) for name in wanted), like.labels][: len(positions)]
    types = dict(enumerate(map(bool, values)))
    return Selection(positions, tuple(wanted), like.response, types, dict(enumerate(values)))


def _find(path: PathLike, names: Sequence[str], column: Column) -> int:
    """The position of a column given by name, or else by its number from 1."""
    if isinstance(column, str):
        for spelling in (str, _folded):
            found = [j for j, name in enumerate(names) if spelling(name) == spelling(column)]
            if len(found) > 1:
                numbers = " and ".join(str(j + 1) for j in found)
                raise ValueError(f"{path}: columns {numbers} are named {column!r}. Give a number.")
            if found:
                return found[0]
    if str(column).isdecimal() and 1 <= int(column) <= len(names):
        return int(column) - 1
    named = f", and named {', '.join(filter(None, names[:40]))}" if any(names) else ""
    raise ValueError(
        f"{path} has no column {column!r}. Its columns are numbered 1 to {len(names)}{named}."
    )


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
