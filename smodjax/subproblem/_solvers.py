"""The small solvers on plain arrays, and the accuracy that steps ask of them.

A `Solver` is a function `solver(matrix, linear, lower, upper)` that maximizes

    linear @ u - u @ matrix @ u / 2    over lower <= u <= upper

and returns `(u, iterations)`. The matrix is positive semidefinite and u = 0 is feasible. The step
that calls a solver checks the duality gap itself and calls again on what is left, so a solver's
own idea of success is never trusted. The default is `active_set`. A box with no bounds needs only
`cholesky`, a matrix too large to form `projected_gradient`, and `box_osqp` is the paper's choice.
"""

import dataclasses
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.typing import DTypeLike

from smodjax._compile import linalg, precision
from smodjax._support import checks, trees
from smodjax._support.trees import Tree, matmul
from smodjax.losses import BoxLoss

Solver = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def gap_tolerance(dtype: DTypeLike, solver: Solver | None = None) -> float:
    """The duality gap, relative to the subproblem's objective, at which a step has converged."""
    return max(1e-10 if dtype == jnp.float64 else 1e-5, getattr(solver, "tolerance", 0.0))


def rounding_floor(outer: BoxLoss, residuals: Array, duals: Array, terms: Array) -> Array:
    """The summed Fenchel gap that rounding leaves in residuals made of `terms` of this size."""
    error = 2 * precision.limits(residuals.dtype).eps * terms
    gaps = (outer.fenchel_gap(residuals + sign * error, duals) for sign in (1, -1))
    return jnp.sum(jnp.maximum(*gaps) - outer.fenchel_gap(residuals, duals))


class _Bracket(NamedTuple):
    low: Array
    at_low: Array
    high: Array
    at_high: Array
    length: Array
    done: Array
    trials: Array


def line_search(slope: Callable[[Array], Array], initial: Array, exact: bool = True) -> Array:
    """A length in (0, 1] near the top of a concave function, whose slope at 0 is `initial`.

    It uses slopes alone, since near the solution differences of values are rounding. Past the top
    may be a long way down. So an `exact` search bisects until it is just short of it, which is
    cheap beside a factorization. Otherwise secant steps end on either side, in two or three trials.
    """
    one = jnp.ones_like(initial)
    end, least, most = slope(one), 0 if exact else -0.1, 0.01 if exact else 0.1
    full = end >= -0.1 * initial
    if exact:
        full &= (end >= 0) | (slope(one / 2) >= 0.25 * initial)

    def narrow(now: _Bracket) -> _Bracket:
        secant = jnp.fmin(jnp.fmax(now.at_low / (now.at_low - now.at_high), 0.1), 0.9)
        length = now.low + (0.5 if exact else secant) * (now.high - now.low)
        found = slope(length)
        ends = trees.select(found >= 0, (length, found, *now[2:4]), (*now[:2], length, found))
        close = (found >= least * initial) & (found <= most * initial)
        return _Bracket._make([*ends, length, close, now.trials + 1])

    start = _Bracket(0 * one, initial, one, end, one, full, jnp.int32(0))
    return lax.while_loop(lambda now: ~now.done & (now.trials < 60), narrow, start).length


def unscaled(
    point: Array, unit: Array, scaled_bounds: tuple[Array, Array], bounds: tuple[Array, Array]
) -> Array:
    """unit * point, exactly on a bound where `point` is on the scaled one."""
    inside = jnp.where(point <= scaled_bounds[0], bounds[0], unit * point)
    return jnp.where(point >= scaled_bounds[1], bounds[1], inside)


def factorable_ridge(matrix: Array) -> Array:
    """The least diagonal that keeps a nearly singular matrix factorable."""
    return 4 * len(matrix) ** 0.5 * precision.limits(matrix.dtype).eps * linalg.diagonal(matrix)


def factored(matrix: Array) -> Array:
    return linalg.cholesky(matrix + jnp.diag(factorable_ridge(matrix)))


