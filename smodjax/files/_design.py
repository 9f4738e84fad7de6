"""From a table's cells to a design matrix.

A reader fills a `Grid` with the chosen cells. `dataset` then leaves out the rows that sum up
others, tells numbers from categories, and refuses in one error all that cannot be used.
"""

import collections
import itertools
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from smodjax._support.checks import listed, plural
from smodjax.files import _cells
from smodjax.files._dataset import Choice, Dataset, Selection, require_dense
from smodjax.files._source import PathLike

# A category repeats itself. It has up to the first number of values in any table, and up to the
# second if they have two rows each on average. Other text is names.
_FEW_VALUES, _MOST_VALUES = 10, 100
_FAULTS_SHOWN = 10
SURELY_COUNTING = 5  # this many numbers that rise evenly are no coincidence

_TOTAL = r"(grand ?|sub-? ?)?totals?|gesamt(summe)?|insgesamt|summe|totale|totaal"
_SURE_LABEL = re.compile(rf"({_TOTAL})\W*", re.IGNORECASE)
# These may as well be a name or the value of a category, so only the numbers can tell.
_POSSIBLE_LABEL = re.compile(
    rf"\0\s*({_TOTAL}|sums?|all|overall|mean|average|avg)\b", re.IGNORECASE
)
_ROUNDING = 0.005  # of a total, relative to the sum that it stands for


class Rules(NamedTuple):
    """What the user has settled. `decimal` is the decimal mark."""

    choice: Choice
    drop_missing: bool
    totals: str | None
    decimal: str | None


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
        for i in _may_label_total(cells):
            self.totals.setdefault(start + i, cells[i].strip())

    def shorten(self, rows: int) -> None:
        self.values, self.lines = self.values[:rows], self.lines[:rows]
        self.codes = {j: codes[:rows] for j, codes in self.codes.items()}

    def place(self, line: int, position: int) -> str:
        name = "".join(self.names[position : position + 1])
        return f"{self.unit} {line}, column {position + 1}" + (f" ({name})" if name else "")


class _Fault(NamedTuple):
    """The first cell that makes column `j` unusable."""

    row: int
    j: int
    why: str


def _where(grid: Grid, j: int, holds: Callable[[str], object], plain: bool = False) -> np.ndarray:
    """The rows whose spelling in column `j` passes a test, and if `plain` those without one."""
    if j not in grid.codes:
        return np.full(len(grid.lines), plain)
    return np.array([*map(holds, grid.spellings[j]), plain], bool)[grid.codes[j]]


def _parse_spellings(grid: Grid) -> None:
    """Fills in the numbers that are not plain, such as 1,234.5 and TRUE."""
    for j, codes in grid.codes.items():
        numbers = np.array([_cells.value(cell, grid.mark) for cell in grid.spellings[j]], float)
        grid.values[codes >= 0, j] = np.where(np.isinf(numbers), np.nan, numbers)[codes[codes >= 0]]


def _holds_text(grid: Grid, j: int, rows: np.ndarray) -> bool:
    """Whether words outnumber figures, both as cells and as distinct values, as in 4, f, r."""
    figures = rows & _where(grid, j, _cells.is_figure, plain=True)
    words = rows & ~figures & _where(grid, j, _cells.is_word)
    if words.sum() <= figures.sum():
        return False
    return len(np.unique(grid.codes[j][words])) > len(np.unique(grid.values[figures, j]))


def _words(grid: Grid, j: int) -> np.ndarray:
    """A column as text, with "" where a value is missing."""
    cells = map(_cells.printable, grid.spellings.get(j, ()))
    spelled = ["" if _cells.is_missing(cell, among_words=True) else cell for cell in cells]
    codes = grid.codes.get(j, np.full(len(grid.lines), -1))
    column = np.array([*spelled, ""], object)[codes]
    column[codes < 0] = [f"{number:.15g}" for number in grid.values[codes < 0, j]]
    return column


def _number_fault(grid: Grid, j: int, rows: np.ndarray, thousands: bool) -> _Fault | None:
    """`thousands` is whether the file is known to group them. If not, 1,500 is likely a slip."""

    def why(cell: str) -> str | None:
        if not thousands and _cells.OTHER_MARK[grid.mark] in cell and len(_cells.marks(cell)) == 2:
            return _cells.ambiguity(cell)
        return None if _cells.is_missing(cell) else _cells.fault(cell, grid.mark)

    for row in np.flatnonzero(rows & _where(grid, j, why))[:1]:
        return _Fault(row, j, str(why(list(grid.spellings[j])[grid.codes[j][row]])))
    return None


