"""LIBSVM's format: on each line a label, then index:value for the entries that are not zero."""

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from smodjax._support import memory
from smodjax.files._dataset import NAME_BYTES, Dataset, Rules, require_dense
from smodjax.files._source import Text

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_LABEL, _ENTRY = (re.compile(form, re.ASCII) for form in (_NUMBER, rf"\d+:{_NUMBER}"))
# Looser about numbers than the two above, and much faster. NumPy refuses the rest.
_LINE = re.compile(
    r"(?P<label>[-+.0-9eE]++)(?:\s+qid:\d+)?(?P<entries>(?:\s++[0-9]++:[-+.0-9eE]++)*+)"
)
_START = re.compile(r"[-+.,\deE]+\s+(qid:\d+\s+)?\d+:[^\s:,;]*(\s+\S+:\S*)*$")
_BLOCK_CHARACTERS = 2**16


def _content(text: Text) -> Iterator[tuple[int, str]]:
    stripped = (line.partition("#")[0].strip() for line in text.lines())
    return ((number, line) for number, line in enumerate(stripped, 1) if line)


def recognizes(text: Text) -> bool:
    """Whether the first line with more than a label goes on with index:value."""
    lines = (line for _, line in _content(text) if not _LABEL.fullmatch(line))
    return bool(_START.match(next(lines, "")))


def _fault(text: Text, block: list[tuple[int, str]]) -> ValueError:
    """The first fault among some lines."""
    for number, line in block:
        where, (label, *entries) = f"{text.path}, line {number}", line.split()
        if not _LABEL.fullmatch(label):
            return ValueError(f"{where}: the label {label[:40]!r} is not one number.")
        for entry in entries[bool(entries and re.fullmatch(r"qid:\d+", entries[0])) :]:
            if not _ENTRY.fullmatch(entry):
                index = re.match(r"\d+(?=:)", entry)
                where += f", column {index[0]}" if index else ""
                return ValueError(f"{where}: {entry[:40]!r} is not index:number.")
    raise AssertionError("A block that cannot be parsed has a fault.")


def _parse(
    text: Text, block: list[tuple[int, str]], first: int, end: float
) -> tuple[np.ndarray, ...]:
    """The numbers, labels and lengths of some lines, and their entries' indices and values."""
    matches = [match for _, line in block if (match := _LINE.fullmatch(line))]
    if len(matches) < len(block):
        raise _fault(text, block)
    entries = [match["entries"] for match in matches]
    try:
        b = np.array([match["label"] for match in matches], float)
        flat = np.loadtxt(["0 0" + "".join(entries).replace(":", " ")])[2:]  # never empty
    except ValueError:
        raise _fault(text, block) from None
    counts = np.array([entry.count(":") for entry in entries])
    rows = np.repeat(np.arange(len(block)), counts)
    indices, values = flat.reshape(-1, 2).T
    for i in np.flatnonzero(np.isinf(b)):
        raise ValueError(f"{text.path}, line {block[i][0]}: the label overflows.")
    same_row = np.diff(rows) == 0
    if np.any(same_row & (np.diff(indices) <= 0)):
        order = np.lexsort((indices, rows))
        indices, values = indices[order], values[order]
    for bad, why in (
        (np.isinf(values) | (indices > 2**53), "the value overflows"),
        (same_row & (np.diff(indices) == 0), "the value is given twice"),
        (indices < first, f"the indices count from {first}. Give --first_index=0"),
        (indices >= end, f"the columns end at {end - 1}. Fit with a larger --width"),
    ):
        for i in np.flatnonzero(bad):
            where = f"{text.path}, line {block[rows[i]][0]}, column {indices[i]:.0f}"
            raise ValueError(f"{where}: {why}.")
    kind = np.int32 if indices.max(initial=0) < 2**31 else np.int64
    return np.array([number for number, _ in block]), b, counts, indices.astype(kind), values.copy()


def read(text: Text, sparse: bool, rules: Rules) -> Dataset:
    """Unless told, indices count from 1 or from a 0 that occurs, and the largest is the last."""
    import scipy.sparse

    first, width = rules.first_index, rules.width
    if like := rules.like:
        if like.columns[0] not in ("x0", "x1"):
            raise ValueError(f"{text.path} is a LIBSVM file, and the fit's columns have names.")
        first, width = int(like.columns[0][1]) if first is None else first, len(like.columns)
    entries = sum(line.count(":") for _, line in _content(text))
    what = f"{text.path}, with {entries:,} entries or more"
    memory.require(f"{what},", 24 * entries)  # joining the blocks will copy them
    end = math.inf if width is None else width + (1 if first is None else first)
    blocks, last, allowed = [], 0, 0
    rows, size = _content(text), _BLOCK_CHARACTERS * text.line_count // text.size + 1
    while block := list(itertools.islice(rows, size)):
        blocks.append(parsed := _parse(text, block, first or 0, end))
        last = max(last, int(parsed[3].max(initial=0)))
        if (columns := width or last) > 1.1 * allowed:  # asking takes as long as parsing a block
            if not sparse:
                require_dense(text.path, text.line_count, columns)
            memory.require(f"{what} in {columns:,} columns,", NAME_BYTES * (allowed := columns))
    lines, b, counts, indices, values = map(np.concatenate, zip(*blocks, strict=True))
    del blocks
    first = int(indices.min(initial=1)) if first is None else first
    width = last + 1 - first if width is None else width
    if last >= first + width:
        raise ValueError(f"{text.path} has indices from 0 to {last}, and the width is {width}.")
    kind = np.int32 if max(entries, width) < 2**31 else np.int64
    parts = values, np.subtract(indices, first, dtype=kind), np.append(0, counts).cumsum(dtype=kind)
    a = scipy.sparse.csr_array(parts, (len(b), width))
    a = a if sparse else a.toarray()
    names = tuple(f"x{j}" for j in range(first, first + width))
    note = f"The format is LIBSVM's, with indices from {first}."
    return Dataset(a, b, None, names, "label", (note,), lines=lines)
