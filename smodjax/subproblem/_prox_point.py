"""The proximal point step, by the paper's damped prox-linear iteration.

Each iteration minimizes the subproblem with inner linearized at the current point z, plus
damping |x - z|^2 / (2 learning_rate). The paper sets the damping from the weak-convexity constant.
Here it follows the curvature that the last trial met, as in the method of Barzilai and Borwein,
and like that method it does best if the objective may rise a little on the way.

Successive models differ little. So where the active-set method solves them, its factorization is
carried from one to the next, and each is solved only as well as the step that it gives is long.
An iteration then costs three products with an m x m matrix, unless the active set changes.
That is why it has a loop of corrections of its own, beside the exact one of `_dual`.
"""

import typing
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import linalg, precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import TreeJacobian
from smodjax.losses import mean_loss
from smodjax.subproblem._active_set import ActiveSet, Basis
from smodjax.subproblem._dual import cold_duals, moved
from smodjax.subproblem._models import LinearizedModel, Minibatch
from smodjax.subproblem._problem import ROUNDING, Step, Subproblem, closed_form, poisoned
from smodjax.subproblem._solvers import Solver, gap_tolerance

MAX_ITERATIONS = 200

_GOOD_SHARE = 0.01  # of the predicted decrease, which a trial must gain for the damping to ease
_LEAST_DAMPING = -0.5  # on a concave stretch the step may be twice the undamped one
_FIRST_DAMPING, _MOST_GROWTH = 0.1, 10  # after a poor trial it at least doubles
_NOISIEST = 1e3  # the gap is scaled up by the damping, and so is its rounding, up to this
# The objective may rise by what is left of earlier decreases, of which this share remains after
# each iteration (Zhang and Hager), and by at most so many predicted decreases.
_CREDIT_KEPT, _MOST_RISE = 0.8, 100
_CLEAR = 1e3  # times its rounding, a decrease is large enough to measure a curvature by
_INEXACTNESS = 0.1  # a model's duality gap, over the decrease that its step is sure to give
_ROUNDS_ON_OLD_BASIS, _ROUNDS = 2, 8  # of corrections to one model's solution


class _Iterate(NamedTuple):
    point: Tree
    value: Array
    credit: Array  # how far the objective may rise, which keeps it below where it started
    duals: Array
    basis: Basis | None
    damping: Array
    gap: Array
    converged: Array
    passes: Array
    spare: Array  # the iterations still to take after convergence


class _Trial(NamedTuple):
    point: Tree
    duals: Array
    gap: Array
    squared_length: Array  # from the model's anchor
    basis: Basis | None


