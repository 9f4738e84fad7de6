"""Vector arithmetic on pytrees."""

import dataclasses
import functools
import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike

Tree = Any
Index = ArrayLike | slice | None

# Accelerators multiply in low precision unless told otherwise, which ruins Gram matrices.
einsum = functools.partial(jnp.einsum, precision="highest")


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    a, b = jnp.asarray(a), jnp.asarray(b)
    # A TPU emulates each product in float64 by nine loops, which only two matrices repay.
    if jax.default_backend() == "tpu" and jnp.float64 in (a.dtype, b.dtype):
        if b.ndim == 1:
            return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
        if a.ndim == 1:
            return matmul(b.mT, a)
    return jnp.matmul(a, b, precision="highest")


def add(a: Tree, factor: ArrayLike, b: Tree) -> Tree:
    """Returns a + factor b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def subtract(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.sub, a, b)


def scale(factor: ArrayLike, a: Tree) -> Tree:
    return jax.tree.map(lambda x: factor * x, a)


def multiply(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.mul, a, b)


def divide(a: Tree, b: Tree) -> Tree:
    """a / b, and zero where b is."""
    return jax.tree.map(lambda x, y: jnp.where(y == 0, 0, x / jnp.where(y == 0, 1, y)), a, b)


def flat(a: Tree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(a)])


def unravel(
    structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...], x: Array | np.ndarray
) -> Tree:
    """The inverse of `flat`."""
    ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
    parts = (x[a:b].reshape(shape) for (a, b), shape in zip(ends, shapes, strict=True))
    return jax.tree.unflatten(structure, parts)


def up_to(structure: PyTreeDef, a: Tree) -> list[Tree]:
    """The subtrees of `a` that stand where `structure` has its leaves."""
    return structure.flatten_up_to(a)


def total(a: Tree) -> Array:
    """Adds the leaves, which all have one shape."""
    return functools.reduce(operator.add, jax.tree.leaves(a))


def dot(a: Tree, b: Tree) -> Array:
    return total(jax.tree.map(lambda x, y: jnp.sum(x * y), a, b))


def select(condition: ArrayLike, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def zeros_like(a: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, a)


def plain(a: Tree) -> Tree:
    """Turns the leaves that only convert to arrays, as pandas' do, into NumPy arrays."""

    def convert(leaf: object) -> object:
        foreign = hasattr(leaf, "__array__") and not isinstance(leaf, Array | np.generic)
        return np.asarray(leaf) if foreign else leaf

    return jax.tree.map(convert, a)


def cast(a: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), a)


def cast_floats(a: Tree, dtype: DTypeLike) -> Tree:
    """Casts the real floating-point leaves, and leaves labels, masks and keys as they are."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_float(x) else x, a)


def is_float(leaf: ArrayLike) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Complex:
    """A complex array as two real leaves."""

    real: Array
    imag: Array


def split(a: Tree) -> Tree:
    """The tree with a `Complex` for each complex leaf."""
    return jax.tree.map(lambda x: Complex(x.real, x.imag) if jnp.iscomplexobj(x) else x, a)


def joined(a: Tree) -> Tree:
    """The inverse of `split`."""

    def join(x: Tree) -> Tree:
        return jax.lax.complex(x.real, x.imag) if isinstance(x, Complex) else x

    return jax.tree.map(join, a, is_leaf=lambda x: isinstance(x, Complex))


def has_complex(a: Tree) -> bool:
    return any(map(jnp.iscomplexobj, jax.tree.leaves(a)))


def is_inexact(leaf: object) -> bool:
    """Whether it is a real or complex floating-point number, or an array of them."""
    if isinstance(leaf, Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def real_dtype(leaf: ArrayLike) -> DTypeLike:
    dtype = jnp.result_type(leaf)
    return jnp.finfo(dtype).dtype if jnp.issubdtype(dtype, jnp.complexfloating) else dtype


def cast_like(a: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), a, like)


def take(a: Tree, index: Index | tuple[Index, ...]) -> Tree:
    """Indexes the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[index], a)


def size(a: Tree) -> int:
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(a))


def nbytes(a: Tree) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(a))


def all_finite(a: Tree) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(a)]))


def working_dtype(params: Tree) -> DTypeLike:
    """The dtype in which steps are computed: the widest in `params`, at least float32."""
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(params)}
    if not dtypes:
        raise ValueError("The parameters hold no arrays.")
    for dtype in dtypes:
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"This takes real floating-point parameters, got {dtype}.")
    return jnp.float64 if jnp.dtype("float64") in dtypes else jnp.float32
