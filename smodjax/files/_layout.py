"""The shape of a table in text or on a sheet, told from its first lines.

First comes the separator that splits them best, then the row that names the columns, and then the
first of the data. Where a row could be either, the user is asked.
"""

import collections
import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from smodjax._support.checks import listed, plural
from smodjax.files import _cells
from smodjax.files._dataset import Rules
from smodjax.files._design import SURELY_COUNTING
from smodjax.files._source import PathLike, Text

# In order of precedence: a comma or a space may be part of a number, and the others may not.
_SEPARATORS = "\t;|, "
# How much of a file is looked at: enough for a long preamble, and little for a wide table.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LONGEST_COUNTED = 400, 20_000, 4_000
_COMMENT = re.compile(r"[#%]+(\s+|$)|#(?=[-+.\d])|```")
_SINGLE_QUOTED = re.compile(r"(^|[\t;|, ])'[^'\n]+'([\t;|, ]|$)", re.MULTILINE)
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_HINT = "Give the header's line number with --header, or --header=0 if there is none."
# A unit, or Markdown's rule.
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S+/\S+|[%$€°]\D?|[kcmµn]?(g|m|s|l|L|V|A|W|Pa|Hz)|min|h|days|years|USD|EUR|[-:=]+"
)
# A spoilt number, as in <5, 12% or ca. 5, or a gap. Neither 1/s nor m2 is one.
_FIGURE = re.compile(r"[^\w\s]{0,2} ?\d(?!/)|[^(\[]*[ .]\d|(NA|NaN|nan)$")
Split = Iterable[tuple[int, list[str]]]  # rows, each with its line


class Layout(NamedTuple):
    """`names` has an entry per column, "" if unnamed. The `index_columns` come first.

    `numeric` are the columns that hold numbers in the first `rows`. A sheet has no `separator`.
    """

    separator: str
    quote: str
    names: list[str]
    header_line: int
    first_line: int
    index_columns: int = 0
    numeric: Sequence[int] = (0,)
    rows: Sequence[list[str]] = ()
    notes: Sequence[str] = ()


class _Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


def rows(
    path: PathLike, separator: str, quote: str, lines: Iterable[str], first_line: int = 1
) -> Split:
    """Splits lines into cells, and numbers each row by the line on which it starts."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, quotechar=quote, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: is a quote left open? ({error})") from None


def tidy(cells: Iterable[str]) -> list[str]:
    """Without the space around cells and the empty cells at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(cells: list[str], labelled: bool, typed: bool) -> bool:
    """Whether a row starts with # or %, but not with #N/A, ###, or #12 in a `labelled` column."""
    if not (first := cells[0]).startswith(("#", "%", "```")) or (typed and cells[1:]):
        return False
    numbers = any(map(_cells.is_number, cells))
    if numbers and re.fullmatch(r"##+|#\d.*" if labelled else "##+", first):
        return False
    return bool(_COMMENT.match(first)) or (_cells.is_word(first) and not numbers)


def skipped_note(lines: Sequence[int], what: str) -> str:
    return f"Skipped {plural(len(lines), 'line')} {what} (line {listed(lines, 3)})."


