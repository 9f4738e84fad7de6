"""When a descent ends.

Damping can hide any decrease, so only a *check* counts: a step with none. One is made when the
damped steps promise next to nothing. If it promises nothing either, the point is stationary. If it
does, it is tried like any other step, and the damping rises from there until a step gains.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax.solve import subproblem
from smodjax.solve._point import ROUNDING, Point
from smodjax.solve._task import Task

_FAILED_CHECKS = 3  # in a row with no progress, after which the descent has stalled
_REDUNDANCY = 3  # with fewer residuals to a parameter, they are equations and not measurements


class Levels(NamedTuple):
    """Decreases of the summed objective: one that counts as none, and one not worth a step."""

    tolerated: Array
    aim: Array
    slack: Array  # the rounding error of a difference of penalties


class Test(NamedTuple):
    """The state of the test.

    Attributes:
      checking: whether the next step is a check.
      promise: the most that the last step's model could gain, and `tolerated` what counts as none.
      progress: the decrease since the last check.
      failures: the checks in a row that promised something and came after no progress.
    """

    checking: Any
    promise: Any
    tolerated: Any
    progress: Any
    failures: Any
    done: Any

    @classmethod
    def first(cls, dtype: Any, checking: Any) -> "Test":
        zero = dtype.type(0)
        return cls(checking, dtype.type(np.nan), zero, zero, np.int32(0), np.False_)


def is_redundant(task: Task) -> bool:
    return task.rows >= _REDUNDANCY * task.size


def rounding_floor(task: Task, point: Point, change: Array | None = None) -> Array:
    """The decrease that rounding alone can promise.

    Beyond the usual rounding, a measurement excuses no more than a step with this `change` would
    gain from it. Or else one with a tiny error bar would excuse all the others.
    """
    blur, loss = point.blur, task.loss.majorant(point.residuals)
    if change is not None and is_redundant(task):
        usual = jnp.exp(jnp.mean(jnp.log(blur), where=blur > 0))
        blur = jnp.fmin(blur, ROUNDING * (jnp.abs(change) + usual))
    if loss.box is None and not loss.smooth:
        return jnp.sum(blur * jnp.abs(loss.slope(point.residuals)))
    # The second difference of the loss over the rounding. It is zero far from a kink.
    bend = loss.slope(point.residuals + blur) - loss.slope(point.residuals - blur)
    return jnp.abs(jnp.sum(blur * bend)) / 2


def levels(task: Task, point: Point, change: Array | None = None) -> Levels:
    floor, scale = rounding_floor(task, point, change), point.sizes.scale
    slack = ROUNDING * task.eps * jnp.abs(task.penalty(point.x))
    if not task.separable:  # such a prox rounds every entry
        slopes = jnp.abs(task.loss.slope(point.residuals))
        slack += jnp.sum(slopes * jnp.minimum(point.noise, point.sizes.residual))
    aim = jnp.maximum(subproblem.precision_share(task) * task.tolerance, task.eps / 16)
    aim = jnp.minimum(aim, task.tolerance)
    return Levels(task.tolerance * scale + floor + slack, aim * scale + floor / 16 + slack, slack)


def update(test: Test, promise: Array, levels: Levels, gained: Array, last: Array) -> Test:
    """After a step that is not on credit. The `last` one is a check, so that it judges the end."""
    small = promise <= levels.tolerated
    # Below the tolerance, steps go on while they still halve what is left.
    spent = small & ((promise <= levels.aim) | (gained <= 0) | (promise > test.promise / 2))
    progress = test.progress + gained
    failures = jnp.where(progress > levels.tolerated, 0, test.failures + (test.checking & ~small))
    return Test(
        checking=spent | last | (test.checking & (gained > promise / 2)),
        promise=promise,
        tolerated=levels.tolerated,
        progress=jnp.where(test.checking, 0, progress),
        failures=failures,
        done=test.checking & (spent | last | (failures >= _FAILED_CHECKS)),
    )
