"""inner and its Jacobian at one point, on all the data, and what they say about the fit there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from smodjax._compile import linalg
from smodjax._compile.linalg import apply
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import BoxLoss
from smodjax.models import linearize
from smodjax.solve import _jacobian
from smodjax.solve._task import ROUNDING, Sizes, Task, along, sizes

# inner is nearly affine if, over a move that changes the residuals by their own size, it departs
# from its tangent by less than this share. In trials on sums of peaks, spurious minima had 0.06 and
# more. Those below 0.2 took over 20 passes to reach, so a short descent is allowed that much.
# A long one has followed a valley in which terms cancel, which the survey does not see.
_MILD, _MILD_IF_SHORT, _SHORT, _LONG = 0.05, 0.2, 15, 100
_REDUNDANCY = 3  # with fewer residuals to a parameter, a poor fit has small ones too
_DIGITS = 1e-3  # the precision has run out when rounding is this share of what the fit explains


class Point(NamedTuple):
    """`matrix` is J, or None if it is never stored. `norms` are those of its columns.

    `noise` is the rounding error of each residual, and `floor` what that can add to a decrease.
    """

    params: Tree
    residuals: Array
    matrix: Array | None
    norms: Array
    noise: Array
    value: Array
    sizes: Sizes
    floor: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & trees.all_finite(self.norms)


def flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]


class Linearization(NamedTuple):
    """The part of a `Point` that needs inner.

    Without `matrix`, `summary` has the norms of J's columns and |J| |x|, or estimates of them.
    """

    params: Tree
    residuals: Array
    matrix: Array | None
    summary: tuple[Array, Any] | None


def linearized(task: Task, params: Tree) -> Linearization:
    x = flat(params)
    if task.matrix_free:
        model = linearize(task.objective, params, task.data)
        rows = model.gram().diagonal()
        norms = jnp.full_like(x, jnp.sqrt(jnp.sum(rows) / len(x)))
        return Linearization(params, model.residuals, None, (norms, jnp.sqrt(rows * jnp.sum(x**2))))
    if _jacobian.block_size(task, len(x)) is None:
        return Linearization(params, *_jacobian.dense(task, params, task.data), None)

    def visit(norms: Array, block: Array) -> tuple[Array, Array]:
        more, terms = _summary(block, x)
        return jnp.hypot(norms, more), terms

    summary = _jacobian.fold(task, params, None, visit, jnp.zeros_like(x))
    return Linearization(params, task.residuals(params), None, summary)


def _summary(matrix: Array, x: Array) -> tuple[Array, Array]:
    return linalg.norm(matrix), apply(jnp.abs(matrix), jnp.abs(x))


def evaluate(task: Task, params: Tree) -> Point:
    return measured(task, linearized(task, params))


def measured(task: Task, linear: Linearization) -> Point:
    params, residuals, matrix, summary = linear
    eps = jnp.finfo(residuals.dtype).eps
    norms, terms = _summary(matrix, flat(params)) if summary is None else summary  # type: ignore[arg-type]
    outer, blur = task.outer, ROUNDING * eps * terms.reshape(residuals.shape)
    noise = blur + ROUNDING * eps * jnp.abs(residuals)
    # The second difference of the loss over the rounding. It is zero far from a kink.
    floor = jnp.sum(blur * (outer.slope(residuals + blur) - outer.slope(residuals - blur))) / 2
    found = sizes(task, params, residuals, noise)
    value = task.value(params, residuals)
    return Point(params, residuals, matrix, norms, noise, value, found, jnp.abs(floor))


def change(task: Task, point: Point, move: Array) -> Array:
    """J move, shaped like the residuals."""
    if point.matrix is not None:
        return apply(point.matrix, move).reshape(point.residuals.shape)
    return along(task, point.params, ravel_pytree(point.params)[1](move))[1]


def survey(point: Point) -> Array:
    """A flat point where the residuals differ by about their own size, all parameters helping."""
    x = flat(point.params)
    signs = (
        np.random.default_rng(0).choice([-1, 1], len(x)) * (point.residuals.size / len(x)) ** 0.5
    )
    length = point.sizes.residual / jnp.where(point.norms > 0, point.norms, jnp.inf)
    return x + jnp.asarray(signs, x.dtype) * length


def is_redundant(rows: int, d: int) -> bool:
    """Whether the residuals are measurements, and not just a system of equations."""
    return rows >= _REDUNDANCY * d


def is_mild(point: Point, error: Array, passes: Any = _SHORT + 1) -> Array:
    """Whether inner was nearly affine up to the `survey`, given the norm of its tangent's `error`.

    The residuals are then too small, beside inner's curvature, to hide a better fit nearby.
    """
    share = jnp.where(passes <= _SHORT, _MILD_IF_SHORT, _MILD)
    allowed = share * point.sizes.residual * point.residuals.size**0.5
    redundant = is_redundant(point.residuals.size, len(point.norms))
    return (error <= allowed) & jnp.all(point.norms > 0) & redundant & (passes <= _LONG)


def is_exact(task: Task, point: Point) -> Array:
    """Whether there is no loss but rounding, in all residuals or, for a robust loss, in most."""
    if not isinstance(task.outer, BoxLoss):
        return jnp.zeros((), bool)
    rows, d = point.residuals.size, len(point.norms)
    fitted = jnp.sum(jnp.abs(point.residuals) <= 16 * point.noise)
    most = (2 * fitted > rows + d) if task.piecewise else False
    return most | (fitted == rows) | (point.sizes.scale <= point.floor)


def lacks_digits(task: Task, point: Point) -> Array:
    """Whether the terms of the residuals cancel, or their loss underflows, beyond `_DIGITS`."""
    limits = jnp.finfo(point.value.dtype)
    fitted = change(task, point, flat(point.params))
    explained = linalg.norm(jnp.ravel(fitted - jnp.mean(fitted))) / fitted.size**0.5
    typical = point.sizes.residual
    blurred = jnp.mean(point.noise > ROUNDING * _DIGITS * jnp.maximum(typical, explained)) > 0.5
    inexact = jnp.mean(jnp.abs(point.residuals) > point.noise) > 0.5
    underflows = point.sizes.unit < limits.tiny / limits.eps
    return inexact & (blurred | underflows)