def prox_point_step(
    problem: Subproblem,
    convex_step: Callable[[Subproblem, Array], Step],
    solver: Solver | None,
    max_iterations: int | Array,
    polish: int,
) -> Step:
    """The step for a model that is the loss itself, by `convex_step`s from the last duals.

    The reported gap is the decrease that the last model still predicted, scaled to no damping. It
    measures stationarity, and is no bound where the subproblem is nonconvex. A gap g leaves
    an error like the root of g in the point. Up to `polish` more iterations shrink that.
    """
    minibatch, centre, learning_rate = (
        typing.cast(Minibatch, problem.model),
        problem.centre,
        problem.rate,
    )
    plain = problem.regularizer is None and problem.scales is None
    exact = minibatch.closed_prox(centre, learning_rate) if plain else None
    if exact is not None:
        return closed_form(exact)

    def rest(point: Tree) -> Array:
        return problem.penalty(point) + problem.proximal_term(point)

    start = problem.prox(centre)
    first = minibatch.linearize(start)
    outer, m, dtype = minibatch.outer, first.batch_size, first.residuals.dtype
    pivoting = _pivoting_solver(first, solver) if plain else None
    # What rounding the parameters does to the loss: no decrease below it can be seen.
    noise = precision.limits(dtype).eps * (first.magnitudes() + jnp.abs(jnp.ravel(first.residuals)))
    error = ROUNDING * noise.reshape(m, -1) + precision.limits(dtype).tiny
    slopes = (jnp.abs(outer.slope(first.residuals + sign * error)) for sign in (1, -1))
    floor = jnp.sum(error * jnp.maximum(*slopes)) / m

    def iterate(last: _Iterate) -> _Iterate:
        model, damping = minibatch.linearize(last.point), last.damping
        between = trees.add(centre, damping / (1 + damping), trees.subtract(last.point, centre))
        rate = learning_rate / (1 + damping)
        allowed = gap_tolerance(dtype, solver) * jnp.abs(last.value)
        allowed += floor * jnp.clip(1 + damping, 1, _NOISIEST)
        stiffness = jnp.maximum(1 + damping, 1)
        if pivoting is not None:
            slack = jnp.where(last.converged, floor, allowed) / stiffness / 2
            trial = _resumed_prox(model, between, rate, pivoting, last, noise, slack)
        else:
            step = convex_step(problem.replace(model=model, centre=between, rate=rate), last.duals)
            assert step.duals is not None
            move = trees.subtract(step.point, last.point)
            length = jnp.abs(problem.dot(move, move))
            trial = _Trial(step.point, step.duals, step.duality_gap, length, None)

        linear, true = model.residuals_at(trial.point), minibatch.residuals(trial.point)
        modelled, loss = mean_loss(model.loss, linear), mean_loss(outer, true)
        travelled, others = trial.squared_length / (2 * learning_rate), rest(trial.point)
        predicted = last.value - (modelled + others + damping * travelled)
        gap = jnp.maximum(predicted + trial.gap, 0) * stiffness
        converged = last.converged | (gap <= allowed)
        # At the end, rounding must not decide on a trial: the step would jump with its inputs.
        unseen = (
            floor + ROUNDING * precision.limits(dtype).eps * jnp.abs(last.value) if polish else 0
        )
        credit = jnp.where(converged, unseen, jnp.clip(_MOST_RISE * predicted, 0, last.credit))
        actual = last.value - (loss + others)
        accept = actual + credit >= 0

        # The curvature that the model left out: that of the Lagrangian after a good trial, and
        # the loss's whole error after a poor one.
        curvature = jnp.sum(trial.duals * (true - linear)) / m / travelled
        eased = jnp.maximum(_finite(curvature), _LEAST_DAMPING)
        least, most = 2 * jnp.maximum(damping, 0) + _FIRST_DAMPING, _MOST_GROWTH * (2 + damping)
        raised = jnp.clip(_finite((loss - modelled) / travelled), least, most)
        adapted = jnp.where(actual + credit >= _GOOD_SHARE * predicted, eased, raised)
        improving = (predicted > unseen) | ((gap > unseen) & (gap < last.gap / 2))
        return _Iterate(
            point=trees.select(accept, trial.point, last.point),
            value=jnp.where(accept, loss + others, last.value),
            credit=_CREDIT_KEPT * (last.credit + jnp.where(accept, actual, 0)),
            duals=_finite(trial.duals),
            basis=trial.basis,
            damping=jnp.where(converged & (predicted < _CLEAR * unseen), damping, adapted),
            gap=jnp.where(last.converged, jnp.fmin(gap, last.gap), gap),
            converged=converged,
            passes=last.passes + 1,
            spare=jnp.where(converged, jnp.where(improving, last.spare - 1, -1), polish),
        )

    def unfinished(last: _Iterate) -> Array:
        return (last.spare >= 0) & (last.passes < max_iterations) & jnp.isfinite(last.value)

    value = mean_loss(outer, first.residuals) + rest(start)
    zero, no = jnp.zeros_like(value), jnp.zeros((), bool)
    duals = outer.slope(first.residuals)
    if outer.box is outer and not first.tall:
        duals = cold_duals(problem.replace(model=first), first.residuals)
    basis = None if pivoting is None else _new_basis(first, learning_rate)
    counts = jnp.int32(0), jnp.int32(polish)
    begin = _Iterate(start, value, zero, duals, basis, zero, zero + jnp.nan, no, *counts)
    end = lax.while_loop(unfinished, iterate, begin)
    return Step(poisoned(end.point, end.value), end.duals, end.gap, end.passes, end.converged)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _pivoting_solver(model: LinearizedModel, solver: Solver | None) -> ActiveSet | None:
    """The active-set method, if `minimize` would hand it this model's dual as it is."""
    outer, closed = model.outer, model.residuals.size == 1
    if model.matrix_free or closed or outer.box is not outer:
        return None
    if solver is None and model.outer.box.bounded and not model.tall:
        return ActiveSet()
    return solver if isinstance(solver, ActiveSet) else None


