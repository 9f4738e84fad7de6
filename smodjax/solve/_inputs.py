"""Reading data and parameters as people hold them. What could be misread is refused."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smodjax._support import checks, trees
from smodjax._support.trees import Tree

_FLOAT64 = 'Use float64: jax.config.update("jax_enable_x64", True).'
_COLUMNS = "Write the data as a tuple of arrays with a leading sample axis, such as (A, y)."
_LEVELS = 1e3  # a column whose range holds fewer rounding steps has lost its information
_MODEL_LIBRARIES = ("equinox", "flax")


def _comes_from(value: Any, *modules: str) -> bool:
    """Asks the class, so that no optional library is imported."""
    return any(f"{base.__module__}.".startswith(modules) for base in type(value).__mro__)


def _is_table(value: Any) -> bool:
    return _comes_from(value, "pandas.", "polars.") and hasattr(value, "columns")


def _is_sparse(value: Any) -> bool:
    return _comes_from(value, "scipy.sparse.", "jax.experimental.sparse.")


def _is_numbers(value: Any) -> bool:
    """Whether it is a list or tuple of numbers, or of such lists and tuples."""
    while type(value) in (list, tuple) and value:
        value = value[0]
    return isinstance(value, numbers.Number | np.generic)


def readings(data: Tree) -> Iterator[Tree]:
    """The pytrees of arrays that `data` may stand for, the likeliest first."""
    if shape := _rectangle(data):
        if type(data) is list and shape[0] > shape[1]:
            data = _array("data", data)
        elif type(data) is list or shape[0] > shape[1]:
            raise ValueError(
                f"data is {shape[0]} sequences of {shape[1]} numbers, which could be rows or "
                f"columns. {_COLUMNS} For rows, pass np.array(data)."
            )
    elif type(data) is list and data and type(data[0]) is list and not _is_rows(data):
        data = tuple(data)
    tables = [leaf for leaf in jax.tree.leaves(data, _is_leaf) if _is_table(leaf)]
    if all(_numeric_columns(table) == list(table.columns) for table in tables):
        yield _read(data, by_name=False)
    if tables:
        yield _read(data, by_name=True)


def _rectangle(value: Any) -> tuple[int, ...]:
    """The shape of nested lists or tuples of numbers that make a matrix or more, else ()."""
    if not (type(value) in (list, tuple) and _is_numbers(value) and np.iterable(value[0])):
        return ()
    try:
        return np.shape(value)
    except ValueError:
        return ()


def _is_leaf(node: Any) -> bool:
    if type(node) is list and node:
        return all(map(np.isscalar, node)) or all(map(_is_numbers, node)) or _is_rows(node)
    return _is_sparse(node) or (type(node) is tuple and bool(node) and all(map(np.isscalar, node)))


def _is_rows(items: list[Any]) -> bool:
    """Whether a list holds samples: more alike items than any of their arrays has entries."""
    shapes = jax.tree.map(np.shape, items[0])
    longest = max((np.shape(leaf) or (0,))[0] for leaf in jax.tree.leaves(items[0]) or [0])
    scalars = any(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(items[0]))
    alike = (jax.tree.map(np.shape, item) == shapes for item in items)
    return (scalars or len(items) > max(longest, 2)) and all(alike)


def _numeric_columns(table: Any) -> list[Any]:
    return [name for name in table.columns if _plain(table[name]).dtype.kind in "biufc"]


def _plain(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype == object and _comes_from(value, "pandas."):  # nullable numbers, or a mix
        kinds = {kind.kind for kind in (value.dtypes if _is_table(value) else [value.dtype])}
        if kinds <= set("biuf"):
            return value.to_numpy(float, na_value=np.nan)
    return array


def _read(data: Tree, by_name: bool) -> Tree:
    def read(path: Any, leaf: Any) -> Tree:
        name = f"data{jax.tree_util.keystr(path)}"
        if by_name and _is_table(leaf):
            return {key: _array(f"{name}[{key!r}]", leaf[key]) for key in _numeric_columns(leaf)}
        if type(leaf) is list and not (np.isscalar(leaf[0]) or _rectangle(leaf)) and _is_rows(leaf):
            return jax.tree.map(lambda *items: _stacked(name, items), *leaf, is_leaf=_is_vector)
        return _array(name, leaf)

    return jax.tree_util.tree_map_with_path(read, data, is_leaf=_is_leaf)


def _is_vector(node: Any) -> bool:
    return type(node) is list and all(map(np.isscalar, node))


def _stacked(name: str, items: tuple[Any, ...]) -> Any:
    return jnp.stack(items) if any(isinstance(x, jax.Array) for x in items) else _array(name, items)


def _array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    if _is_sparse(value):
        raise ValueError(
            f"{name} is sparse. The data may hold SciPy's sparse matrices, and no other."
        )
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} has {np.ma.count_masked(value)} masked entries. Drop those samples, or fill "
            "them in and let inner multiply by a weight of zero."
        )
    try:
        array = _plain(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. {_COLUMNS}") from None
    if array.dtype.kind not in "biufcV" or array.dtype.names:
        huge = array.dtype == object and all(isinstance(x, int) for x in array.flat)
        found = "integers beyond 64 bits" if huge else f"{array.dtype} values"
        raise ValueError(f"{name} holds {found}: convert them to floats.")
    return array


def checked_data(data: Tree, dtype: Any, has_gaps: bool = False) -> tuple[Tree, bool]:
    """The data in JAX's precision, and whether `dtype` leaves a column too few distinct values.

    If it `has_gaps`, NaN and infinity are passed over.
    """
    coarse = False

    def check(path: Any, leaf: Any) -> Any:
        nonlocal coarse
        if isinstance(leaf, jax.core.Tracer) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        name, array = f"data{jax.tree_util.keystr(path)}", np.asarray(leaf)
        target = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.dtype.kind not in "iuf" or not array.size:
            checks.finite(name, array)
            return leaf
        if has_gaps and not np.isfinite(array).all():
            return leaf
        low, high = array.min(axis=0), array.max(axis=0)
        limits = np.finfo(target) if target.kind == "f" else np.iinfo(target)
        if not limits.min <= low.min() <= high.max() <= limits.max:
            checks.finite(name, array)
            raise ValueError(
                f"{name} runs from {low.min()} to {high.max()}, which {target} cannot hold. "
                + _FLOAT64
            )
        if target.kind == "f":
            size, spread = np.maximum(-low, high), high / 2 - low / 2
            varies = spread > 2 * np.finfo(array.dtype).eps * size
            coarse |= bool(np.any(varies & (2 * spread < _LEVELS * np.finfo(dtype).eps * size)))
        return leaf if isinstance(leaf, jax.Array) else array.astype(target, copy=False)

    return jax.tree_util.tree_map_with_path(check, data), coarse


class Parameters(NamedTuple):
    """`values` is x0 in the working dtype, less what a model holds fixed. `restore` undoes that."""

    values: Tree
    restore: Callable[[Tree], Tree]


def parameter_readings(x0: Tree) -> Iterator[Parameters]:
    """x0 as the pytree that it is and then, if it is a list of numbers, as an array."""
    is_list = type(x0) in (list, tuple) and _is_numbers(x0)
    if not (is_list and any(type(leaf) is int for leaf in jax.tree.leaves(x0))):
        yield _parameters(x0)
    if is_list:
        yield _parameters(np.asarray(x0))


def _parameters(x0: Tree) -> Parameters:
    def is_model(node: Any) -> bool:
        return _comes_from(node, *_MODEL_LIBRARIES)

    structure: Any
    leaves, structure = jax.tree.flatten(x0)
    parts = jax.tree.leaves(x0, is_model)
    fixed = [flag for part in parts for flag in (_fixed(part) if is_model(part) else [False])]
    free = [_array("x0", x) for x, flag in zip(leaves, fixed, strict=True) if not flag]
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
