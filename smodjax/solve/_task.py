"""The problem as the stages of `solve` see it, and how they compare two of its points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._compile import linalg, ranking, staging
from smodjax._compile.staging import Traced
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.inners import MatrixFreeInner
from smodjax.losses import BoxLoss, LogisticLoss, Loss, unmasked
from smodjax.objective import Composite
from smodjax.regularizers import Regularizer

ROUNDING = 4  # a residual's rounding error, in units of the last digit of its terms
_RANKED = 1024  # the most residuals from which a typical one is picked


def static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Everything that a compiled stage reads. Losses are summed here, not averaged.

    Attributes:
      inner: it returns a sample's flat residuals, in the working dtype.
      squared_norms: those of a matrix-free inner, if it gives them.
      custom: the prox and the value of a user's own regularizer, in place of `known`.
      width: the residuals of a sample.
      kept: how many residuals a step on all the data models exactly, or None for all.
      rough: whether a descent may end unchecked, since it only supplies a start.
    """

    outer: Loss
    inner: Traced
    squared_norms: Traced | None
    known: Regularizer | None
    custom: tuple[Traced, Traced] | None
    data: Tree
    tolerance: Array
    samples: int = static()
    width: int = static()
    matrix_free: bool = static()
    kept: int | None = static(None)
    rough: bool = static(False)

    @property
    def objective(self) -> Composite:
        def inner(params: Tree, sample: Tree) -> Array:
            return self.inner(params, sample)

        if not self.matrix_free:
            return Composite(self.outer, inner)
        norms = self.squared_norms
        return Composite(self.outer, MatrixFreeInner(inner, norms and (lambda *a: norms(*a))))

    @property
    def regularizer(self) -> Regularizer | None:
        if self.custom is None:
            return self.known
        (prox, value), dtype = self.custom, self.tolerance.dtype
        return Regularizer(lambda x: value(x), lambda x, step: prox(x, jnp.asarray(step, dtype)))

    @property
    def separable(self) -> bool:
        """Whether the regularizer, if there is one, acts entry by entry."""
        return self.regularizer is None or bool(self.regularizer.powers)

    @property
    def kinked(self) -> bool:
        """Whether the loss is absolute, hinge or quantile."""
        return isinstance(self.outer, BoxLoss) and not self.outer.curvature

    @property
    def piecewise(self) -> bool:
        """Whether the loss is absolute, hinge, quantile or Huber."""
        return isinstance(self.outer, BoxLoss) and self.outer.bounded

    @property
    def has_vjp_rule(self) -> bool:
        """Forward mode through a `custom_vjp` may fail only at compilation, too late to catch."""
        operations = staging.equations(self.inner.program.jaxpr)
        return any(equation.primitive.name == "custom_vjp_call" for equation in operations)

    def residuals(self, params: Tree) -> Array:
        return unmasked(self.outer, self.objective.residuals(params, self.data))

    def penalty(self, params: Tree) -> Array:
        if self.regularizer is None:
            return jnp.zeros_like(self.tolerance)
        return self.samples * self.regularizer.value(params)

    def value(self, params: Tree, residuals: Array) -> Array:
        """The objective as users know it: the mean loss plus the regularizer."""
        return (jnp.sum(self.outer(residuals)) + self.penalty(params)) / self.samples

    def feasible(self, params: Tree) -> Tree:
        return params if self.regularizer is None else self.regularizer.prox(params, 0.0)


def increase(outer: Loss, residuals: Array, change: Array) -> Array:
    """What adding `change` to the residuals adds to the summed loss.

    It is taken sample by sample, in a form that does not cancel. In the difference of two totals,
    one large outlier would drown it.
    """
    moved = residuals + change
    if isinstance(outer, BoxLoss):
        duals = outer.slope(moved)
        return jnp.sum(duals * change - outer.fenchel_gap(residuals, duals))
    growth, near = outer.slope(residuals) * jnp.expm1(change), jnp.abs(change) < 1
    if not isinstance(outer, LogisticLoss):
        growth, near = jnp.sum(growth, axis=-1), jnp.all(near, axis=-1)
    return jnp.sum(jnp.where(near, jnp.log1p(growth), outer(moved) - outer(residuals)))


