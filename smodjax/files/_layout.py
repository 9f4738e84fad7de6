"""The shape of a table, told from its first lines: separator, header, index and first row."""

import collections
import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from smodjax.files import _cells, _header
from smodjax.files._dataset import listed, plural
from smodjax.files._header import Row
from smodjax.files._source import Text

# In order of precedence: a comma or a space may be part of a number, and the others may not.
_SEPARATORS = "\t;|, "
# How much of a file is looked at: enough for a long preamble, and little for a wide table.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LONGEST_COUNTED = 400, 20_000, 4_000
_COMMENT = re.compile(r"[#%]+(\s+|$)|#(?=[-+.\d])|```")
_HASH_ID = re.compile(r"#\d[\w-]*")
_SINGLE_QUOTED = re.compile(r"(^|[\t;|, ])'[^'\n]+'([\t;|, ]|$)", re.MULTILINE)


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


def _sample(text: Text) -> list[str]:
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


def _pure(found: list[Row]) -> list[Row]:
    """The rows of numbers with no word, if from the first of them on they are the rule."""
    pure = [
        row
        for row in found
        if len(row.cells) > 1 and not row.comment and not any(map(_cells.is_word, row.cells))
        if any(map(_cells.is_number, row.cells))
    ]
    rest = [row for row in found if pure and row.line >= pure[0].line and not row.comment]
    return pure if 2 * len(pure) >= len(rest) else []


def _later_half(found: list[Row]) -> list[Row]:
    """Rows that are clear of any title, in a table with text."""
    rows = [row for row in found if not row.comment]
    numbered = [row for row in rows if any(map(_cells.is_number, row.cells))]
    rows = numbered if 4 * len(numbered) >= len(rows) else rows
    return rows[len(rows) // 2 :]


def _split(text: Text, lines: list[str]) -> tuple[Dialect, list[Row], list[Row]]:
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
        found = [Row(line, cells, dialect.is_comment(cells)) for line, cells in split]
        body = (pure := _pure(found)) or _later_half(found)
        if 2 * sum(len(row.cells) > 1 for row in body) > len(body) and (pure or len(found) > 1):
            lengths = collections.Counter(len(x.cells) for x in found if len(x.cells) > 1)
            tried.append(((len(pure), not pure and max(lengths.values())), dialect, found, body))
    if not tried:
        raise failure
    return max(tried, key=lambda choice: choice[0])[1:]


def detect(text: Text, header_line: int | None) -> Layout:
    """`header_line` counts from 1, is 0 for no header, and None to find out."""
    lines = _sample(text)
    dialect, found, body = _split(text, lines)
    sample = _header.Sample(text.path, dialect.separator, found, body)
    if header_line is None:
        header = sample.header(any(line.startswith('"') for line in lines[: body[0].line]))
    else:
        header = next((row for row in found if row.line == header_line), None)
        if header_line and not header:
            raise ValueError(f"{text.path} has no header on line {header_line}. {_header.HINT}")
    if (first := sample.first_data(header)) is None:
        raise ValueError(f"{text.path} has no rows of numbers below its header.")
    if header:
        names = sample.names(header)
        if len(names) == sample.width - 1 and sample.labelled:
            names.insert(0, "")
        names += [""] * (sample.width - len(names))
        index = len(list(itertools.takewhile(_header.UNNAMED.fullmatch, names)))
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
    cells = [(number, line.strip().strip("\"'")) for number, line in enumerate(_sample(text), 1)]
    cells = [(number, cell) for number, cell in cells if cell]
    if len(cells) > 1 and _cells.printable(cells[0][1]).casefold() == name.casefold():
        return Layout(Dialect("\t"), [name], 0, cells[0][0], cells[1][0], [])
    if cells and all(_cells.plain_or_nan(cell, ".") < math.inf for _, cell in cells):
        return Layout(Dialect("\t"), [name], 0, 0, cells[0][0], [])
    return None
