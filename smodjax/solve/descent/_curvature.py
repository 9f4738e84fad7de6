"""The curvature of inner, which the prox-linear model leaves out.

It matters where large residuals meet a singular Jacobian, or where fewer residuals than parameters
sit on a kink. There the model alone keeps promising a decrease at a point that is stationary.
"""

import jax.numpy as jnp
from jax import Array

from smodjax._compile import linalg
from smodjax._support.trees import matmul
from smodjax.jacobians import NO_DERIVATIVE
from smodjax.solve import _jacobian
from smodjax.solve._point import Point
from smodjax.solve._task import Storage, Task
from smodjax.solve.subproblem import Metric

_ON_KINK = 1e-6  # as a share of the typical residual


def is_modelled(task: Task) -> bool:
    """Whether there is any, and a matrix of it is no larger than what steps factor anyway."""
    narrow = task.plan.storage is Storage.DENSE and task.size <= task.rows
    return not task.affine and (task.plan.direct or narrow)


def measured(task: Task, point: Point, duals: Array, least: Metric) -> tuple[Array, Array]:
    """C, and the parameters in which inner is not affine.

    C^T C is the positive part of the Hessian of duals @ inner. The part is taken in variables
    that whiten the model. It then depends on no units, and is the whole Hessian along the model's
    flat directions.
    """
    try:
        hessian = _jacobian.hessian(task, point.x, duals)
    except NO_DERIVATIVE:  # inner has no second derivative
        return jnp.zeros((task.size, task.size), task.dtype), jnp.ones(task.size, bool)
    free, nonlinear = _is_free(task, point), linalg.diagonal(hessian) != 0
    hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)

    weights = jnp.full(point.residuals.shape, point.sizes.weight)
    if not task.loss.smooth:
        weights /= jnp.abs(point.residuals) / point.sizes.residual + _ON_KINK
    model = _jacobian.squares(task, point.x, point.matrix, _jacobian.weighted, weights)
    ridge = jnp.diag(jnp.sqrt(least.damping) * least.scales)
    upper = linalg.triangle(jnp.concatenate([model[:, :-1], ridge]))
    half = linalg.solve_upper(upper, hessian, transpose=True)
    values, vectors = jnp.linalg.eigh(linalg.solve_upper(upper, half.T, transpose=True))
    found = jnp.sqrt(jnp.maximum(values, 0))[:, None] * matmul(vectors.T, upper)
    return jnp.where(jnp.all(jnp.isfinite(found)), found, 0), nonlinear


def _is_free(task: Task, point: Point) -> Array:
    """Which parameters are neither on a bound nor held at zero."""
    x = point.x
    if task.regularizer is None or not task.separable:
        return jnp.ones(len(x), bool)
    nudge = task.eps**0.5 * (jnp.abs(x) + point.sizes.residual / point.scales)
    return (x != 0) & (task.feasible(x + nudge) != x) & (task.feasible(x - nudge) != x)