def cholesky(matrix: Array, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Solves matrix u = linear."""
    return linalg.cholesky_solve(factored(matrix), linear), jnp.int32(1)


_ITERATIONS = 100  # between two checks of the duality gap, which cost about one iteration
_MARGIN = 1.5  # on a curvature that was met, so that the bound is raised only a few times


class _State(NamedTuple):
    """The iterate and the extrapolated point, each with its product with the matrix."""

    point: Array
    product: Array
    ahead: Array
    ahead_product: Array
    age: Array
    bound: Array


def projected_gradient(
    multiply: Callable[[Array], Array], diagonal: Array, linear: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Takes a fixed number of accelerated projected gradient steps, with adaptive restarts.

    `multiply` applies the matrix, and `diagonal` is roughly its diagonal. The step size is
    1 / (bound diagonal). A step that meets more curvature is refused, and raises the bound.
    """
    diagonal = jnp.maximum(diagonal, precision.limits(linear.dtype).tiny)

    def iterate(_: int, now: _State) -> _State:
        new = jnp.clip(
            now.ahead + (linear - now.ahead_product) / (now.bound * diagonal), lower, upper
        )
        step = new - now.ahead
        bend = multiply(step)
        met, product = jnp.sum(step * bend) / jnp.sum(diagonal * step**2), now.ahead_product + bend
        age = jnp.where(jnp.sum(diagonal * step * (new - now.point)) < 0, 0, now.age + 1)
        weight = age / (age + 3)
        ahead, ahead_product = (
            new + weight * (new - now.point),
            product + weight * (product - now.product),
        )
        taken = _State(new, product, ahead, ahead_product, age, now.bound)
        return trees.select(met > now.bound, now._replace(bound=_MARGIN * met), taken)

    zero, age = jnp.zeros_like(linear), jnp.zeros((), linear.dtype)
    end = lax.fori_loop(0, _ITERATIONS, iterate, _State(zero, zero, zero, zero, age, age + 1))
    return end.point, jnp.int32(_ITERATIONS)


def _import_jaxopt() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it says that it is unmaintained
        import jaxopt
    return jaxopt


class _ByQR:
    """Solves ADMM's system (Q + (sigma + rho) I) x = b, in the place of jaxopt's LU solver.

    A TPU has no LU in float64, and jaxopt's conjugate gradients fail on a singular Q.
    """

    def init_state(
        self, _x: Array, matrix: Array, identity: Array, sigma: Array, rho: Array
    ) -> Tree:
        return self.update_stepsize((matrix + sigma * identity, None), rho)

    def update_stepsize(self, state: Tree, rho: Array) -> Tree:
        return state[0], tuple(jnp.linalg.qr(state[0] + rho * jnp.eye(len(state[0]))))

    def run(self, right: Array, state: Tree) -> tuple[Array, Tree]:
        orthogonal, upper = state.solver_state[1]
        return jax.scipy.linalg.solve_triangular(upper, right @ orthogonal), state.solver_state


@dataclasses.dataclass(frozen=True)
class _BoxOSQP:
    tolerance: float
    max_iterations: int

    def __repr__(self) -> str:  # a sweep's config.json records it
        return f"box_osqp({self.tolerance}, {self.max_iterations})"

    def __call__(
        self, matrix: Array, linear: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        return _solve(self, matrix, linear, lower, upper)


@jax.jit(static_argnums=0)
def _solve(
    options: _BoxOSQP, matrix: Array, linear: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    # BoxOSQP builds its state in JAX's default float type and fails on any other.
    dtype, wide = linear.dtype, jnp.result_type(float)
    matrix, linear, lower, upper = (x.astype(wide) for x in (matrix, linear, lower, upper))

    # A variable whose gradient cannot change sign anywhere in the box ends at a bound. Fixing
    # those first, zero rows among them, keeps their large gradients out of the scaling.
    reach = jnp.where(matrix == 0, 0, jnp.abs(matrix) * jnp.maximum(-lower, upper)[None, :])
    fixed = jnp.abs(linear) >= jnp.sum(reach, axis=1)
    known = jnp.where(fixed & (linear != 0), jnp.where(linear > 0, upper, lower), 0)
    linear = jnp.where(fixed, 0, linear - matmul(matrix, known))

    # Scale to a unit diagonal and a unit gradient, since ADMM's tolerance is partly absolute. ADMM
    # wants a large penalty on active bounds and a small one on the others, and BoxOSQP has only
    # one. Shrinking the scale of the variables now held at a bound gives them the larger penalty.
    movable = jnp.where(linear > 0, upper > 0, lower < 0)
    column = jnp.where(fixed, 0, jax.lax.rsqrt(jnp.diagonal(matrix)) * jnp.where(movable, 1, 1e-2))
    size = jnp.max(jnp.where(movable, jnp.abs(column * linear), 0))
    size = jnp.where(size > 0, size, 1)
    unit = jnp.where(fixed, 1, size * column)

    eps = float(precision.limits(wide).eps)
    osqp = _import_jaxopt().BoxOSQP(
        eq_qp_solve="lu",
        check_primal_dual_infeasability=False,
        tol=max(options.tolerance / 10, 10 * eps),
        maxiter=options.max_iterations,
        sigma=500 * eps,
        rho_min=500 * eps,
        stepsize_updates_frequency=50,
        jit=True,
    )
    osqp._eq_qp_solve_impl = _ByQR()
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        solution, state = osqp.run(
            params_obj=(column[:, None] * matrix * column[None, :], -column * linear / size),
            params_eq=jnp.eye(len(linear), dtype=wide),
            params_ineq=(lower / unit, upper / unit),
        )
    point = unscaled(solution.primal[1], unit, (lower / unit, upper / unit), (lower, upper))
    return jnp.where(fixed, known, point).astype(dtype), state.iter_num.astype(jnp.int32)


def box_osqp(tolerance: float = 1e-6, max_iterations: int = 4000) -> Solver:
    """jaxopt's ADMM solver: slower and less exact than the default.

    Args:
      tolerance: the relative duality gap at which a step counts as converged.
      max_iterations: the most ADMM iterations in one call.
    """
    checks.positive("tolerance", tolerance)
    checks.count("max_iterations", max_iterations)
    return _BoxOSQP(tolerance, max_iterations)
