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
A metric D turns P into P D. The system is in the duals, which needs a proximal term: a fit has
none, so `solve` differentiates its own conditions, in the parameters.
"""

import dataclasses
import functools
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg as iterative
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from smodjax._compile import modes, precision, staging
from smodjax._support import trees
from smodjax._support.trees import Tree, matmul
from smodjax.jacobians import Form, WeightedJacobian
from smodjax.losses import Loss, safe_sqrt
from smodjax.subproblem._models import LinearizedModel, Minibatch, Tangent
from smodjax.subproblem._newton import least_step, reach
from smodjax.subproblem._problem import Step, Subproblem

_REFINEMENTS = 2  # each gains about a third of the digits
_RANK_TOLERANCE = 32  # in eps: a relative eigenvalue or singular value below it is rounding
_LARGEST_DENSE = 128  # parameters: past that, GMRES takes fewer products than forming the matrix
_RESTART = 50  # the vectors that GMRES keeps
_MOST_PRODUCTS = 5000  # of an iterative solve, which then gives NaN

Linear = Callable[[Array], Array]


class _Staged(NamedTuple):
    model_at: staging.Traced  # point -> a model with the subproblem's residuals and J there
    prox: staging.Traced  # the regularizer's, at the learning rate
    centre: Tree
    rate: Array
    scales: Tree

    def at(self, model: LinearizedModel) -> Subproblem:
        return Subproblem(model, self.centre, self.rate, scales=self.scales)


def with_derivative(solve: Callable[[], Step], problem: Subproblem) -> Step:
    """`solve()`, differentiable in all that the subproblem holds or closes over."""
    given, centre = problem.model, problem.centre
    curved = not isinstance(given, LinearizedModel)  # whether J depends on the point

    def model_at(point: Tree) -> LinearizedModel:
        model = typing.cast(Minibatch, given).linearize(point) if curved else problem.linearized
        return dataclasses.replace(model, outer=model.outer.staged(model.residuals))

    prox = staging.traced(lambda point: problem.prox(point), centre)
    staged = _Staged(staging.traced(model_at, centre), prox, centre, problem.rate, problem.scales)
    return _solved(curved, staging.traced(solve), staged)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(curved: bool, solve: staging.Traced, problem: _Staged) -> Step:
    return solve()


def _solved_jvp(
    curved: bool, primals: tuple[staging.Traced, _Staged], tangents: tuple[Tree, _Staged]
) -> tuple[Step, Step]:
    solve, problem = primals
    step = _solved(curved, solve, problem)  # so that this rule has the right derivative too
    d_point, d_duals = _tangents(problem, tangents[1], step, curved)
    zero = zero_from_primal(step, symbolic_zeros=True)
    return step, zero._replace(point=d_point, duals=None if step.duals is None else d_duals)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)


class _Piece(NamedTuple):
    """How the duals follow the residuals near a solution."""

    factors: Array  # L
    softness: Array | None  # 1 / s, which may be 0 for each kink, or None if all rows are kinks
    slope: Callable[[Loss], Array]  # the duals at fixed residuals, as the loss itself changes
    step: Array | None = None  # t, if L is that of an envelope


def _piece(model: LinearizedModel, point: Tree, duals: Array, problem: _Staged) -> _Piece:
    loss, residuals = model.loss, model.residuals_at(point)
    softness = model.batch_size / problem.rate
    if loss.smooth:
        return _Piece(loss.hessian_factor(residuals), softness, lambda new: new.slope(residuals))
    if loss.box is not None:
        free, side = _free(model, residuals, duals, trees.subtract(point, problem.centre))
        if np.all(loss.kinked):
            return _Piece(
                free.astype(duals.dtype), None, lambda new: jnp.where(free, 0, new.slope(side))
            )
        free, side = free & loss.kinked, jnp.where(loss.kinked, side, residuals)
        factors = jnp.where(free, 1, loss.hessian_factor(residuals))
        softness = jnp.ravel(jnp.where(loss.kinked, 0, softness))
        return _Piece(factors, softness, lambda new: jnp.where(free, 0, new.slope(side)))
    # At any t the solution is a fixed point of the envelope's slope. It is first made an exact one.
    share = precision.limits(duals.dtype).eps ** (1 / 3)
    step = share * reach(problem.at(model)) + least_step(loss, residuals, duals)
    step = lax.stop_gradient(step)
    soft = loss.envelope(duals, step / share)
    residuals, duals = soft.nearest(residuals), soft.slope(residuals)
    factors = loss.envelope(duals, step).hessian_factor(residuals)
    steps = jnp.where(loss.kinked, step, 0)
    return _Piece(factors, softness, lambda new: new.envelope(duals, step).slope(residuals), steps)


def _tangents(problem: _Staged, d_problem: _Staged, step: Step, curved: bool) -> tuple[Tree, Array]:
    point, (flat_point, unravel) = step.point, ravel_pytree(step.point)
    model, duals = problem.model_at(point), step.duals
    scale, residuals = problem.rate / model.batch_size, model.residuals_at(point)
    if duals is None:
        duals = recovered_duals(problem.at(model), point)
    piece = _piece(model, point, duals, problem)
    weighted = WeightedJacobian(piece.factors, model.jacobian)

    def held(new: LinearizedModel) -> Array:
        return duals + (piece.slope(new.loss) - piece.slope(model.loss))

    def unprojected(problem: _Staged, model: LinearizedModel, duals: Array) -> Tree:
        return trees.add(
            problem.centre, -problem.rate / len(duals), problem.at(model).adjoint(duals)
        )

    def conditions(changed: _Staged) -> tuple[Array, Array, Array]:
        """The prox, the residuals and the duals, at the fixed solution."""
        new = changed.model_at(point)
        moved = changed.prox(unprojected(changed, new, held(new)))
        return trees.flat(moved), new.residuals_at(point), held(new)

    d_prox, d_residuals, d_held = _partial_jvp(conditions, problem, d_problem)
    # In units of the scales, the derivative of the prox is symmetric.
    before = trees.flat(unprojected(problem, model, duals))
    units = jnp.ones_like(before) if problem.scales is None else trees.flat(problem.scales)

    def scaled_prox(move: Array) -> Array:
        return trees.divide(trees.flat(problem.prox(unravel(before + units * move))), units)

    in_units = modes.symmetric(scaled_prox, jnp.zeros_like(before))
    apply, pull_back, solve_dual = _dual_system(
        weighted, point, problem.scales, in_units, piece.softness
    )

    def project(vector: Array) -> Array:
        return units * in_units(units * vector)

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

        def gradient(x: Array) -> Array:
            new = problem.model_at(unravel(x))  # a majorant changes with its anchor
            return scale * trees.flat(new.pull_back(duals if model.outer.convex else held(new)))

        hessian = modes.symmetric(gradient, flat_point)
        force = _solve_near_identity(lambda y: hessian(respond(project(y))[0]), -hessian(d_point))
        d_point, weights = trees.add((d_point, weights), 1, respond(project(force)))
        if not model.outer.convex:
            change = model.change(unravel(d_point))
            d_held += jax.jvp(
                lambda r: piece.slope(model.outer.majorant(r)), (residuals,), (change,)
            )[1]
    return unravel(d_point), d_held + weighted.spread(weights) / scale


def _partial_jvp(function: Callable[[Tree], Tree], primal: Tree, tangent: Tree) -> Tree:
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
    weighted: WeightedJacobian, like: Tree, scales: Tree, project: Linear, softness: Array | None
) -> tuple[Linear, Linear, Linear]:
    """K, K^T and the inverse of K S P S K^T + softness I, on flat vectors. S is the scales."""
    flat, unravel = ravel_pytree(like)

    def apply(vector: Array) -> Array:
        return weighted.apply(unravel(vector))

    def pull_back(weights: Array) -> Array:
        return trees.flat(weighted.pull_back(weights))

    units, metric = 1.0 if scales is None else trees.flat(scales), jax.tree.map(jnp.square, scales)
    norms = weighted.gram(metric).diagonal() if weighted.form is Form.PRODUCTS else None
    rows, size = weighted.rows, flat.size
    products: tuple[Linear, Linear, Linear]
    products = lambda v: apply(units * v), lambda w: units * pull_back(w), project
    if softness is not None and jnp.ndim(softness):
        products, size = _with_soft_columns(*products, softness), size + rows
        norms, softness = None if norms is None else norms + softness, None
    return apply, pull_back, _dual_solver(*products, softness, (rows, size), flat.dtype, norms)


def _with_soft_columns(
    apply: Linear, pull_back: Linear, project: Linear, softness: Array
) -> tuple[Linear, Linear, Linear]:
    """K with a further column for each row, so that K P K^T has that row's softness in it."""
    roots, rows = safe_sqrt(softness), len(softness)
    return (
        lambda v: apply(v[:-rows]) + roots * v[-rows:],
        lambda w: jnp.concatenate([pull_back(w), roots * w]),
        lambda v: jnp.concatenate([project(v[:-rows]), v[-rows:]]),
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


def recovered_duals(problem: Subproblem, point: Tree) -> Array:
    """The duals of a closed form: the loss's slope or, near a kink, what explains the step."""
    model, centre, rate = problem.model, problem.centre, problem.rate
    if isinstance(model, Tangent):
        return model.minibatch.outer.slope(model.minibatch.residuals(model.anchor))
    if not isinstance(model, LinearizedModel):
        model = model.linearize(point)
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
    apply, _, solve_dual = _dual_system(weighted, point, None, lambda vector: vector, None)
    rest = -len(known) / rate * trees.flat(move) - trees.flat(model.pull_back(known))
    return known + weighted.spread(solve_dual(apply(rest)))


# The linear systems. All are differentiable, and JAX can transpose them in their right-hand sides.


def _eps(like: Array) -> float:
    return float(precision.limits(like.dtype).eps)


def _checked(solve: Callable[[Linear, Array], tuple[Array, object]]) -> Callable[..., Array]:
    """An iterative solver that returns NaN if it leaves a residual well above rounding."""

    def checked(multiply: Linear, right: Array) -> Array:
        size = jnp.max(jnp.abs(right))
        unit = right / jnp.where(size > 0, size, 1)
        found = solve(multiply, unit)[0]
        error = jnp.sum((multiply(found) - unit) ** 2)
        allowed = _eps(right) ** (2 / 3) * jnp.sum(unit**2)
        return jnp.where(error <= allowed, size * found, jnp.nan)

    return checked


def _dual_solver(
    apply: Linear,
    pull_back: Linear,
    project: Linear,
    softness: Array | None,
    shape: tuple[int, int],
    dtype: DTypeLike,
    squared_norms: Array | None = None,
) -> Linear:
    """e -> the w with (K P K^T + softness I) w = e, by least squares where rows repeat.

    K has this `shape` and these products. P is `project`: symmetric, with eigenvalues in [0, 1].
    Given the `squared_norms` of its rows, K is never formed.
    """
    rows, columns = shape
    shift = 0.0 if softness is None else softness

    def multiply(weights: Array) -> Array:
        return apply(project(pull_back(weights))) + shift * weights

    if squared_norms is not None:
        return _matrix_free_solver(multiply, lax.stop_gradient(squared_norms), shift)

    identity = jnp.eye(min(shape), dtype=dtype)
    matrix = jax.vmap(pull_back)(identity) if rows <= columns else jax.vmap(apply)(identity).T
    projected = jax.vmap(project)(matrix if rows <= columns else identity)
    matrix, projected, fixed_shift = lax.stop_gradient((matrix, projected, shift))
    tolerance = _RANK_TOLERANCE * _eps(matrix)
    norms = jnp.sum(matrix**2, axis=1)
    unit = lax.rsqrt(jnp.where(norms > 0, norms, 1)) if softness is None else jnp.ones_like(norms)
    if rows <= columns:
        gram = unit[:, None] * matmul(projected, matrix.T) * unit[None, :]
        values, vectors = jnp.linalg.eigh(gram)
        kept = values > tolerance * jnp.maximum(values[-1], 1)
    else:  # the SVD of K P^(1/2), at a cost linear in the rows
        weights, axes = jnp.linalg.eigh(projected)
        root = axes * jnp.sqrt(jnp.where(weights > tolerance, weights, 0))[None, :]
        scaled = unit[:, None] * matmul(matrix, root)
        vectors, singular, _ = jnp.linalg.svd(scaled, full_matrices=False)
        values, kept = singular**2, singular > tolerance * jnp.maximum(singular[0], 1)

    def solve(_: Linear, right: Array) -> Array:
        inside = matmul(unit * right, vectors)
        if softness is None:
            return unit * matmul(vectors, jnp.where(kept, inside / jnp.where(kept, values, 1), 0))
        found = matmul(vectors, inside / (jnp.maximum(values, 0) + fixed_shift))
        return found if rows <= columns else found + (right - matmul(vectors, inside)) / fixed_shift

    return lambda right: lax.custom_linear_solve(multiply, right, solve, symmetric=True)


def _matrix_free_solver(multiply: Linear, squared_norms: Array, shift: Array | float) -> Linear:
    # The ridge makes repeated rows solvable, and is too small to show in six digits of float64.
    diagonal = jnp.where(squared_norms > 0, squared_norms, 1) + lax.stop_gradient(shift)
    ridge, tolerance = _eps(diagonal) ** 0.6 * squared_norms, _eps(diagonal) ** 0.7

    @_checked
    def solve(multiply: Linear, right: Array) -> tuple[Array, object]:
        options: dict[str, Any] = {
            "tol": tolerance,
            "maxiter": _MOST_PRODUCTS,
            "M": lambda v: v / diagonal,
        }
        return iterative.cg(multiply, right, **options)

    def ridged(weights: Array) -> Array:
        return multiply(weights) + ridge * weights

    return lambda right: lax.custom_linear_solve(ridged, right, solve, symmetric=True)


def _solve_near_identity(perturb: Linear, right: Array) -> Array:
    """The y with y + perturb(y) = right."""
    if right.size <= _LARGEST_DENSE:
        identity = jnp.eye(right.size, dtype=right.dtype)
        with jax.default_matmul_precision("highest"):  # by QR, since a TPU has no LU in float64
            orthogonal, upper = jnp.linalg.qr(identity + lax.map(perturb, identity).T)
            return jax.scipy.linalg.solve_triangular(upper, right @ orthogonal)

    @_checked
    def solve(multiply: Linear, right: Array) -> tuple[Array, object]:
        options: dict[str, Any] = {"restart": _RESTART, "maxiter": _MOST_PRODUCTS // _RESTART}
        tolerance = _eps(right) ** 0.7
        return iterative.gmres(
            multiply, right, tol=tolerance, solve_method="incremental", **options
        )

    return lax.custom_linear_solve(lambda y: y + perturb(y), right, solve, solve)
