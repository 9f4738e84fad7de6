"""From a table's typed cells to a design matrix.

A reader fills a `Grid` with numbers, words and gaps. `dataset` then leaves out the rows that sum up
others, refuses in one error all that cannot be used, and makes indicators of the categories.
"""

import collections
import itertools
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from smodjax._support.checks import listed, plural
from smodjax.files import _cells
from smodjax.files._dataset import Dataset, Rules, require_dense
from smodjax.files._source import PathLike

_FAULTS_SHOWN = 10
SURELY_COUNTING = 5  # this many numbers that rise evenly are no coincidence

_TOTAL = r"(grand ?|sub-? ?)?totals?|gesamt(summe)?|insgesamt|summe|totale|totaal"
_MEAN = r"overall|mean|average|avg"
# All but a bare total may as well be a name or the value of a category.
_SUMMARY = re.compile(rf"\0\s*({_TOTAL}|{_MEAN}|sums?|all)\b", re.IGNORECASE)
_ROUNDING = 0.005  # of a total, relative to the sum that it stands for


class Grid:
    """The chosen columns of a table. A cell is a number, a word or neither, which is a gap.

    Attributes:
      names: of all the file's columns, "" if unnamed.
      values: a column for each position of `selection`, with NaN where a cell is no number.
      codes: for each column that has words, the cells' positions in `words`, or -1.
      is_category: for each column whose type is settled. The others hold numbers.
      guessed: the categories that neither the file nor the user has declared.
      lines: where each row is in the file. Errors call that its `unit`.
      summaries: for each word like Total, in any column, the rows that it labels.
    """

    def __init__(
        self, path: PathLike, names: list[str], index: int, rows: int, rules: Rules
    ) -> None:
        self.path, self.names, self.rules = path, names, rules
        self.selection = rules.select(path, names, index)
        self.chosen = {position: j for j, position in enumerate(self.selection.positions)}
        require_dense(path, rows, len(self.chosen))
        self.unit, self.mark, self.headless = "line", "", False
        self.values = np.empty((rows, len(self.chosen)))
        self.lines = np.arange(1, rows + 1, dtype=np.int32)
        self.codes: dict[int, np.ndarray] = {}
        self.words: dict[int, dict[str, int]] = {}
        self.is_category = dict(self.selection.is_category)
        self.guessed: set[int] = set()
        self.summaries: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self.notes: list[str] = []

    def put(self, position: int, rows: np.ndarray, words: Sequence[str], index: np.ndarray) -> None:
        """Gives `rows` of the file's column the cells `words[index]`, with a gap for -1."""
        if _SUMMARY.search("\0" + "\0".join(words)):
            for i in (i for i, word in enumerate(words) if _SUMMARY.match("\0" + word)):
                self.summaries[_cells.printable(words[i])].append(rows[index == i])
        if (j := self.chosen.get(position)) is None:
            return
        if j not in self.codes:
            self.codes[j] = np.full(len(self.lines), -1, np.int32)
            self.words[j] = collections.defaultdict(itertools.count().__next__)
        codes = [self.words[j][_cells.printable(word)] for word in words]
        self.codes[j][rows], self.values[rows, j] = np.array([*codes, -1])[index], np.nan

    def replace(self, j: int, numbers: dict[str, float]) -> None:
        """Turns these words of column `j` into numbers, or into gaps where those are NaN."""
        if numbers:
            rows = np.array([*(word in numbers for word in self.words[j]), False])[self.codes[j]]
            found = np.array([numbers.get(word, np.nan) for word in self.words[j]])
            self.values[rows, j], self.codes[j][rows] = found[self.codes[j][rows]], -1

    def categories(self) -> set[int]:
        """Their positions in the file."""
        return {position for position, j in self.chosen.items() if self.is_category.get(j)}

    def counts(self, j: int, rows: np.ndarray | slice = slice(None)) -> dict[str, int]:
        """How often each word occurs in some rows of column `j`, if it does."""
        found = np.bincount(self.codes[j][rows] + 1)[1:].tolist()
        return {word: count for word, count in zip(self.words[j], found, strict=False) if count}

    def place(self, line: int, position: int) -> str:
        name = "".join(self.names[position : position + 1])
        return f"{self.unit} {line}, column {position + 1}" + (f" ({name})" if name else "")


