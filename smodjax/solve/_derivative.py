"""The derivative of a fit, from its optimality conditions.

A fit x and its duals u and v are a fixed point of the method of multipliers:

    u = the slope of the loss's envelope at r(x), shifted by u,
    v = the slope of the regularizer's envelope at x, shifted by v,
    0 = J^T u + ridge x + v.

The same method solves the derivative of these conditions. Each round is one symmetric system, and
stiff envelopes leave few rounds. A step's derivative cannot serve here: its system is in the duals,
and is singular with no proximal term.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax import subproblem
from smodjax._compile import linalg
from smodjax._compile.modes import NO_DERIVATIVE
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import Form
from smodjax.solve import _point
from smodjax.solve._point import Point
from smodjax.solve._result import Status
from smodjax.solve._stopping import Found
from smodjax.solve._task import Task

_ROUNDS = 8
_PRODUCTS = 20_000  # of one system, which then gives NaN

Linear = Callable[[Array], Array]


@jax.custom_jvp
def _constant(tree: Tree) -> Tree:
    return tree


@_constant.defjvp
def _no_second_derivative(*_: Tree) -> Tree:
    raise NotImplementedError("solve has first derivatives only.")


def tangents(task: Task, change: Task, found: Found) -> tuple[Array, Array]:
    """How the parameters and the value of a fit follow a `change` of the task."""
    # Folded into the residuals, a weight of zero would have no derivative.
    task, change = (dataclasses.replace(t, folded=False) for t in (task, change))
    try:
        return _tangents(task, change, found)
    except NO_DERIVATIVE as error:
        error.add_note("The derivative of a fit needs second derivatives of inner.")
        raise


def _tangents(task: Task, change: Task, found: Found) -> tuple[Array, Array]:
    x, u = _constant((found.x, found.duals))
    point = _point.measured(task, x, *_point.linearized(task, x))
    # The residuals of an exact fit are rounding, which must lie well inside a kink's envelope.
    sizes = _point.sizes(task, x, point.residuals, point.rounding * task.eps ** (-2 / 3))
    factors = task.direct or (task.plan.form is Form.ROWS and task.size <= task.rows)
    stiffness = task.eps ** (-1 / 3 if factors else -1 / 4) * sizes.weight
    penalty = _split(task, x)
    steps = penalty.steps(stiffness * point.scales**2)

    def slopes(task: Task, residuals: Array, u: Array) -> Array:
        loss = task.loss if task.loss.smooth else task.loss.envelope(u, 1 / stiffness)
        return loss.slope(residuals)

    def conditions(task: Task, unknowns: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        x, u, v = unknowns
        penalty = _split(task, x)
        u, v = slopes(task, task.residuals(x), u), penalty.envelope(x, v, steps)[0]
        return task.gradient(x, u) + penalty.ridge * x + v, u, v

    u = task.loss.slope(point.residuals) if task.loss.smooth else u
    fit = x, u, -task.gradient(x, u) - penalty.ridge * x
    forced = task.derivative(lambda task: conditions(task, fit), task)(change)
    linear = task.derivative(functools.partial(conditions, task), fit)
    zeros = trees.zeros_like(fit)

    def multiply(move: Array) -> Array:
        return linear((move, *zeros[1:]))[0]

    if factors:
        solve = _dense_solver(task, point, multiply)
    else:
        hessian = jax.linearize(lambda r: slopes(task, r, u), point.residuals)[1]
        held = penalty.held(x, fit[2], steps)
        least = task.eps ** (2 / 3) * sizes.weight * point.scales**2
        diagonal = penalty.ridge + held / steps + least
        given = point.norms, hessian, diagonal, None, _constant(found.patience)
        precondition = subproblem.preconditioner(point.model(task), *given)
        solve = _iterative_solver(task, multiply, precondition)

    def one_round(last: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        gradient, *duals = trees.add(forced, 1, linear(last))
        move = -solve(gradient)
        return (last[0] + move, *trees.add(duals, 1, list(linear((move, *zeros[1:]))[1:]))), None

    rounds = 1 if task.loss.smooth and task.regularizer is None else _ROUNDS
    move = lax.scan(one_round, zeros, length=rounds)[0][0]
    move *= jnp.where(found.has(Status.CONVERGED, Status.PRECISION), 1, jnp.nan)

    def value(both: tuple[Task, Array]) -> Array:
        """The Lagrangian, which has no kink in the residuals."""
        task, x = both
        return task.value(x, point.residuals) + jnp.sum(u * task.residuals(x)) / task.samples

    return move, task.derivative(value, (task, x))((change, move))


def _split(task: Task, x: Array) -> subproblem.Split:
    return subproblem.Split.of(task.flat_regularizer(x), x, task.samples)


def _dense_solver(task: Task, point: Point, multiply: Linear) -> Linear:
    """By the pseudo-inverse, since the data may leave some directions undetermined."""
    matrix = lax.map(multiply, jnp.diag(1 / point.scales), batch_size=16) / point.scales[None, :]
    inverse = jnp.linalg.pinv(matrix, rtol=16 * task.eps, hermitian=True)
    return lambda right: linalg.apply(inverse, right / point.scales) / point.scales


def _iterative_solver(task: Task, multiply: Linear, precondition: Linear) -> Linear:
    def solve(multiply: Linear, right: Array) -> Array:
        def error(residual: Array) -> Array:
            return jnp.vdot(residual, precondition(residual))

        def goes_on(now: subproblem.Iterate) -> Array:
            return (error(now.residual) > task.eps**1.25 * error(right)) & (now.count < _PRODUCTS)

        end = subproblem.conjugate_gradients(multiply, precondition, right, goes_on)
        return jnp.where(error(end.residual) <= task.eps**0.75 * error(right), end.x, jnp.nan)

    return lambda right: lax.custom_linear_solve(multiply, right, solve, symmetric=True)
