"""The linear systems that the derivative of a step solves.

All are differentiable, and JAX can transpose them in their right-hand sides. Vectors are flat.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg as iterative
from jax import Array, lax

from smodjax._compile import precision
from smodjax._support.trees import matmul
from smodjax.jacobians import NO_DERIVATIVE

Linear = Callable[[Array], Array]

_RANK_TOLERANCE = 32  # in eps: a relative eigenvalue or singular value below it is rounding
_LARGEST_DENSE = 128  # parameters: past that, GMRES takes fewer products than forming the matrix
_RESTART = 50  # the vectors that GMRES keeps
_MOST_PRODUCTS = 5000  # of an iterative solve, which then gives NaN


def _eps(like: Array) -> float:
    return float(precision.limits(like.dtype).eps)


def _checked(solve: Callable[[Linear, Array], tuple[Array, Any]]) -> Callable[..., Array]:
    """An iterative solver that returns NaN if it leaves a residual well above rounding."""

    def checked(multiply: Linear, right: Array) -> Array:
        size = jnp.max(jnp.abs(right))
        unit = right / jnp.where(size > 0, size, 1)
        found = solve(multiply, unit)[0]
        error = jnp.sum((multiply(found) - unit) ** 2)
        allowed = _eps(right) ** (2 / 3) * jnp.sum(unit**2)
        return jnp.where(error <= allowed, size * found, jnp.nan)

    return checked


def dual_solver(
    apply: Linear,
    pull_back: Linear,
    project: Linear,
    softness: Array | None,
    shape: tuple[int, int],
    dtype: Any,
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
    def solve(multiply: Linear, right: Array) -> tuple[Array, Any]:
        options: Any = {"tol": tolerance, "maxiter": _MOST_PRODUCTS, "M": lambda v: v / diagonal}
        return iterative.cg(multiply, right, **options)

    def ridged(weights: Array) -> Array:
        return multiply(weights) + ridge * weights

    return lambda right: lax.custom_linear_solve(ridged, right, solve, symmetric=True)


def symmetric_derivative(function: Linear, point: Array) -> Linear:
    """The derivative of a gradient or of a prox, by whichever mode the function supports."""
    try:
        backward = jax.vjp(function, point)[1]
        jax.eval_shape(backward, point)
    except NO_DERIVATIVE:
        return lambda vector: jax.jvp(function, (point,), (vector,))[1]
    return lambda vector: backward(vector)[0]


def solve_near_identity(perturb: Linear, right: Array) -> Array:
    """The y with y + perturb(y) = right."""
    if right.size <= _LARGEST_DENSE:
        identity = jnp.eye(right.size, dtype=right.dtype)
        with jax.default_matmul_precision("highest"):  # by QR, since a TPU has no LU in float64
            orthogonal, upper = jnp.linalg.qr(identity + lax.map(perturb, identity).T)
            return jax.scipy.linalg.solve_triangular(upper, right @ orthogonal)

    @_checked
    def solve(multiply: Linear, right: Array) -> tuple[Array, Any]:
        options: Any = {"restart": _RESTART, "maxiter": _MOST_PRODUCTS // _RESTART}
        tolerance = _eps(right) ** 0.7
        return iterative.gmres(
            multiply, right, tol=tolerance, solve_method="incremental", **options
        )

    return lax.custom_linear_solve(lambda y: y + perturb(y), right, solve, solve)
