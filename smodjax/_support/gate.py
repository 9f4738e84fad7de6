"""The one gate for users' data: reading it as people hold it, and refusing what could be misread.

What comes out is a pytree of arrays with a common leading sample axis. Their dtypes are as given.
"""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator, MappingView
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.tree_util import KeyPath, keystr

from smodjax._support import checks
from smodjax._support.trees import Tree

T = TypeVar("T")
Column = Array | np.ndarray

_LAZY = Iterator | MappingView
_FLOAT64 = 'Use float64: jax.config.update("jax_enable_x64", True).'
_COLUMNS = "Write the data as a tuple of arrays with a leading sample axis, such as (A, y)."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared:
    value: Tree


def shared(value: Tree) -> Shared:
    """Marks a part of a batch or data set that has no sample axis, such as a key or a time.

    Every sample then holds `value` itself, which may be traced. Another value compiles nothing.
    It is broadcast over the samples, so let `inner` close over a large constant instead.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, s: s["t"] * x - s["y"])
    >>> float(objective(1.0, {"y": jnp.array([0.0, 6.0]), "t": smod.shared(2.0)}))
    3.0
    """
    return Shared(value)


def admit(
    name: str,
    data: Tree,
    whole: bool,
    sparse: Callable[[Tree, str], Tree],
    evaluate: Callable[[Tree], object],
    weights: Callable[[Tree], Array] | None,
) -> Tree:
    """`data` as checked arrays.

    Args:
      name: what errors call it.
      data: the samples of one term.
      whole: whether it is a data set, which must be finite. If not it is a batch, whose NaN gives
        a step of NaN, and whose JAX arrays are not waited for.
      sparse: makes pytrees of the sparse matrices in data of this name.
      evaluate: raises on a reading that does not suit. A table is a matrix, or else named columns.
      weights: of a reading's samples. Those of weight zero may hold any number.
    """
    readings = [data] if not whole and _is_ready(data) else list(_readings(name, data, sparse))

    def suitable(reading: Tree) -> Tree:
        reading = _spread(reading)
        checks.sample_count(reading)
        if len(readings) > 1:
            evaluate(reading)
        return reading

    data = first(suitable, readings)
    for path, leaf in jax.tree.leaves_with_path(data):
        if isinstance(leaf, np.ndarray) or (whole and _has_numbers(leaf)):
            _check_numbers(name, path, np.asarray(leaf), whole, lambda: _used(weights, data))
    return data


def first(function: Callable[[Tree], T], readings: Iterable[Tree]) -> T:
    """`function` of the first reading on which it does not fail."""
    errors: list[Exception] = []
    for reading in list(readings):
        try:
            return function(reading)
        except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
            errors.append(error)
    for other in errors[1:]:
        errors[0].add_note(f"With a table read by column name, or a list as an array: {other!r}")
    raise errors[0]


def has_tables(data: Tree) -> bool:
    """Whether how it is read may depend on `evaluate`."""
    return any(map(_is_table, jax.tree.leaves(data)))


def comes_from(value: object, *modules: str) -> bool:
    """Asks the class, so that no optional library is imported."""
    return any(f"{base.__module__}.".startswith(modules) for base in type(value).__mro__)


def is_numbers(value: Tree) -> bool:
    """Whether it is a list or tuple of numbers, or of such lists and tuples."""
    while type(value) in (list, tuple) and value:
        value = value[0]
    return isinstance(value, numbers.Number | np.generic)


