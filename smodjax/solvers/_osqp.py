"""jaxopt's BoxOSQP, scaled and tuned for the dual subproblem."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._compile import precision
from smodjax._support import checks
from smodjax._support.trees import matmul
from smodjax.solvers._base import Solver, unscaled


def _import_jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it says that it is unmaintained
        import jaxopt
    return jaxopt


class _ByQR:
    """Solves ADMM's system (Q + (sigma + rho) I) x = b, in the place of jaxopt's LU solver.

    A TPU has no LU in float64, and jaxopt's conjugate gradients fail on a singular Q.
    """

    def init_state(self, _x: Array, matrix: Array, identity: Array, sigma: Any, rho: Any) -> Any:
        return self.update_stepsize((matrix + sigma * identity, None), rho)

    def update_stepsize(self, state: Any, rho: Any) -> Any:
        return state[0], tuple(jnp.linalg.qr(state[0] + rho * jnp.eye(len(state[0]))))

    def run(self, right: Array, state: Any) -> tuple[Array, Any]:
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