def _totals(grid: Grid) -> Iterator[tuple[int, str]]:
    """The rows that may sum up others, each with the doubt about it, if there is any."""
    values, fitted = grid.values, set().union(*grid.selection.fitted.values())
    labelled = {x: np.concatenate(rows) for x, rows in grid.summaries.items() if x not in fitted}
    if not labelled:
        last, above = values[-1], values[:-1]
        possible = len(above) >= 4 and np.count_nonzero(last > 0) > 1
        equal = possible and np.allclose(np.einsum("ij->j", above), last, 1e-9, 0, equal_nan=True)
        if equal and np.all(np.count_nonzero(above, axis=0) > 2):
            yield len(above), "is the sum of those above it"
        return
    plain = np.ones(len(values), bool)
    plain[np.concatenate(list(labelled.values()))] = False
    starts = np.append(0, np.flatnonzero(~plain) + 1)
    rest = values.sum(axis=0, where=plain[:, None] & ~np.isnan(values)), plain.sum()

    def agrees(row: int, mean: bool = False) -> bool:
        """Whether most numbers are the sums or the means of the rows just above, or of all."""
        above = values[starts[starts.searchsorted(row, "right") - 1] : row]
        for sums, count in ((np.nansum(above, axis=0), len(above)), rest):
            expected = sums / max(count, 1) if mean else sums
            close = np.abs(values[row] - expected) < _ROUNDING * np.abs(expected)
            if count > 1 and 2 * close.sum() > np.count_nonzero(np.nan_to_num(values[row])):
                return True
        return False

    for label, rows in labelled.items():
        types = {grid.is_category.get(j, False) for j in grid.words if label in grid.words[j]}
        bare = re.fullmatch(rf"({_TOTAL})\W*", label, re.IGNORECASE)
        if all(map(agrees, rows)):
            sure = bare or (len(rows) == 1 and True not in types)
        elif (bare and False not in types) or (  # among numbers it is reported as a stray word
            re.match(_MEAN, label, re.IGNORECASE) and all(agrees(row, mean=True) for row in rows)
        ):
            sure = False
        else:
            continue
        yield from ((row, "" if sure else f"is named {label}") for row in rows.tolist())


def _without_totals(grid: Grid) -> np.ndarray:
    rows = np.ones(len(grid.lines), bool)
    for row, doubt in () if grid.rules.totals == "keep" else _totals(grid):
        if doubt and not grid.rules.totals:
            raise ValueError(
                f"{grid.path}, {grid.unit} {grid.lines[row]}: the row {doubt}. If it is a total, "
                "give --totals=drop. If it is a sample, give --totals=keep."
            )
        rows[row] = False
    if not rows.any():
        raise ValueError(f"{grid.path} has no rows but totals.")
    if left := grid.lines[~rows].tolist():
        where = f"{grid.unit} {listed(left, 3)}"
        grid.notes.append(f"Left out {plural(len(left), 'row')} of totals ({where}).")
    return rows


def _faults(grid: Grid, j: int, rows: np.ndarray) -> Iterator[tuple[int, int, str]]:
    """The row of each word that makes column `j` unusable, its position in the file, and why."""
    counts, known = grid.counts(j, rows), grid.selection.fitted.get(j)
    if not grid.is_category.get(j):
        reasons = ((word, _cells.fault(word, grid.mark)) for word in counts)
    elif known:
        why = f"is none of the values that were fitted: {listed(known, 10)}."
        reasons = ((word, why) for word in counts if _position(grid, word, known) < 0)
    else:
        reasons = _cells.doubts(counts if j in grid.guessed else {}, by_hand=grid.unit == "line")
    for word, why in reasons:
        row = np.argmax(rows & (grid.codes[j] == grid.words[j][word]))
        yield int(row), grid.selection.positions[j], f"{_cells.shown(word)} {why}"


def _position(grid: Grid, word: str, levels: Sequence[str]) -> int:
    if word not in levels and grid.rules.like and not grid.rules.like.as_spelled:
        number = _cells.value(word, grid.mark)
        word = word if number is None else f"{number:.15g}"
    return levels.index(word) if word in levels else -1


def _flag(grid: Grid, option: str, positions: Iterable[int]) -> str:
    """The flag that adds these columns to an option, ready for a shell."""
    usable = {x for x, n in collections.Counter(grid.names).items() if x and n == 1}
    usable -= {name for name in usable if "," in name or '"' in name}
    names = [grid.names[i] if grid.names[i] in usable else i + 1 for i in sorted(positions)]
    return f"--{option}=" + shlex.quote(",".join(map(str, [*getattr(grid.rules, option), *names])))


