"""The shape of a table in text, told from its first lines.

`detect` finds the separator that splits them best, then which row names the columns, and then
which is the first of the data. Where a row could be either, it asks.
"""

import collections
import csv
import itertools
import math
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smodjax._support.checks import listed, plural
from smodjax.files import _cells
from smodjax.files._design import SURELY_COUNTING
from smodjax.files._source import PathLike, Text

# In order of precedence: a comma or a space may be part of a number, and the others may not.
_SEPARATORS = "\t;|, "
# How much of a file is looked at: enough for a long preamble, and little for a wide table.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LONGEST_COUNTED = 400, 20_000, 4_000
_COMMENT = re.compile(r"[#%]+(\s+|$)|#(?=[-+.\d])|```")
_HASH_ID = re.compile(r"#\d[\w-]*")
_SINGLE_QUOTED = re.compile(r"(^|[\t;|, ])'[^'\n]+'([\t;|, ]|$)", re.MULTILINE)

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_HINT = "Give the header's line number with --header, or --header=0 if there is none."
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S+/\S+|[%$€°].?|[kcmµn]?(g|m|s|l|L|V|A|W|Pa|Hz)|min|h|days|years|USD|EUR"
)
# A number with something stuck to it, as in <5, 12% or (1.5).
_DRESSED_NUMBER = re.compile(r"[^\w\s]{0,2} ?\d")


class Dialect(NamedTuple):
    """`hash_ids` is whether #12 at the start of a row is an id, and not a row commented out."""

    separator: str
    quote: str = '"'
    hash_ids: bool = True

    def is_comment(self, cells: list[str]) -> bool:
        """Whether a row starts with # or %, and not as a spreadsheet's #N/A or ### does."""
        first = cells[0]
        if not first.startswith(("#", "%", "```")):
            return False
        if self.hash_ids and len(cells) > 1 and _HASH_ID.fullmatch(first):
            return False
        numbers = any(map(_cells.is_number, cells))
        if first.startswith("##") and not first.strip("#") and numbers:
            return False
        return bool(_COMMENT.match(first)) or (_cells.is_word(first) and not numbers)


