"""inner at one point on all the data: how large things are there, and how large their rounding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._compile import linalg, precision, ranking
from smodjax.solve import _jacobian
from smodjax.solve._task import Storage, Task

ROUNDING = 4  # a residual's rounding error, in units of the last digit of its terms
_RANKED = 1024  # the most residuals from which a typical one is picked


class Sizes(NamedTuple):
    """Sizes that outliers do not sway.

    Attributes:
      residual: a typical residual.
      unit: a typical residual's loss, or its share of the penalty if that is more.
      scale: the summed objective with its outliers left out. Tolerances are relative to it.
      weight: the curvature of a parabola that stands for the loss: it has the loss's slope where
        it reaches a typical loss.
    """

    residual: Any
    unit: Any
    scale: Any
    weight: Any


class Point(NamedTuple):
    """`matrix` is J if it is dense, and `norms` are those of its columns.

    `blur` is how far the rounding of x moves each residual.
    """

    x: Any
    residuals: Any
    matrix: Any
    norms: Any
    blur: Any
    value: Any
    sizes: Sizes

    @classmethod
    def blank(cls, task: Task) -> "Point":
        vector, zero = np.zeros(task.size, task.dtype), task.dtype.type(0)
        table, dense = np.zeros((task.samples, task.width), task.dtype), Storage.DENSE
        matrix = (
            np.zeros((task.rows, task.size), task.dtype) if task.plan.storage is dense else None
        )
        return cls(vector, table, matrix, vector, table, zero, Sizes(*4 * [zero]))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.norms))

    @property
    def noise(self) -> Array:
        """The rounding error of each residual."""
        return self.blur + _rounding(self.residuals)

    @property
    def scales(self) -> Array:
        """The norms, with a stand-in for those that are zero."""
        largest = jnp.max(self.norms)
        return jnp.where(self.norms > 0, self.norms, jnp.where(largest > 0, largest, 1))


def _rounding(values: Array) -> Array:
    return ROUNDING * precision.limits(values.dtype).eps * jnp.abs(values)


def linearized(task: Task, x: Array) -> tuple[Array, Array | None]:
    """The residuals, and J if it is dense."""
    if task.plan.storage is Storage.DENSE:
        return _jacobian.dense(task, x)
    return task.residuals(x), None


def measured(task: Task, x: Array, residuals: Array, matrix: Array | None) -> Point:
    norms, terms = _jacobian.summary(task, x, matrix)
    blur = _rounding(terms)
    found = sizes(task, x, residuals, blur)
    return Point(x, residuals, matrix, norms, blur, task.value(x, residuals), found)


def spaced(count: int, most: int) -> Any:
    """At most `most` indices below `count`, spread so that no period in the data aliases them."""
    if count <= most:
        return slice(None)
    offsets = np.random.default_rng(0).random(most)
    return ((np.arange(most) + offsets) * (count / most)).astype(np.int32)


def sizes(task: Task, x: Array, residuals: Array, blur: Array | float = 0.0) -> Sizes:
    loss, rows = task.loss, task.rows
    total, penalty = jnp.abs(jnp.sum(loss(residuals))), jnp.abs(task.penalty(x))
    if loss.smooth and loss.convex and loss.box is None:
        typical, unit = _newton_sizes(task, residuals)
    else:
        typical = _typical(task, jnp.ravel(jnp.abs(residuals) + blur))
        zero = jnp.zeros_like(residuals)
        both = sum(jnp.abs(jnp.sum(loss(zero + r) - loss(zero))) for r in (typical, -typical))
        unit = jnp.where(both > 0, both / 2, total) / rows
    unit = jnp.maximum(unit, precision.limits(unit.dtype).tiny)
    scale = jnp.minimum(total, rows * unit) if loss.nonnegative else rows * unit
    larger = jnp.maximum(unit, penalty / rows)
    weight = 2 * unit / typical * (1 if loss.smooth else unit / larger) / typical
    return Sizes(typical, larger, scale + penalty, weight)


def _typical(task: Task, distances: Array) -> Array:
    """The root mean square for the squared loss, and else the median."""
    if task.outer.box is not None and not task.piecewise:
        typical = linalg.norm(distances) / task.rows**0.5
    else:
        # A fit can put d residuals at zero for nothing, so the median is that of the others.
        some, share = distances[spaced(task.rows, _RANKED)], (1 + task.size / task.rows) / 2
        typical = ranking.order_statistic(some, min(int(share * len(some)), len(some) - 1), 2)
        typical = jnp.where(typical > 0, typical, jnp.mean(distances))
    return jnp.where(typical > 0, typical, 1)


def _newton_sizes(task: Task, scores: Array) -> tuple[Array, Array]:
    """A likelihood has no special residual of zero: take Newton's step on it, and its gain."""
    slope, root, far = (
        linalg.norm(jnp.ravel(table)) / task.rows**0.5
        for table in (task.loss.slope(scores), task.loss.hessian_factor(scores), scores)
    )
    step = jnp.where(slope > 0, jnp.fmin(slope / root / root, jnp.maximum(far, 1)), 1)
    return step, slope * step / 2


def difference(before: Array, after: Array, estimate: Array | float, noise: Array) -> Array:
    """after - before, or an `estimate` of it where only rounding tells them apart.

    Next to a huge outlier, or near the answer, a derivative has far more correct digits.
    """
    plain = after - before
    return jnp.where(jnp.abs(plain - estimate) <= noise, estimate, plain)


def excess(task: Task, old: Array, old_residuals: Array, new: Array) -> tuple[Array, Array]:
    """How far the summed objective at `new` is above that at `old`, and the new residuals."""
    residuals = task.residuals(new)
    change = difference(old_residuals, residuals, 0.0, _rounding(residuals))
    rise = task.loss.increase(old_residuals, change) + task.penalty(new) - task.penalty(old)
    return jnp.where(jnp.isfinite(task.value(new, residuals) + rise), rise, jnp.inf), residuals
