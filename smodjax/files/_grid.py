"""The chosen cells of a table from any format, before it is known what each column means."""

import collections
import itertools
from collections.abc import Sequence

import numpy as np

from smodjax.files import _cells, _totals
from smodjax.files._columns import Selection
from smodjax.files._dataset import require_dense
from smodjax.files._source import PathLike


class Grid:
    """Plain numbers are parsed. Any other cell is kept as a code for its spelling.

    Attributes:
      names: of all the file's columns, "" if unnamed.
      values: a column for each position of `selection`, with NaN where a cell has a code.
      codes: for each column that has any, the cells' positions in `spellings`, or -1.
      lines: where each row is in the file. Errors call that its `unit`.
      totals: the label of each row that may sum up others.
    """

    def __init__(
        self, path: PathLike, names: list[str], selection: Selection, rows: int, unit: str = "line"
    ) -> None:
        require_dense(path, rows, len(selection.positions))
        self.path, self.names, self.selection, self.unit = path, names, selection, unit
        self.mark, self.headless = ".", False
        self.values = np.empty((rows, len(selection.positions)))
        self.lines = np.zeros(rows, np.int32)
        self.codes: dict[int, np.ndarray] = {}
        self.spellings: dict[int, dict[str, int]] = {}
        self.totals: dict[int, str] = {}
        self.notes: list[str] = []

    def put(self, start: int, j: int, cells: Sequence[str]) -> None:
        """Fills column `j` from the row `start` on."""
        rows = slice(start, start + len(cells))
        if (plain := _cells.plain(cells, self.mark)) is not None:
            self.values[rows, j] = plain
            return
        if j not in self.codes:
            self.codes[j] = np.full(len(self.lines), -1, np.int32)
            self.spellings[j] = collections.defaultdict(itertools.count().__next__)
        numbers = {cell: _cells.plain_or_nan(cell, self.mark) for cell in dict.fromkeys(cells)}
        self.values[rows, j] = list(map(numbers.__getitem__, cells))
        spelled = {c: self.spellings[j][c.strip()] for c, x in numbers.items() if x != x}
        self.codes[j][rows] = list(map(spelled.get, cells, itertools.repeat(-1)))
        self.label(start, cells)

    def label(self, start: int, cells: Sequence[str]) -> None:
        """Notes the rows that one of `cells` calls a total."""
        for i in _totals.labelled(cells):
            self.totals.setdefault(start + i, cells[i].strip())

    def shorten(self, rows: int) -> None:
        self.values, self.lines = self.values[:rows], self.lines[:rows]
        self.codes = {j: codes[:rows] for j, codes in self.codes.items()}

    def place(self, line: int, position: int) -> str:
        name = "".join(self.names[position : position + 1])
        return f"{self.unit} {line}, column {position + 1}" + (f" ({name})" if name else "")
