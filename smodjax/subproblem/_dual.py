"""The dual way, for the losses of the form max over a box of u r - mu u^2 / 2.

With scale = rate / m, the best point for duals u is x(u) = prox(centre - scale J^T u), which is
always feasible. The dual function is concave, with gradient residuals(x(u)) - mu u and generalized
Hessian -(scale J P J^T + mu I), where P is the derivative of the prox. So each step of Newton's
method is a quadratic program over the box.

With no regularizer the dual is that program, and one step would do. But J J^T squares the condition
number of J. The gradient is taken from J itself, so further steps are iterative refinement.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import linalg, precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import ImplicitGram, stored
from smodjax.losses import MixedBox, mean_loss
from smodjax.subproblem._active_set import ActiveSet
from smodjax.subproblem._problem import Candidate, Step, Subproblem, poisoned
from smodjax.subproblem._solvers import (
    Solver,
    cholesky,
    factorable_ridge,
    factored,
    gap_tolerance,
    line_search,
    projected_gradient,
    rounding_floor,
)

_RIDGE = 4  # in eps: a row that the prox flattens must not be scaled up to its rounding
_HELD = 2**20  # entries of J that are written out at once
_SHORT_STEP, _KEPT_CURVATURE = 0.1, 0.8  # see `_Regularized.newton`; the values are not critical


class _Iterate(NamedTuple):
    duals: Array
    point: Tree
    residuals: Array
    terms: Array  # the size of what cancels in each residual
    value: Array
    gap: Array
    converged: Array
    unprojected: Tree = None  # centre - scale J^T duals
    remembered: Array | None = None  # a share of the last Hessian

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.duals, self.point, self.value, self.gap)


class _Search(NamedTuple):
    latest: _Iterate
    best: Candidate
    iterations: Array
    passes: Array


def moved(duals: Array, change: Array, lower: Array, upper: Array) -> Array:
    """duals + change, exactly on a bound where the change reaches it."""
    inside = jnp.where(change <= lower - duals, lower, duals + change)
    return jnp.where(change >= upper - duals, upper, inside)


def _diagonal(gram: Array | ImplicitGram) -> Array:
    return gram.squared_norms if isinstance(gram, ImplicitGram) else linalg.diagonal(gram)


def cold_duals(problem: Subproblem, residuals: Array) -> Array:
    """The dual solution if J J^T were diagonal, which for one residual is the closed form."""
    outer, scale = problem.linearized.outer.box, problem.rate / problem.linearized.batch_size
    diagonal = _diagonal(problem.gram())
    curvature = scale * diagonal + outer.curvatures(diagonal)
    curvature = jnp.maximum(curvature, precision.limits(residuals.dtype).tiny)
    return jnp.clip(residuals / curvature.reshape(residuals.shape), *outer.bounds(residuals))


class _Dual:
    """The dual with no regularizer. Its points are offsets from the centre."""

    most_steps = 20  # each gains several digits, so a solve that needs more has broken down

    def __init__(self, problem: Subproblem, solver: Solver) -> None:
        self.gram, self.model = problem.gram(), problem.linearized
        self.problem, self.solver = problem.replace(held_gram=self.gram), solver
        self.outer, self.m = self.model.outer.box, self.model.batch_size
        self.scale, self.diagonal = problem.rate / self.m, _diagonal(self.gram)
        self.at_centre = jnp.ravel(self.model.residuals_at(problem.centre))
        self.limits = precision.limits(self.at_centre.dtype)
        self.tolerance = gap_tolerance(self.at_centre.dtype, solver)
        self.bounds = self.outer.bounds(self.at_centre)
        self.curvature = self.outer.curvatures(self.at_centre)
        single = self.at_centre.size == 1 and not self.model.matrix_free
        self.closed = single and problem.regularizer is None
        self.given = self.given_terms()
        self.factor = None  # of the squared loss's matrix, which is the same in every step
        if solver is cholesky and problem.regularizer is None and isinstance(self.gram, Array):
            self.factor = factored(
                self.scale * self.gram + jnp.eye(len(self.diagonal), dtype=self.diagonal.dtype)
            )

    def given_terms(self) -> Array:
        """The size of what cancels in each residual before any step."""
        return jnp.abs(self.at_centre) + (0 if self.closed else self.model.magnitudes())

    def loss(self, residuals: Array) -> Array:
        return mean_loss(self.outer, residuals.reshape(self.m, -1))

    def stay(self, duals: Array) -> Candidate:
        loss = self.loss(self.at_centre)
        return Candidate(0 * duals, trees.zeros_like(self.problem.centre), loss, loss)

    def start(self, duals: Array) -> _Iterate:
        found = self.assess(duals, trees.scale(-self.scale, self.problem.adjoint(duals)))
        return found if self.model.matrix_free else found._replace(terms=self.given)

    def point(self, best: Candidate) -> Tree:
        return trees.add(self.problem.centre, 1, best.point)

    def assess(self, duals: Array, move: Tree) -> _Iterate:
        change = self.model.jacobian.apply(move)
        residuals = self.at_centre + change
        distance = jnp.abs(jnp.sum(duals * change))  # |move|^2 / scale, unless it underflows
        value = self.loss(residuals) + distance / (2 * self.m)
        length = jnp.sqrt(distance + self.m * self.limits.tiny)
        terms = self.given + jnp.sqrt(self.diagonal * self.scale) * length
        return self.judged(duals, move, residuals, terms, value, value)

    def judged(
        self, duals: Array, point: Tree, residuals: Array, terms: Array, value: Array, size: Array
    ) -> _Iterate:
        floor = rounding_floor(self.outer, residuals, duals, terms) / self.m
        allowed = self.tolerance * size + floor
        gap = jnp.sum(self.outer.fenchel_gap(residuals, duals)) / self.m
        converged = (gap <= allowed) & (allowed < jnp.inf)
        return _Iterate(duals, point, residuals, terms, value, gap, converged)

    def newton(self, last: _Iterate) -> tuple[_Iterate, Array]:
        """The next iterate, and the solver's iterations."""

        def times_gram(u: Array) -> Array:
            return self.scale * self.model.jacobian.apply(self.problem.adjoint(u))

        if isinstance(self.gram, ImplicitGram):
            change, iterations = self.by_products(last, times_gram, 0.0, self.gram.bound)
        elif self.factor is not None:
            change, iterations = (
                linalg.cholesky_solve(self.factor, self.program(last)[0]),
                jnp.int32(1),
            )
        else:
            change, iterations = self.by_matrix(last, self.scale * self.gram)
        move = trees.add(last.point, -self.scale, self.problem.adjoint(change))
        return self.assess(moved(last.duals, change, *self.bounds), move), iterations

    def program(self, last: _Iterate) -> tuple[Array, Array, Array]:
        """The gradient, and the box for the change of the duals."""
        gradient = last.residuals - self.curvature * last.duals
        return gradient, self.bounds[0] - last.duals, self.bounds[1] - last.duals

    def by_products(
        self,
        last: _Iterate,
        multiply: Callable[[Array], Array],
        ridge: Array | float,
        bound: Array | float = 1.0,
    ) -> tuple[Array, Array]:
        shift = ridge + self.curvature
        diagonal = self.scale * bound * self.diagonal + self.curvature
        return projected_gradient(lambda u: multiply(u) + shift * u, diagonal, *self.program(last))

    def by_matrix(
        self, last: _Iterate, matrix: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        program, noise = self.program(last), self.limits.eps * last.terms
        if not (isinstance(self.solver, ActiveSet) or self.outer.smooth):
            # Where the matrix is flat, such a solver would follow the noise across the box. This
            # ridge is the share of the gradient that is noise, so the bias it leaves is noise too.
            share = jnp.sum(noise) / (jnp.sum(jnp.abs(program[0]) + noise) + self.limits.tiny)
            matrix += jnp.diag(share * linalg.diagonal(matrix))
        curved = np.broadcast_to(self.curvature, len(matrix)).astype(noise.dtype)
        if curved.any():
            matrix += jnp.eye(len(matrix), dtype=noise.dtype) * curved[None]
        if ridge is not None:
            matrix += jnp.diag(ridge)
        rank = trees.size(self.problem.centre) + int(np.count_nonzero(curved))
        if isinstance(self.outer, MixedBox) and self.outer.has_free_rows:
            return _with_free_rows_eliminated(self.solver, self.outer, matrix, program, noise, rank)
        # With no rank, the solver's own `dimension` does not bound it either.
        return _maximize(self.solver, matrix, program, noise, None if curved.all() else rank)


def _maximize(
    solver: Solver,
    matrix: Array,
    program: tuple[Array, Array, Array],
    noise: Array,
    rank: int | None,
) -> tuple[Array, Array]:
    if isinstance(solver, ActiveSet):
        return solver(matrix, *program, noise, rank)
    return solver(matrix, *program)


def _with_free_rows_eliminated(
    solver: Solver,
    box: MixedBox,
    matrix: Array,
    program: tuple[Array, Array, Array],
    noise: Array,
    rank: int,
) -> tuple[Array, Array]:
    """The duals with no bounds follow from the others by Cholesky, which beats a pivot for each.

    That leaves a program with the Schur complement. Its ridge covers what the difference rounds.
    """
    free, bounded = (functools.partial(box.rows, bounded=kind) for kind in (False, True))
    matrix += jnp.diag(factorable_ridge(matrix))
    upper = linalg.cholesky(free(free(matrix).T))
    coupling = linalg.solve_upper(upper, free(bounded(matrix).T), transpose=True)
    own = linalg.solve_upper(upper, free(program[0]), transpose=True)
    complement = bounded(bounded(matrix).T) - linalg.product(coupling.T, coupling)
    linear, lower, higher = map(bounded, program)
    rest = linear - linalg.pull_back(coupling, own), lower, higher
    change, iterations = _maximize(solver, complement, rest, bounded(noise), rank - len(upper))
    following = linalg.solve_upper(upper, own - linalg.apply(coupling, change))
    return box.merged(following, change), iterations


class _Regularized(_Dual):
    """The dual with a regularizer. Its points are the subproblem's own, to keep exact zeros."""

    most_steps = 500  # only a cap: each step may change the prox's pattern in just one place

    def given_terms(self) -> Array:
        model, rows = self.model, stored(self.model.jacobian)
        given = jnp.abs(jnp.ravel(model.residuals)) + model.magnitudes()
        if rows is None or model.origin is None:
            return given
        # The prox rounds each parameter by itself.
        return given + rows.absolute().apply(jax.tree.map(jnp.abs, model.origin))

    def stay(self, duals: Array) -> Candidate:
        nearest = self.problem.prox(self.problem.centre)
        loss = self.loss(self.model.residuals_at(nearest))
        value = loss + self.problem.proximal_term(nearest) + self.problem.penalty(nearest)
        return Candidate(0 * duals, nearest, value, loss)

    def start(self, duals: Array) -> _Iterate:
        unprojected = trees.add(self.problem.centre, -self.scale, self.problem.adjoint(duals))
        nothing = None if isinstance(self.gram, ImplicitGram) else jnp.zeros_like(self.gram)
        return self.assess(duals, unprojected)._replace(remembered=nothing)

    def point(self, best: Candidate) -> Tree:
        return best.point

    def assess(self, duals: Array, unprojected: Tree) -> _Iterate:
        problem = self.problem
        point, resolution = jax.jvp(problem.prox, (unprojected,), (unprojected,))
        residuals, penalty = jnp.ravel(self.model.residuals_at(point)), problem.penalty(point)
        rest = self.loss(residuals) + problem.proximal_term(point)
        size = problem.dot(resolution, resolution) + problem.dot(point, point)
        terms = self.given + jnp.sqrt(self.diagonal) * jnp.sqrt(size + self.limits.tiny)
        found = self.judged(duals, point, residuals, terms, rest + penalty, rest + jnp.abs(penalty))
        return found._replace(unprojected=unprojected)

    def newton(self, last: _Iterate) -> tuple[_Iterate, Array]:
        problem, scale = self.problem, self.scale
        change, iterations, matrix = self.direction(last)
        gradient, direction = self.model.pull_back(change), problem.adjoint(change)
        initial = jnp.sum(self.program(last)[0] * change)

        def slope(length: Array) -> Array:
            point = problem.prox(trees.add(last.unprojected, -length * scale, direction))
            quadratic = length * jnp.sum(self.curvature * change**2)
            return initial + trees.dot(gradient, trees.subtract(point, last.point)) - quadratic

        length = line_search(slope, initial)
        new = self.assess(
            moved(last.duals, length * change, *self.bounds),
            trees.add(last.unprojected, -length * scale, direction),
        )
        # A short step ran into a region where the prox has another derivative. Keeping some of
        # the old curvature stops the iteration from zigzagging between a few such regions.
        kept = jnp.where(length < _SHORT_STEP, _KEPT_CURVATURE, 0)
        return new._replace(remembered=trees.scale(kept, matrix)), iterations

    def direction(self, last: _Iterate) -> tuple[Array, Array, Array | None]:
        """The change of the duals, the iterations that it took, and the Hessian."""
        problem, rows = self.problem, stored(self.model.jacobian)
        derivative = jax.linearize(problem.prox, last.unprojected)[1]
        ridge = _RIDGE * self.limits.eps * self.scale * self.diagonal

        def multiply(u: Array) -> Array:
            change = self.model.jacobian.apply(derivative(problem.adjoint(u)))
            return self.scale * jnp.nan_to_num(change)

        if last.remembered is None:
            return *self.by_products(last, multiply, ridge), None
        if rows is not None and problem.regularizer and problem.regularizer.separable:
            ones = jax.tree.map(jnp.ones_like, problem.centre)  # P is diagonal
            gram = rows.gram(derivative(problem.preconditioned(ones)))
            assert not isinstance(gram, ImplicitGram)
            matrix = self.scale * jnp.nan_to_num(gram)
        else:
            held = max(_HELD // trees.size(problem.centre), 1)
            matrix = lax.map(multiply, jnp.eye(len(ridge), dtype=ridge.dtype), batch_size=held)
        matrix = (matrix + matrix.T) / 2 + last.remembered
        return *self.by_matrix(last, matrix, ridge), matrix


def dual_step(problem: Subproblem, solver: Solver, duals: Array | None) -> Step:
    """Starts from `duals` if they are given. If it does not converge, it is the best point met."""
    dual = (_Dual if problem.regularizer is None else _Regularized)(problem, solver)

    def better(new: _Iterate, best: Candidate) -> Candidate:
        return trees.select(new.converged | (new.value < best.value), new.candidate, best)

    def iterate(search: _Search) -> _Search:
        new, iterations = dual.newton(search.latest)
        return _Search(
            new, better(new, search.best), search.iterations + iterations, search.passes + 1
        )

    def unfinished(search: _Search) -> Array:
        last = search.latest
        return ~last.converged & (last.gap > 0) & (search.passes < dual.most_steps)

    if duals is None or dual.closed:
        duals = cold_duals(dual.problem, dual.at_centre)
    start, zero = dual.start(jnp.ravel(duals)), jnp.int32(0)
    if not (dual.closed or (dual.model.matrix_free and problem.regularizer is None)):
        # A guess that is merely close still goes to the solver once, which makes it exact.
        start = start._replace(converged=start.gap <= 0)
    end = _Search(start, better(start, dual.stay(start.duals)), zero, zero)
    if not dual.closed:
        end = lax.while_loop(unfinished, iterate, end)
    best = end.best
    point = poisoned(dual.point(best), jnp.sum(0 * dual.at_centre))
    return Step(
        point, best.duals.reshape(dual.m, -1), best.gap, end.iterations, end.latest.converged
    )
