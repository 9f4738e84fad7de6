"""LIBSVM's format: on each line a label, then index:value for the entries that are not zero."""

import math
import re
from collections.abc import Iterator

import numpy as np

from smodjax._support import memory
from smodjax.files._dataset import NAME_BYTES, Dataset, require_dense
from smodjax.files._source import Text

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_LABEL, _ENTRY = (re.compile(form, re.ASCII) for form in (_NUMBER, rf"\d+:{_NUMBER}"))
# Looser about numbers than the two above, and much faster. NumPy refuses the rest.
_LINE = re.compile(
    r"(?P<label>[-+.0-9eE]++)(?:\s+qid:\d+)?(?P<entries>(?:\s++[0-9]++:[-+.0-9eE]++)*+)"
)
_BLOCK_CHARACTERS = 2**16


def _content(text: Text) -> Iterator[tuple[int, str]]:
    stripped = (line.partition("#")[0].strip() for line in text.lines())
    return ((number, line) for number, line in enumerate(stripped, 1) if line)


def _blocks(text: Text) -> Iterator[list[tuple[int, str]]]:
    block, size = [], 0
    for number, line in _content(text):
        block.append((number, line))
        if (size := size + len(line)) >= _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def recognizes(text: Text) -> bool:
    """Whether the first line with more than a label goes on with index:value."""
    lines = (line for _, line in _content(text) if not _LABEL.fullmatch(line))
    return bool(
        re.match(r"[-+.,\deE]+\s+(qid:\d+\s+)?\d+:[^\s:,;]*(\s+\S+:\S*)*$", next(lines, ""))
    )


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
    """The labels and lengths of some lines, and their entries' indices and values, in order."""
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
    if np.isinf(b).any():
        raise ValueError(
            f"{text.path}, line {block[np.isinf(b).argmax()][0]}: the label overflows."
        )
    repeated = np.empty(0, int)
    if np.any((np.diff(rows) == 0) & (np.diff(indices) <= 0)):
        order = np.lexsort((indices, rows))
        indices, values = indices[order], values[order]
        repeated = np.flatnonzero((np.diff(rows) == 0) & (np.diff(indices) == 0))
    overflowing = np.flatnonzero(np.isinf(values) | (indices > 2**53))
    for bad, why in (
        (overflowing, "the value overflows"),
        (repeated, "the value is given twice"),
        (np.flatnonzero(indices < first), f"the indices count from {first}. Give --first_index=0"),
        (
            np.flatnonzero(indices >= end),
            f"the columns end at {end - 1}. Fit with a larger --width",
        ),
    ):
        for i in bad[:1]:
            where = f"{text.path}, line {block[rows[i]][0]}, column {indices[i]:.0f}"
            raise ValueError(f"{where}: {why}.")
    kind = np.int32 if indices.max(initial=0) < 2**31 else np.int64
    return b, counts, indices.astype(kind), values.copy()


def read(
    text: Text, sparse: bool, first: int | None, width: int | None, like: Dataset | None
) -> Dataset:
    """Unless told, indices count from 1 or from a 0 that occurs, and the largest is the last."""
    import scipy.sparse

    if like:
        if like.columns[0] not in ("x0", "x1"):
            raise ValueError(f"{text.path} is a LIBSVM file, and the fit's columns have names.")
        first, width = int(like.columns[0][1]) if first is None else first, len(like.columns)
    blocks, lines, entries, last, allowed = [], [], 0, 0, 0
    end = math.inf if width is None else width + (1 if first is None else first)
    for block in _blocks(text):
        blocks.append(parsed := _parse(text, block, first or 0, end))
        lines.append(np.array([number for number, _ in block]))
        entries, last = entries + len(parsed[2]), max(last, int(parsed[2].max(initial=0)))
        columns = width or last
        size = 16 * entries + NAME_BYTES * columns if sparse else columns
        if size > 1.1 * allowed:  # asking for the free memory takes as long as parsing a block
            allowed = size
            if sparse:  # joining the blocks will copy them
                memory.require(
                    f"{text.path}, with {entries:,} entries or more in {columns:,} columns,", size
                )
            else:
                require_dense(text.path, text.line_count, columns)
    b, counts, indices, values = map(np.concatenate, zip(*blocks, strict=True))
    del blocks
    first = int(indices.min(initial=1)) if first is None else first
    width = last + 1 - first if width is None else width
    if last >= first + width:
        raise ValueError(f"{text.path} has indices from 0 to {last}, and the width is {width}.")
    kind = np.int32 if max(entries, width) < 2**31 else np.int64
    parts = values, np.subtract(indices, first, dtype=kind), np.append(0, counts).cumsum(dtype=kind)
    a = scipy.sparse.csr_array(parts, (len(b), width))
    names = tuple(f"x{j}" for j in range(first, first + width))
    note = f"The format is LIBSVM's, with indices from {first}."
    return Dataset(
        a if sparse else a.toarray(), b, None, names, "label", (note,), lines=np.concatenate(lines)
    )
