"""Tables laid out by people: text files and sheets.

Text is read in blocks, so that memory holds little but the result. Arrow's parser reads the regular
ones, and Python's `csv` module the others. A sheet has the same rows, but its numbers are no text.
"""

import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from smodjax.files import _cells, _layout
from smodjax.files._dataset import Rules
from smodjax.files._design import Grid
from smodjax.files._layout import Layout
from smodjax.files._source import PathLike, Text, line_breaks, unmarked

if TYPE_CHECKING:  # it is optional
    import pyarrow

# A block is a share of the file, with enough characters of each column to be worth a call.
_BLOCKS, _LEAST_PER_COLUMN, _LARGEST_BLOCK = 50, 2**14, 2**23


class _Reader:
    """Fills a grid. Plain numbers are parsed, except in the columns that are kept as `spelled`."""

    def __init__(self, grid: Grid, layout: Layout, spelled: set[int]) -> None:
        self.grid, self.layout, self.spelled = grid, layout, spelled
        self.width, self.count, self.typed = len(layout.names), 0, not layout.separator
        self.comments: list[int] = []
        grid.headless = not layout.header_line

    def quickly(self, lines: range, block: str) -> bool:
        """Stores a block by Arrow's parser, if each line is a row and none may be a comment."""
        try:
            from pyarrow import compute, csv, py_buffer
        except ImportError:
            return False
        separator, quote = self.layout.separator, self.layout.quote
        if quote in block and (block.count(quote) % 2 or f" {quote}" in block):
            return False
        if separator == " ":
            block = "\n".join(" ".join(line.split()) for line in block.split("\n"))
        names = list(map(str, range(self.width)))
        types, gaps = dict.fromkeys(names, "string"), [] if self.grid.rules.like else ["", "NA"]
        try:
            table = csv.read_csv(
                py_buffer(block.encode()),
                csv.ReadOptions(use_threads=False, block_size=4 * len(block), column_names=names),
                csv.ParseOptions(delimiter=separator, quote_char=quote),
                csv.ConvertOptions(column_types=types, null_values=gaps, strings_can_be_null=True),
            )
        except ValueError:
            return False
        if len(table) != len(lines):
            return False
        trimmed = (compute.utf8_trim_whitespace(x).fill_null("") for x in table.columns)
        first = next(trimmed)
        marked = (compute.starts_with(first, x).to_numpy().any() for x in "#%`" if x in block)
        empty = (
            compute.binary_length(x).to_numpy() == 0 for x in itertools.chain([first], trimmed)
        )
        if any(marked) or all(rows.any() for rows in itertools.accumulate(empty, np.logical_and)):
            return False
        rows = self.advance(np.arange(lines.start, lines.stop))
        for position, column in enumerate(table.combine_chunks().columns):
            self.put_arrow(position, rows, column.chunk(0))
        return True

    def put_arrow(self, position: int, rows: np.ndarray, cells: "pyarrow.StringArray") -> None:
        from pyarrow import compute, py_buffer

        if position not in self.spelled:
            valid, offsets, data = cells.buffers()
            data = data.to_pybytes().translate(_cells.AS_POINT[self.grid.mark])
            plain = cells.from_buffers(len(cells), offsets, py_buffer(data), valid)
            plain = compute.ascii_trim_whitespace(plain) if b" " in data else plain
            try:
                numbers = plain.cast("float64")
            except ValueError:
                found = compute.match_substring_regex(plain, f"^{_cells.PLAIN.pattern}$")
                numbers = compute.if_else(found, plain, "nan").cast("float64")
            if position in self.grid.chosen:
                self.grid.values[rows[0] : rows[-1] + 1, self.grid.chosen[position]] = numbers
            if not (rest := compute.invert(compute.is_finite(numbers))).true_count:
                return
            rows, cells = rows[np.asarray(rest.fill_null(False))], cells.filter(rest)
        coded = cells.dictionary_encode()
        words = np.asarray(coded.dictionary).tolist()
        self.grid.put(position, rows, words, coded.indices.fill_null(-1).to_numpy())

    def carefully(self, rows: Iterable[tuple[int, Sequence[str | float]]]) -> None:
        kept = [(line, cells) for line, raw in rows if (cells := self.regular(line, raw))]
        new = self.advance([line for line, _ in kept])
        for position, cells in enumerate(zip(*(cells for _, cells in kept), strict=True)):
            if position in self.spelled or self.typed:
                numbers = np.array([np.nan if isinstance(x, str) else x for x in cells], float)
            else:
                numbers = _cells.plain(cells, self.grid.mark)
            if position in self.grid.chosen:
                self.grid.values[new, self.grid.chosen[position]] = numbers
            rest = [i for i in np.flatnonzero(np.isnan(numbers)) if isinstance(cells[i], str)]
            if words := {x: k for k, x in enumerate(dict.fromkeys(cells[i] for i in rest))}:
                index = np.array([words[cells[i]] for i in rest])
                self.grid.put(position, new[rest], list(words), index)

    def advance(self, lines: Sequence[int] | np.ndarray) -> np.ndarray:
        """The rows of the grid that these lines become."""
        start, self.count = self.count, self.count + len(lines)
        self.grid.lines[start : self.count] = lines
        return np.arange(start, self.count)

    def regular(self, line: int, raw: Sequence[str | float]) -> Sequence[str | float]:
        """The row at the table's width, or nothing if it is blank or a comment."""
        width = self.width
        if raw and not self.typed and str(raw[-1]).endswith("\n"):
            raise self.error(line, len(raw) - 1, "a quote is left open.")
        if len(raw) == width and str(raw[0]).lstrip()[:1] not in "#%`":
            return raw
        if not (cells := _layout.tidy(map(str, raw))):
            return []
        if self.is_comment(cells):
            self.comments.append(line)
            return []
        if len(raw) != width and all(map(_cells.is_word, cells)):
            why = "is text among the rows. Delete the line, or start it with #."
            raise self.error(line, 0, f"{_cells.shown(cells[0])} {why}")
        if len(cells) > width:
            raise self.error(line, width, f"the row has {len(cells)} values, not {width}.")
        if len(raw) >= width:
            return raw[:width]
        if self.grid.rules.drop_missing:  # with a gap anywhere, the cells after it would shift
            return [""] * width
        why = f"a value is missing: the row has {len(raw)} of {width}."
        raise self.error(line, len(raw), f"{why} Leave such rows out with --drop_missing.")

    def is_comment(self, cells: list[str]) -> bool:
        """A line that fits the table is a row if it starts with a value of a category."""
        j, numeric = self.grid.chosen.get(0), self.layout.numeric
        labelled = self.grid.is_category.get(j, 0 not in numeric) if j is not None else False
        if not _layout.is_comment(cells, labelled or 0 not in numeric, self.typed):
            return False
        if known := j is not None and self.grid.selection.fitted.get(j):
            return _cells.printable(cells[0]) not in known
        others = [cells[k] for k in numeric if 0 < k < len(cells)]
        fits = len(cells) == self.width and not (others and all(map(_cells.is_word, others)))
        return not (labelled and fits and cells[0] != "#")

    def is_gap(self, word: str, among_words: bool) -> bool:
        return not word if self.typed else _cells.is_missing(word, among_words)

    def error(self, line: int, position: int, why: str) -> ValueError:
        if line == self.layout.first_line and not self.layout.header_line:
            why += f" If this line is a header, give --header={line}."
        return ValueError(f"{self.grid.path}, {self.grid.place(line, position)}: {why}")

    def finish(self, mark: str | None) -> Grid:
        """Tells numbers from categories, and replaces the words that mean a number or a gap."""
        grid, typed, rules = self.grid, self.typed, self.grid.rules
        if not self.count:
            raise ValueError(f"{grid.path} has no rows below its header.")
        grid.values, grid.lines = grid.values[: self.count], grid.lines[: self.count]
        grid.codes = {j: codes[: self.count] for j, codes in grid.codes.items()}
        # Where a sheet has real numbers too, digits were stored as text on purpose.
        deliberate = typed and not rules.decimal and not np.isnan(grid.values).all()
        for j in grid.codes.keys() - grid.is_category.keys():
            numbers = grid.values[~np.isnan(grid.values[:, j]), j]
            counts = {x: n for x, n in grid.counts(j).items() if not self.is_gap(x, False)}
            if _cells.holds_text(counts, numbers, deliberate):
                grid.is_category[j] = True
                grid.guessed.add(j)
        numeric = [j for j in sorted(grid.codes) if not grid.is_category.get(j)]
        spellings = [word for j in numeric for word in grid.words[j]]
        mark = mark or _cells.decimal_mark(spellings) or grid.mark
        # Unless the file is known to group thousands, 1,500 among decimal points is likely a slip.
        grouped = any(_cells.marks(x) == [mark] for x in spellings if {*x} & {*".,"} - {mark})
        grid.mark, grouped = mark, grouped or bool(rules.decimal)
        for j, words in grid.words.items():
            among_words, known = j not in numeric, grid.selection.fitted.get(j, ())
            gaps = [word for word in words if self.is_gap(word, among_words)]
            found = {} if among_words else _cells.numbers(words, mark, grouped)
            grid.replace(j, found | {word: np.nan for word in gaps if word not in known})
            if typed and found:
                name = grid.names[grid.selection.positions[j]] or grid.selection.positions[j] + 1
                grid.notes.append(f"Read text as numbers in column {name}.")
        grid.notes += [*self.layout.notes, *["Numbers have decimal commas."] * (mark == ",")]
        if self.comments:
            grid.notes.append(_layout.skipped_note(self.comments, "of comment among the rows"))
        return grid


