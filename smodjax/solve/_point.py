"""inner at one point on all the data: how large things are there, and how large their rounding."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax import jacobians
from smodjax._compile import linalg, precision, ranking
from smodjax._support import trees
from smodjax._support.sampling import signs
from smodjax.jacobians import Form, NonzerosJacobian
from smodjax.solve._task import Task
from smodjax.subproblem import ROUNDING, LinearizedModel, Sizes, column_scales, spaced

_PROBES = 8  # then 19 estimates of a column's norm in 20 are within a factor of two
_RANKED = 1024  # the most residuals from which a typical one is picked


class Point(NamedTuple):
    """`matrix` is J if it is dense, and `norms` are those of its columns.

    `rounding` is how far the rounding of x moves each residual.
    """

    x: Array
    residuals: Array
    matrix: Array | None
    norms: Array
    rounding: Array
    value: Array
    sizes: Sizes

    @classmethod
    def blank(cls, task: Task) -> "Point":
        vector, table, zero = (
            task.zeros(task.size),
            task.zeros(task.samples, task.width),
            task.zeros(),
        )
        matrix = task.zeros(task.rows, task.size) if task.plan.form is Form.ROWS else None
        return cls(vector, table, matrix, vector, table, zero, Sizes(zero, zero, zero, zero))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.norms))

    @property
    def noise(self) -> Array:
        """The rounding error of each residual."""
        return self.rounding + _last_digits(self.residuals)

    @property
    def scales(self) -> Array:
        return column_scales(self.norms)

    def model(self, task: Task) -> LinearizedModel:
        return task.model(self.x, self.residuals, self.matrix)


def _last_digits(values: Array) -> Array:
    return ROUNDING * precision.limits(values.dtype).eps * jnp.abs(values)


def linearized(task: Task, x: Array) -> tuple[Array, Array | None]:
    """The residuals, and J if it is dense."""
    if task.plan.form is Form.ROWS:
        return task.dense(x)
    return task.residuals(x), None


def measured(task: Task, x: Array, residuals: Array, matrix: Array | None) -> Point:
    norms, terms = _summary(task, x, matrix)
    terms = terms.reshape(residuals.shape)
    rounding = _last_digits(terms)
    found = sizes(task, x, residuals, rounding)
    return Point(x, residuals, matrix, norms, rounding, task.value(x, residuals), found)


def _summary(task: Task, x: Array, matrix: Array | None) -> tuple[Array, Array]:
    """The norms of J's columns, and |J| |x|. What would need J's entries is estimated."""
    jacobian = task.jacobian(x, matrix)

    def visit(norms: Array, block: Array) -> tuple[Array, Array]:
        more = linalg.norm(block)
        total = more if matrix is not None else jnp.hypot(norms, more)
        return total, linalg.apply(jnp.abs(block), jnp.abs(x))

    if jacobian.form in (Form.ROWS, Form.BLOCKS):
        return jacobians.fold(jacobian, visit, jnp.zeros_like(x))
    if isinstance(jacobian, NonzerosJacobian):
        squares = jacobian.column_norms(jnp.ones(task.rows, x.dtype))
        return jnp.sqrt(squares), jacobian.absolute().apply(jnp.abs(x))
    terms = trees.total([jnp.abs(jacobian.apply(x * s)) for s in (1, *signs((2, len(x)), x.dtype))])

    def probe(seed: Array, total: Array) -> Array:
        return total + jacobian.pull_back(signs((task.rows,), x.dtype, seed)) ** 2 / _PROBES

    norms = jnp.sqrt(lax.fori_loop(0, _PROBES, probe, jnp.zeros_like(x)))
    # What differs from the mean by no more than the estimate's error is taken to be the mean.
    return jnp.clip(jnp.sqrt(jnp.mean(norms**2)), norms / 2, norms * 2), terms


def sizes(task: Task, x: Array, residuals: Array, rounding: Array | float = 0.0) -> Sizes:
    loss, rows = task.loss, task.rows
    total, penalty = jnp.abs(jnp.sum(loss(residuals))), jnp.abs(task.penalty(x))
    if loss.smooth and loss.convex and loss.box is None:
        typical, unit = _newton_sizes(task, residuals)
    else:
        typical = _typical(task, jnp.ravel(jnp.abs(residuals) + rounding))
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
        share = (1 + task.size / task.rows) / 2
        some = _without_unweighted(task, distances, share)[spaced(task.rows, _RANKED)]
        typical = ranking.order_statistic(some, min(int(share * len(some)), len(some) - 1), 2)
        typical = jnp.where(typical > 0, typical, jnp.mean(distances))
    return jnp.where(typical > 0, typical, 1)


def _without_unweighted(task: Task, distances: Array, share: float) -> Array:
    """Residuals of no weight, such as padding, are zero. This puts them around the quantile."""
    if task.row_scales is None:
        return distances
    idle = jnp.ravel(task.row_scales) == 0
    evenly = np.arange(len(idle)) * (5**0.5 - 1) / 2 % 1
    return jnp.where(idle & (evenly > share), jnp.max(distances), distances)


def _newton_sizes(task: Task, scores: Array) -> tuple[Array, Array]:
    """A likelihood has no special residual of zero: take Newton's step on it, and its gain."""
    slope, root, far = (
        linalg.norm(trees.flat(table)) / task.rows**0.5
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
    change = difference(old_residuals, residuals, 0.0, _last_digits(residuals))
    rise = task.loss.increase(old_residuals, change) + task.penalty(new) - task.penalty(old)
    return jnp.where(jnp.isfinite(task.value(new, residuals) + rise), rise, jnp.inf), residuals
