"""J on all the data, in each of the ways that it can be stored."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax import losses
from smodjax._compile import linalg, staging
from smodjax._support import trees
from smodjax._support.sampling import sample_indices
from smodjax._support.trees import Tree
from smodjax.jacobians import NO_DERIVATIVE
from smodjax.models import linearize
from smodjax.solve._task import Storage, Task, flat

_BLOCK_ENTRIES = 2**16  # fits a processor's cache, with room for what is made from it
_PROBES = 8  # then 19 estimates of a column's norm in 20 are within a factor of two


class Products(NamedTuple):
    """J v, shaped like the residuals, and J^T u. `nonzeros` is inner's own J, if it is sparse."""

    apply: Callable[[Array], Array]
    pull_back: Callable[[Array], Array]
    nonzeros: Any = None


def products(task: Task, x: Array, matrix: Array | None) -> Products:
    shape = task.samples, task.width
    if matrix is not None:
        return Products(
            lambda v: linalg.apply(matrix, v).reshape(shape),
            lambda u: linalg.pull_back(matrix, jnp.ravel(u)),
        )
    if task.plan.storage is Storage.SPARSE:
        jacobian = structured(task, x)
        return Products(
            lambda v: task.scaled(jacobian.apply(task.unravel(v)).reshape(shape)),
            lambda u: flat(jacobian.pull_back(jnp.ravel(task.scaled(u)))),
            jacobian,
        )
    backward = jax.vjp(task.residuals, x)[1]
    return Products(linear_map(task, task.residuals, x), lambda u: backward(u)[0])


def structured(task: Task, x: Array) -> Any:
    """The Jacobian of inner itself, with whatever structure it has."""
    return linearize(task.unweighted, task.unravel(x), task.data).jacobian


def dense(task: Task, x: Array) -> tuple[Array, Array]:
    """The residuals and J."""
    residuals, matrix = _dense(task, x, task.data, task.row_scales)
    return task.scaled(losses.unmasked(task.outer, residuals)), matrix


def _dense(task: Task, x: Array, data: Tree, scales: Array | None) -> tuple[Array, Array]:
    model = linearize(task.unweighted, task.unravel(x), data)
    leaves = jax.tree.leaves(model.jacobian.dense())  # type: ignore[attr-defined]
    matrix = jnp.concatenate([leaf.reshape(model.residuals.size, -1) for leaf in leaves], axis=1)
    return model.residuals, matrix if scales is None else scales.reshape(-1, 1) * matrix


def signs(shape: tuple[int, ...], dtype: Any, seed: Any = 0) -> Array:
    """Random entries of -1 and 1."""
    seed, positions = jnp.asarray(seed, jnp.uint32), jnp.arange(np.prod(shape))
    return (2 * sample_indices("iid", seed, seed, positions, 2) - 1).astype(dtype).reshape(shape)


def summary(task: Task, x: Array, matrix: Array | None) -> tuple[Array, Array]:
    """The norms of J's columns, and |J| |x|. What would need J's entries is estimated."""

    def visit(norms: Array, block: Array) -> tuple[Array, Array]:
        more = linalg.norm(block)
        total = more if matrix is not None else jnp.hypot(norms, more)
        return total, linalg.apply(jnp.abs(block), jnp.abs(x))

    if task.plan.storage in (Storage.DENSE, Storage.STREAMED):
        return fold(task, x, matrix, visit, jnp.zeros_like(x))
    ones = jnp.ones((task.samples, task.width), x.dtype)
    if task.plan.storage is Storage.SPARSE:
        nonzeros = structured(task, x)
        squares = nonzeros.column_norms(jnp.ravel(task.scaled(ones) ** 2))
        terms = nonzeros.absolute().apply(task.unravel(jnp.abs(x)))
        return jnp.sqrt(flat(squares)), task.scaled(terms.reshape(ones.shape))
    jacobian = products(task, x, None)
    terms = trees.total([jnp.abs(jacobian.apply(x * s)) for s in (1, *signs((2, len(x)), x.dtype))])

    def probe(seed: Array, total: Array) -> Array:
        return total + jacobian.pull_back(signs(ones.shape, x.dtype, seed)) ** 2 / _PROBES

    norms = jnp.sqrt(lax.fori_loop(0, _PROBES, probe, jnp.zeros_like(x)))
    # What differs from the mean by no more than the estimate's error is taken to be the mean.
    return jnp.clip(jnp.sqrt(jnp.mean(norms**2)), norms / 2, norms * 2), terms