def _blocks(text: Text, layout: Layout) -> Iterator[tuple[range, str]]:
    """Whole lines, with their numbers."""
    size = min(max(text.size // _BLOCKS, _LEAST_PER_COLUMN * len(layout.names)), _LARGEST_BLOCK)
    lines, quote = range(layout.first_line), layout.quote
    with text.opened() as file:
        for _ in lines[1:]:
            file.readline()
        while block := file.read(size) + file.readline():
            quotes = block.count(quote) if quote in block else 0
            for line in itertools.islice(file, 1000) if quotes % 2 else ():
                block += line  # a quoted cell may hold line breaks
                if (quotes := quotes + line.count(quote)) % 2 == 0:
                    break
            block = unmarked(block if block.endswith("\n") else block + "\n")
            yield (lines := range(lines.stop, lines.stop + line_breaks(block))), block


def read_text(text: Text, rules: Rules) -> Grid:
    layout = _layout.of_text(text, rules)
    rows, mark = text.line_count - layout.first_line + 1, rules.decimal
    spelled = set(range(len(layout.names))) - set(layout.numeric)
    while True:  # once more if the later rows belie what the first said of a column or the mark
        grid = Grid(text.path, layout.names, layout.index_columns, rows, rules)
        spelled |= grid.categories()
        figures = [i for i in grid.chosen if i not in spelled]
        mark = mark or _cells.decimal_mark(x[i] for x in layout.rows for i in figures if i < len(x))
        # Where nothing tells, 1.500 has a decimal point, except where semicolons suggest otherwise.
        grid.mark = assumed = mark or ("" if layout.separator == ";" else ".")
        reader = _Reader(grid, layout, spelled)
        for lines, block in _blocks(text, layout):
            if text.size < _LEAST_PER_COLUMN or not reader.quickly(lines, block):
                dialect = layout.separator, layout.quote
                reader.carefully(_layout.rows(text.path, *dialect, io.StringIO(block), lines[0]))
        if reader.finish(mark).categories() <= spelled and assumed in ("", grid.mark):
            break
        spelled, mark = spelled | grid.categories(), grid.mark
    if text.guessed:
        grid.notes.append(f"Decoded as {text.encoding}: if the names look wrong, give --encoding.")
    return grid


def read_sheet(path: PathLike, rows: list[list[str | float]], rules: Rules) -> Grid:
    layout = _layout.of_sheet(path, rows, rules)
    grid = Grid(path, layout.names, layout.index_columns, len(rows), rules)
    reader = _Reader(grid, layout, set())
    reader.carefully(itertools.islice(enumerate(rows, 1), layout.first_line - 1, None))
    for position in reader.finish(rules.decimal).categories():  # whose numbers are values too
        column = grid.values[:, grid.chosen[position]]
        found = np.flatnonzero(~np.isnan(column))
        numbers, index = np.unique(column[found], return_inverse=True)
        grid.put(position, found, list(map(_cells.label, numbers)), index)
    return grid