class _Sample:
    """The first rows of a table. `body` holds some that are surely data, which type the columns.

    `score` counts the rows of numbers alone, or else those of one length. It is () for no table.
    """

    def __init__(self, path: PathLike, separator: str, split: Split) -> None:
        self.path, self.separator = path, separator
        split = [(line, cells) for line, raw in split if (cells := tidy(raw))]
        firsts = [cells[0] for _, cells in split]
        labelled = sum(map(_cells.is_number, firsts)) < sum(map(_cells.is_word, firsts[1:]))
        self.rows = [_Row(i, x, is_comment(x, labelled, not separator)) for i, x in split]
        rows = [row for row in self.rows if not row.comment]
        numbered = [row for row in rows if any(map(_cells.is_number, row.cells))]
        pure = [x for x in numbered if len(x.cells) > 1 and not any(map(_cells.is_word, x.cells))]
        if pure:  # they must be the rule below the first of them, and among rows of its length
            alike = sum(
                x.line < pure[0].line and len(x.cells) == len(pure[0].cells) for x in numbered
            )
            pure *= 2 * len(pure) >= alike + sum(x.line >= pure[0].line for x in rows)
        rows = numbered if 4 * len(numbered) >= len(rows) else rows
        body = pure or rows[len(rows) // 2 :]  # which is clear of any title
        self.score: tuple[int, ...] = ()
        if 2 * sum(len(row.cells) > 1 for row in body) <= len(body) or not (pure or split[1:]):
            return
        lengths = collections.Counter(len(x.cells) for x in self.rows if len(x.cells) > 1)
        self.score = len(pure), 0 if pure else max(lengths.values())
        self.width = max(statistics.multimode(len(row.cells) for row in body))
        self.body = [row for row in body if len(row.cells) == self.width]

    def layout(self, quote: str, lines: Sequence[str], header_line: int | None) -> Layout:
        """`header_line` counts from 1, is 0 for no header, and None to find out."""
        columns = list(zip(*(row.cells for row in self.body), strict=True))
        words = [sum(map(_cells.is_word, x)) > sum(map(_cells.is_number, x)) for x in columns]
        self.numeric = [j for j in range(self.width) if not words[j]]
        self.words = {
            j: collections.Counter(row.cells[j] for row in self.rows if j < len(row.cells))
            for j in itertools.compress(range(self.width), words)
        }
        # R writes no cell in the header for its row names, which are words or whole numbers.
        plain = all(label.isdecimal() or _cells.is_word(label) for label in columns[0])
        self.labelled = plain and len(set(columns[0])) == len(self.body)
        header = self.header(lines) if header_line is None else None
        header = next((row for row in self.rows if row.line == header_line), header)
        if header_line and not header:
            raise ValueError(f"{self.path} has no header on line {header_line}. {_HINT}")
        later = [row for row in self.rows if not header or row.line > header.line]
        first = next((x.line for x in later if self.starts(x, header, header_line is None)), 0)
        if not first:
            raise ValueError(f"{self.path} has no rows of numbers below its header.")
        data = [row.cells for row in later if row.line >= first and not row.comment]
        names = self.names(header) if header else []
        names = [""] * (len(names) == self.width - 1 and self.labelled) + names
        names += [""] * (self.width - len(names))
        index = min(
            len(list(itertools.takewhile(_UNNAMED.fullmatch, cells)))
            for cells in ([names] if header else data)
        )
        skipped = [row.line for row in self.rows if row.line < first and row != header]
        notes = [skipped_note(skipped, "of text above the data")] if skipped else []
        if index:
            notes.append(f"Left out {plural(index, 'unnamed column')} at the left, as an index.")
        top = header.line if header else 0
        return Layout(self.separator, quote, names, top, first, index, self.numeric, data, notes)

    def figures(self, row: _Row) -> list[str]:
        """The cells in the columns of numbers."""
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def is_data(self, row: _Row) -> bool:
        """No word among the numbers, and a number, a gap, or words that recur in their columns."""
        if len(row.cells) != self.width or any(map(_cells.is_word, self.figures(row))):
            return False
        recurring = sum(counts[row.cells[j]] > 1 for j, counts in self.words.items())
        return any(self.figures(row)) or 2 * recurring > len(self.words)

    def shared_values(self, row: _Row) -> int:
        """How many of its words the data has in the same column."""
        places = [j for j in self.words if j < len(row.cells) and _cells.is_word(row.cells[j])]
        return sum(any(x.cells[j] == row.cells[j] for x in self.body if x != row) for j in places)

    def question(self, row: _Row, meanings: str = "data or the names of the columns") -> ValueError:
        where = f"{self.path}, line {row.line}"
        return ValueError(f"{where}: {listed(row.cells, 8)} could be {meanings}. {_HINT}")

    def names(self, row: _Row) -> list[str]:
        """The cells without quotes, the # of numpy.savetxt or a comment after them."""
        names = [re.sub(r"^'(.*)'$", r"\1", _cells.printable(cell)) for cell in row.cells]
        names[0] = re.sub(r"^(#+ ?|%+$)", "", names[0])
        names = names[1:] if self.separator == " " and not names[0] else names
        last, *rest = names[self.width - 1 :] or [""]
        if " # " in last or "".join(rest).startswith("#"):
            return [*names[: self.width - 1], last.partition(" # ")[0]]
        return names

    def header(self, lines: Sequence[str]) -> _Row | None:
        """`lines` are those of a text file, as they are written."""
        first = next((x for x in self.rows if not x.comment and self.is_data(x)), self.body[0])
        above = self.rows[: self.rows.index(first)]
        named = {x.line: names for x in above if _reads_as_names(names := self.names(x))}
        # With commas, a name too few more likely means a decimal comma, unless R's quotes show.
        quoted = any(line.startswith('"') for line in lines[: first.line])
        least = self.width - (self.labelled and (quoted or self.separator != ","))
        most = self.width if self.separator == " " else np.inf
        prose = {x.line for x in above if lines and re.match(r'[^";|\t]*, ', lines[x.line - 1])}

        def flaws(row: _Row) -> tuple[int, ...]:
            """Group names and titles leave gaps. The top of the nearest paragraph wins."""
            names = [name for name in named[row.line] if name]
            gaps = self.width - len(set(names)) - (not named[row.line][0])
            gaps -= len(named[row.line]) < self.width
            units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) > len(names)
            aside, paragraph = row.comment or row.line in prose, above.index(row) - row.line
            paragraph *= bool(self.numeric)  # with no numbers, a row of data may pass for names
            return len(names) > self.width, units, max(gaps, 0), aside, paragraph

        if fitting := [x for x in above if least <= len(named.get(x.line, ())) <= most]:
            best = min(fitting, key=flaws)
            numbers = list(filter(_cells.is_number, best.cells))
            fractions = len(numbers) < SURELY_COUNTING and not all(map(str.isdecimal, numbers))
            rival = any(x.line < best.line and not any(flaws(x)[2:4]) for x in fitting)
            spoilt = rival and any(map(_FIGURE.match, self.figures(best)))
            alike = len(self.numeric) <= 2 and 2 * self.shared_values(best) >= len(self.words) > 0
            if self.numeric and (fractions or spoilt or alike):
                raise self.question(best)
            return best
        if self.numbers_are_names(first):
            return first
        if (last := named.get(first.line - 1)) and self.separator != " " and not above[-1].comment:
            raise ValueError(
                f"{self.path}: line {first.line - 1} has {len(last)} names, and line {first.line} "
                f"has {self.width} values. Is there a separator inside the numbers? {_HINT}"
            )
        return None

    def numbers_are_names(self, row: _Row) -> bool:
        """Whether a first row holds years, wavelengths or pandas' 0, 1, 2. If in doubt, asks."""
        below = [x.cells for x in self.rows if x.line > row.line and len(x.cells) == self.width]
        corner = bool(_UNNAMED.fullmatch(row.cells[0])) and all(cells[0] for cells in below)
        if corner and below and self.labelled and (0 in self.words or below[0][0] in ("0", "1")):
            return True
        places = [j for j in self.numeric if _cells.is_number(row.cells[j])]
        table = np.array([[_cells.size(x[j]) for j in places] for x in [row.cells, *below]], float)
        steps, long = np.diff(table), len(places) >= SURELY_COUNTING
        ordered = np.all(steps > 0, axis=1) | np.all(steps < 0, axis=1)
        if len(places) < 2 or not ordered[0]:
            return False
        top, rest = table[0], table[1:]
        even = np.isclose(steps, steps[:, :1], rtol=0.01, atol=0).all(axis=1) & ordered
        years = np.all((table >= 1800) & (table <= 2100) & (table % 1 == 0), axis=1)
        whole = all(row.cells[j].isdecimal() for j in places)
        counts = whole and np.array_equal(top, range(len(top)))  # 0, 1 also starts many a curve
        fractions = sum(not cells[j].lstrip("-").isdecimal() for cells in below for j in places)
        finer = whole and even[0] and len(top) > 2 and 2 * fractions > rest.size
        dated = years[0] and 2 * years[1:].sum() < max(len(rest), 1)
        odd = any(x[row.cells[j]] == 1 and 2 * len(x) <= x.total() for j, x in self.words.items())
        if not (counts or finer or dated or odd or _stands_out(top, rest, ordered, even)):
            return False
        if corner or sum([long, counts, finer or dated]) > 1:
            return True
        raise self.question(row)

    def starts(self, row: _Row, header: _Row | None, unsure: bool) -> bool:
        """Whether the data starts here. A faulty first row must, to be reported and not skipped."""
        if row.comment:  # unless it starts with a value such as "% fat"
            return bool(header) and 0 in self.words and self.is_data(row)
        words, numbers = (sum(map(f, row.cells)) for f in (_cells.is_word, _cells.is_number))
        if not words or self.is_data(row) or (self.shared_values(row) and row.cells[1:]):
            return True
        if not header:
            return numbers > words or (numbers > 0 and len(row.cells) >= self.width)
        figures = self.figures(row)
        if numbers or len(row.cells) == 1 or any(map(_FIGURE.match, figures)):
            return numbers > 0 or len(row.cells) > 1  # a subtitle is one cell
        if unsure and any(map(_cells.is_word, figures)) and not any(map(_UNIT.fullmatch, figures)):
            raise self.question(row, "the names of the columns, their units or a faulty row")
        return not any(map(_cells.is_word, figures))


