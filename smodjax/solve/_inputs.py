"""Reading parameters as people hold them, and judging whether the precision suits the data."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from smodjax._support import gate, trees
from smodjax._support.trees import Tree

_LEVELS = 1e3  # a column whose range holds fewer rounding steps has lost its information
_MODEL_LIBRARIES = ("equinox", "flax")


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


class Parameters(NamedTuple):
    """`values` is x0 in the working dtype, less what a model holds fixed. `restore` undoes that."""

    values: Tree
    restore: Callable[[Tree], Tree]


def parameter_readings(x0: Tree) -> Iterator[Parameters]:
    """x0 as the pytree that it is and then, if it is a list of numbers, as an array."""
    is_list = type(x0) in (list, tuple) and gate.is_numbers(x0)
    if not (is_list and any(type(leaf) is int for leaf in jax.tree.leaves(x0))):
        yield _parameters(x0)
    if is_list:
        yield _parameters(np.asarray(x0))


def _parameters(x0: Tree) -> Parameters:
    def is_model(node: Any) -> bool:
        return gate.comes_from(node, *_MODEL_LIBRARIES)

    structure: Any
    leaves, structure = jax.tree.flatten(x0)
    parts = jax.tree.leaves(x0, is_model)
    fixed = [flag for part in parts for flag in (_fixed(part) if is_model(part) else [False])]
    free = [gate.array("x0", x) for x, flag in zip(leaves, fixed, strict=True) if not flag]
    dtype, dtypes = trees.working_dtype(free), [jnp.result_type(leaf) for leaf in free]

    def merged(values: Iterator[Any], others: list[Any]) -> Tree:
        pairs = zip(others, fixed, strict=True)
        return structure.unflatten([other if flag else next(values) for other, flag in pairs])

    def restore(values: Tree) -> Tree:
        pairs = zip(jax.tree.leaves(values), dtypes, strict=True)
        return merged((jnp.asarray(value, kind) for value, kind in pairs), leaves)

    return Parameters(merged((leaf.astype(dtype) for leaf in free), [None] * len(leaves)), restore)


def _fixed(model: Any) -> list[bool]:
    """For each leaf, whether it is an activation, a flag, a count, a key or a dropout rate."""
    pairs = jax.tree.leaves_with_path(model)
    switched = {path[:-1] for path, leaf in pairs if isinstance(leaf, bool)}

    def is_weight(path: Any, leaf: Any) -> bool:
        if isinstance(leaf, float):
            return path[:-1] not in switched
        return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.inexact)

    return [not is_weight(*pair) for pair in pairs]
