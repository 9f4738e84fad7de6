"""The parts of a truncated Newton step: conjugate gradients, a preconditioner and a line search."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import linalg, placement
from smodjax._support.trees import matmul
from smodjax.solve import _jacobian
from smodjax.solve._point import Point
from smodjax.solve._task import Task, flat
from smodjax.solve.subproblem import _sparse_factor

Linear = Callable[[Array], Array]

_FLAT_ENOUGH = 0.1  # the share of its first slope at which a line search ends
_TRIALS = 40


class Iterate(NamedTuple):
    """`gain` is twice the quadratic's decrease, and `last` what the latest iteration added."""

    x: Array
    residual: Array
    direction: Array
    squares: Array
    gain: Array
    last: Array
    count: Array  # type: ignore[assignment]


def conjugate_gradients(
    multiply: Linear, precondition: Linear, right: Array, goes_on: Callable[[Iterate], Array]
) -> Iterate:
    def iterate(now: Iterate) -> Iterate:
        solved = precondition(now.residual)
        squares = jnp.vdot(now.residual, solved)
        direction = solved + squares / now.squares * now.direction
        product = multiply(direction)
        curvature = jnp.vdot(direction, product)
        length = jnp.where((curvature > 0) & (squares > 0), squares / curvature, 0)
        x, residual = now.x + length * direction, now.residual - length * product
        last = length * squares
        return Iterate(x, residual, direction, squares, now.gain + last, last, now.count + 1)

    zeros, one = jnp.zeros_like(right), jnp.ones((), right.dtype)
    start = Iterate(zeros, right, zeros, one, 0 * one, one, jnp.int32(0))
    return lax.while_loop(lambda now: (now.last > 0) & goes_on(now), iterate, start)


def _can_factor(jacobian: _jacobian.Products) -> bool:
    return jacobian.nonzeros is not None and placement.on_cpu()


def patiently(
    jacobian: _jacobian.Products,
    patience: Array,
    multiply: Linear,
    precondition: Linear,
    right: Array,
    goes_on: Callable[[Iterate], Array],
) -> tuple[Iterate, Array]:
    """Conjugate gradients, for `patience` iterations at most, and the patience from now on.

    Where it runs out and a sparse factorization would have been quicker, it becomes 0, which makes
    that the preconditioner. Otherwise it grows.
    """
    if not _can_factor(jacobian):
        return conjugate_gradients(multiply, precondition, right, goes_on), patience

    def in_time(now: Iterate) -> Array:
        return (patience == 0) | (now.count < patience)

    def reconsider() -> Array:
        pays = _sparse_factor.cost(jacobian.nonzeros, right.dtype) <= patience.astype(right.dtype)
        return jnp.where(pays, 0, 4 * patience)

    found = conjugate_gradients(multiply, precondition, right, lambda x: goes_on(x) & in_time(x))
    return found, lax.cond(in_time(found), lambda: patience, reconsider)


def preconditioner(
    task: Task,
    point: Point,
    jacobian: _jacobian.Products,
    bend: Linear,
    diagonal: Array,
    curvature: Array | None,
    patience: Array,
) -> Linear:
    """About the inverse of J^T H J + diag(diagonal) + curvature^T curvature, where `bend` is H."""
    if point.matrix is not None and task.size <= task.rows:
        return _by_columns(task, point.matrix, bend, diagonal, curvature)
    probe = _jacobian.signs(point.residuals.shape, task.dtype)
    weights = probe * bend(probe)  # H's diagonal, if that is all of it
    if task.loss.box is None:
        weights = jnp.broadcast_to(jnp.mean(weights, axis=1, keepdims=True), weights.shape)
    weights = jnp.maximum(weights, 0)
    if point.matrix is not None:
        return _by_rows(task, jnp.sqrt(weights).reshape(-1, 1) * point.matrix, diagonal)
    if jacobian.nonzeros is None:
        return lambda vector: vector / (diagonal + jnp.mean(weights) * point.norms**2)
    weights = jnp.ravel(task.scaled(task.scaled(weights)))
    jacobi = diagonal + flat(jacobian.nonzeros.column_norms(weights))
    if not _can_factor(jacobian):
        return lambda vector: vector / jacobi
    factored = functools.partial(_sparse_factor.solve, jacobian.nonzeros, weights, diagonal)
    return lambda vector: lax.cond(patience == 0, factored, lambda v: v / jacobi, vector)


def _by_columns(task: Task, matrix: Array, bend: Linear, diagonal: Array, curvature: Any) -> Linear:
    """Cholesky's factorization of the whole."""
    bent = jax.vmap(bend)(matrix.T.reshape(-1, task.samples, task.width))
    whole = matmul(bent.reshape(task.size, -1), matrix) + jnp.diag(diagonal)
    if curvature is not None:
        whole += matmul(curvature.T, curvature)
    rounding = 8 * task.size * task.eps * jnp.eye(task.size, dtype=task.dtype)
    upper = linalg.cholesky(whole * (1 + rounding))
    return lambda vector: linalg.cholesky_solve(upper, vector)


def _by_rows(task: Task, root: Array, diagonal: Array) -> Linear:
    """Woodbury's identity, which factors the small side. It cancels if the diagonal is tiny."""
    scales = lax.rsqrt(diagonal + task.eps**0.5 * jnp.sum(root**2, axis=0))
    root = root * scales[None, :]
    identity = jnp.eye(len(root), dtype=task.dtype)
    upper = linalg.cholesky(matmul(root, root.T) * (1 + 8 * task.eps * identity) + identity)

    def solve(vector: Array) -> Array:
        weights = linalg.cholesky_solve(upper, matmul(root, scales * vector))
        return scales * (scales * vector - matmul(weights, root))

    return solve


def line_search(slope: Callable[[Array], Array], first: Array) -> Array:
    """A length up to 1 near the minimum of a convex function, whose slope at 0 is `first` < 0."""

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, at_low, high, at_high, _, _, count = carry
        # The secant's root, but well inside the bracket.
        share = jnp.fmin(jnp.fmax(at_low / (at_low - at_high), 0.1), 0.9)
        length = jnp.where(count == 0, 1, low + share * (high - low))
        found = slope(length)
        falls = found <= 0
        low, at_low = jnp.where(falls, length, low), jnp.where(falls, found, at_low)
        high, at_high = jnp.where(falls, high, length), jnp.where(falls, at_high, found)
        ends = (jnp.abs(found) <= -_FLAT_ENOUGH * first) | (low == 1)
        return low, at_low, high, at_high, jnp.where(ends, length, low), ends, count + 1

    zero = jnp.zeros_like(first)
    start: tuple[Array, ...] = zero, first, zero + 1, zero, zero, ~(first < 0), jnp.int32(0)
    return lax.while_loop(lambda carry: ~carry[5] & (carry[6] < _TRIALS), narrow, start)[4]
