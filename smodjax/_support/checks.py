"""Checks of arguments, shared by the public functions, and the wording of their messages."""

from collections.abc import Callable, Collection, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from smodjax._support.trees import Tree


def require(name: str, value: Tree, holds: Callable[[np.ndarray], ArrayLike], rule: str) -> None:
    """Raises unless `holds` for every entry of `value`. Traced values cannot be checked."""
    for leaf in jax.tree.leaves(value, is_leaf=lambda x: x is None):
        if isinstance(leaf, jax.core.Tracer):
            continue
        array = np.asarray(leaf)
        if array.dtype.kind in "OSUc" or not np.all(holds(array)):
            raise ValueError(f"{name} must be {rule}, got {leaf!r}.")


def positive(name: str, value: Tree) -> None:
    require(name, value, lambda x: (x > 0) & np.isfinite(x), "positive and finite")


def nonnegative(name: str, value: Tree) -> None:
    require(name, value, lambda x: (x >= 0) & np.isfinite(x), "nonnegative and finite")


def count(name: str, value: Tree, least: int = 1) -> None:
    rule = f"a whole number, at least {least}"
    require(name, value, lambda x: x.dtype.kind in "iu" and x >= least, rule)


def momentum(value: Tree) -> None:
    require("momentum", value, lambda x: (x >= 0) & (x < 1), "in [0, 1)")


def function(name: str, value: object, arguments: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}), got {value!r}.")


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}: choose from {', '.join(choices)}.")


def distinct(name: str, values: Collection[object]) -> None:
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must be one or more distinct values, got {list(values)}.")


def finite(name: str, tree: Tree) -> None:
    """Raises, naming the first bad entry, if `tree` holds NaN or infinity."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.asarray(leaf)
        if array.dtype.kind in "fc" and not np.isfinite(array).all():
            bad = ~np.isfinite(array)
            index = [int(i) for i in np.unravel_index(bad.argmax(), array.shape)]
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} holds NaN or infinity in {bad.sum()} of "
                f"{bad.size} entries, first at index {index}."
            )


def sample_count(batch: Tree) -> int:
    """The length of the leading axis, which all leaves of a batch must share."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batch)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1 or not shapes[0][0]:
        raise ValueError(
            "Every array of a batch or data set needs the same, nonempty leading sample axis, "
            f"got shapes {shapes}. Wrap what all samples share, such as a key or a time, in "
            "smodjax.shared(value)."
        )
    return shapes[0][0]


def listed(items: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
