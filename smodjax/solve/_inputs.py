"""Reading parameters as people hold them, and judging whether the precision suits the data."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import DTypeLike

from smodjax._support import gate
from smodjax._support.trees import Tree
from smodjax.parameters import View

_LEVELS = 1e3  # a column whose range holds fewer rounding steps has lost its information


def is_coarse(data: Tree, dtype: DTypeLike) -> bool:
    """Whether `dtype` leaves a column of the data too few distinct values."""

    def of_leaf(leaf: gate.Column) -> bool:
        if isinstance(leaf, jax.core.Tracer) or leaf.dtype not in ("f2", "f4", "f8"):
            return False
        array = np.asarray(leaf)
        low, high = np.fmin.reduce(array), np.fmax.reduce(array)
        with np.errstate(invalid="ignore"):  # a sample of no weight may be infinite
            size, spread = np.maximum(-low, high), high / 2 - low / 2
        varies = spread > 2 * np.finfo(array.dtype).eps * size
        return bool(np.any(varies & (2 * spread < _LEVELS * np.finfo(dtype).eps * size)))

    return any(map(of_leaf, jax.tree.leaves(data)))


def parameter_readings(x0: Tree, frozen: Tree) -> Iterator[View]:
    """x0 as the pytree that it is and then, if it is a list of numbers, as an array."""

    def view(x0: Tree) -> View:
        arrays = jax.tree.map(lambda x: gate.array("x0", x) if hasattr(x, "__array__") else x, x0)
        found = View.of(arrays, frozen, fit=True)
        found.require_free()
        return found

    is_list = type(x0) in (list, tuple) and gate.is_numbers(x0)
    if not (is_list and any(type(leaf) is int for leaf in jax.tree.leaves(x0))):
        yield view(x0)
    if is_list:
        yield view(np.asarray(x0))