def block_size(task: Task) -> int:
    """The samples in a block of a streamed J."""
    return -(-max(_BLOCK_ENTRIES // task.size, 4 * task.size) // task.width)


def fold(
    task: Task, x: Array, matrix: Array | None, visit: Callable[..., Any], total: Any, *tables: Any
) -> tuple[Any, Any]:
    """Runs `total, values = visit(total, rows of J, *parts of tables)` over all the samples.

    `tables` have a sample axis. The joined `values`, if there are any, are shaped like the
    residuals. A row that an earlier block held comes as zeros.
    """
    if matrix is not None:
        total, values = visit(total, matrix, *tables)
        return total, None if values is None else values.reshape(task.samples, task.width)
    size, shared = block_size(task), (task.data, task.row_scales, tables)

    def step(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        start = jnp.minimum(number * size, task.samples - size)
        (data, scales, parts), old = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), (shared, carry[1])
        )
        fresh = (start + jnp.arange(size, dtype=start.dtype) >= number * size)[:, None]
        block = _dense(task, x, data, scales)[1]
        block = jnp.where(jnp.repeat(fresh, task.width, axis=0), block, 0)
        total, new = visit(carry[0], block, *(jnp.where(fresh.T, p.T, 0).T for p in parts))
        if new is None:
            return total, carry[1]
        new = jnp.where(fresh, new.reshape(old.shape), old)
        return total, lax.dynamic_update_slice_in_dim(carry[1], new, start, 0)

    values = jnp.zeros((task.samples, task.width), task.dtype)
    return lax.fori_loop(0, -(-task.samples // size), step, (total, values))


def squares(
    task: Task, x: Array, matrix: Array | None, rows: Callable[..., Array], *tables: Array
) -> Array:
    """A matrix with the Gram matrix of `rows(J, *tables)`, which has one column more than J."""
    if matrix is not None:
        return rows(matrix, *tables)

    def absorb(upper: Array, *block: Array) -> tuple[Array, None]:
        return linalg.triangle(jnp.concatenate([upper, rows(*block)])), None

    return fold(task, x, None, absorb, jnp.zeros(2 * (len(x) + 1,), x.dtype), *tables)[0]


def weighted(matrix: Array, weights: Array) -> Array:
    """For `squares`: rows whose Gram matrix is J^T diag(weights) J."""
    return jnp.pad(jnp.sqrt(weights).reshape(-1, 1) * matrix, ((0, 0), (0, 1)))


def _has_backward_rule(task: Task) -> bool:
    """Forward mode through a `custom_vjp` may fail only at compilation, too late to catch."""
    operations = staging.equations(task.inner.program.jaxpr)
    return any(equation.primitive.name == "custom_vjp_call" for equation in operations)


def linear_map(task: Task, function: Callable[[Tree], Tree], at: Tree) -> Callable[[Tree], Tree]:
    """The derivative of a function that calls inner. A backward rule is transposed."""
    if not _has_backward_rule(task):
        return jax.linearize(function, at)[1]
    results, backward = jax.vjp(function, at)
    forward = jax.vjp(backward, trees.zeros_like(results))[1]
    return lambda tangent: forward((tangent,))[0]


def gradient(task: Task, x: Array, duals: Array) -> Array:
    """J^T duals, by whichever mode inner has."""

    def total(x: Array, duals: Array) -> Array:
        return jnp.sum(duals * task.residuals(x))

    try:
        return jax.grad(total)(x, duals)
    except NO_DERIVATIVE:
        return jax.jacfwd(total)(x, duals)


def hessian(task: Task, x: Array, duals: Array) -> Array:
    """That of duals @ inner."""
    derivative = jax.jacrev if _has_backward_rule(task) else jax.jacfwd
    return derivative(functools.partial(gradient, task))(x, duals)
