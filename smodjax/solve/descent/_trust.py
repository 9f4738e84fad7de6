"""Which steps are taken, and how the damping and the scales follow them.

This is Levenberg and Marquardt's method with each parameter scaled by its column of J, and two
additions:

- *The watchdog* of Chamberlain and others. In a curved valley, or along a curved kink, a long step
  ends up the side and the next one comes back down. So a poor step is taken on credit, and judged
  with its successors. These keep its centre, so together they approach a proximal point step.
- *Restraint.* A parameter whose own move makes its column of J collapse or blow up has left the
  region that the model knows. It may gain at once, and then sit on a plateau for good. So the step
  is refused, and that parameter alone is damped more. One in which inner is affine is never blamed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smodjax._compile import linalg, precision
from smodjax._support import trees
from smodjax.solve._point import Point
from smodjax.solve._rules import Rule
from smodjax.solve.subproblem import Metric

_FIRST_DAMPING = 1e-3  # over the loss's typical curvature
_TAKEN, _POOR, _GOOD = 0.01, 0.25, 0.75  # ratios of the gained to the promised decrease
_WATCHED = 3  # the most steps that are judged together
_COLLAPSE, _BLOW_UP = 0.1, 1e3  # factors on a column's norm that no single step should bring about


class Outcome(NamedTuple):
    """How a step from `point` to `trial` went.

    `promised` is the decrease of the subproblem's model, `modelled` that of the linearized
    residuals, and `gained` the true one. `change` is the norm of J s. `suspects` are the
    parameters in which inner may not be affine.
    """

    point: Point
    trial: Point
    promised: Array
    modelled: Array
    gained: Array
    change: Array
    suspects: Array

    @property
    def ratio(self) -> Array:
        return jnp.where(self.trial.finite & (self.promised > 0), self.gained / self.promised, -1)


class Watch(NamedTuple):
    """The steps on credit, their gain, the first one's promise, and the metric if they fail."""

    steps: Any
    gained: Any
    promised: Any
    refused: Metric


class Decision(NamedTuple):
    """`moves` to the trial, or `returns` to where a watch began. `gained` is what is now secure."""

    metric: Metric
    watch: Watch
    moves: Array
    returns: Array
    restrains: Array
    gained: Array


def initial(point: Point) -> Metric:
    return Metric(_FIRST_DAMPING * point.sizes.weight, point.scales)


def decide(rules: Array, metric: Metric, watch: Watch, step: Outcome, lends: Array) -> Decision:
    """`lends` says whether a watch may begin."""
    collapsed = _collapsed(step) & rules[Rule.RESTRAINT]
    sound = ~jnp.any(collapsed) & step.trial.finite & (step.promised > 0)
    accepted, refused = sound & (step.ratio > _TAKEN), _refused(metric, step, collapsed)
    curved = step.modelled - step.gained > (step.promised - step.gained) / 2

    # From far up the side, the way back would be a sum of gains that cancel.
    near = jnp.all(_COLLAPSE * step.trial.norms <= step.point.scales)
    near &= step.ratio > -(precision.limits(step.gained.dtype).eps ** -0.75)

    watching = watch.steps > 0
    begins = lends & ~watching & sound & curved & near & (step.ratio < _GOOD) & rules[Rule.WATCHDOG]
    watch = trees.select(watching, watch, Watch(0, 0, step.promised, refused))
    gained = watch.gained + jnp.where(accepted | begins, step.gained, 0)
    paid = gained > _TAKEN * watch.promised
    goes_on = begins | (watching & accepted & ~paid & (watch.steps + 1 < _WATCHED))

    damping = _lowered(metric.damping, step.trial, gained / watch.promised, watching)
    taken = Metric(damping, step.trial.scales)
    return Decision(
        metric=trees.select(goes_on, metric, trees.select(paid, taken, watch.refused)),
        watch=watch._replace(steps=jnp.where(goes_on, watch.steps + 1, 0), gained=gained),
        moves=accepted | begins,
        restrains=jnp.any(collapsed),
        returns=watching & ~paid & ~goes_on,
        gained=jnp.where(paid & ~goes_on, gained, 0),
    )


def _collapsed(step: Outcome) -> Array:
    """For each parameter, whether its own move has made its column collapse or blow up."""
    before, after, move = step.point.norms, step.trial.norms, step.trial.x - step.point.x
    felt = jnp.abs((after - before) * move) > 0.1 * step.change
    leapt = (jnp.abs(move) > 2 * jnp.abs(step.point.x)) & (step.point.x != 0)
    shrunk = (after < _COLLAPSE * before) & (felt | leapt)
    grown = (after > _BLOW_UP * before) & felt & (step.ratio < _TAKEN)
    return step.suspects & jnp.where(step.trial.finite, shrunk | grown, ~jnp.isfinite(after))


def _lowered(damping: Array, trial: Point, ratio: Array, watched: Array) -> Array:
    """The damping falls the faster, the better the model was."""
    fall = jnp.where(watched, 0.5, jnp.clip(jnp.abs(1 - ratio), 0.03, 1 / 3))
    factor = jnp.where(ratio > _GOOD, fall, jnp.where(ratio > _POOR, 1, 2))
    return _bounded(factor * damping, trial)


def _refused(metric: Metric, step: Outcome, collapsed: Array) -> Metric:
    """Enough damping to halve the step, whether the model is linear or quadratic along it."""
    length = linalg.norm(metric.scales * (step.trial.x - step.point.x))
    halving = 2 * step.promised / length / length
    raised = jnp.maximum(2 * metric.damping, jnp.where(jnp.isfinite(halving), halving, 0))
    restraint = jnp.where(collapsed, jnp.maximum(4, jnp.sqrt(raised / metric.damping)), 1)
    damping = jnp.where(jnp.any(collapsed), metric.damping, raised)
    return Metric(_bounded(damping, step.point), restraint * metric.scales)


def _bounded(damping: Array, point: Point) -> Array:
    limits = precision.limits(damping.dtype)
    return jnp.clip(damping, (4 * limits.eps) ** 2 * point.sizes.weight, limits.max * limits.eps)
