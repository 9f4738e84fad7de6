"""The dual subproblem where the matrix is too large to form."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_ITERATIONS = 100


def projected_gradient(
    multiply: Callable[[Array], Array], majorant: Array, linear: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Takes a fixed number of accelerated projected gradient steps, with adaptive restarts.

    `multiply` applies the matrix, and diag(majorant) - matrix is positive semidefinite.
    """
    majorant = jnp.maximum(majorant, jnp.finfo(linear.dtype).tiny)

    def iterate(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, ahead, age = carry
        new = jnp.clip(ahead + (linear - multiply(ahead)) / majorant, lower, upper)
        age = jnp.where(jnp.sum(majorant * (new - ahead) * (new - point)) < 0, 0, age + 1)
        return new, new + age / (age + 3) * (new - point), age

    zero = jnp.zeros_like(linear)
    point, _, _ = lax.fori_loop(0, _ITERATIONS, iterate, (zero, zero, jnp.zeros((), linear.dtype)))
    return point, jnp.int32(_ITERATIONS)
