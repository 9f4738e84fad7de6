"""Whether a likelihood has no minimum, as for separable classes or a group with no events.

A descent then ends where the gains are too small to count, with some residuals far out on the flat
tail of the loss. The proof is a direction that takes those further out and changes no other. It is
sought in the part of x that the other residuals do not determine.
"""

import jax.numpy as jnp
from jax import Array, lax

from smodjax import subproblem
from smodjax.solve import _point
from smodjax.solve._result import Status
from smodjax.solve._runners import Runner
from smodjax.solve._stopping import Found, is_straight
from smodjax.solve._task import Task

_ROUNDS = 8  # of pinning the residuals that a direction would bring back
_PRODUCTS = 2000  # of one projection
_SHARE = 1e-3  # of the largest change, below which a residual or a parameter stands still


def checked(runner: Runner, task: Task, found: Found) -> Found:
    """`found`, with the status `no_minimum` and its `runaway` if there is such a direction."""
    if not any(p.outer.smooth and p.outer.convex and p.outer.box is None for p in task.parts):
        return found
    doubtful = runner.call(_is_doubtful, task, found)
    return runner.when(doubtful, lambda _: runner.call(_judged, task, found), found)


def _is_doubtful(task: Task, found: Found) -> Array:
    ended = found.has(Status.CONVERGED, Status.STALLED, Status.PRECISION)
    far_out = _is_flat(task, task.residuals(found.x)) & task.counted
    return ended & jnp.any(far_out) & jnp.any(_is_free(task, found.x))


def _is_flat(task: Task, residuals: Array) -> Array:
    level = (jnp.abs(task.outer.slope(residuals)) < task.eps**0.25) | ~task.counted
    return level & is_straight(task, residuals)


def _is_free(task: Task, x: Array) -> Array:
    """Which parameters can grow with no penalty, and meet no bound."""
    far, regularizer = x / task.eps, task.flat_regularizer(x)
    return (x != 0) & (regularizer is None or regularizer.prox(far, task.eps**-2) == far)


def _judged(task: Task, found: Found) -> Found:
    x = found.x
    point = _point.measured(task, x, *_point.linearized(task, x))
    model, slopes = point.model(task), task.loss.slope(point.residuals)
    units = jnp.where(_is_free(task, x), 1 / point.scales, 0)

    def projected(vector: Array, rows: Array) -> Array:
        """The shortest scaled move that changes these residuals as `vector` does."""

        def multiply(v: Array) -> Array:
            return units * model.pull_back(jnp.where(rows, model.change(units * v), 0))

        def goes_on(now: subproblem.Iterate) -> Array:
            return (jnp.linalg.norm(now.residual) > rounding) & (now.count < _PRODUCTS)

        rounding = subproblem.ROUNDING * task.eps * jnp.linalg.norm(vector)
        return subproblem.conjugate_gradients(multiply, lambda v: v, multiply(vector), goes_on).x

    def pin(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        pinned, _, _, rounds = carry
        scaled = jnp.where(units > 0, x * point.scales, 0)
        direction = scaled - projected(scaled, pinned)
        rise = jnp.sign(slopes) * model.change(units * direction)
        back = ~pinned & (rise > -_SHARE * jnp.min(rise))
        runs = jnp.min(jnp.where(pinned, 0, rise)) < -1
        again = runs & jnp.any(back)
        return pinned | back, direction, runs & ~again, jnp.where(again, rounds + 1, _ROUNDS)

    start = ~_is_flat(task, point.residuals), jnp.zeros_like(x), jnp.bool(False), jnp.int32(0)
    _, direction, runs, _ = lax.while_loop(lambda carry: carry[3] < _ROUNDS, pin, start)
    direction = projected(direction, task.counted)  # less what changes nothing at all
    rise = _point.excess(task, x, point.residuals, x + units * direction)[0]
    runs &= rise <= task.samples * found.tolerated
    named = runs & (jnp.abs(direction) > _SHARE * jnp.max(jnp.abs(direction)))
    status = jnp.where(runs, Status.NO_MINIMUM.code, found.status)
    return found._replace(status=status, runaway=jnp.where(named, jnp.sign(direction), 0))