def _dual_matrix(model: LinearizedModel, rate: Array) -> Array:
    gram = model.gram()
    assert isinstance(gram, Array)
    matrix = rate / model.batch_size * gram
    return matrix + jnp.eye(len(gram), dtype=gram.dtype) if model.outer.box.curvature else matrix


def _new_basis(model: LinearizedModel, rate: Array) -> Basis:
    return Basis.of(_dual_matrix(model, rate), _roots(model, rate))


def _roots(model: LinearizedModel, rate: Array) -> Array:
    """`Basis.roots` of the dual matrix, which is not formed from stored rows just for that."""
    jacobian = model.jacobian
    if not isinstance(jacobian, TreeJacobian):
        matrix = _dual_matrix(model, rate)
        return Basis.roots(linalg.diagonal(matrix), matrix[0])
    diagonal = rate / model.batch_size * jacobian.gram_diagonal() + model.outer.box.curvature
    first = (jnp.arange(len(diagonal)) == 0).astype(diagonal.dtype)
    return Basis.roots(diagonal, jacobian.apply(jacobian.pull_back(first)))


def _resumed_prox(
    model: LinearizedModel,
    centre: Tree,
    rate: Array,
    solver: ActiveSet,
    last: _Iterate,
    noise: Array,
    slack: Array,
) -> _Trial:
    """The model's proximal step from the last duals and basis, to a gap of `slack` or better.

    A long step may have a larger gap. The basis is exact for a model with one feature a sample,
    and otherwise is made anew when corrections on it stop being enough.
    """
    outer, m, scale = model.outer.box, model.batch_size, rate / model.batch_size
    lower, upper = outer.bounds(jnp.ravel(model.residuals))
    roots = _roots(model, rate)
    rank = None if outer.curvature else trees.size(centre)

    def correct(carry: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
        (point, duals, _, _, old), rounds = carry
        basis, _ = lax.while_loop(  # a conditional would copy the old basis
            lambda carry: carry[1],
            lambda _: (_new_basis(model, rate), jnp.bool(False)),
            (old, rounds >= _ROUNDS_ON_OLD_BASIS),
        )
        assert basis is not None
        ascent = jnp.ravel(model.residuals_at(point)) - outer.curvature * duals
        change, _, basis = solver.resume(
            roots, ascent, lower - duals, upper - duals, basis, noise, rank
        )
        point = trees.add(point, -scale, model.pull_back(change))
        duals, move = moved(duals, change, lower, upper), trees.subtract(point, model.anchor)
        gap = jnp.sum(outer.fenchel_gap(jnp.ravel(model.residuals_at(point)), duals)) / m
        return _Trial(point, duals, gap, jnp.abs(model.dot(move, move)), basis), rounds + 1

    def unfinished(carry: tuple[_Trial, Array]) -> Array:
        trial, rounds = carry
        enough = slack + _INEXACTNESS * trial.squared_length / (2 * rate)
        return (rounds == 0) | ((trial.gap > enough) & (rounds < _ROUNDS))

    point, zero = trees.add(centre, -scale, model.pull_back(last.duals)), jnp.zeros_like(slack)
    guess = _Trial(point, jnp.ravel(last.duals), zero, zero, last.basis)
    trial, _ = lax.while_loop(unfinished, correct, (guess, jnp.int32(0)))
    return trial._replace(duals=trial.duals.reshape(m, -1))