def _stands_out(top: np.ndarray, rest: np.ndarray, ordered: np.ndarray, even: np.ndarray) -> bool:
    """Whether an ordered row is, unlike all below it, far from them, evenly spaced, or long."""
    if len(rest) < 2 or len(top) < 3:
        return False
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    far = np.maximum(low - top, top - high) > np.maximum(3 * (high - low), np.abs(top) / 2)
    spaced = len(top) >= SURELY_COUNTING and even[0] and not even[1:].any()
    return all(far & (high > low)) or spaced or (len(top) > SURELY_COUNTING and ordered.sum() == 1)


def _reads_as_names(names: list[str]) -> bool:
    """Mostly words, or words beside ordered numbers such as years or pandas' 0, 1, 2."""
    cells, words = list(filter(_cells.is_number, names)), sum(map(_cells.is_word, names))
    if not words or sum(map(bool, names)) < 2:
        return False
    steps = np.diff(np.array(list(map(_cells.size, cells)), float))
    counting = (
        all(map(str.isdecimal, cells)) and all(steps > 0) and (len(cells) > 1 or "0" in cells)
    )
    ordered = len(cells) >= SURELY_COUNTING and (all(steps > 0) or all(steps < 0))
    return words > len(cells) or counting or ordered


def _lone_column(lines: Iterable[str], name: str | None, separator: str) -> Layout | None:
    """The layout of a file that is just the column `name`."""
    cells = [(i, cell) for i, line in enumerate(lines, 1) if (cell := line.strip().strip("\"'"))]
    if name and len(cells) > 1 and _cells.printable(cells[0][1]).casefold() == name.casefold():
        return Layout(separator, '"', [name], cells[0][0], cells[1][0])
    if name and cells and all(_cells.PLAIN.fullmatch(cell) for _, cell in cells):
        return Layout(separator, '"', [name], 0, cells[0][0])
    return None


