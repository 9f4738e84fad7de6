"""One damped prox-linear step on all the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from smodjax import steps
from smodjax._support import trees
from smodjax._support.trees import einsum
from smodjax.jacobians import TreeJacobian
from smodjax.losses import BoxLoss
from smodjax.models import LinearizedModel, linearize
from smodjax.solve import _jacobian
from smodjax.solve._point import Point, change, flat
from smodjax.solve._reduction import reduced
from smodjax.solve._task import Task, increase
from smodjax.solvers import Accuracy, Program

_FACTORED = 512  # up to so many parameters, or as many as there are residuals, J is factored


class Metric(NamedTuple):
    """A move s costs damping |scales s|^2 / 2."""

    damping: Any
    scales: Any


class Proposal(NamedTuple):
    """`promised` is the model's decrease at the flat `point`, before the damping's cost.

    The least value of the damped model may be lower by `gap`.
    """

    point: Array
    promised: Array
    gap: Array
    duals: Array
    solved: Array


def is_factored(matrix_free: bool, rows: int, d: int) -> bool:
    """Whether steps work on a d x d factor of J, and not on J J^T or on products."""
    return not matrix_free and d <= max(rows, _FACTORED)


def propose(
    task: Task,
    point: Point,
    centre: Array,
    curvature: Array | None,
    metric: Metric,
    accuracy: Accuracy,
) -> Proposal:
    """Minimizes the model, damped toward the flat `centre`, with |curvature s|^2 / 2 added."""
    if curvature is None:
        return _dual_proposal(task, point, centre, metric)
    residuals, x, sizes = point.residuals, flat(point.params), point.sizes
    program, slots, duals = _program(task, point)
    program = program.plus_squares(curvature)
    stiffness = jnp.sqrt(metric.damping) * metric.scales
    damped = program.plus_squares(jnp.diag(stiffness), stiffness * (x - centre))

    slope = 2 * sizes.unit / sizes.residual
    steepest = jnp.maximum(jnp.max(jnp.abs(duals)), slope)
    if task.piecewise:
        steepest = jnp.maximum(steepest, jnp.max(jnp.abs(jnp.stack(task.outer.bounds(residuals)))))  # type: ignore[attr-defined]
    norms = jnp.where(point.norms > 0, point.norms, metric.scales)
    forces = steps.Forces(slope * norms, steepest * norms * residuals.size**0.5)
    new, found = steps.dense_step(
        damped, point.params, task.regularizer, task.samples, forces, accuracy
    )
    # Adding the move to x rounds it, which no model can be blamed for.
    move = found.move if task.regularizer is None else new - x
    saved = task.penalty(point.params) - task.penalty(ravel_pytree(point.params)[1](new))
    if task.piecewise and slots is None:
        duals = found.duals.reshape(duals.shape)
    elif task.kinked:
        duals = found.duals[slots].reshape(duals.shape)
    return Proposal(new, program.gain(move) + saved, found.gap, duals, found.solved)


def _program(task: Task, point: Point) -> tuple[Program, Array | None, Array]:
    """The loss's model, each residual's row in it if they share rows, and the loss's slopes."""
    outer, residuals, zero = task.outer, point.residuals, jnp.zeros_like(point.norms)
    duals, nothing = outer.slope(residuals), Program(None, jnp.diag(zero)[:0], zero[:0], zero)
    if not isinstance(outer, BoxLoss):  # one Newton step on the linearized loss

        def bent(matrix: Array, residuals: Array) -> Array:
            blocks = matrix.reshape(*residuals.shape, -1)
            root = einsum("iab,iac->ibc", outer.hessian_factor(residuals), blocks)
            return jnp.pad(root.reshape(matrix.shape), ((0, 0), (0, 1)))

        program = _plus_squares(nothing, task, point, bent, residuals)
        return (
            program._replace(linear=_jacobian.pull_back(task, point.params, point.matrix, duals)),
            None,
            duals,
        )
    if not outer.bounded:

        def beside(matrix: Array, residuals: Array) -> Array:
            return jnp.concatenate([matrix, residuals.reshape(-1, 1)], axis=1)

        return _plus_squares(nothing, task, point, beside, residuals), None, duals
    rows = steps.loss_rows(outer, point.matrix, jnp.ravel(residuals), point.sizes.unit)  # type: ignore[arg-type]
    if task.kept is None:
        return nothing._replace(rows=rows), None, duals
    return *reduced(task, point, rows, nothing), duals


def _plus_squares(
    program: Program, task: Task, point: Point, rows: Callable[..., Array], table: Array
) -> Program:
    both = _jacobian.squares(task, point.params, point.matrix, rows, table)
    return program.plus_squares(both[:, :-1], both[:, -1])


def _dual_proposal(task: Task, point: Point, centre: Array, metric: Metric) -> Proposal:
    """The optimizers' own step, for more parameters than residuals or a matrix-free Jacobian."""
    (x, unravel), regularizer = ravel_pytree(point.params), task.regularizer
    residuals, scales = point.residuals, metric.scales
    if point.matrix is None:
        jacobian = linearize(task.objective, point.params, task.data).jacobian
    if point.matrix is None or not (regularizer is None or regularizer.powers):
        rate, scales = task.samples / (metric.damping * jnp.max(scales) ** 2), jnp.ones_like(x)
    else:
        rate = task.samples / metric.damping
        regularizer = regularizer and regularizer.scaled(unravel(1 / scales))
    if point.matrix is not None:
        jacobian = TreeJacobian.of(jax.vmap(unravel)(point.matrix / scales[None, :]))
    zero, origin = trees.zeros_like(point.params), unravel(scales * x)
    step = steps.prox(
        LinearizedModel(zero, residuals, jacobian, task.outer),
        unravel(scales * (centre - x)),
        rate,
        regularizer=steps.shifted(regularizer, origin),
    )
    move = jnp.nan_to_num(flat(step.point))
    new = x + move / scales
    if regularizer is not None:
        new = flat(task.feasible(unravel(jnp.where(move == -scales * x, 0, new))))
    promised = -increase(task.outer, residuals, change(task, point, move / scales))
    promised += task.penalty(point.params) - task.penalty(unravel(new))
    assert step.duals is not None
    gap = jnp.nan_to_num(task.samples * step.duality_gap, nan=jnp.inf)
    return Proposal(new, promised, gap, step.duals, step.converged)
