"""J on all the data. One with very many rows is never stored, but made again block by block."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from smodjax._compile import linalg
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import NO_DERIVATIVE
from smodjax.models import linearize
from smodjax.solve._task import Task

_BLOCK_ENTRIES = 2**16  # fits a processor's cache, with room for what is made from it
_LEAST_BLOCKS = 8  # a smaller J is quicker stored


def block_size(task: Task, d: int) -> int | None:
    """The samples in a block, or None if J is stored or is matrix-free."""
    samples = -(-max(_BLOCK_ENTRIES // d, 4 * d) // task.width)
    needs_all = task.matrix_free or (task.piecewise and task.kept is None)
    return None if needs_all or task.samples < _LEAST_BLOCKS * samples else samples


def dense(task: Task, params: Tree, data: Tree) -> tuple[Array, Array]:
    """The residuals of these samples, and their rows of J."""
    model = linearize(task.objective, params, data)
    leaves = jax.tree.leaves(model.jacobian.dense())  # type: ignore[attr-defined]
    rows = model.residuals.size
    return model.residuals, jnp.concatenate([leaf.reshape(rows, -1) for leaf in leaves], axis=1)


def pull_back(task: Task, params: Tree, matrix: Array | None, duals: Array) -> Array:
    """J^T duals."""
    if matrix is None:
        return gradient(task, params, ravel_pytree(params)[0], duals)
    return linalg.pull_back(matrix, jnp.ravel(duals))


def fold(
    task: Task,
    params: Tree,
    matrix: Array | None,
    visit: Callable[..., tuple[Any, Array | None]],
    total: Any,
    *tables: Array,
) -> tuple[Any, Array | None]:
    """Runs `total, values = visit(total, rows of J, *parts of tables)` over all the samples.

    `tables` and the joined `values`, if there are any, are shaped like the residuals. A row that
    an earlier block held comes as zeros.
    """
    if matrix is not None:
        total, values = visit(total, matrix, *tables)
        return total, None if values is None else values.reshape(task.samples, task.width)
    size = block_size(task, trees.size(params))
    assert size is not None

    def step(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        start = jnp.minimum(number * size, task.samples - size)
        data, parts, old = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), (task.data, tables, carry[1])
        )
        fresh = (start + jnp.arange(size, dtype=start.dtype) >= number * size)[:, None]
        block = jnp.where(jnp.repeat(fresh, task.width, axis=0), dense(task, params, data)[1], 0)
        total, new = visit(carry[0], block, *(jnp.where(fresh, part, 0) for part in parts))
        if new is None:
            return total, carry[1]
        new = jnp.where(fresh, new.reshape(old.shape), old)
        return total, lax.dynamic_update_slice_in_dim(carry[1], new, start, 0)

    values = jnp.zeros((task.samples, task.width), task.tolerance.dtype)
    return lax.fori_loop(0, -(-task.samples // size), step, (total, values))


def squares(
    task: Task, params: Tree, matrix: Array | None, rows: Callable[..., Array], *tables: Array
) -> Array:
    """A matrix with the Gram matrix of `rows(J, *tables)`, which has one column more than J."""
    if matrix is not None:
        return rows(matrix, *tables)

    def absorb(upper: Array, *block: Array) -> tuple[Array, None]:
        return linalg.triangle(jnp.concatenate([upper, rows(*block)])), None

    nothing = jnp.zeros(2 * (trees.size(params) + 1,), task.tolerance.dtype)
    return fold(task, params, None, absorb, nothing, *tables)[0]


def weighted(matrix: Array, weights: Array) -> Array:
    """For `squares`: rows whose Gram matrix is J^T diag(weights) J."""
    return jnp.pad(jnp.sqrt(weights).reshape(-1, 1) * matrix, ((0, 0), (0, 1)))


def derivative(task: Task, function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian by whichever mode `function` has. Reverse is tried first for a scalar."""
    if task.has_vjp_rule:
        return jax.jacrev(function)(x)
    modes = [jax.jacfwd, jax.jacrev][:: 1 if jax.eval_shape(function, x).ndim else -1]
    try:
        return modes[0](function)(x)
    except NO_DERIVATIVE:
        return modes[1](function)(x)


def gradient(task: Task, like: Tree, x: Array, duals: Array) -> Array:
    """J^T duals at the flat point x."""
    unravel = ravel_pytree(like)[1]
    return derivative(task, lambda y: jnp.sum(duals * task.residuals(unravel(y))), x)