def of_text(text: Text, rules: Rules) -> Layout:
    lines, size = [], 0.0
    for line in text.lines():
        lines.append(line)
        if line.strip() and not re.match(r"[#%]+\s", line):  # one with no digit may be a preamble's
            length = np.clip(len(line), _SAMPLE_CHARACTERS / _SAMPLE_LINES, _LONGEST_COUNTED)
            if (size := size + length / (1 if re.search(r"\d", line) else 10)) > _SAMPLE_CHARACTERS:
                break
    if layout := _lone_column(lines, rules.lone_column(), "\t"):
        return layout
    joined, tried = "".join(lines), []
    quote = "'" if '"' not in joined and _SINGLE_QUOTED.search(joined) else '"'
    problem = "has no rows of numbers in two or more columns" if joined.strip() else "is empty"
    failure = ValueError(f"{text.path} {problem}.")
    for separator in filter(joined.__contains__, _SEPARATORS):
        try:
            tried.append(_Sample(text.path, separator, rows(text.path, separator, quote, lines)))
        except ValueError as error:  # as when a long line is all one cell
            failure = error if quote in joined else failure
    if not any(sample.score for sample in tried):
        raise failure
    return max(tried, key=lambda sample: sample.score).layout(quote, lines, rules.header)


def of_sheet(path: PathLike, rows: list[list[str | float]], rules: Rules) -> Layout:
    shown, header = [list(map(_cells.label, row)) for row in rows[:_SAMPLE_LINES]], rules.header
    if layout := _lone_column(map("\t".join, shown), rules.lone_column(), ""):
        return layout
    if not (sample := _Sample(path, "", enumerate(shown, 1))).score:
        raise ValueError(f"The first sheet of {path} has no rows in two or more columns.")
    full = [row for row in sample.rows if len(row.cells) == sample.width]
    texts = [all(isinstance(cell, str) for cell in rows[row.line - 1]) for row in full[:2]]
    if (
        header is None
        and texts == [True, False]
        and not any(map(_cells.is_word, full[0].cells[1:]))
    ):
        header = full[0].line  # digits stored as text, above real numbers
    return sample.layout("", [], header)
