"""What every reader of a matrix and a response returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smodjax._support import memory

NAME_BYTES = 80  # of a column's name, as a Python string in a tuple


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
    """

    a: Any = dataclasses.field(repr=False)
    b: np.ndarray = dataclasses.field(repr=False)
    truth: np.ndarray | None = dataclasses.field(default=None, repr=False)
    columns: tuple[str, ...] = ()
    response: str = "b"
    notes: tuple[str, ...] = ()
    categories: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    labels: tuple[str, ...] = ()
    lines: np.ndarray | None = dataclasses.field(default=None, repr=False)
    dropped: int = 0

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


def listed(items: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require_dense(source: object, rows: int, columns: int) -> None:
    """Refuses a matrix unless it fits beside the copy that JAX makes, and its columns' names."""
    what = f"{source}, as a dense matrix of up to {rows:,} x {columns:,} and a working copy,"
    memory.require(what, (2 * 8 * rows + NAME_BYTES) * columns)


def dense(source: object, matrix: Any) -> Any:
    if not hasattr(matrix, "toarray"):
        return matrix
    require_dense(source, *matrix.shape)
    return matrix.toarray()