def _complete(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Which of `rows` have no gap. Raises one error for all the columns that cannot be used."""
    rules, positions = grid.rules, grid.selection.positions
    needed = len(grid.selection.columns) + (not rules.like)  # rows to predict need no response
    faults = [x for j in grid.codes if j < needed and (x := next(_faults(grid, j, rows), None))]
    worded, gaps = {position for _, position, _ in faults}, {}
    for j in np.flatnonzero(np.isnan(np.einsum("ij->j", grid.values)[:needed])).tolist():
        gap = rows & np.isnan(grid.values[:, j]) & (grid.codes.get(j, -1) < 0)
        if gap.any() and positions[j] not in worded:
            gaps[positions[j]] = gap
    # A column that would leave no complete row has to go. The fullest are kept first.
    unusable = set(worded)
    for position, gap in sorted(gaps.items(), key=lambda item: item[1].sum()):
        if np.any(rows & ~gap):
            rows = rows & ~gap
        else:
            unusable.add(position)
        if position in unusable or not rules.drop_missing:
            why = f"the value is missing, in {plural(gap.sum(), 'row')}."
            faults.append((int(gap.argmax()), position, why))
    if not (faults := sorted(faults)):
        return rows
    told = [f"{grid.place(grid.lines[row], i)}: {why}" for row, i, why in faults[:_FAULTS_SHOWN]]
    if rest := [grid.names[i] or i + 1 for _, i, _ in faults[_FAULTS_SHOWN:]]:
        told.append(f"the columns {listed(rest, 200)}.")
    advice, flags = [], ["--drop_missing"] * bool(gaps.keys() - unusable and not rules.drop_missing)
    if worded and not rules.like:
        advice.append(f"If each value is a label, give {_flag(grid, 'categorical', worded)}")
    if rules.response is not None and positions[-1] in unusable:
        unusable.remove(positions[-1])
        advice.append("Choose another --response.")
    if unusable and not rules.like:
        flags.insert(0, _flag(grid, "ignore", unusable))
    if grid.headless and not faults[0][0]:
        advice.append(f"If line {grid.lines[0]} is a header, give --header={grid.lines[0]}.")
    if flags:
        advice.append(f"Correct the file, or leave out what cannot be used with {' '.join(flags)}")
    raise ValueError("\n".join([f"{grid.path}, " + "\nAlso ".join(told), *advice]))


def _levels(grid: Grid, j: int, rows: np.ndarray) -> tuple[str, ...]:
    """The values of a category, in order. Its column in `values` gets the positions among them."""
    if levels := grid.selection.fitted.get(j, ()):
        position = {word: _position(grid, word, levels) for word in grid.words[j]}
    else:
        words = sorted(grid.counts(j, rows))
        levels = tuple(
            sorted(words, key=float) if all(map(_cells.PLAIN.fullmatch, words)) else words
        )
        position = {word: i for i, word in enumerate(levels)}
    found = np.array([*(position.get(word, -1) for word in grid.words[j]), -1])
    grid.values[:, j] = np.where(found < 0, np.nan, found)[grid.codes[j]]
    return levels


def dataset(grid: Grid) -> Dataset:
    samples = _without_totals(grid)
    rows, like, notes = _complete(grid, samples), grid.rules.like, grid.notes
    names, last = grid.selection.columns, len(grid.selection.columns)
    if len(dropped := grid.lines[samples & ~rows]):
        where = f"{grid.unit} {listed(dropped[:4].tolist(), 3)}"
        notes.append(f"Left out {plural(len(dropped), 'incomplete row')} ({where}).")
    levels = {j: _levels(grid, j, rows) for j in sorted(grid.codes) if grid.is_category.get(j)}
    values = grid.values if rows.all() else grid.values[rows]
    a, b = values[:, :last], values[:, last] if values.shape[1] > last else values[:, 0] * np.nan
    labels, columns = levels.pop(last, like.labels if like else ()), list(names)
    if labels:
        notes.append(f"The response is text, numbered from 0 in the order {listed(labels)}.")
    counting = len(a) >= SURELY_COUNTING and a[0, 0] in (0, 1) and np.all(np.diff(a[:, 0]) == 1)
    if counting and 0 not in levels and last > 1 and not like:
        notes.append(f"{names[0]} counts the rows: if it is an index, give --ignore.")
    if levels:
        widths = [len(levels[j]) if j in levels else 1 for j in range(last)]
        require_dense(grid.path, len(a), sum(widths))
        a, starts = np.zeros((len(a), sum(widths))), np.cumsum([0, *widths])
        for j in reversed(range(last)):
            if j in levels:
                a[np.arange(len(a)), starts[j] + values[:, j].astype(int)] = 1
                columns[j : j + 1] = [f"{names[j]}={level}" for level in levels[j]]
            else:
                a[:, starts[j]] = values[:, j]
        notes.append(f"Made indicator columns of {listed([names[j] for j in levels])}.")
    categories = {names[j]: found for j, found in levels.items()}
    table = a, b.copy(), None, tuple(columns), grid.selection.response, tuple(notes)
    return Dataset(*table, categories, labels, grid.lines[rows], len(dropped))
