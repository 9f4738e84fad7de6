"""The prox-linear step with a regularizer g, by Newton's method on the dual.

For duals u the best point is x(u) = prox of g at centre - scale J^T u. The dual function is concave
and differentiable, with gradient residuals(x(u)) - mu u and generalized Hessian
-(scale J P J^T + mu I), where P is the derivative of the prox. Each Newton step is therefore the
same box-constrained program as without a regularizer. Every x(u) is feasible.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import Form
from smodjax.losses import mean_loss
from smodjax.models import LinearizedModel
from smodjax.regularizers import Regularizer
from smodjax.solvers import ActiveSet, Solver, gap_tolerance, projected_gradient, rounding_floor
from smodjax.steps._base import Candidate, Step, poisoned
from smodjax.steps._box_dual import cold_duals, damped, moved
from smodjax.steps._line_search import line_search

_NEWTON_STEPS = 500  # only a cap: each step may change the prox's pattern in just one place
_RIDGE = 4  # in eps: a row that the prox flattens must not be scaled up to its rounding
_HELD = 2**20  # entries of J that are written out at once
_SHORT_STEP, _KEPT_CURVATURE = 0.1, 0.8  # see `newton`; the values are not critical


class _Iterate(NamedTuple):
    duals: Array
    unprojected: Tree  # centre - scale J^T duals
    point: Tree
    residuals: Array
    terms: Array  # the size of what cancels in each residual
    value: Array
    gap: Array
    converged: Array


class _Search(NamedTuple):
    latest: _Iterate
    best: Candidate
    remembered: Array
    iterations: Array
    passes: Array


def regularized_step(
    model: LinearizedModel,
    centre: Tree,
    learning_rate: Array,
    regularizer: Regularizer,
    solver: Solver,
    duals: Array | None,
) -> Step:
    """Minimizes model(x) + regularizer(x) + |x - centre|^2 / (2 learning_rate).

    If the iteration does not converge, the step is the best point met.
    """
    outer, jacobian, m = model.outer.box, model.jacobian, model.batch_size
    scale, diagonal = learning_rate / m, model.gram().diagonal()
    dtype, eps = diagonal.dtype, precision.limits(diagonal.dtype).eps
    lower, upper = outer.bounds(diagonal)
    identity = jnp.eye(0 if model.matrix_free else len(diagonal), dtype=dtype)
    stored: Any = jacobian if jacobian.form is Form.ROWS else None
    given = jnp.abs(jnp.ravel(model.residuals)) + model.magnitudes()
    if stored and model.origin is not None:  # the prox rounds each parameter by itself
        given += stored.absolute().apply(jax.tree.map(jnp.abs, model.origin))

    def prox(unprojected: Tree) -> Tree:
        return regularizer.prox(unprojected, learning_rate)

    def evaluate(point: Tree) -> tuple[Array, Array, Array]:
        """The residuals, the objective without the regularizer, and the regularizer."""
        residuals, move = model.residuals_at(point), trees.subtract(point, centre)
        rest = mean_loss(outer, residuals) + trees.dot(move, move) / (2 * learning_rate)
        return jnp.ravel(residuals), rest, regularizer.value(point)

    def assess(duals: Array, unprojected: Tree) -> _Iterate:
        point, resolution = jax.jvp(prox, (unprojected,), (unprojected,))
        residuals, rest, penalty = evaluate(point)
        size = trees.dot(resolution, resolution) + trees.dot(point, point)
        terms = given + jnp.sqrt(diagonal) * jnp.sqrt(size + precision.limits(dtype).tiny)
        allowed = gap_tolerance(dtype, solver) * (rest + jnp.abs(penalty))
        allowed += rounding_floor(outer, residuals, duals, terms) / m
        gap = jnp.sum(outer.fenchel_gap(residuals, duals)) / m
        converged = (gap <= allowed) & (allowed < jnp.inf)
        return _Iterate(duals, unprojected, point, residuals, terms, rest + penalty, gap, converged)

    def newton_direction(last: _Iterate, remembered: Array) -> tuple[Array, Array, Array]:
        """The change of the duals, the iterations it took, and the matrix to remember."""
        _, derivative = jax.linearize(prox, last.unprojected)
        gradient = last.residuals - outer.curvature * last.duals
        problem = (gradient, lower - last.duals, upper - last.duals)
        ridge = _RIDGE * eps * scale * diagonal + outer.curvature

        def bend(vector: Tree) -> Array:
            return scale * jnp.nan_to_num(jacobian.apply(derivative(vector)))

        if model.matrix_free:
            found = projected_gradient(
                lambda u: bend(jacobian.pull_back(u)) + ridge * u,
                scale * diagonal + outer.curvature,
                *problem,
            )
            return *found, remembered
        if stored and regularizer.powers:  # then P is diagonal
            ones = jax.tree.map(jnp.ones_like, centre)
            matrix = scale * jnp.nan_to_num(stored.gram(derivative(ones)))
        else:
            held = max(_HELD // trees.size(centre), 1)
            matrix = lax.map(lambda u: bend(jacobian.pull_back(u)), identity, batch_size=held)
        matrix = (matrix + matrix.T) / 2 + remembered
        if isinstance(solver, ActiveSet):
            rank = None if outer.curvature else trees.size(centre)
            found = solver(matrix + jnp.diag(ridge), *problem, eps * last.terms, rank)
            return *found, matrix
        steadied = matrix if outer.curvature else damped(matrix, gradient, eps * last.terms)
        return *solver(steadied + jnp.diag(ridge), *problem), matrix

    def newton(search: _Search) -> _Search:
        last = search.latest
        change, iterations, matrix = newton_direction(last, search.remembered)
        pulled = jacobian.pull_back(change)
        initial = jnp.sum((last.residuals - outer.curvature * last.duals) * change)

        def slope(length: Array) -> Array:
            point = prox(trees.add(last.unprojected, -length * scale, pulled))
            bend = length * outer.curvature * jnp.sum(change**2)
            return initial + trees.dot(pulled, trees.subtract(point, last.point)) - bend

        length = line_search(slope, initial)
        new = assess(
            moved(last.duals, length * change, lower, upper),
            trees.add(last.unprojected, -length * scale, pulled),
        )
        # A short step ran into a region where the prox has another derivative. Keeping some of
        # the old curvature stops the iteration from zigzagging between a few such regions.
        remembered = jnp.where(length < _SHORT_STEP, _KEPT_CURVATURE, 0) * matrix
        best = better(new, search.best)
        return _Search(new, best, remembered, search.iterations + iterations, search.passes + 1)

    def better(new: _Iterate, best: Candidate) -> Candidate:
        candidate = Candidate(new.duals, new.point, new.value, new.gap)
        return trees.select(new.converged | (new.value < best.value), candidate, best)

    def unfinished(search: _Search) -> Array:
        done = search.latest.converged & (search.passes > 0)
        return ~done & (search.latest.gap > 0) & (search.passes < _NEWTON_STEPS)

    if duals is None:
        duals = cold_duals(model, model.residuals_at(centre), learning_rate)
    duals, zero, nearest = jnp.ravel(duals), jnp.int32(0), prox(centre)
    residuals, rest, penalty = evaluate(nearest)
    stay = Candidate(0 * duals, nearest, rest + penalty, mean_loss(outer, residuals.reshape(m, -1)))
    start = assess(duals, trees.add(centre, -scale, jacobian.pull_back(duals)))
    end = lax.while_loop(
        unfinished, newton, _Search(start, better(start, stay), 0 * identity, zero, zero)
    )
    best, converged = end.best, end.latest.converged
    point = poisoned(best.point, jnp.sum(0 * residuals))
    return Step(point, best.duals.reshape(m, -1), best.gap, end.iterations, converged)
