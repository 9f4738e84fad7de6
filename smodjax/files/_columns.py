"""Choosing the response and the other columns, by name or by number."""

import collections
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from smodjax.files._dataset import Dataset, listed, plural
from smodjax.files._source import PathLike

Column = str | int


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(path: PathLike, names: Sequence[str], column: Column) -> int:
    """The position of a column given by name, or else by its number from 1."""
    if isinstance(column, str):
        for spelling in (str, _folded):
            found = [j for j, name in enumerate(names) if spelling(name) == spelling(column)]
            if len(found) > 1:
                numbers = " and ".join(str(j + 1) for j in found)
                raise ValueError(f"{path}: columns {numbers} are named {column!r}. Give a number.")
            if found:
                return found[0]
    if str(column).isdecimal() and 1 <= int(column) <= len(names):
        return int(column) - 1
    named = f", and named {', '.join(filter(None, names[:40]))}" if any(names) else ""
    raise ValueError(
        f"{path} has no column {column!r}. Its columns are numbered 1 to {len(names)}{named}."
    )


def _numbered(names: Sequence[str]) -> list[str]:
    return [name or f"x{j + 1}" for j, name in enumerate(names)]


def sources(like: Dataset) -> list[str]:
    """The columns of the file that `like` came from: one for all the indicators of a category."""
    parents = {f"{name}={x}": name for name, values in like.categories.items() for x in values}
    return list(dict.fromkeys(parents.get(name, name) for name in like.columns))


class Choice(NamedTuple):
    """Which columns to read: those that the options say, or those of an earlier `Dataset`."""

    response: Column | None = None
    ignore: Sequence[Column] = ()
    like: Dataset | None = None

    def select(self, path: PathLike, names: Sequence[str], index: int = 0) -> "Selection":
        """`index` columns at the left hold the rows' labels."""
        names = _numbered(names)
        if self.like:
            return _match(path, ["(index)"] * index + names[index:], self.like)
        ignored = {_find(path, names, column) for column in self.ignore}
        kept = [j for j in range(index, len(names)) if j not in ignored]
        chosen = kept[-1:] if self.response is None else [_find(path, names, self.response)]
        features = [j for j in kept if j not in chosen]
        if not features:
            raise ValueError(f"{path} needs a column of numbers beside the response.")
        name, number = names[chosen[0]], chosen[0] + 1
        label = f"in column {number}" if name == f"x{number}" else name
        return Selection(features + chosen, tuple(names[j] for j in features), label)


class Selection(NamedTuple):
    """The positions of the columns, and then that of the response if the file has it."""

    positions: list[int]
    columns: tuple[str, ...]
    response: str


def _match(path: PathLike, names: list[str], like: Dataset) -> Selection:
    wanted = sources(like)
    if len(wanted) < len(like.columns) - sum(len(x) - 1 for x in like.categories.values()):
        raise ValueError("The fit has two columns of one name, so names cannot match them.")
    places, there = collections.defaultdict(list), set(map(_folded, names))
    for j, name in enumerate(names):
        places[name].append(j)
    if absent := [name for name in wanted if _folded(name) not in there]:
        raise ValueError(
            f"{path} lacks {plural(len(absent), 'column')} of the fit: {listed(absent, 40)}. "
            f"It has {listed(names, 40)}."
        )
    positions = [places[x][0] if len(places[x]) == 1 else _find(path, names, x) for x in wanted]
    response = like.response.replace("in column ", "x")
    if _folded(response) in there and (j := _find(path, names, response)) not in positions:
        positions.append(j)
    return Selection(positions, tuple(wanted), like.response)
