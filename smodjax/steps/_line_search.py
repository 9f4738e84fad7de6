"""The line search of the Newton iterations."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_Bracket = tuple[Array, Array, Array]


def line_search(slope: Callable[[Array], Array], initial: Array) -> Array:
    """A length in (0, 1] that gains on a concave function with this slope, by bisection.

    It uses slopes alone, since near the solution differences of values are rounding.
    """

    def bisect(bracket: _Bracket) -> _Bracket:
        low, high, count = bracket
        middle = (low + high) / 2
        value = slope(middle)
        # Just short of the top is close enough. Past it may be a long way down.
        close = (value >= 0) & (value <= 0.01 * initial)
        low, high = jnp.where(value >= 0, middle, low), jnp.where(value >= 0, high, middle)
        return low, jnp.where(close, low, high), count + 1

    one = jnp.ones_like(initial)
    end = slope(one)
    full = (end >= 0) | ((end >= -0.1 * initial) & (slope(one / 2) >= 0.25 * initial))
    start = (jnp.where(full, one, 0), one, jnp.int32(0))
    return lax.while_loop(lambda b: (b[0] < b[1]) & (b[2] < 60), bisect, start)[1]