class Layout(NamedTuple):
    """`names` has an entry per column, "" if unnamed. The `index_columns` come first."""

    dialect: Dialect
    names: list[str]
    index_columns: int
    header_line: int
    first_line: int
    notes: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def rows(
    text: Text, dialect: Dialect, lines: Iterable[str], first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Splits lines into cells, and numbers each row by the line on which it starts."""
    separator, quote, _ = dialect
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, quotechar=quote, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{text.path}, line {line}: is a quote left open? ({error})") from None


def tidy(cells: list[str]) -> list[str]:
    """Without the space around cells and the empty cells at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def skipped_note(lines: Sequence[int], what: str) -> str:
    return f"Skipped {plural(len(lines), 'line')} {what} (line {listed(lines, 3)})."


def _first_lines(text: Text) -> list[str]:
    """A line with no digit may be a preamble's, and counts a tenth."""
    lines: list[str] = []
    kept = size = 0.0
    for line in text.lines():
        lines.append(line)
        if line.strip() and (_HASH_ID.match(line) or not _COMMENT.match(line)):
            weight = 1 if re.search(r"\d", line) else 0.1
            kept, size = kept + weight, size + weight * min(len(line), _LONGEST_COUNTED)
        if kept >= _SAMPLE_LINES or size >= _SAMPLE_CHARACTERS:
            break
    return lines


def _pure(found: list[_Row]) -> list[_Row]:
    """The rows of numbers with no word, if from the first of them on they are the rule."""
    pure = [
        row
        for row in found
        if len(row.cells) > 1 and not row.comment and not any(map(_cells.is_word, row.cells))
        if any(map(_cells.is_number, row.cells))
    ]
    rest = [row for row in found if pure and row.line >= pure[0].line and not row.comment]
    return pure if 2 * len(pure) >= len(rest) else []


def _later_half(found: list[_Row]) -> list[_Row]:
    """Rows that are clear of any title, in a table with text."""
    rows = [row for row in found if not row.comment]
    numbered = [row for row in rows if any(map(_cells.is_number, row.cells))]
    rows = numbered if 4 * len(numbered) >= len(rows) else rows
    return rows[len(rows) // 2 :]


def _split(text: Text, lines: list[str]) -> tuple[Dialect, list[_Row], list[_Row]]:
    """The rows, and some that are surely data, under the best separator.

    That is the first to make the most rows of numbers, or else the most rows of one length.
    """
    joined, tried = "".join(lines), []
    quote = "'" if '"' not in joined and _SINGLE_QUOTED.search(joined) else '"'
    problem = "has no rows of numbers in two or more columns" if joined.strip() else "is empty"
    failure = ValueError(f"{text.path} {problem}.")
    for separator in filter(joined.__contains__, _SEPARATORS):
        dialect = Dialect(separator, quote)
        try:
            split = [(line, x) for line, raw in rows(text, dialect, lines) if (x := tidy(raw))]
        except ValueError as error:  # as when a long line is all one cell
            failure = error if quote in joined else failure
            continue
        firsts = [cells[0] for _, cells in split]
        ids = sum(map(_cells.is_number, firsts)) < sum(map(_cells.is_word, firsts[1:]))
        dialect = dialect._replace(hash_ids=ids)
        found = [_Row(line, cells, dialect.is_comment(cells)) for line, cells in split]
        body = (pure := _pure(found)) or _later_half(found)
        if 2 * sum(len(row.cells) > 1 for row in body) > len(body) and (pure or len(found) > 1):
            lengths = collections.Counter(len(x.cells) for x in found if len(x.cells) > 1)
            tried.append(((len(pure), not pure and max(lengths.values())), dialect, found, body))
    if not tried:
        raise failure
    return max(tried, key=lambda choice: choice[0])[1:]


class _Sample:
    """The first rows of a table. `body` holds some that are surely data, which type the columns."""

    def __init__(self, path: PathLike, separator: str, rows: list[_Row], body: list[_Row]) -> None:
        self.path, self.separator, self.rows, self.body = path, separator, rows, body
        self.width = max(statistics.multimode(len(row.cells) for row in body))
        columns = list(zip(*(x.cells for x in body if len(x.cells) == self.width), strict=True))
        self.numeric = [
            j
            for j, cells in enumerate(columns)
            if sum(map(_cells.is_word, cells)) <= sum(map(_cells.is_number, cells))
        ]
        self.words = {
            j: collections.Counter(row.cells[j] for row in rows if j < len(row.cells))
            for j in sorted(set(range(self.width)) - set(self.numeric))
        }
        # R writes no cell in the header for its row names, which are words or whole numbers.
        labels = columns[0]
        plain = all(label.isdecimal() or _cells.is_word(label) for label in labels)
        self.labelled = plain and len(set(labels)) == len(labels)

    def is_data(self, row: _Row) -> bool:
        """No word among the numbers, and a number, a gap, or words that recur in their columns."""
        cells = row.cells + [""] * (self.width - len(row.cells))
        numbers = [cells[j] for j in self.numeric]
        if row.comment or len(row.cells) != self.width or any(map(_cells.is_word, numbers)):
            return False
        if any(numbers):
            return True
        recurring = sum(counts[cells[j]] > 1 for j, counts in self.words.items())
        return 2 * recurring > len(self.words)

    def names(self, row: _Row) -> list[str]:
        """The cells without quotes, the # of numpy.savetxt or a comment after them."""
        names = [re.sub(r"^'(.*)'$", r"\1", _cells.printable(cell)) for cell in row.cells]
        names[0] = re.sub(r"^(#+ ?|%+$)", "", names[0])
        names = names[1:] if self.separator == " " and not names[0] else names
        last = self.width - 1
        if len(names) > self.width and names[self.width].startswith("#"):
            return names[: self.width]
        if len(names) > last and " # " in names[last]:
            return [*names[:last], names[last].partition(" # ")[0]]
        return names

    def header(self, quoted: bool) -> _Row | None:
        """`quoted` is whether a line above the data starts with a quote, as R's header does."""
        first = next(filter(self.is_data, self.rows), self.body[0])
        above = [row for row in self.rows if row.line < first.line]
        named = [row._replace(cells=self.names(row)) for row in above]
        worded = [row for row in named if _reads_as_names(row.cells)]
        # With commas, a name too few more likely means a decimal comma, unless R's quotes show.
        short = self.labelled and (quoted or self.separator != ",")
        widths = (self.width, self.width - 1) if short else (self.width,)

        def flaws(row: _Row) -> tuple[bool, int, bool, int]:
            """Units, group names and titles repeat themselves or leave gaps. The nearest wins."""
            misfit, corner = len(row.cells) not in widths, bool(_UNNAMED.fullmatch(row.cells[0]))
            if not self.numeric:  # a row of data may then pass for names, so the first wins
                return misfit, 0, row.comment, row.line
            gaps = min(len(row.cells), self.width) - corner - len(set(filter(_is_name, row.cells)))
            return misfit, max(gaps, 0), row.comment, -row.line

        fitting = [
            row
            for row in worded
            if len(row.cells) in widths or (self.separator != " " and len(row.cells) > self.width)
        ]
        if fitting:
            return next(row for row in above if row.line == min(fitting, key=flaws).line)
        if self._numbers_are_names(first):
            return first
        last = next((row for row in worded if row.line == first.line - 1), None)
        if last and self.separator != " " and not last.comment:
            raise ValueError(
                f"{self.path}: line {last.line} has {len(last.cells)} names, and line {first.line} "
                f"has {self.width} values. Is there a {self.separator!r} inside the numbers? "
                f"{_HINT}"
            )
        return None

    def _numbers_are_names(self, row: _Row) -> bool:
        """Whether a first row holds years, wavelengths or pandas' 0, 1, 2. If in doubt, asks."""
        if len(row.cells) != self.width:
            return False
        places = [j for j in self.numeric if _cells.is_number(row.cells[j])]
        below = [x.cells for x in self.rows if x.line > row.line and len(x.cells) == self.width]
        corner = bool(_UNNAMED.fullmatch(row.cells[0])) and all(cells[0] for cells in below)
        if corner and below and self.labelled and (0 in self.words or below[0][0] in ("0", "1")):
            return True
        if len(places) < 2:
            return False
        top = _numbers([row.cells], places)[0]
        rest = _numbers(below, places)
        fractions = [bool(re.search("[.,]", cells[j])) for cells in below for j in places]
        whole = all(row.cells[j].isdecimal() for j in places)
        finer = whole and len(top) > 2 and 2 * sum(fractions) > len(fractions)
        long = len(top) >= SURELY_COUNTING
        if whole and np.array_equal(top, range(len(top))):
            sure, possible = long or finer, True  # 0, 1 also starts many a curve
        elif not _monotone(top):
            return False
        else:
            dated = _years(top) and not (len(rest) and 2 * _years(rest).sum() >= len(rest))
            sure = long and bool(dated or (finer and _even(top)))
            # A name among the values of a category is another sign.
            odd = any(
                x[row.cells[j]] == 1 and 2 * len(x) <= x.total() for j, x in self.words.items()
            )
            possible = bool(dated or odd or (finer and _even(top)) or _stands_out(top, rest))
        if possible and not (sure or corner):
            raise ValueError(
                f"{self.path}, line {row.line}: {listed(row.cells, 8)} could be data or the names "
                f"of the columns. {_HINT}"
            )
        return bool(possible)

    def first_data(self, header: _Row | None) -> _Row | None:
        """A faulty first row must start the data too, to be reported and not skipped."""
        for row in self.rows:
            if row.comment or (header and row.line <= header.line):
                continue
            words, numbers = (sum(map(f, row.cells)) for f in (_cells.is_word, _cells.is_number))
            as_wide = len(row.cells) >= self.width
            if not words or self.is_data(row):
                return row
            if not header:
                starts = numbers > words or (numbers > 0 and as_wide)
            else:  # units stand above numbers, and a subtitle is short
                cells = row.cells + [""] * self.width
                units = any(_cells.is_word(cells[j]) for j in self.numeric)
                spoilt = all(map(_DRESSED_NUMBER.match, row.cells))
                starts = numbers > 0 or spoilt or (not units and len(row.cells) > 1)
            if starts:
                return row
        return None


def _numbers(rows: list[list[str]], places: list[int]) -> np.ndarray:
    def number(cell: str) -> float | None:
        return _cells.value(cell, (_cells.marks(cell) or ["."])[0])

    return np.array([[number(row[j]) for j in places] for row in rows], float).reshape(
        -1, len(places)
    )


def _monotone(rows: np.ndarray) -> np.ndarray:
    steps = np.diff(rows)
    return np.all(steps > 0, axis=-1) | np.all(steps < 0, axis=-1)


def _even(rows: np.ndarray) -> np.ndarray:
    steps = np.diff(rows)
    return _monotone(rows) & np.isclose(steps, steps[..., :1], rtol=0.01, atol=0).all(axis=-1)


def _years(rows: np.ndarray) -> np.ndarray:
    return np.all((rows >= 1800) & (rows <= 2100) & (rows == np.round(rows)), axis=-1)


def _stands_out(top: np.ndarray, rest: np.ndarray) -> bool:
    """Whether a monotone row is, unlike all below it, evenly spaced, long, or far from them."""
    if len(rest) < 2 or len(top) < 3:
        return False
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    far = np.maximum(low - top, top - high) > np.maximum(3 * (high - low), np.abs(top) / 2)
    even = len(top) >= SURELY_COUNTING and _even(top) and not _even(rest).any()
    return bool(
        np.all(far & (high > low))
        or even
        or (len(top) > SURELY_COUNTING and not _monotone(rest).any())
    )


def _is_name(cell: str) -> bool:
    """Whether a cell is a word, and neither a unit, a rule like ---: nor a spoilt number."""
    other = _UNIT.fullmatch(cell) or _DRESSED_NUMBER.match(cell)
    return _cells.is_word(cell) and any(map(str.isalnum, cell)) and not other


def _reads_as_names(names: list[str]) -> bool:
    """Mostly words, or words beside monotone numbers such as years or pandas' 0, 1, 2."""
    cells = list(filter(_cells.is_number, names))
    words = sum(map(_cells.is_word, names))
    if not words or sum(map(bool, names)) < 2:
        return False
    if words > len(cells) or cells == ["0"]:
        return True
    numbers = _numbers([cells], list(range(len(cells))))[0]
    rising = all(x < y for x, y in itertools.pairwise(numbers))
    if all(map(str.isdecimal, cells)) and rising:
        return len(cells) > 1
    return bool(len(cells) >= SURELY_COUNTING and _monotone(numbers))


def detect(text: Text, header_line: int | None) -> Layout:
    """`header_line` counts from 1, is 0 for no header, and None to find out."""
    lines = _first_lines(text)
    dialect, found, body = _split(text, lines)
    sample = _Sample(text.path, dialect.separator, found, body)
    if header_line is None:
        header = sample.header(any(line.startswith('"') for line in lines[: body[0].line]))
    else:
        header = next((row for row in found if row.line == header_line), None)
        if header_line and not header:
            raise ValueError(f"{text.path} has no header on line {header_line}. {_HINT}")
    if (first := sample.first_data(header)) is None:
        raise ValueError(f"{text.path} has no rows of numbers below its header.")
    if header:
        names = sample.names(header)
        if len(names) == sample.width - 1 and sample.labelled:
            names.insert(0, "")
        names += [""] * (sample.width - len(names))
        index = len(list(itertools.takewhile(_UNNAMED.fullmatch, names)))
    else:
        names, below = [""] * sample.width, [row.cells for row in found if row.line >= first.line]
        index = min(len(list(itertools.takewhile("".__eq__, cells))) for cells in below)
    skipped = [row.line for row in found if row.line < first.line and row != header]
    notes = [skipped_note(skipped, "of text above the data")] if skipped else []
    if index:
        notes.append(f"Left out {plural(index, 'unnamed column')} at the left, as an index.")
    return Layout(dialect, names, index, header.line if header else 0, first.line, notes)


def lone_column(text: Text, name: str) -> Layout | None:
    """The layout of a file that is just the column `name`, which only a prediction can use."""
    cells = [
        (number, line.strip().strip("\"'")) for number, line in enumerate(_first_lines(text), 1)
    ]
    cells = [(number, cell) for number, cell in cells if cell]
    if len(cells) > 1 and _cells.printable(cells[0][1]).casefold() == name.casefold():
        return Layout(Dialect("\t"), [name], 0, cells[0][0], cells[1][0], [])
    if cells and all(_cells.plain_or_nan(cell, ".") < math.inf for _, cell in cells):
        return Layout(Dialect("\t"), [name], 0, 0, cells[0][0], [])
    return None
