"""The derivative of a step, from the subproblem's optimality conditions.

With scale s = learning_rate / m, the point x and the duals u satisfy

    x = prox of the regularizer at centre - s J(x)^T u,    u in the subdifferential of h at r(x).

A dual on a bound stays there, a residual at a kink stays there, and elsewhere du = L L^T dr, where
L L^T is the Hessian of h. Let L be 1 at a kink, K = L^T J, P the derivative of the prox, and H that
of s J(x)^T u in x, which is 0 for a linear model. If the inputs alone change the prox by b and the
residuals by e, then s du = L w and

    dx = b - P (K^T w + H dx),    K dx + L^T e = w / s, or 0 at a kink.

The solver's loop is never differentiated, and none of this is traced unless a derivative is asked.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from smodjax._compile import staging
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import BoxLoss
from smodjax.models import LinearizedModel
from smodjax.regularizers import Regularizer
from smodjax.steps._base import Step, proximal
from smodjax.steps._sensitivity import (
    Linear,
    dual_solver,
    solve_near_identity,
    symmetric_derivative,
)
from smodjax.steps._smooth import WeightedJacobian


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
    prox = staging.traced(lambda point: proximal(regularizer, point, rate), centre)
    problem = _Subproblem(staging.traced(model_at, centre), prox, centre, rate)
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


def _tangents(problem: _Subproblem, d_problem: Any, step: Step, curved: bool) -> tuple[Tree, Array]:
    point, (flat_point, unravel) = step.point, ravel_pytree(step.point)
    model = problem.model_at(point)
    outer, scale = model.outer, problem.rate / model.batch_size
    residuals = model.residuals_at(point)
    duals = _recovered_duals(problem, model, point) if step.duals is None else step.duals
    if isinstance(outer, BoxLoss):
        free = _free(model, residuals, duals, trees.subtract(point, problem.centre))
        factors, softness = free.astype(duals.dtype), 1 / scale if outer.curvature else None
    else:
        factors, softness = outer.hessian_factor(residuals), 1 / scale
    weighted = WeightedJacobian(
        factors, model.jacobian, model.gram() if model.matrix_free else None
    )

    def unprojected(problem: _Subproblem, model: LinearizedModel, duals: Array) -> Tree:
        return trees.add(problem.centre, -problem.rate / len(duals), model.pull_back(duals))

    def conditions(changed: _Subproblem) -> tuple[Array, Array, Array]:
        """The prox, the residuals and the duals on a bound, at the fixed solution."""
        new, held = changed.model_at(point), duals
        if isinstance(outer, BoxLoss) and outer.bounded:
            (lower, upper), (new_lower, new_upper) = (m.outer.bounds(duals) for m in (model, new))
            shift = jnp.where(duals > (lower + upper) / 2, new_upper - upper, new_lower - lower)
            held += jnp.where(free, 0, shift)
        return _flat(changed.prox(unprojected(changed, new, held))), new.residuals_at(point), held

    d_prox, d_residuals, d_held = _partial_jvp(conditions, problem, d_problem)
    project = symmetric_derivative(
        lambda v: _flat(problem.prox(unravel(v))), _flat(unprojected(problem, model, duals))
    )
    apply, pull_back, solve_dual = _dual_system(weighted, point, project, softness)

    def respond(change: Array, offset: Array | float = 0.0) -> tuple[Array, Array]:
        """dx and w where H = 0, for b = change and L^T e = offset."""
        weights = solve_dual(apply(change) + offset)
        return change - project(pull_back(weights)), weights

    d_point, weights = respond(d_prox, weighted.weigh(d_residuals))
    if curved:
        bend = symmetric_derivative(
            lambda x: scale * _flat(problem.model_at(unravel(x)).pull_back(duals)), flat_point
        )
        force = solve_near_identity(lambda y: bend(respond(project(y))[0]), -bend(d_point))
        d_point, weights = trees.add((d_point, weights), 1, respond(project(force)))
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

    norms = None if weighted.plain_gram is None else weighted.gram().diagonal()
    shape = (weighted.factors.shape[0] * weighted.factors.shape[1], flat.size)
    return (
        apply,
        pull_back,
        dual_solver(apply, pull_back, project, softness, shape, flat.dtype, norms),
    )


def _sizes(model: LinearizedModel, residuals: Array, move: Tree) -> tuple[Array, Array]:
    """For each residual, a size that is typical of the step, and the size of its terms."""
    change = jnp.abs(model.jacobian.apply(move)).reshape(residuals.shape)
    typical = jnp.abs(residuals) + change + jnp.mean(change) + jnp.finfo(change.dtype).tiny
    return typical, model.magnitudes().reshape(residuals.shape)


def _free(model: LinearizedModel, residuals: Array, duals: Array, move: Tree) -> Array:
    """Where the dual is inside its box.

    A solver leaves neither the residual at a kink nor the dual on a bound exact. Whichever is
    relatively closer decides.
    """
    outer = model.outer
    assert isinstance(outer, BoxLoss)
    lower, upper = outer.bounds(residuals)
    probe = residuals
    if not outer.curvature:
        typical, terms = _sizes(model, residuals, move)
        typical += jnp.finfo(terms.dtype).eps ** 0.5 * terms
        probe = duals + (upper - lower) * residuals / typical
    return (lower < probe) & (probe < upper)


def _recovered_duals(problem: _Subproblem, model: LinearizedModel, point: Tree) -> Array:
    """The duals of a closed form: the loss's slope or, near a kink, what explains the step."""
    outer, residuals = model.outer, model.residuals_at(point)
    if not isinstance(outer, BoxLoss) or outer.curvature:
        return outer.slope(residuals)
    move = trees.subtract(point, problem.centre)
    near = jnp.abs(residuals) <= jnp.finfo(residuals.dtype).eps ** 0.5 * sum(
        _sizes(model, residuals, move)
    )
    known = jnp.where(near, 0, outer.slope(residuals))
    weighted = WeightedJacobian(near.astype(known.dtype), model.jacobian, None)
    apply, _, solve_dual = _dual_system(weighted, point, lambda vector: vector, None)
    rest = -len(known) / problem.rate * _flat(move) - _flat(model.pull_back(known))
    return known + weighted.spread(solve_dual(apply(rest)))