def difference(before: Array, after: Array, estimate: Array, noise: Array) -> Array:
    """after - before, or an `estimate` from derivatives where only rounding tells them apart.

    Next to a huge outlier, or near the answer, the estimate has far more correct digits.
    """
    plain = after - before
    return jnp.where(jnp.abs(plain - estimate) <= noise, estimate, plain)


class Sizes(NamedTuple):
    """How large things are at a point, in a way that outliers do not sway.

    Attributes:
      residual: a typical residual.
      unit: a typical residual's loss, or its share of the penalty if that is more.
      scale: the summed objective with its outliers left out. Tolerances are relative to it.
    """

    residual: Array
    unit: Array
    scale: Array

    @property
    def weight(self) -> Array:
        """The curvature of the parabola that has the typical loss at the typical residual."""
        return 2 * self.unit / self.residual / self.residual


def spaced(count: int, most: int) -> Any:
    """At most `most` indices below `count`, spread so that no period in the data aliases them."""
    if count <= most:
        return slice(None)
    offsets = np.random.default_rng(0).random(most)
    return ((np.arange(most) + offsets) * (count / most)).astype(np.int32)


def sizes(task: Task, params: Tree, residuals: Array, noise: Array | float = 0.0) -> Sizes:
    outer, rows, tiny = task.outer, residuals.size, jnp.finfo(residuals.dtype).tiny
    total, penalty = jnp.abs(jnp.sum(outer(residuals))), jnp.abs(task.penalty(params))
    if not isinstance(outer, BoxLoss):
        return Sizes(
            jnp.ones_like(total), jnp.maximum(total + penalty, tiny) / rows, total + penalty
        )
    distances = jnp.ravel(jnp.abs(residuals) + noise)
    if outer.bounded:
        # A fit can put d residuals at zero for nothing, so the median is that of the others.
        some, share = distances[spaced(rows, _RANKED)], (rows + trees.size(params)) / (2 * rows)
        typical = ranking.order_statistic(some, min(int(share * len(some)), len(some) - 1), 2)
        typical = jnp.where(typical > 0, typical, jnp.mean(distances))
    else:
        typical = linalg.norm(distances) / rows**0.5
    typical = jnp.where(typical > 0, typical, 1)
    both = jnp.array([[1], [-1]], typical.dtype) * jnp.full(task.width, typical)[None, :]
    unit = jnp.maximum(jnp.mean(outer(both)), tiny)
    scale = jnp.minimum(total, rows * unit) + penalty
    return Sizes(typical, jnp.maximum(unit, penalty / rows), scale)


def along(task: Task, params: Tree, direction: Tree) -> tuple[Array, Array]:
    """The residuals at `params`, and their derivative along `direction`."""
    return push_forward(task, task.residuals, params, direction)


def push_forward(task: Task, function: Any, primal: Tree, tangent: Tree) -> tuple[Tree, Tree]:
    """`jax.jvp` of a function that calls inner, or for a `custom_vjp` the transposed pull-back."""
    if not task.has_vjp_rule:
        return jax.jvp(function, (primal,), (tangent,))
    results, pull_back = jax.vjp(function, primal)
    return results, jax.vjp(pull_back, trees.zeros_like(results))[1]((tangent,))[0]


def excess(task: Task, old: Tree, old_residuals: Array, new: Tree) -> tuple[Array, Array]:
    """How far the summed objective at `new` is above that at `old`, and the new residuals."""
    residuals, estimate = along(task, new, trees.subtract(new, old))
    noise = ROUNDING * jnp.finfo(residuals.dtype).eps * jnp.abs(residuals)
    change = difference(old_residuals, residuals, estimate, noise)
    rise = increase(task.outer, old_residuals, change) + task.penalty(new) - task.penalty(old)
    return jnp.where(jnp.isfinite(task.value(new, residuals) + rise), rise, jnp.inf), residuals