def array(name: str, value: Tree) -> Column:
    """One array, from whatever holds it."""
    if isinstance(value, Array):
        return value
    if _is_sparse(value):
        raise ValueError(
            f"{name} is sparse. The data may hold SciPy's sparse matrices, and no other."
        )
    parts = jax.tree.leaves(value)
    maskable = any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, parts)))
    if maskable and (masked := sum(map(np.ma.count_masked, parts))):
        raise ValueError(
            f"{name} has {masked} masked entries. Drop those samples, or fill them in and give "
            "them a weight of zero."
        )
    try:
        found = _plain(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. {_COLUMNS}") from None
    if found.dtype == object and not found.ndim and isinstance(value, Iterable):  # a loader
        raise _not_arrays(name, value)
    if found.dtype.kind not in "biufcV" or found.dtype.names:
        huge = found.dtype == object and all(isinstance(x, int) for x in found.flat)
        held = "integers beyond 64 bits" if huge else f"{found.dtype} values"
        raise ValueError(f"{name} holds {held}: convert them to floats.")
    return found


def _not_arrays(name: str, value: object) -> TypeError:
    return TypeError(
        f"{name} is a {type(value).__name__}, and must be arrays. If it yields samples, pass "
        "list(...) of it. If it yields batches, concatenate them, or loop over it and give each "
        "to an optimizer's update(None, state, params, batch=batch)."
    )


# Containers


def _is_ready(batch: Tree) -> bool:
    """Whether it is arrays of one length. A list of them is then columns, however short."""
    leaves = jax.tree.leaves(
        batch, lambda x: isinstance(x, Shared | _LAZY) or hasattr(x, "todense")
    )
    leaves = [leaf for leaf in leaves if not _is_shared(leaf)]
    arrays = all(
        isinstance(x, Array) or (type(x) is np.ndarray and x.dtype.kind in "biufc") for x in leaves
    )
    return arrays and len({x.shape[:1] for x in leaves}) == 1 and leaves[0].ndim > 0


def _readings(name: str, data: Tree, sparse: Callable[[Tree, str], Tree]) -> Iterator[Tree]:
    """The pytrees of arrays that `data` may stand for, the likeliest first."""
    for path, leaf in jax.tree.leaves_with_path(data, lambda x: isinstance(x, list | _LAZY)):
        if isinstance(leaf, _LAZY):
            raise _not_arrays(name + keystr(path), leaf)
    data = sparse(data, name)
    if shape := _rectangle(data):
        if type(data) is list and shape[0] > shape[1]:
            data = array(name, data)
        elif type(data) is list or shape[0] > shape[1]:
            raise ValueError(
                f"{name} is {shape[0]} sequences of {shape[1]} numbers, which could be rows or "
                f"columns. {_COLUMNS} For rows, pass np.array({name})."
            )
    elif type(data) is list and data and type(data[0]) is list and not _is_rows(data):
        data = tuple(data)
    tables = [leaf for leaf in jax.tree.leaves(data, _is_leaf) if _is_table(leaf)]
    if all(_numeric_columns(table) == list(table.columns) for table in tables):
        yield _read(name, data, by_name=False)
    if tables:
        yield _read(name, data, by_name=True)


def _read(name: str, data: Tree, by_name: bool) -> Tree:
    def read(path: KeyPath, leaf: Tree) -> Tree:
        place = name + keystr(path)
        if _is_shared(leaf):
            return leaf
        if by_name and _is_table(leaf):
            return {key: array(f"{place}[{key!r}]", leaf[key]) for key in _numeric_columns(leaf)}
        if type(leaf) is list and not (np.isscalar(leaf[0]) or _rectangle(leaf)) and _is_rows(leaf):
            return jax.tree.map(lambda *items: _stacked(place, items), *leaf, is_leaf=_is_vector)
        return array(place, leaf)

    return jax.tree.map_with_path(read, data, is_leaf=_is_leaf)


def _is_shared(node: object) -> bool:
    return isinstance(node, Shared)


def _is_table(value: object) -> bool:
    return hasattr(value, "columns") and comes_from(value, "pandas.", "polars.")


def _is_sparse(value: object) -> bool:
    return comes_from(value, "scipy.sparse.", "jax.experimental.sparse.")


def _is_vector(node: Tree) -> bool:
    return type(node) is list and all(map(np.isscalar, node))


def _is_leaf(node: Tree) -> bool:
    if type(node) is list and node:
        return _is_vector(node) or all(map(is_numbers, node)) or _is_rows(node)
    if type(node) is tuple and node:
        return all(map(np.isscalar, node))
    return _is_shared(node) or _is_sparse(node)


def _is_rows(items: list[Tree]) -> bool:
    """Whether a list holds samples: more alike items than any of their arrays has entries."""
    shapes, leaves = jax.tree.map(np.shape, items[0]), jax.tree.leaves(items[0])
    longest = max((np.shape(leaf) or (0,))[0] for leaf in leaves or [0])
    scalars = any(np.ndim(leaf) == 0 for leaf in leaves)
    alike = (jax.tree.map(np.shape, item) == shapes for item in items)
    return (scalars or len(items) > max(longest, 2)) and all(alike)


def _rectangle(value: Tree) -> tuple[int, ...]:
    """The shape of nested lists or tuples of numbers that make a matrix or more, else ()."""
    if not (type(value) in (list, tuple) and is_numbers(value) and np.iterable(value[0])):
        return ()
    if any(isinstance(item, Array) for item in value):
        return ()
    try:
        return np.shape(value)
    except ValueError:
        return ()


def _numeric_columns(table: Tree) -> list[str]:
    return [name for name in table.columns if _plain(table[name]).dtype.kind in "biufc"]


def _plain(value: Tree) -> np.ndarray:
    found = np.asarray(value)
    if found.dtype == object and comes_from(value, "pandas."):  # nullable numbers, or a mix
        kinds = {kind.kind for kind in (value.dtypes if _is_table(value) else [value.dtype])}
        if kinds <= set("biuf"):
            return value.to_numpy(float, na_value=np.nan)
    return found


def _stacked(name: str, items: tuple[Tree, ...]) -> Column:
    return jnp.stack(items) if any(isinstance(x, Array) for x in items) else array(name, items)


def _spread(data: Tree) -> Tree:
    """Broadcasts what is shared over the samples. If all is shared, there is one sample."""
    parts = jax.tree.leaves(data, _is_shared)
    own = [part for part in parts if not _is_shared(part)]
    if len(own) == len(parts):
        return data
    n = checks.sample_count(own) if own else 1

    def broadcast(value: Tree) -> Column:
        value = array("A shared value", value)
        if own and isinstance(own[0], Array) and (at := jax.typeof(own[0]).sharding).spec[0]:
            placed = getattr(own[0], "sharding", at).update(spec=PartitionSpec(at.spec[0]))
            return jax.sharding.reshard(jnp.broadcast_to(value, (n, *value.shape)), placed)
        return (jnp if isinstance(value, Array) else np).broadcast_to(value, (n, *value.shape))

    def spread(part: Tree) -> Tree:
        return jax.tree.map(broadcast, part.value) if _is_shared(part) else part

    return jax.tree.map(spread, data, is_leaf=_is_shared)


# Numbers


def _has_numbers(leaf: Array) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _used(weights: Callable[[Tree], Array] | None, data: Tree) -> np.ndarray:
    """The samples that are known to count."""
    if weights is None:
        return np.array([True])
    with np.errstate(over="ignore"):
        found = weights(data)
    return np.array([False]) if isinstance(found, jax.core.Tracer) else np.asarray(found) != 0


def _check_numbers(
    name: str, path: KeyPath, values: np.ndarray, finite: bool, used: Callable[[], np.ndarray]
) -> None:
    """Refuses what JAX's precision would change beyond rounding and, if `finite`, NaN."""

    def counted(bad: np.ndarray) -> np.ndarray:
        return bad & used().reshape(-1, *[1] * (bad.ndim - 1))

    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    gaps = finite and inexact and not np.isfinite(values).all()
    if gaps and (bad := counted(~np.isfinite(values))).any():
        index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
        raise ValueError(
            f"{name}{keystr(path)} holds NaN or infinity in {bad.sum()} of {bad.size} entries, "
            f"first at index {index}. Drop row {index[0]}, or give it a weight of zero."
        )
    target = jax.dtypes.canonicalize_dtype(values.dtype)
    if target == values.dtype or target.kind not in "iuf" or not values.size:
        return
    limits = np.finfo(target) if inexact else np.iinfo(target)
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if limits.min <= low and high <= limits.max:
        return
    if counted(((values < limits.min) | (values > limits.max)) & np.isfinite(values)).any():
        raise ValueError(
            f"{name}{keystr(path)} runs from {low} to {high}, which {target} cannot hold. "
            + _FLOAT64
        )
