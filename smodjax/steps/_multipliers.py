"""The prox-linear step for a loss that is known by its prox, by the method of multipliers.

The loss gives way to its Moreau envelope around the current duals, which Newton's method minimizes.
The envelope's slope is then the next duals, and its step shrinks. That slope is a subgradient of
the loss at a point beside the residuals, so every iterate has a duality gap: the loss's Fenchel gap
between those two points, plus the gap of Newton's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import precision
from smodjax._support import trees
from smodjax.losses import Envelope, Loss
from smodjax.models import LinearizedModel
from smodjax.steps._base import Candidate, Step, poisoned
from smodjax.steps._smooth import Iterate, Newton

_NEWTON_STEPS = 500
_SHRINK = 0.1  # the factor on the envelope's step, at each update of the duals
_SETTLED = 0.1  # Newton's share of the gap, below which the duals are updated
_POLISH = 3  # in float64, the iterations past the tolerance: the point has half the gap's digits


class _Search(NamedTuple):
    envelope: Envelope
    latest: Iterate
    best: Candidate
    evidence: tuple[Envelope, Array]  # the envelope and the residuals that gave the best duals
    converged: Array
    spare: Array


def reach(model: LinearizedModel, rate: Array) -> Array:
    """For each sample, about how far a dual of size 1 moves its residuals in a step."""
    norms = jnp.max(model.squared_row_norms().reshape(model.residuals.shape), axis=1, keepdims=True)
    return rate / model.batch_size * jnp.where(norms > 0, norms, 1)  # any step suits a zero row


def least_step(loss: Loss, residuals: Array, duals: Array) -> Array:
    """The step at which an envelope's slope, a difference over the step, has half its digits."""
    limits = precision.limits(residuals.dtype)
    size = jnp.abs(residuals)
    if loss.masks:
        size = jnp.where(duals == 0, 0, size)
    typical = jnp.max(jnp.abs(duals))
    ratio = jnp.max(size, axis=1, keepdims=True) / jnp.where(typical > 0, typical, 1)
    return limits.eps**0.5 * ratio


def multiplier_step(newton: Newton) -> Step:
    """Minimizes model(x) + regularizer(x) + |x - centre|^2 / (2 learning_rate).

    If the iteration does not converge, the step is the best point met.
    """
    model, loss, m = newton.model, newton.model.loss, newton.model.batch_size
    limits, far = precision.limits(model.residuals.dtype), reach(model, newton.rate)
    given = jnp.abs(model.residuals) + model.magnitudes().reshape(m, -1)
    polish = jnp.int32(_POLISH if far.dtype == jnp.float64 else 0)

    def iterate(search: _Search) -> _Search:
        envelope = search.envelope
        now = newton.advance(envelope, search.latest)
        residuals, duals = now.residuals, envelope.slope(now.residuals)
        fenchel = jnp.abs(jnp.sum(envelope.fenchel_gap(residuals))) / m
        value = now.value + (jnp.sum(loss(residuals)) - jnp.sum(envelope(residuals))) / m
        new = Candidate(duals, now.point, value, now.gap + fenchel)
        error = 2 * limits.eps * (given + jnp.abs(residuals))
        floor = jnp.sum(error * (jnp.abs(duals) + jnp.abs(loss.slope(residuals)))) / m
        within = (new.gap <= now.allowed + floor) & (new.gap < jnp.inf)
        better = jnp.where(
            search.converged, new.gap < search.best.gap, within | (value < search.best.value)
        )
        best, evidence = trees.select(
            better, (new, (envelope, residuals)), (search.best, search.evidence)
        )

        settled = now.gap <= _SETTLED * jnp.maximum(fenchel, now.allowed)
        least = least_step(loss, residuals, duals) + limits.eps**0.75 * far
        tighter = loss.envelope(duals, jnp.maximum(_SHRINK * envelope.step, least))
        envelope = trees.select(settled, tighter, envelope)
        now = newton.assess(envelope, now.point, now.passes, now.share)
        converged = search.converged | within
        return _Search(
            envelope, now, best, evidence, converged, search.spare - converged.astype(polish.dtype)
        )

    def unfinished(search: _Search) -> Array:
        last = search.latest
        going = (search.spare >= 0) & ~last.broken & (last.passes < _NEWTON_STEPS)
        return going & jnp.isfinite(last.value)

    at_centre = model.residuals_at(newton.centre)
    step = far + least_step(loss, at_centre, loss.slope(at_centre))
    envelope = loss.envelope(jnp.zeros_like(at_centre), step)
    start = newton.start(envelope)
    value = start.value + (jnp.sum(loss(start.residuals)) - jnp.sum(envelope(start.residuals))) / m
    stay = Candidate(envelope.duals, start.point, value, jnp.full_like(value, jnp.inf))
    no = jnp.zeros((), bool)
    end = lax.while_loop(
        unfinished, iterate, _Search(envelope, start, stay, (envelope, start.residuals), no, polish)
    )
    best, (envelope, residuals) = end.best, end.evidence
    sound = envelope.supports(residuals, best.duals)
    point = poisoned(best.point, jnp.sum(0 * start.residuals) + start.value)
    gap = jnp.where(sound, best.gap, jnp.inf)
    return Step(point, best.duals, gap, end.latest.passes, end.converged & sound)
