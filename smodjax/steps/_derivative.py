"""The derivative of a step, from the subproblem's optimality conditions.

With scale s = learning_rate / m, the point x and the duals u satisfy

    x = prox of the regularizer at centre - s J(x)^T u,    u in the subdifferential of h at r(x).

A dual on a bound stays there, a residual at a kink stays there, and elsewhere du = L L^T dr, where
L L^T is the Hessian of h. Let L be 1 at a kink, K = L^T J, P the derivative of the prox, and H that
of s J(x)^T u in x, which is 0 for a linear model. If the inputs alone change the prox by b and the
residuals by e, then s du = L w and

    dx = b - P (K^T w + H dx),    K dx + L^T e = w / s, or 0 at a kink.

A loss that is known by its prox does not say where its kinks are. Its L is that of its envelope at
a small step t, for which the right side is exactly (I - t L^T L) w / s. Iterative refinement takes
in that difference.

The solver's loop is never differentiated, and none of this is traced unless a derivative is asked.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from smodjax._compile import precision, staging
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import Form
from smodjax.losses import Loss
from smodjax.models import LinearizedModel
from smodjax.regularizers import Regularizer
from smodjax.steps._base import Step, proximal
from smodjax.steps._multipliers import least_step, reach
from smodjax.steps._sensitivity import (
    Linear,
    dual_solver,
    solve_near_identity,
    symmetric_derivative,
)
from smodjax.steps._weighted import WeightedJacobian

_REFINEMENTS = 2  # each gains about a third of the digits


class _Subproblem(NamedTuple):
    model_at: staging.Traced  # point -> a model with the subproblem's residuals and J there
    prox: staging.Traced  # the regularizer's, at the learning rate
    centre: Tree
    rate: Array


def with_derivative(
    solve: Callable[[], Step],
    model_at: Callable[[Tree], LinearizedModel],
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    *,
    curved: bool,
) -> Step:
    """`solve()`, differentiable in all that the other arguments hold or close over.

    `curved` says that the Jacobian of `model_at` depends on the point.
    """

    def staged_model_at(point: Tree) -> LinearizedModel:
        model = model_at(point)
        return dataclasses.replace(model, outer=model.outer.staged(model.residuals))

    prox = staging.traced(lambda point: proximal(regularizer, point, rate), centre)
    problem = _Subproblem(staging.traced(staged_model_at, centre), prox, centre, rate)
    return _solved(curved, staging.traced(solve), problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(curved: bool, solve: staging.Traced, problem: _Subproblem) -> Step:
    return solve()


def _solved_jvp(curved: bool, primals: Any, tangents: Any) -> tuple[Step, Step]:
    solve, problem = primals
    step = _solved(curved, solve, problem)  # so that this rule has the right derivative too
    d_point, d_duals = _tangents(problem, tangents[1], step, curved)
    zero = zero_from_primal(step, symbolic_zeros=True)
    return step, zero._replace(point=d_point, duals=None if step.duals is None else d_duals)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)


class _Piece(NamedTuple):
    """How the duals follow the residuals near a solution."""

    factors: Array  # L
    softness: Array | None  # 1 / s, or None if all of L stands for kinks
    slope: Callable[[Loss], Array]  # the duals at fixed residuals, as the loss itself changes
    step: Array | None = None  # t, if L is that of an envelope


def _piece(model: LinearizedModel, point: Tree, duals: Array, problem: _Subproblem) -> _Piece:
    loss, residuals = model.loss, model.residuals_at(point)
    softness = model.batch_size / problem.rate
    if loss.smooth:
        return _Piece(loss.hessian_factor(residuals), softness, lambda new: new.slope(residuals))
    if loss.box is not None:
        free, side = _free(model, residuals, duals, trees.subtract(point, problem.centre))
        return _Piece(
            free.astype(duals.dtype), None, lambda new: jnp.where(free, 0, new.slope(side))
        )
    # At any t the solution is a fixed point of the envelope's slope. It is first made an exact one.
    share = precision.limits(duals.dtype).eps ** (1 / 3)
    step = share * reach(model, problem.rate) + least_step(loss, residuals, duals)
    step = lax.stop_gradient(step)
    soft = loss.envelope(duals, step / share)
    residuals, duals = soft.nearest(residuals), soft.slope(residuals)
    factors = loss.envelope(duals, step).hessian_factor(residuals)
    return _Piece(factors, softness, lambda new: new.envelope(duals, step).slope(residuals), step)


def _tangents(problem: _Subproblem, d_problem: Any, step: Step, curved: bool) -> tuple[Tree, Array]:
    point, (flat_point, unravel) = step.point, ravel_pytree(step.point)
    model, duals = problem.model_at(point), step.duals
    scale, residuals = problem.rate / model.batch_size, model.residuals_at(point)
    if duals is None:
        duals = recovered_duals(model, problem.centre, problem.rate, point)
    piece = _piece(model, point, duals, problem)
    weighted = WeightedJacobian(piece.factors, model.jacobian)

    def held(new: LinearizedModel) -> Array:
        return duals + (piece.slope(new.loss) - piece.slope(model.loss))

    def unprojected(problem: _Subproblem, model: LinearizedModel, duals: Array) -> Tree:
        return trees.add(problem.centre, -problem.rate / len(duals), model.pull_back(duals))

    def conditions(changed: _Subproblem) -> tuple[Array, Array, Array]:
        """The prox, the residuals and the duals, at the fixed solution."""
        new = changed.model_at(point)
        moved = changed.prox(unprojected(changed, new, held(new)))
        return _flat(moved), new.residuals_at(point), held(new)

    d_prox, d_residuals, d_held = _partial_jvp(conditions, problem, d_problem)
    project = symmetric_derivative(
        lambda v: _flat(problem.prox(unravel(v))), _flat(unprojected(problem, model, duals))
    )
    apply, pull_back, solve_dual = _dual_system(weighted, point, project, piece.softness)
    if piece.step is not None:
        d_residuals += piece.step * d_held

    def respond(change: Array, offset: Array | float = 0.0) -> tuple[Array, Array]:
        """dx and w where H = 0, for b = change and L^T e = offset."""
        right = apply(change) + offset
        weights = solve_dual(right)
        if piece.step is not None:
            for _ in range(_REFINEMENTS):
                missing = weighted.weigh(piece.step * weighted.spread(weights)) / scale
                weights = solve_dual(right + missing)
        return change - project(pull_back(weights)), weights

    d_point, weights = respond(d_prox, weighted.weigh(d_residuals))
    if curved:

        def pull(x: Array) -> Array:
            new = problem.model_at(unravel(x))  # a majorant changes with its anchor
            return scale * _flat(new.pull_back(duals if model.outer.convex else held(new)))

        bend = symmetric_derivative(pull, flat_point)
        force = solve_near_identity(lambda y: bend(respond(project(y))[0]), -bend(d_point))
        d_point, weights = trees.add((d_point, weights), 1, respond(project(force)))
        if not model.outer.convex:
            change = model.jacobian.apply(unravel(d_point)).reshape(residuals.shape)
            d_held += jax.jvp(
                lambda r: piece.slope(model.outer.majorant(r)), (residuals,), (change,)
            )[1]
    return unravel(d_point), d_held + weighted.spread(weights) / scale


def _flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]


def _partial_jvp(function: Callable[[Any], Tree], primal: Tree, tangent: Tree) -> Tree:
    """Differentiates only in the leaves that change: the others may have no finite derivative."""
    leaves, structure = jax.tree.flatten(primal)
    moving = {
        index: leaf
        for index, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, Array]) -> Tree:
        filled = [values.get(*pair) for pair in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, filled))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]


def _dual_system(
    weighted: WeightedJacobian, like: Tree, project: Linear, softness: Array | None
) -> tuple[Linear, Linear, Linear]:
    """K, K^T and the inverse of K P K^T + softness I, on flat vectors."""
    flat, unravel = ravel_pytree(like)

    def apply(vector: Array) -> Array:
        return weighted.apply(unravel(vector))

    def pull_back(weights: Array) -> Array:
        return _flat(weighted.pull_back(weights))

    norms = weighted.gram().diagonal() if weighted.form is Form.PRODUCTS else None
    shape = (weighted.factors.shape[0] * weighted.factors.shape[1], flat.size)
    return (
        apply,
        pull_back,
        dual_solver(apply, pull_back, project, softness, shape, flat.dtype, norms),
    )


def _sizes(model: LinearizedModel, residuals: Array, move: Tree) -> tuple[Array, Array]:
    """For each residual, a size that is typical of the step, and the size of its terms."""
    change = jnp.abs(model.jacobian.apply(move)).reshape(residuals.shape)
    typical = jnp.abs(residuals) + change + jnp.mean(change) + precision.limits(change.dtype).tiny
    return typical, model.magnitudes().reshape(residuals.shape)


def _free(
    model: LinearizedModel, residuals: Array, duals: Array, move: Tree
) -> tuple[Array, Array]:
    """For a box loss with a kink: where the dual is inside its box, and else on which side.

    A solver leaves neither the residual at a kink nor the dual on a bound exact. Whichever is
    relatively closer decides.
    """
    lower, upper = (model.loss.slope(jnp.full_like(residuals, sign)) for sign in (-1, 1))
    typical, terms = _sizes(model, residuals, move)
    typical += precision.limits(terms.dtype).eps ** 0.5 * terms
    probe = duals + (upper - lower) * residuals / typical
    side = jnp.where(lower < upper, probe - (lower + upper) / 2, residuals)
    return (lower < probe) & (probe < upper), side


def recovered_duals(model: LinearizedModel, centre: Tree, rate: Array, point: Tree) -> Array:
    """The duals of a closed form: the loss's slope or, near a kink, what explains the step.

    `model` is linearized at the step's `point`.
    """
    loss, residuals = model.loss, model.residuals_at(point)
    if loss.smooth:
        return loss.slope(residuals)
    move, near = trees.subtract(point, centre), jnp.ones(residuals.shape, bool)
    if loss.box is not None:
        rounding = precision.limits(residuals.dtype).eps ** 0.5 * sum(
            _sizes(model, residuals, move)
        )
        near = jnp.abs(residuals) <= rounding
    known = jnp.where(near & (loss.box is not None), 0, loss.slope(residuals))
    weighted = WeightedJacobian(near.astype(known.dtype), model.jacobian)
    apply, _, solve_dual = _dual_system(weighted, point, lambda vector: vector, None)
    rest = -len(known) / rate * _flat(move) - _flat(model.pull_back(known))
    return known + weighted.spread(solve_dual(apply(rest)))
