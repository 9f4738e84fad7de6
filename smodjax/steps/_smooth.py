"""The prox-linear step for a smooth loss, by Newton's method.

With Hessian L L^T, the loss's quadratic model is a linear term, which shifts the centre, plus the
squared loss of the residuals L^T J (x - point). So each Newton step is a prox-linear step for the
squared loss, regularizer included.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax import losses
from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import Loss, mean_loss
from smodjax.models import LinearizedModel
from smodjax.regularizers import Regularizer
from smodjax.solvers import gap_tolerance
from smodjax.steps._base import Step, penalty, poisoned, proximal
from smodjax.steps._line_search import line_search
from smodjax.steps._weighted import WeightedJacobian

_NEWTON_STEPS = 200
_DAMPING, _LEAST_SHARE = 16, 1e-6  # at most five retries, each of which gains a digit


class Iterate(NamedTuple):
    point: Tree
    residuals: Array
    value: Array
    gap: Array
    allowed: Array
    passes: Array
    share: Array  # of the learning rate, at which the next Newton step is taken

    @property
    def broken(self) -> Array:
        return self.share < _LEAST_SHARE


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's method on a model's subproblem, with any smooth loss in place of the model's.

    `gram` is the model's, or None if `squared_loss_step` will not ask for it.
    """

    model: LinearizedModel
    centre: Tree
    rate: Array
    regularizer: Regularizer | None
    gram: Any
    squared_loss_step: Callable[[LinearizedModel, Tree, Array], Step]

    def start(self, loss: Loss) -> Iterate:
        point = proximal(self.regularizer, self.centre, self.rate)
        return self.assess(loss, point, jnp.int32(0), jnp.ones((), self.model.residuals.dtype))

    def assess(self, loss: Loss, point: Tree, passes: Array, share: Array) -> Iterate:
        """For the duals u = slope(residuals), the gap is how far `point` is from minimizing the
        Lagrangian, which `best` does."""
        model, regularizer, rate = self.model, self.regularizer, self.rate
        residuals, move = model.residuals_at(point), trees.subtract(point, self.centre)
        shifted = self._shifted_centre(loss.slope(residuals))
        best = proximal(regularizer, shifted, rate)
        error = trees.subtract(point, best)
        gap = model.dot(error, trees.add(error, 2, trees.subtract(best, shifted)))
        gap = gap / (2 * rate) + penalty(regularizer, point) - penalty(regularizer, best)
        mean, others = mean_loss(loss, residuals), model.dot(move, move) / (2 * rate)
        value = mean + others + penalty(regularizer, point)
        size = jnp.abs(mean) + others + jnp.abs(penalty(regularizer, point))
        allowed = gap_tolerance(value.dtype) * (size + precision.limits(value.dtype).eps)
        gap = jnp.maximum(gap, 0) + 0 * value
        return Iterate(point, residuals, value, gap, allowed, passes, share)

    def advance(self, loss: Loss, last: Iterate) -> Iterate:
        model, regularizer, rate = self.model, self.regularizer, self.rate
        weighted = WeightedJacobian(loss.hessian_factor(last.residuals), model.jacobian, self.gram)
        quadratic = LinearizedModel(last.point, 0 * last.residuals, weighted, losses.squared())
        pull = trees.subtract(self._shifted_centre(loss.slope(last.residuals)), last.point)
        between = trees.add(last.point, last.share, pull)
        target = self.squared_loss_step(quadratic, between, last.share * rate).point
        direction = trees.subtract(target, last.point)
        change = model.jacobian.apply(direction).reshape(last.residuals.shape)
        # The regularizer is convex, so its chord bounds it from above along the line.
        chord = penalty(regularizer, target) - penalty(regularizer, last.point)
        offset = model.dot(direction, trees.subtract(last.point, self.centre))
        squared_length = model.dot(direction, direction)

        def descent(length: Array) -> Array:
            rise = jnp.sum(loss.slope(last.residuals + length * change) * change) / len(change)
            return -(rise + chord + (offset + length * squared_length) / rate)

        initial = descent(jnp.zeros_like(offset))
        length = line_search(descent, initial)
        # A full step keeps the prox's exact zeros, and is right once the decrease is only rounding.
        full = (length == 1) | (initial < last.allowed)
        point = trees.select(full, target, trees.add(last.point, length, direction))
        new = self.assess(loss, point, last.passes + 1, last.share)
        # Only a breakdown raises the objective. A lower rate makes the system better conditioned.
        sound = (new.value <= last.value + last.allowed) | (new.gap <= new.allowed)
        return trees.select(
            sound, new, last._replace(passes=new.passes, share=last.share / _DAMPING)
        )

    def _shifted_centre(self, duals: Array) -> Tree:
        return trees.add(self.centre, -self.rate / len(duals), self.model.pull_back(duals))


def smooth_step(newton: Newton) -> Step:
    """Minimizes model(x) + regularizer(x) + |x - centre|^2 / (2 learning_rate)."""
    loss = newton.model.loss

    def unfinished(carry: tuple[Iterate, Array]) -> Array:
        last, was_within = carry
        # A gap g leaves an error like the root of g in the point. One more step squares it, which
        # float64 has the digits for.
        enough = was_within if last.gap.dtype == jnp.float64 else last.passes > 0
        open_gap = last.gap > jnp.where(enough, last.allowed, jnp.where(last.passes > 0, -1, 0))
        return open_gap & ~last.broken & (last.passes < _NEWTON_STEPS)

    def advance(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        return newton.advance(loss, carry[0]), carry[0].gap <= carry[0].allowed

    start = newton.start(loss)
    end, _ = lax.while_loop(unfinished, advance, (start, jnp.bool(False)))
    point = poisoned(end.point, jnp.sum(0 * start.residuals) + start.value)
    duals = loss.slope(end.residuals)
    gap = jnp.where(loss.supports(end.residuals, duals), end.gap, jnp.inf)
    return Step(point, duals, gap, end.passes, (gap <= end.allowed) & (gap < jnp.inf))
