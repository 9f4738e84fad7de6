"""The derivative of a fit, from its optimality conditions.

With duals u and a prox step t, a fit x satisfies

    x = prox(x - t J^T u),    r = 0 where a residual is on a kink,    u = slope(r) elsewhere.

Differentiating these gives a linear system for the change of x and of the pull of the kinks.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from smodjax._compile import linalg
from smodjax._support.trees import Tree, matmul
from smodjax.solve import _point
from smodjax.solve._descend import Found
from smodjax.solve._jacobian import dense, derivative, gradient
from smodjax.solve._result import Status
from smodjax.solve._task import Task, push_forward


@jax.custom_jvp
def _constant(tree: Tree) -> Tree:
    return tree


@_constant.defjvp
def _no_second_derivative(*_: Any) -> Any:
    raise NotImplementedError("solve has first derivatives only.")


def tangents(task: Task, change: Task, found: Found) -> tuple[Tree, Array]:
    """How the parameters and the value of a fit follow a `change` of the task."""
    params, duals = _constant((found.params, found.duals))
    (x, unravel), point = ravel_pytree(params), _point.evaluate(task, params)
    matrix = dense(task, params, task.data)[1] if point.matrix is None else point.matrix
    eps, identity = jnp.finfo(x.dtype).eps, jnp.eye(len(x), dtype=x.dtype)
    on_kink = jnp.zeros(duals.shape, bool)
    if task.kinked:
        on_kink = jnp.abs(point.residuals) <= point.noise + eps**0.6 * point.sizes.residual

    # The unknowns are scaled to columns of unit norm. A prox that mixes them needs a common step.
    norms, regularizer = jnp.where(point.norms > 0, point.norms, 1), task.regularizer
    if regularizer is not None and not regularizer.powers:
        norms = jnp.full_like(norms, jnp.max(norms))
    step = 1 / point.sizes.weight

    def pull(task: Task, x: Array) -> tuple[Array, Array]:
        residuals = task.residuals(unravel(x))
        slopes = task.outer.slope(jnp.where(on_kink, 1, residuals))
        force = gradient(task, params, x, jnp.where(on_kink, duals, slopes))
        return step * force / norms, jnp.ravel(jnp.where(on_kink, residuals, 0))

    def prox(task: Task, y: Array) -> Array:
        regularizer, rate = task.regularizer, task.samples * step
        if regularizer is None:
            return y
        if regularizer.powers:
            return _point.flat(regularizer.scaled(unravel(1 / norms)).prox(unravel(y), rate))
        return norms * _point.flat(regularizer.prox(unravel(y / norms), rate / norms[0] ** 2))

    shifted = norms * x - pull(task, x)[0]
    hessian = derivative(task, lambda y: pull(task, y)[0], x) / norms[None, :]
    passes = jax.jacfwd(lambda y: prox(task, y))(shifted)
    # The kinks hold the parameters within the span of their rows, and pull within it.
    rows = jnp.where(jnp.ravel(on_kink)[:, None], matrix / norms[None, :], 0)
    inverse = jnp.linalg.pinv(rows, rtol=64 * eps)
    span = matmul(inverse, rows)
    system = jnp.block(
        [
            [identity - passes + matmul(passes, hessian), matmul(passes, span)],
            [span, identity - span],
        ]
    )
    solver = jnp.linalg.pinv(system, rtol=16 * eps)[: len(x)]

    def conditions(task: Task) -> tuple[Array, Array, Array]:
        return *pull(task, x), prox(task, shifted)

    forced, lifted, carried = push_forward(task, conditions, task, change)[1]
    right = jnp.concatenate(
        [carried - linalg.apply(passes, forced), -linalg.apply(inverse, lifted)]
    )
    status = found.verdict.status
    stationary = (status == Status.CONVERGED.code) | (status == Status.PRECISION.code)
    move = unravel(jnp.where(stationary, 1, jnp.nan) * linalg.apply(solver, right) / norms)

    def value(both: tuple[Task, Tree]) -> Array:
        task, params = both
        residuals = task.residuals(params)
        linear = jnp.sum(jnp.where(on_kink, duals * residuals, 0)) / task.samples
        return task.value(params, jnp.where(on_kink, 0, residuals)) + linear

    return move, push_forward(task, value, (task, params), (change, move))[1]
