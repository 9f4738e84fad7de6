"""The dual subproblem where the matrix is too large to form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import precision
from smodjax._support import trees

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
