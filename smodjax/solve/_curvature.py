"""The curvature of inner, which the prox-linear model leaves out.

It matters where large residuals meet a singular Jacobian, or where fewer residuals than parameters
sit on a kink. There the model alone keeps promising a decrease at a point that is stationary.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from smodjax._compile import linalg
from smodjax._support.trees import matmul
from smodjax.jacobians import NO_DERIVATIVE
from smodjax.solve._jacobian import derivative, gradient, squares, weighted
from smodjax.solve._point import Point, flat
from smodjax.solve._proposal import Metric
from smodjax.solve._task import Task

_ON_KINK = 1e-6  # as a share of the typical residual


class Curvature(NamedTuple):
    """What the Hessian of duals @ inner says.

    Attributes:
      root: C, whose C^T C is the Hessian's positive part.
      saddle: whether its negative part outweighs the model's own curvature.
      linear: for each parameter, whether inner is affine in it alone.
    """

    root: Any
    saddle: Any
    linear: Any

    @classmethod
    def unknown(cls, d: int, dtype: Any) -> "Curvature":
        return cls(np.zeros((d, d), dtype), np.False_, np.zeros(d, bool))


def curvature(task: Task, point: Point, duals: Array, least: Metric) -> Curvature:
    """The parts are taken in variables that whiten the model.

    They then depend on no units, and are the whole Hessian along the model's flat directions.
    """
    x = flat(point.params)
    try:
        hessian = derivative(task, lambda y: gradient(task, point.params, y, duals), x)
    except NO_DERIVATIVE:  # inner has no second derivative
        return Curvature.unknown(len(x), x.dtype)
    linear = (hessian.diagonal() == 0) & (point.norms > 0)
    free = _is_free(task, point, least)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)

    weights = jnp.full(point.residuals.shape, point.sizes.weight)
    if task.kinked:
        weights /= jnp.abs(point.residuals) / point.sizes.residual + _ON_KINK
    ridge = jnp.diag(jnp.sqrt(least.damping) * least.scales)
    model = squares(task, point.params, point.matrix, weighted, weights)
    upper = linalg.triangle(jnp.concatenate([model[:, :-1], ridge]))
    half = linalg.solve_upper(upper, hessian, transpose=True)
    values, vectors = jnp.linalg.eigh(linalg.solve_upper(upper, half.T, transpose=True))
    root = jnp.sqrt(jnp.maximum(values, 0))[:, None] * matmul(vectors.T, upper)
    # The model's curvature is now 1, so a minimum has no eigenvalue below -1, but for rounding.
    saddle = values[0] < -2 - 100 * jnp.finfo(x.dtype).eps * values[-1]
    return Curvature(jnp.where(jnp.all(jnp.isfinite(root)), root, 0), saddle, linear)


def _is_free(task: Task, point: Point, metric: Metric) -> Array:
    """Which parameters are neither on a bound nor held at zero."""
    x, unravel = ravel_pytree(point.params)
    if task.regularizer is None or not task.separable:
        return jnp.ones(len(x), bool)
    nudge = jnp.finfo(x.dtype).eps ** 0.5 * (jnp.abs(x) + point.sizes.residual / metric.scales)
    above, below = (flat(task.feasible(unravel(y))) for y in (x + nudge, x - nudge))
    return (x != 0) & (above != x) & (below != x)
