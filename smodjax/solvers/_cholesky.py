"""The dual of the squared loss, which has no bounds."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from smodjax._compile import precision


def cholesky(matrix: Array, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Solves matrix u = linear. The small ridge keeps a nearly singular matrix factorable."""
    del lower, upper
    ridge = 4 * len(linear) ** 0.5 * precision.limits(linear.dtype).eps * jnp.diagonal(matrix)
    factor = jax.scipy.linalg.cho_factor(matrix + jnp.diag(ridge), lower=True)
    return jax.scipy.linalg.cho_solve(factor, linear), jnp.int32(1)
