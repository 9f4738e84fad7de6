"""The prox-linear step for the losses of the form max over a box of u r - mu u^2 / 2.

With scale = learning_rate / m, the dual is a quadratic program over that box with matrix
scale J J^T + mu I, and the step is x+ = centre - scale J^T u.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import linalg, precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import ImplicitGram
from smodjax.losses import mean_loss
from smodjax.models import LinearizedModel
from smodjax.solvers import (
    ActiveSet,
    Solver,
    gap_tolerance,
    projected_gradient,
    rounding_floor,
)
from smodjax.steps._base import Candidate, Step, poisoned

_ROUNDS = 20  # each gains several digits, so a step that needs more has broken down


class _Round(NamedTuple):
    """The points of the candidates are offsets from the centre."""

    latest: Candidate
    best: Candidate
    residuals: Array
    terms: Array  # the size of what cancels in each residual
    converged: Array
    iterations: Array
    passes: Array


def moved(duals: Array, change: Array, lower: Array, upper: Array) -> Array:
    """duals + change, exactly on a bound where the change reaches it."""
    inside = jnp.where(change <= lower - duals, lower, duals + change)
    return jnp.where(change >= upper - duals, upper, inside)


def damped(matrix: Array, gradient: Array, noise: Array) -> Array:
    """For a solver that would follow a gradient's `noise` across the box, where the matrix is flat.

    The ridge is the share of the gradient that is noise, so the bias it leaves is noise too.
    """
    share = jnp.sum(noise) / (
        jnp.sum(jnp.abs(gradient) + noise) + precision.limits(noise.dtype).tiny
    )
    return matrix + jnp.diag(share * jnp.diagonal(matrix))


def _diagonal(gram: Array | ImplicitGram) -> Array:
    return gram.squared_norms if isinstance(gram, ImplicitGram) else linalg.diagonal(gram)


def cold_duals(model: LinearizedModel, residuals: Array, learning_rate: Array) -> Array:
    """The dual solution if J J^T were diagonal, which for one residual is the closed form."""
    outer, gram = model.outer.box, model.gram()
    curvature = learning_rate / model.batch_size * _diagonal(gram) + outer.curvature
    curvature = jnp.maximum(curvature, precision.limits(residuals.dtype).tiny).reshape(
        residuals.shape
    )
    return jnp.clip(residuals / curvature, *outer.bounds(residuals))


def box_dual_step(
    model: LinearizedModel,
    centre: Tree,
    learning_rate: Array,
    solver: Solver,
    duals: Array | None,
) -> Step:
    """Minimizes model(x) + |x - centre|^2 / (2 learning_rate), from `duals` if given.

    J J^T squares the condition number of J. So after each solve the residuals are taken from J
    itself, and while the duality gap is too large the solver is asked for a correction. If
    that never ends well, the step is the best point met, and the centre is one of them.
    """
    outer, jacobian, m = model.outer.box, model.jacobian, model.batch_size
    scale = learning_rate / m
    at_centre = jnp.ravel(model.residuals_at(centre))
    lower, upper = outer.bounds(at_centre)
    gram: Any = model.gram()
    diagonal = _diagonal(gram)
    tolerance = gap_tolerance(at_centre.dtype, solver)

    limits = precision.limits(at_centre.dtype)
    closed = at_centre.size == 1 and not model.matrix_free
    given = jnp.abs(at_centre) + (0 if closed else model.magnitudes())
    rank = None if outer.curvature else trees.size(centre)

    def assess(last: _Round, duals: Array, move: Tree) -> _Round:
        change = jacobian.apply(move)
        residuals = at_centre + change
        distance = jnp.abs(jnp.sum(duals * change))  # |move|^2 / scale, unless it underflows
        value = mean_loss(outer, residuals.reshape(m, -1)) + distance / (2 * m)
        terms = given + jnp.sqrt(diagonal * scale) * jnp.sqrt(distance + m * limits.tiny)
        allowed = tolerance * value + rounding_floor(outer, residuals, duals, terms) / m
        new = Candidate(duals, move, value, jnp.sum(outer.fenchel_gap(residuals, duals)) / m)
        converged = (new.gap <= allowed) & (allowed < jnp.inf)
        best = trees.select(converged | (value < last.best.value), new, last.best)
        return _Round(new, best, residuals, terms, converged, last.iterations, last.passes)

    def correct(last: _Round) -> _Round:
        duals = last.latest.duals
        problem = (last.residuals - outer.curvature * duals, lower - duals, upper - duals)
        if model.matrix_free:
            change, iterations = projected_gradient(
                lambda u: scale * jacobian.apply(jacobian.pull_back(u)) + outer.curvature * u,
                scale * gram.bound * diagonal + outer.curvature,
                *problem,
            )
        else:
            matrix = scale * gram
            if outer.curvature:
                matrix += jnp.eye(len(gram), dtype=gram.dtype)
            if isinstance(solver, ActiveSet):
                change, iterations = solver(matrix, *problem, limits.eps * last.terms, rank)
            else:
                if not outer.curvature:
                    matrix = damped(matrix, problem[0], limits.eps * last.terms)
                change, iterations = solver(matrix, *problem)
        move = trees.add(last.latest.point, -scale, jacobian.pull_back(change))
        last = last._replace(iterations=last.iterations + iterations, passes=last.passes + 1)
        return assess(last, moved(duals, change, lower, upper), move)

    def unfinished(last: _Round) -> Array:
        return ~last.converged & (last.latest.gap > 0) & (last.passes < _ROUNDS)

    if duals is None or closed:
        duals = cold_duals(model, at_centre, learning_rate)
    duals, zero = jnp.ravel(duals), jnp.int32(0)
    move = trees.scale(-scale, jacobian.pull_back(duals))
    residuals = at_centre + jacobian.apply(move)
    loss = mean_loss(outer, at_centre.reshape(m, -1))
    guess = Candidate(duals, move, loss, jnp.sum(outer.fenchel_gap(residuals, duals)) / m)
    stay, exact = Candidate(0 * duals, trees.zeros_like(move), loss, loss), guess.gap <= 0
    # A guess that is merely close still goes to the solver once, which makes it exact.
    end = _Round(guess, trees.select(exact, guess, stay), residuals, given, exact, zero, zero)
    if closed or model.matrix_free:
        end = assess(end, duals, move)
    if not closed:
        end = lax.while_loop(unfinished, correct, end)
    best = end.best
    point = poisoned(trees.add(centre, 1, best.point), jnp.sum(0 * at_centre))
    return Step(point, best.duals.reshape(m, -1), best.gap, end.iterations, end.converged)
