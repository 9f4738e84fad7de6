"""The default solver: a primal active-set method on a symmetric tableau.

The free variables sit where their gradient is zero. Each iteration moves one other variable
uphill, with the free ones following so that their gradient stays zero. It stops at the top of that
line, where the variable becomes free, or at the first bound in the way.

The tableau is the matrix with the free variables swept in (Goodnight's sweep operator). One row
of it gives the direction, the curvature and the change of the gradient, and a change of the free
set is a rank-one update. A variable with no curvature left is never swept in, so a singular matrix
needs no special care. Every iteration raises the objective or shrinks the free set, so the method
cannot cycle; a cap on the iterations guards against rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._xla import single_kernel
from smodjax.solvers._base import Solver


class _State(NamedTuple):
    tableau: Array
    point: Array
    gradient: Array
    free: Array
    entering: Array  # the variable to move next, or -1 at the optimum
    pivot: Array  # the variable that the tableau has yet to sweep in or out, or -1
    pivot_row: Array
    iterations: Array


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _first(mask: Array) -> Array:
    """The first index at which `mask` holds, or -1. Unlike argmax, this compiles to vector code."""
    size = len(mask)
    index = jnp.min(jnp.where(mask, jnp.arange(size, dtype=jnp.int32), size))
    return jnp.where(index < size, index, -1)


def _largest(values: Array) -> Array:
    """The maximum of nonnegative floats. They order as their bits, which compare faster."""
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits), values.dtype)


def _sweep(state: _State) -> Array:
    """Sweeps the pivot in or out. As a loop of at most one pass, XLA does this in place."""
    here = jnp.arange(len(state.point), dtype=jnp.int32) == state.pivot
    one = jnp.ones_like(state.point)
    left = jnp.where(here, jnp.where(state.free, -one, one), state.pivot_row)
    right = left / _at(state.pivot_row, state.pivot)
    keep = jnp.where(here, 0, one)

    def update(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = carry[0] * keep[:, None] * keep[None, :]
        return kept - left[:, None] * right[None, :], ~carry[1]

    return lax.while_loop(lambda carry: carry[1], update, (state.tableau, state.pivot >= 0))[0]


@single_kernel
def _solve(matrix: Array, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    size, limits = len(linear), jnp.finfo(linear.dtype)
    index = jnp.arange(size, dtype=jnp.int32)
    diagonal = jnp.diagonal(matrix)
    flat = jnp.maximum(32 * limits.eps * diagonal, limits.tiny)  # below this, curvature is noise
    weight = lax.rsqrt(jnp.maximum(diagonal, limits.tiny))
    noise = 8 * limits.eps * jnp.abs(linear)

    def steepest(point: Array, gradient: Array) -> Array:
        can_move = jnp.where(gradient > 0, point < upper, point > lower)
        score = jnp.where(can_move & (jnp.abs(gradient) > noise), jnp.abs(gradient) * weight, 0)
        return _first((score == _largest(score)) & (score > 0))

    def iterate(state: _State) -> _State:
        tableau, j = _sweep(state), state.entering
        row, ascent = _at(tableau, j), _at(state.gradient, j)
        sign = jnp.sign(ascent)
        direction = sign * jnp.where(index == j, 1, jnp.where(state.free, -row, 0))

        bound = jnp.where(direction > 0, upper, lower)
        closeness = jnp.where(direction != 0, jnp.abs(direction / (bound - state.point)), 0)
        closest = _largest(closeness)
        blocker = _first(closeness == closest)
        to_top = jnp.abs(ascent) / jnp.maximum(_at(row, j), _at(flat, j))
        blocked = 1 / closest <= to_top
        length = jnp.minimum(1 / closest, to_top)

        stopped = index == jnp.where(blocked, blocker, j)
        point = jnp.clip(state.point + length * direction, lower, upper)
        point = jnp.where(blocked & stopped, bound, point)
        gradient = state.gradient - length * sign * row
        gradient = jnp.where(state.free | (stopped & ~blocked), 0, gradient)

        leaves = jnp.where(blocker == j, -1, blocker)
        enters = jnp.where(_at(row, j) > _at(flat, j), j, -1)
        pivot = jnp.where(blocked, leaves, enters)
        free = state.free ^ (index == pivot)
        entering = steepest(point, gradient)
        pivot_row = _at(tableau, pivot)
        return _State(
            tableau, point, gradient, free, entering, pivot, pivot_row, state.iterations + 1
        )

    zero = jnp.zeros_like(linear)
    start = _State(
        matrix, zero, linear, zero > 0, steepest(zero, linear), jnp.int32(-1), zero, jnp.int32(0)
    )
    end = lax.while_loop(
        lambda state: (state.entering >= 0) & (state.iterations < 10 * size + 20), iterate, start
    )
    return end.point, end.iterations


def active_set() -> Solver:
    """The default solver. It is exact up to rounding and always ends."""
    return _solve
