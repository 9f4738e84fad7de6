"""The step for a loss that is no box, as a sequence of steps for the squared loss.

A smooth loss gets Newton's method. With Hessian L L^T, its quadratic model is a linear term, which
shifts the centre, plus the squared loss of the residuals L^T J (x - point).

A loss that is known by its prox gets the method of multipliers. It gives way to its Moreau envelope
around the current duals, which Newton's method minimizes. The envelope's slope is then the next
duals, and its step shrinks. That slope is a subgradient of the loss at a point beside the
residuals, so every iterate has a duality gap: the loss's Fenchel gap between those two points, plus
the gap of Newton's method.

`_products` has the other method of multipliers. Here each Newton step is exact and keeps the
regularizer, which needs a dual and so a proximal term. There it is truncated, and needs neither.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax import losses
from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import WeightedJacobian
from smodjax.losses import Envelope, Loss, mean_loss
from smodjax.subproblem._models import LinearizedModel
from smodjax.subproblem._problem import Candidate, Step, Subproblem, poisoned
from smodjax.subproblem._solvers import gap_tolerance, line_search

_NEWTON_STEPS = 200
_DAMPING, _LEAST_SHARE = 16, 1e-6  # at most five retries, each of which gains a digit
_MULTIPLIER_STEPS = 500  # of Newton's method, in all
_SHRINK = 0.1  # the factor on the envelope's step, at each update of the duals
_SETTLED = 0.1  # Newton's share of the gap, below which the duals are updated
_POLISH = 3  # in float64, the iterations past the tolerance: the point has half the gap's digits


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
    """Newton's method on a subproblem, with any smooth loss in place of the model's."""

    problem: Subproblem
    squared_loss_step: Callable[[Subproblem], Step]

    def start(self, loss: Loss) -> Iterate:
        point = self.problem.prox(self.problem.centre)
        return self.assess(loss, point, jnp.int32(0), jnp.ones_like(self.problem.rate))

    def assess(self, loss: Loss, point: Tree, passes: Array, share: Array) -> Iterate:
        """For the duals u = slope(residuals), the gap is how far `point` is from minimizing the
        Lagrangian, which `best` does."""
        problem, model, rate = self.problem, self.problem.linearized, self.problem.rate
        residuals = model.residuals_at(point)
        shifted = self._shifted_centre(loss.slope(residuals))
        best = problem.prox(shifted)
        error = trees.subtract(point, best)
        gap = problem.dot(error, trees.add(error, 2, trees.subtract(best, shifted)))
        gap = gap / (2 * rate) + problem.penalty(point) - problem.penalty(best)
        mean, others = mean_loss(loss, residuals), problem.proximal_term(point)
        value = mean + others + problem.penalty(point)
        size = jnp.abs(mean) + others + jnp.abs(problem.penalty(point))
        allowed = gap_tolerance(value.dtype) * (size + precision.limits(value.dtype).eps)
        gap = jnp.maximum(gap, 0) + 0 * value
        return Iterate(point, residuals, value, gap, allowed, passes, share)

    def advance(self, loss: Loss, last: Iterate) -> Iterate:
        problem, model, rate = self.problem, self.problem.linearized, self.problem.rate
        weighted = WeightedJacobian(loss.hessian_factor(last.residuals), model.jacobian)
        quadratic = LinearizedModel(
            last.point, 0 * last.residuals, weighted, losses.squared(), dot=model.dot
        )
        gram = None if problem.held_gram is None else weighted.weigh_gram(problem.held_gram)
        descent_step = trees.subtract(self._shifted_centre(loss.slope(last.residuals)), last.point)
        between = trees.add(last.point, last.share, descent_step)
        local = problem.replace(
            model=quadratic, centre=between, rate=last.share * rate, held_gram=gram
        )
        target = self.squared_loss_step(local).point
        direction = trees.subtract(target, last.point)
        change = model.change(direction)
        # The regularizer is convex, so its chord bounds it from above along the line.
        chord = problem.penalty(target) - problem.penalty(last.point)
        offset = problem.dot(direction, trees.subtract(last.point, problem.centre))
        squared_length = problem.dot(direction, direction)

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
        problem = self.problem
        return trees.add(problem.centre, -problem.rate / len(duals), problem.adjoint(duals))


def newton_step(problem: Subproblem, squared_loss_step: Callable[[Subproblem], Step]) -> Step:
    newton = Newton(problem, squared_loss_step)
    return _smooth_step(newton) if problem.linearized.loss.smooth else _multiplier_step(newton)


def _smooth_step(newton: Newton) -> Step:
    loss = newton.problem.linearized.loss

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


class _Search(NamedTuple):
    envelope: Envelope
    latest: Iterate
    best: Candidate
    evidence: tuple[Envelope, Array]  # the envelope and the residuals that gave the best duals
    converged: Array
    spare: Array


def reach(problem: Subproblem) -> Array:
    """For each sample, about how far a dual of size 1 moves its residuals in a step."""
    model, rate = problem.linearized, problem.rate
    norms = model.outer.largest(problem.squared_row_norms().reshape(model.residuals.shape))
    return rate / model.batch_size * jnp.where(norms > 0, norms, 1)  # any step suits a zero row


def least_step(loss: Loss, residuals: Array, duals: Array) -> Array:
    """The step at which an envelope's slope, a difference over the step, has half its digits."""
    limits = precision.limits(residuals.dtype)
    size = jnp.abs(residuals)
    if loss.masks:
        size = jnp.where(duals == 0, 0, size)
    typical = jnp.max(jnp.abs(duals))
    ratio = loss.largest(size) / jnp.where(typical > 0, typical, 1)
    return limits.eps**0.5 * ratio


def _multiplier_step(newton: Newton) -> Step:
    """If the iteration does not converge, the step is the best point met."""
    model = newton.problem.linearized
    loss, m = model.loss, model.batch_size
    limits, far = precision.limits(model.residuals.dtype), reach(newton.problem)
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
        going = (search.spare >= 0) & ~last.broken & (last.passes < _MULTIPLIER_STEPS)
        return going & jnp.isfinite(last.value)

    at_centre = model.residuals_at(newton.problem.centre)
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
