"""Dense linear algebra with few columns, in full precision.

A single kernel cannot call LAPACK, so inside one the factorizations are plain loops.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import kernel, precision
from smodjax._support.trees import matmul


def product(left: Array, right: Array) -> Array:
    """left @ right. XLA would hand two matrices to a library, which a single kernel cannot call."""
    if left.ndim == right.ndim == 2:
        return kernel.either(
            lambda a, b: lax.map(lambda row: matmul(row, b), a), matmul, left, right
        )
    return matmul(left, right)


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    return product(matrix, vector)


def pull_back(matrix: Array, weights: Array) -> Array:
    """matrix^T @ weights."""
    return product(weights, matrix)


def gram(matrix: Array, weights: Array) -> Array:
    """matrix diag(weights) matrix^T."""
    return kernel.either(
        lambda: lax.map(lambda row: matmul(matrix, weights * row), matrix),
        lambda: matmul(matrix, (weights[None, :] * matrix).T),
    )


def diagonal(matrix: Array) -> Array:
    """As a strided slice. `jnp.diagonal` is a gather on a CPU, and slow to trace and to run."""
    return lax.slice(jnp.ravel(matrix), (0,), (matrix.size,), (len(matrix) + 1,))


def norm(array: Array) -> Array:
    """The Euclidean norm along the first axis, with no overflow or underflow in the squares."""
    largest = jnp.max(jnp.abs(array), axis=0)
    largest = jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(jnp.sum((array / largest[None]) ** 2, axis=0))


def _row(matrix: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, index, keepdims=False, allow_negative_indices=False)


def _with_row(matrix: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, index, 0, allow_negative_indices=False)


def triangle(matrix: Array) -> Array:
    """R of the QR factorization."""
    return kernel.either(lambda a: _gram_schmidt(a)[: len(a)], _qr, matrix)


def _qr(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, mode="r")


def _gram_schmidt(matrix: Array) -> Array:
    d = matrix.shape[1]

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Modified Gram-Schmidt, whose R is as accurate as Householder's."""
        columns, upper = carry
        column = _row(columns, j)
        unit = column / lax.max(norm(column), precision.limits(matrix.dtype).tiny)
        row = jnp.where(jnp.arange(d) >= j, product(columns, unit), 0)
        return columns - row[:, None] * unit[None, :], _with_row(upper, row, j)

    return lax.fori_loop(0, d, eliminate, (matrix.T, jnp.zeros((d, d), matrix.dtype)))[1]


def solve_upper(upper: Array, right: Array, transpose: bool = False) -> Array:
    """upper^-1 right, or upper^-T right."""
    library = functools.partial(lax.linalg.triangular_solve, left_side=True, transpose_a=transpose)
    return kernel.either(functools.partial(_substitute, transpose), library, upper, right)


def _substitute(transpose: bool, upper: Array, right: Array) -> Array:
    rows = upper.T if transpose else upper

    def substitute(i: Array, found: Array) -> Array:
        j = i if transpose else len(rows) - 1 - i
        row = _row(rows, j)
        return _with_row(found, (_row(right, j) - product(row, found)) / _row(row, j), j)

    return lax.fori_loop(0, len(rows), substitute, jnp.zeros_like(right))


def cholesky(matrix: Array) -> Array:
    """The upper factor, which is not finite if the matrix is not positive definite."""
    return kernel.either(
        _eliminate, lambda a: lax.linalg.cholesky(a, symmetrize_input=False).T, matrix
    )


def _eliminate(matrix: Array) -> Array:
    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, upper = carry
        row = _row(rest, j)
        row = jnp.where(jnp.arange(len(row)) >= j, row / jnp.sqrt(_row(row, j)), 0)
        return rest - row[:, None] * row[None, :], _with_row(upper, row, j)

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros_like(matrix)))[1]


def cholesky_solve(upper: Array, right: Array) -> Array:
    return solve_upper(upper, solve_upper(upper, right, transpose=True))