def _text_fault(
    j: int, words: np.ndarray, rows: np.ndarray, known: tuple[str, ...] | None
) -> _Fault | None:
    present = np.flatnonzero(rows & (words != ""))
    count, distinct = len(present), len(set(words[present]))
    if known is not None:
        present = present[_positions(words[present], known) < 0]
        why = f"is none of the values that were fitted: {listed(known, 10)}."
    elif distinct < count and distinct <= max(_FEW_VALUES, min(_MOST_VALUES, count // 2)):
        return None
    else:
        why = f"is text, with too many values for a category: {distinct:,} in {count:,} rows."
    for row in present[:1]:
        return _Fault(row, j, f"{_cells.shown(words[row])} {why}")
    return None


def _positions(words: np.ndarray, values: Iterable[str]) -> np.ndarray:
    position = collections.defaultdict(lambda: -1, {x: i for i, x in enumerate(values)})
    return np.fromiter(map(position.__getitem__, words), int, len(words))


def _may_label_total(cells: Sequence[str]) -> list[int]:
    """Which cells may label a total."""
    if not _POSSIBLE_LABEL.search("\0" + "\0".join(cells)):
        return []
    return [i for i, cell in enumerate(cells) if _POSSIBLE_LABEL.match("\0" + cell)]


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


def _find_totals(values: np.ndarray, labels: dict[int, str]) -> tuple[list[int], list[int]]:
    """The labelled rows that add up, and the rows that may be totals but cannot be shown to be."""
    sure, doubtful, start = [], [], 0
    named = [row for row, label in labels.items() if _SURE_LABEL.fullmatch(label)]
    # A word that labels many rows is the value of a category.
    rows = sorted(labels if len(labels) <= len(named) + 3 else named)
    rest = np.delete(values, rows, axis=0) if rows else values
    for row in rows:
        if any(_sums_up(values[row], x, labels[row]) for x in (values[start:row], rest)):
            sure.append(row)
        elif _SURE_LABEL.fullmatch(labels[row]):
            doubtful.append(row)
        start = row + 1
    last, above = values[-1], values[:-1]
    unlabelled = not rows and len(above) >= 4 and np.count_nonzero(last > 0) > 1
    if unlabelled and np.allclose(above.sum(axis=0), last, 1e-9, 0, equal_nan=True):
        doubtful += [len(above)] * bool(np.all(np.count_nonzero(above, axis=0) > 2))
    return sure, doubtful


def _without_totals(grid: Grid, totals: str | None) -> np.ndarray:
    rows = np.ones(len(grid.lines), bool)
    sure, doubtful = ([], []) if totals == "keep" else _find_totals(grid.values, grid.totals)
    for row in doubtful if totals is None else ():
        label = grid.totals.get(row)
        if any(label in grid.spellings[j] and not _holds_text(grid, j, rows) for j in grid.codes):
            continue  # a stray word among numbers, and reported as one
        what = f"is named {label}" if label else "is the sum of those above it"
        raise ValueError(
            f"{grid.path}, {grid.unit} {grid.lines[row]}: the row {what}. If it is a total, give "
            "--totals=drop. If it is a sample, give --totals=keep."
        )
    if left := sorted(sure + doubtful * (totals == "drop")):
        rows[left] = False
        where = f"{grid.unit} {listed(grid.lines[left].tolist(), 3)}"
        grid.notes.append(f"Left out {plural(len(left), 'row')} of totals ({where}).")
    if not rows.any():
        raise ValueError(f"{grid.path} has no rows but totals.")
    return rows


def _ignore_flag(grid: Grid, choice: Choice, columns: Iterable[int]) -> str:
    """The flag that leaves these columns out too, ready for a shell."""
    counts = collections.Counter(grid.names)

    def name(position: int) -> str:
        text = grid.names[position]
        usable = text and counts[text] == 1 and not {",", '"'} & set(text)
        return text if usable else str(position + 1)

    positions = sorted(grid.selection.positions[j] for j in columns)
    return "--ignore=" + shlex.quote(",".join([*map(str, choice.ignore), *map(name, positions)]))


def _refuse(
    grid: Grid, rules: Rules, rows: np.ndarray, faults: list[_Fault], gaps: dict[int, np.ndarray]
) -> None:
    """Raises one error for all the columns that cannot be used, if there are any."""
    positions, unusable = grid.selection.positions, {fault.j for fault in faults}
    # A column that would leave no complete row has to go. The fullest are kept first.
    complete, droppable = rows, False
    for j in sorted(gaps.keys() - unusable, key=lambda j: gaps[j].sum()):
        if hopeless := not np.any(complete & ~gaps[j]):
            unusable.add(j)
        else:
            complete, droppable = complete & ~gaps[j], True
        if hopeless or not rules.drop_missing:
            why = f"the value is missing, in {plural(gaps[j].sum(), 'row')}."
            faults.append(_Fault(int(gaps[j].argmax()), j, why))
    if not faults:
        return
    faults.sort(key=lambda fault: (fault.row, positions[fault.j]))
    places = [grid.place(grid.lines[row], positions[j]) for row, j, _ in faults]
    told = [f"{at}: {fault.why}" for at, fault in zip(places, faults[:_FAULTS_SHOWN], strict=False)]
    if rest := [grid.names[positions[j]] or positions[j] + 1 for _, j, _ in faults[len(told) :]]:
        told.append(f"the columns {listed(rest, 200)}.")
    advice, flags = [], ["--drop_missing"] * (droppable and not rules.drop_missing)
    if rules.choice.response is not None and len(positions) - 1 in unusable:
        unusable.remove(len(positions) - 1)
        advice.append("Choose another --response.")
    if unusable and not rules.choice.like:
        flags.insert(0, _ignore_flag(grid, rules.choice, unusable))
    if grid.headless and not faults[0].row:
        advice.append(f"If line {grid.lines[0]} is a header, give --header={grid.lines[0]}.")
    if flags:
        advice.append(f"Correct the file, or leave out what cannot be used with {' '.join(flags)}")
    raise ValueError("\n".join([f"{grid.path}, " + "\nAlso ".join(told), *advice]))


def _checked(
    grid: Grid, rules: Rules, rows: np.ndarray
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The columns of text, and which of `rows` are complete."""
    like, names = rules.choice.like, grid.selection.columns
    # Rows to predict need no response.
    needed = range(len(names) if like else len(grid.selection.positions))
    known = {j: like.categories.get(names[j]) for j in needed} if like else {}
    texts = {
        j: _words(grid, j)
        for j in (known if like else grid.codes)
        if (known[j] if like else _holds_text(grid, j, rows))
    }
    numeric = [j for j in grid.codes if j in needed and j not in texts]
    thousands = rules.decimal is not None or any(
        _cells.OTHER_MARK[grid.mark] in cell and _cells.marks(cell) == [grid.mark]
        for j in numeric
        for cell in grid.spellings[j]
    )
    faults = [_number_fault(grid, j, rows, thousands) for j in numeric]
    faults += [_text_fault(j, words, rows, known.get(j)) for j, words in texts.items()]
    gaps = {j: _where(grid, j, _cells.is_missing) for j in numeric}
    gaps |= {j: words == "" for j, words in texts.items()}
    gaps = {j: gap & rows for j, gap in gaps.items() if np.any(gap & rows)}
    _refuse(grid, rules, rows, [fault for fault in faults if fault], gaps)
    return texts, np.logical_and.reduce([rows, *(~gap for gap in gaps.values())])


def _counts_rows(column: np.ndarray) -> bool:
    return len(column) >= SURELY_COUNTING and column[0] in (0, 1) and all(np.diff(column) == 1)


def dataset(grid: Grid, rules: Rules) -> Dataset:
    _parse_spellings(grid)
    samples = _without_totals(grid, rules.totals)
    texts, rows = _checked(grid, rules, samples)
    like, (positions, names, response), notes = rules.choice.like, grid.selection, grid.notes
    if len(dropped := grid.lines[samples & ~rows]):
        where = f"{grid.unit} {listed(dropped[:4].tolist(), 3)}"
        notes.append(f"Left out {plural(len(dropped), 'incomplete row')} ({where}).")
    values, last = grid.values if rows.all() else grid.values[rows], len(names)
    if like and like.labels and len(positions) > last:
        texts[last] = _words(grid, last)
    levels = {j: tuple(sorted(set(words[rows]))) for j, words in sorted(texts.items())}
    if like:
        levels = {j: like.categories[names[j]] if j < last else like.labels for j in levels}
    for j, words in texts.items():
        found = _positions(words[rows], levels[j])
        values[:, j] = np.where(found < 0, np.nan, found)

    a, b = values[:, :last], values[:, last] if len(positions) > last else values[:, 0] * np.nan
    labels, columns = levels.pop(last, like.labels if like else ()), list(names)
    if labels:
        notes.append(f"The response is text, numbered from 0 in the order {listed(labels)}.")
    if 0 not in levels and last > 1 and _counts_rows(a[:, 0]) and not like:
        notes.append(f"{names[0]} counts the rows: if it is an index, give --ignore.")
    if levels:
        require_dense(grid.path, len(a), last + sum(map(len, levels.values())))
        parts = [
            a[:, [j]] == range(len(levels[j])) if j in levels else a[:, j] for j in range(last)
        ]
        a = np.column_stack(parts).astype(float, copy=False)
        for j in reversed(levels):
            columns[j : j + 1] = [f"{names[j]}={level}" for level in levels[j]]
        notes.append(f"Made indicator columns of {listed([names[j] for j in levels])}.")
    categories = {names[j]: found for j, found in levels.items()}
    table = a, b.copy(), None, tuple(columns), response, tuple(notes)
    return Dataset(*table, categories, labels, grid.lines[rows], len(dropped))
