"""Tables in text, read in blocks so that memory holds little but the result."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smodjax.files import _cells, _layout
from smodjax.files._dataset import sources
from smodjax.files._design import Grid, Rules
from smodjax.files._layout import Layout
from smodjax.files._source import Text

# Enough cells to spread the cost of a NumPy call, and few enough to stay in the cache.
_BLOCK_CELLS = 20_000


class _Block(NamedTuple):
    first: int
    lines: list[str]
    text: str


@dataclasses.dataclass
class _Reader:
    text: Text
    layout: Layout
    grid: Grid
    drop_missing: bool
    comments: set[int] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        self.width, self.positions = len(self.layout.names), self.grid.selection.positions
        self.chosen = {position: j for j, position in enumerate(self.positions)}
        self.unused = set(range(self.width)) - set(self.positions)
        self.separator, self.quote, _ = self.layout.dialect

    def blocks(self) -> Iterator[_Block]:
        number, size = self.layout.first_line, _BLOCK_CELLS // self.width + 1
        lines = itertools.islice(self.text.lines(), number - 1, None)
        while block := list(itertools.islice(lines, size)):
            text = "".join(block)
            quotes = text.count(self.quote)
            while quotes % 2 and len(block) < 2 * size + 100 and (line := next(lines, "")):
                block.append(line)  # a quoted cell may hold line breaks
                text, quotes = text + line, quotes + line.count(self.quote)
            yield _Block(number, block, text)
            number += len(block)

    def quickly(self, block: _Block, start: int) -> np.ndarray | None:
        """Stores a block by NumPy's parser and returns its lines, unless it holds a surprise.

        Each line must be a row, with plain numbers in the columns that have had nothing else.
        """
        text, grid, point = block.text, self.grid, self.grid.mark == "."
        plain = point or not ("." in text or self.separator == "," or grid.codes)
        if (
            not plain
            or not text.strip()
            or "#" in text
            or "%" in text
            or text.count(self.quote) % 2
        ):
            return None
        texts = sorted([*self.unused, *(self.positions[j] for j in grid.codes)])
        cells: dict[int, list[str]] = {position: [] for position in texts}
        try:
            values = np.loadtxt(
                block.lines if point else text.replace(",", ".").split("\n"),
                delimiter=self.separator.strip(" ") or None,
                converters={position: cells[position].append for position in texts},  # give NaN
                comments=None,
                quotechar=self.quote,
                ndmin=2,
            )
        except ValueError:
            return None
        count = len(block.lines)
        if values.shape != (count, self.width) or np.sum(~np.isfinite(values)) > count * len(texts):
            return None
        # NumPy keeps the quotes of a cell that starts with a space, and reads a row of empty ones.
        if texts and (
            len(texts) == self.width or self.quote in "".join(map("".join, cells.values()))
        ):
            return None
        grid.values[start : start + count] = values[:, self.positions]
        self.store(start, cells)
        return block.first + np.arange(count)

    def carefully(self, block: _Block, start: int) -> np.ndarray:
        lines, rows = self.rows(block)
        self.store(start, dict(enumerate(zip(*rows, strict=True))))
        return np.array(lines, int)

    def store(self, start: int, columns: Mapping[int, Sequence[str]]) -> None:
        for position, cells in columns.items():
            if position in self.chosen:
                self.grid.put(start, self.chosen[position], cells)
            else:
                self.grid.label(start, cells)

    def rows(self, block: _Block) -> tuple[list[int], list[list[str]]]:
        """The line numbers of a block's rows, and their cells."""
        numbers, rows = [], []
        for line, cells in _layout.rows(self.text, self.layout.dialect, block.lines, block.first):
            if cells and cells[-1].endswith("\n"):
                raise self.error(line, len(cells) - 1, "a quote is left open.")
            if len(cells) != self.width or cells[0][:1] in "#%" or cells[0].isspace():
                cells = self.regular(line, cells)
            if cells:
                numbers.append(line)
                rows.append(cells)
        return numbers, rows

    def regular(self, line: int, raw: list[str]) -> list[str]:
        """The row padded to the table's width, or nothing if it is blank or a comment."""
        cells, width = _layout.tidy(raw), self.width
        if not cells:
            return []
        if self.layout.dialect.is_comment(cells):
            self.comments.add(line)
            return []
        if len(raw) != width and all(map(_cells.is_word, cells)):
            why = "is text among the rows. Delete the line, or start it with #."
            raise self.error(line, 0, f"{_cells.shown(cells[0])} {why}")
        if len(cells) > width:
            raise self.error(line, width, f"the row has {len(cells)} values, not {width}.")
        if len(raw) >= width:
            return cells + [""] * (width - len(cells))
        if self.drop_missing:  # with a gap anywhere, the cells after it would shift
            return [""] * width
        why = f"a value is missing: the row has {len(raw)} of {width}."
        raise self.error(line, len(raw), f"{why} Leave such rows out with --drop_missing.")

    def error(self, line: int, position: int, why: str) -> ValueError:
        if line == self.layout.first_line and not self.layout.header_line:
            why += f" If this line is a header, give --header={line}."
        return ValueError(f"{self.text.path}, {self.grid.place(line, position)}: {why}")

    def may_hold_marks(self, block: _Block) -> bool:
        return "." in block.text or (self.quote if self.separator == "," else ",") in block.text

    def decimal_mark(self) -> str:
        """The mark of the first number that can be read in one way only."""
        # Where nothing tells, 1.500 has a decimal point, except where semicolons suggest otherwise.
        suspects, doubtful = ".," if self.separator == ";" else ",", None
        for block in filter(self.may_hold_marks, self.blocks()):
            for line, cells in zip(*self.rows(block), strict=True):
                joined = "".join(cells)
                for position in self.positions if "." in joined or "," in joined else ():
                    cell = cells[position].strip()
                    marks = _cells.marks(cell) if "." in cell or "," in cell else []
                    if len(marks) == 1:
                        return marks[0]
                    if marks and not doubtful and any(mark in cell for mark in suspects):
                        doubtful = line, position, _cells.ambiguity(cell)
        if doubtful:
            raise self.error(*doubtful)
        return "."

    def fill(self, mark: str | None) -> None:
        grid, count = self.grid, 0
        for block in self.blocks():
            mark = mark or (self.decimal_mark() if self.may_hold_marks(block) else None)
            grid.mark = mark or "."
            if (lines := self.quickly(block, count)) is None:
                lines = self.carefully(block, count)
            grid.lines[count : count + len(lines)] = lines
            count += len(lines)
        grid.shorten(count)


def read(text: Text, header: int | None, rules: Rules) -> Grid:
    wanted = sources(rules.choice.like) if rules.choice.like else []
    layout = _layout.lone_column(text, wanted[0]) if len(wanted) == 1 else None
    layout = layout or _layout.detect(text, header)
    selection = rules.choice.select(text.path, layout.names, layout.index_columns)
    grid = Grid(text.path, layout.names, selection, text.line_count - layout.first_line + 1)
    reader = _Reader(text, layout, grid, rules.drop_missing)
    grid.headless = not layout.header_line
    reader.fill(rules.decimal)
    grid.notes += layout.notes + ["Numbers have decimal commas."] * (grid.mark == ",")
    if reader.comments:
        lines = sorted(reader.comments)
        grid.notes.append(_layout.skipped_note(lines, "of comment among the rows"))
    if text.guessed:
        grid.notes.append(f"Decoded as {text.encoding}: if the names look wrong, give --encoding.")
    return grid
