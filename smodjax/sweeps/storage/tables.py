"""Writing runs.csv and traces.csv, and reading them back, also after a spreadsheet saved them."""

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smodjax.sweeps.grid import (
    KEYS,
    Cell,
    Label,
    SweepSettings,
    axes_of,
    budget_of,
    is_number,
    options_of,
)
from smodjax.sweeps.outcomes import TRACE_COLUMNS, Run, Trace, run_of

_STATUSES = ("reached", "exhausted", "diverged")
_DELIMITERS = (",", ";", "\t", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A count with its thousands marked. No count has a fraction, so the mark can be of any kind.
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \u00a0\u202f\u2019])\d{3}(\1\d{3})*")
# What spreadsheets, R and pandas write for NaN.
_MISSING = {"", "na", "n/a", "#n/a", "#num!", "null"}
# What a line below the runs may be called.
_SUMMARIES = {"total", "totals", "grand_total", "sum", "mean", "average"}


def lines(rows: Iterable[Iterable[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def trace_lines(cell: Cell, trace: Trace, options: Iterable[str]) -> str:
    key, labels = cell[: len(KEYS)], list(map(dict(cell.options).get, options))
    return lines((*key, int(step), *values, *labels) for step, *values in trace.tolist())


def read_runs(path: Path, settings: SweepSettings, unfinished: bool) -> list[Run]:
    """The runs in the file. In an `unfinished` one, a last line that was cut short is left out."""
    runs: dict[Cell, Run] = {}
    table = _Table(path, settings, Run._fields, unfinished)

    def add(cell: Cell, fields: list[str]) -> None:
        iterations, status, objective, distance, unconverged = fields
        if cell in runs:
            raise ValueError(f"the run {_described(cell)} is repeated")
        if status.lower() not in _STATUSES:
            raise ValueError(f"unknown status {status}")
        steps, measured = _count(iterations), (table.number(objective), table.number(distance))
        if steps > budget_of(settings, cell.batch_size):
            raise ValueError(f"{iterations} iterations are more than the budget")
        if math.isnan(measured[0]) and status.lower() != "diverged":
            raise ValueError("the objective is missing")
        outcome = steps, status.lower(), *measured, _count(unconverged)
        runs[cell] = run_of(cell, settings.get("options", ()), outcome)

    table.read(add)
    return list(runs.values())


def read_traces(path: Path, settings: SweepSettings, unfinished: bool) -> dict[Cell, Trace]:
    """The points of each run in the file, in the order of their steps."""
    points: defaultdict[Cell, dict[int, list[float]]] = defaultdict(dict)
    table = _Table(path, settings, (*TRACE_COLUMNS, *settings["metrics"]), unfinished)

    def add(cell: Cell, fields: list[str]) -> None:
        step = _count(fields[0])
        if step in points[cell]:
            raise ValueError(f"step {step} of the run {_described(cell)} is repeated")
        points[cell][step] = [step, *map(table.number, fields[1:])]

    table.read(add)
    return {cell: np.array(sorted(rows.values())) for cell, rows in points.items()}


def _described(cell: Cell) -> tuple[object, ...]:
    return *cell[: len(KEYS)], *cell.options


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content)  # the end may be cut
    except UnicodeDecodeError:
        # Only a name can be other than ASCII, and a wrongly read name matches none in the grid.
        return content.decode("cp1252", errors="replace")


def _count(text: str) -> int:
    if _GROUPED.fullmatch(text) and not re.fullmatch(r"\d+[.,]000", text):
        return int(re.sub(r"\D", "", text))
    if _GROUPED.fullmatch(text) and "." in text:
        raise ValueError(f"{text} may be {text[:-4]} or {text[:-4]}000: write it without the point")
    value = _float(text.replace(",", "" if _GROUPED.fullmatch(text) else "."))
    if not (value >= 0 and value.is_integer()):
        raise ValueError(f"{text!r} is not a count")
    return int(value)


def _float(text: str) -> float:
    try:
        return float(text.replace("\u2212", "-"))
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None


def _name(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", text).strip().lower())


def _spelled(text: str, names: Sequence[Label]) -> Label | None:
    """The one of these names that the text is, if need be in another case or with other spaces."""
    found = [x for x in names if str(x) == text] or [
        x for x in names if _name(str(x)) == _name(text)
    ]
    return found[0] if len(found) == 1 else None


class _Table:
    """A file whose lines each start with a cell of the grid, whatever the order of its columns."""

    def __init__(
        self, path: Path, settings: SweepSettings, columns: Sequence[str], unfinished: bool
    ) -> None:
        self._path, self._settings, self._columns = path, settings, columns
        self._options = settings.get("options", {})
        self._unfinished = unfinished
        self._methods = {_name(str(method)) for method in settings["methods"]}
        self._cells: dict[tuple[str, ...], Cell] = {}
        self._line = 0
        self._decimal_comma = False

    def read(self, add: Callable[[Cell, list[str]], None]) -> None:
        """Calls `add` with each line's cell and other fields, and names the line in its errors."""
        text = _decode(self._path.read_bytes())
        if self._unfinished:
            text = self._whole_lines(text)
        try:
            for fields in self._rows(text) if text or not self._unfinished else ():
                key = (*fields[: len(KEYS)], *fields[len(self._columns) :])
                if key not in self._cells:
                    self._cells[key] = self._cell(*key)
                add(self._cells[key], fields[len(KEYS) : len(self._columns)])
        except (ValueError, csv.Error) as error:
            where = f"{self._path}, line {self._line},"
            raise ValueError(f"{where} is not as written: {error}.") from None

    def number(self, text: str) -> float:
        if text.lower() in _MISSING:
            return math.nan
        if self._decimal_comma:
            if "." in text and ("," in text or _GROUPED.fullmatch(text)):
                raise ValueError(f"{text!r} has a point, and the file has decimal commas")
            return _float(text.replace(",", "."))
        grouped = _GROUPED.match(text)
        return _float(text.replace(grouped[1], "") if grouped and grouped[1] != "." else text)

    def _whole_lines(self, text: str) -> str:
        """Every line is written with its end, and a number that was cut is still a number."""
        end = max(text.rfind("\n"), text.rfind("\r")) + 1
        if text[end:].strip() or not text:
            warnings.warn(
                f"The last line of {self._path} is cut short. The whole lines are kept, and "
                "resuming the sweep runs the rest.",
                stacklevel=2,
            )
        return text[:end]

    def _rows(self, text: str) -> Iterator[list[str]]:
        physical = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
        above, delimiter, header = self._header(physical)
        positions = [self._position(header, name) for name in (*self._columns, *self._options)]
        reader = csv.reader(physical[above + 1 :], delimiter=delimiter, skipinitialspace=True)
        rows = []
        for row in reader:
            self._line = above + 1 + reader.line_num
            if row != header and not self._is_remark(row):
                if len(row) <= max(positions) or any(map(str.strip, row[len(header) :])):
                    raise ValueError(f"it has {len(row)} fields and the header has {len(header)}")
                rows.append((self._line, [row[i].strip() for i in positions]))
        # A comma in a number is its decimal mark, unless it could be marking thousands.
        names = {x for axis in (self._settings["momentums"], *self._options.values()) for x in axis}
        numbers = [x for _, row in rows for x in row[1:] if "," in x and x not in names]
        self._decimal_comma = any("." not in x and not _GROUPED.fullmatch(x) for x in numbers)
        for self._line, row in rows:
            yield row

    def _is_remark(self, row: list[str]) -> bool:
        """Whether a line is one that people add to a table: blank, of units or of totals."""
        if row and row[0] in self._methods:  # nearly every line, so this is tested first
            return False
        names = set(map(_name, row))
        remark = names & _SUMMARIES or not re.search(r"\d", "".join(row))
        return bool(remark and names.isdisjoint(self._methods))

    def _header(self, physical: list[str]) -> tuple[int, str, list[str]]:
        for above, line in enumerate(physical):
            for delimiter in _DELIMITERS:
                header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if len(set(map(_name, header)) & set(KEYS)) > 2:
                    self._line = above + 1
                    return above, delimiter, header
        self._line = 1
        raise ValueError(f"no line names the columns {', '.join(self._columns)}")

    def _position(self, header: list[str], name: str) -> int:
        found = [i for i, text in enumerate(header) if text == name]
        found = found or [i for i, text in enumerate(header) if _name(text) == _name(name)]
        if len(found) != 1:
            raise ValueError(f"{'more than one' if found else 'no'} column {name!r}")
        return found[0]

    def _cell(
        self, method: str, batch_size: str, momentum: str, alpha0: str, seed: str, *options: str
    ) -> Cell:
        settings = self._settings
        name: Any = _spelled(method, settings["methods"]) or method
        labels = map(self._label, options, self._options.values())
        cell = Cell(
            name,
            _count(batch_size),
            self._label(momentum, settings["momentums"]) or self.number(momentum),
            self._member(alpha0, settings["alphas"]),
            _count(seed),
            options_of(self._options, labels),
        )
        own, axes = (
            dict((*zip(KEYS[1:], cell[1:], strict=False), *cell.options)),
            axes_of(settings, cell.method),
        )
        known = name in settings["methods"] and own.keys() == axes.keys()
        if not (known and all(x in axes[column] for column, x in own.items())):
            raise ValueError(f"the run {_described(cell)} is not in config.json")
        return cell

    def _label(self, text: str, axis: Sequence[Label]) -> Label | None:
        named = _spelled(text, [x for x in axis if not is_number(x)])
        if named is not None or text.lower() in (*_MISSING, "nan"):
            return named
        return self._member(text, axis)

    def _member(self, text: str, axis: Sequence[Label]) -> float:
        """The value on the axis of which `text` keeps some of the digits."""
        value = self.number(text)
        members = [x for x in axis if is_number(x)]
        if value in members or not math.isfinite(value):
            return members[members.index(value)] if value in members else value
        mantissa, _, exponent = text.lower().replace(",", ".").partition("e")
        last_place = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        # Spreadsheets keep 15 digits, and may write zeros after them.
        error = max(0.5001 * last_place, 1e-14 * abs(value))
        close = [x for x in members if abs(x - value) <= error]
        if len(close) > 1:
            raise ValueError(f"{text} has too few digits to tell {close[0]} from {close[1]}")
        return close[0] if close else value
