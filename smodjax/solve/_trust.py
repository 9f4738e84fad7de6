"""Step control: which steps are taken, and how the damping and the scales follow them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._compile import linalg
from smodjax.solve._proposal import Metric

# Dampings are relative to the loss's typical curvature along one scaled parameter.
_FIRST_DAMPING = 1e-3
_BOLD_DAMPING = 1e-7  # on many rows, where it pays to fit an affine inner in one step
_UNEVEN = 0.2  # enough to tell twins apart in float32, and too little to change the step much
_TAKEN = 0.01  # the least ratio of gained to promised decrease at which a step is taken
_GOOD = 0.75  # above this ratio the damping falls, and below it a detour may begin
_POOR = 0.25  # below this ratio the damping rises
_SLACK_DAMPING = 1e-4  # one that costs this share of the decrease is not worth lowering
_COLLAPSE, _BLOW_UP = 0.1, 1e3  # factors on a column's norm that no single step should bring about


class Outcome(NamedTuple):
    """How a step went.

    Attributes:
      origin: where it started.
      move: the step.
      promised: the decrease in the subproblem's model.
      modelled: that in the linearization of all residuals, and `gained` the true one.
      change: the norm of the linear change of the residuals, and `error` that of the rest.
      before: the norms of J's columns at the step's start, and `after` those at its end.
      linear: which parameters inner is known to be affine in.
      finite: whether the loss and J are finite there.
      weight: the loss's typical curvature at the start.
    """

    origin: Array
    move: Array
    promised: Array
    modelled: Array
    gained: Array
    change: Array
    error: Array
    before: Array
    after: Array
    linear: Array
    finite: Array
    weight: Array


class Decision(NamedTuple):
    """What to make of a step.

    Attributes:
      accept: whether it gained enough, with `taken` the metric if so and `refused` if not.
      promising: whether inner's curvature is all that went wrong, which a next step may mend.
      tame: whether no parameter went so far that it had to be restrained.
      binding: the damping's cost as a share of the promised decrease.
    """

    accept: Array
    promising: Array
    taken: Metric
    refused: Metric
    tame: Array
    binding: Array


def cost(metric: Metric, move: Array) -> Array:
    return jnp.sum((jnp.sqrt(metric.damping) * metric.scales * move) ** 2) / 2


def _nonzero(norms: Array) -> Array:
    """The norms of the columns, with a stand-in for those that are zero."""
    largest = jnp.max(norms)
    return jnp.where(norms > 0, norms, jnp.where(largest > 0, largest, 1))


def initial(norms: Array, weight: Array, bold: bool) -> Metric:
    """The scales are a little uneven, so that parameters which start alike can part."""
    uneven = 1 + _UNEVEN * np.random.default_rng(0).random(len(norms))
    return Metric(
        (_BOLD_DAMPING if bold else _FIRST_DAMPING) * weight,
        _nonzero(norms) * jnp.asarray(uneven, norms.dtype),
    )


def undamped(norms: Array, weight: Array, tolerance: Array, factored: bool) -> Metric:
    """The least damping at which rounding, in a direction that changes nothing, promises nothing.

    The gradient there is about eps, so it promises eps^2 / damping. J J^T has half the digits.
    """
    eps = jnp.finfo(weight.dtype).eps
    least = jnp.minimum((4 * eps) ** 2 / tolerance, 1e-6) if factored else eps**0.5
    return Metric(least * weight, _nonzero(norms))


def relaxed(metric: Metric, norms: Array, weight: Array) -> Metric:
    """After a failed check: the damping has hidden a decrease."""
    halfway = jnp.sqrt(metric.scales) * jnp.sqrt(_nonzero(norms))
    scales = jnp.maximum(norms, jnp.minimum(metric.scales / 10, halfway))
    return Metric(_bounded(metric.damping / 100, weight), scales)


def _bounded(damping: Array, weight: Array) -> Array:
    limits = jnp.finfo(damping.dtype)
    return jnp.clip(damping, (4 * limits.eps) ** 2 * weight, limits.max * limits.eps)


def decide(metric: Metric, step: Outcome) -> Decision:
    ratio = jnp.where(step.finite & (step.promised > 0), step.gained / step.promised, -1)
    length = linalg.norm(metric.scales * step.move)
    binding = cost(metric, step.move) / step.promised

    # A parameter whose own move has collapsed or blown up its column has left the region that the
    # model knows. It may gain at once, and then sit on a plateau for good.
    growth = step.after / step.before
    felt = jnp.abs((step.after - step.before) * step.move) > 0.1 * step.change
    leapt = (jnp.abs(step.move) > 2 * jnp.abs(step.origin)) & (step.origin != 0)
    wild = ((growth < _COLLAPSE) & (felt | leapt)) | ((growth > _BLOW_UP) & felt & (ratio < _TAKEN))
    wild = jnp.where(step.finite, wild, ~jnp.isfinite(step.after)) & ~step.linear
    tame = ~jnp.any(wild)
    curved = step.modelled - step.gained > (step.promised - step.gained) / 2
    near = tame & step.finite & (step.promised > 0) & ~jnp.any(growth * _COLLAPSE > 1)

    # The damping falls the faster the better the model was, but only while it holds the step back.
    room = jnp.maximum(jnp.abs(1 - ratio), step.error / step.change)
    fall = jnp.fmin(jnp.fmax(_SLACK_DAMPING / binding, jnp.fmin(jnp.maximum(room, 1e-3), 1 / 3)), 1)
    factor = jnp.where(ratio > _GOOD, fall, jnp.where(ratio > _POOR, 1, 2))
    # Scales remember a larger column for a few steps, but not for ever, which would freeze it.
    kept = jnp.maximum(_nonzero(step.after), metric.scales / 2)
    taken = Metric(_bounded(factor * metric.damping, step.weight), kept)

    # This damping halves the step, whether the model is linear or quadratic along it.
    halving = 2 * step.promised / length / length
    raised = jnp.maximum(2 * metric.damping, jnp.where(jnp.isfinite(halving), halving, 0))
    restraint = jnp.where(wild, jnp.maximum(4, jnp.sqrt(raised / metric.damping)), 1)
    damping = _bounded(jnp.where(tame, raised, metric.damping), step.weight)
    refused = Metric(damping, restraint * metric.scales)
    return Decision(
        tame & (ratio > _TAKEN), near & curved & (ratio < _GOOD), taken, refused, tame, binding
    )


def after_detour(metric: Metric, gained: Array, promised: Array) -> tuple[Array, Array]:
    """Whether a detour has gained enough of its first step's promise, and the damping."""
    ratio = gained / promised
    factor = jnp.where(ratio > _GOOD, 0.5, jnp.where(ratio > _POOR, 1, 2))
    return ratio > _TAKEN, factor * metric.damping
