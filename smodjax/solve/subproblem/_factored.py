"""The subproblem as a `Program` in d variables, for a QR factorization or an interior point."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax import steps
from smodjax._support.trees import einsum
from smodjax.solve import _jacobian
from smodjax.solve._point import Point
from smodjax.solve._task import Task
from smodjax.solve.subproblem._base import Request, Step
from smodjax.solve.subproblem._reduced import reduced
from smodjax.solvers import Accuracy, Program

_WORK = 1e11  # about the multiply-adds that a descent may spend
_STEPS = 100, 5000  # the least and the most steps that this allows


def minimize(task: Task, point: Point, request: Request) -> Step:
    x, sizes, (damping, scales) = point.x, point.sizes, request.metric
    slopes, kept = task.loss.slope(point.residuals), task.plan.kept or task.rows
    program, slots = _program(task, point, slopes)
    if request.curvature is not None:
        program = program.plus_squares(request.curvature)
    stiffness = jnp.sqrt(damping) * scales
    damped = program.plus_squares(jnp.diag(stiffness), stiffness * (x - request.centre))

    unit = sizes.unit * kept / task.rows  # the kept residuals are the smallest
    accuracy = Accuracy(unit, request.absolute, request.relative / 100, task.eps**0.5)
    params, forces = task.unravel(x), _forces(task, point, slopes)
    new, found = steps.dense_step(damped, params, task.regularizer, task.samples, forces, accuracy)

    # Adding the move to x rounds it, which no model can be blamed for.
    move = found.move if task.regularizer is None else new - x
    promised = program.gain(move) + task.penalty(x) - task.penalty(new)
    if not task.loss.smooth:
        slopes = (found.duals if slots is None else found.duals[slots]).reshape(slopes.shape)
    work = kept * task.size * min(kept, task.size) * (30 if task.piecewise else 3)
    jacobian = _jacobian.products(task, x, point.matrix)
    change = jacobian.apply(new - x)
    return Step(
        x=new,
        change=change,
        intended=jacobian.apply(move) if task.regularizer is None else change,
        promised=promised,
        gap=found.gap,
        duals=request.duals._replace(loss=slopes),
        solved=found.solved,
        work=jnp.asarray(1 / np.clip(_WORK / work, *_STEPS), x.dtype),
    )


def _program(task: Task, point: Point, slopes: Array) -> tuple[Program, Array | None]:
    """The loss's model and, if residuals share rows in it, the row of each."""
    residuals, zero = point.residuals, jnp.zeros_like(point.x)
    loss, nothing = task.loss.majorant(residuals), Program(None, jnp.diag(zero)[:0], zero[:0], zero)
    if task.piecewise:
        rows = steps.loss_rows(loss.box, point.matrix, jnp.ravel(residuals), point.sizes.unit)
        if task.plan.kept is None:
            return nothing._replace(rows=rows), None
        return reduced(task, point, rows, nothing)
    if task.loss.box is not None:  # least squares
        both = _jacobian.squares(task, point.x, point.matrix, _beside, residuals)
        return nothing.plus_squares(both[:, :-1], both[:, -1]), None
    # Any other smooth loss gets Newton's model.
    root = _jacobian.squares(task, point.x, point.matrix, _bent, loss.hessian_factor(residuals))
    gradient = _jacobian.products(task, point.x, point.matrix).pull_back(slopes)
    return nothing.plus_squares(root[:, :-1])._replace(linear=gradient), None


def _beside(matrix: Array, residuals: Array) -> Array:
    return jnp.concatenate([matrix, residuals.reshape(-1, 1)], axis=1)


def _bent(matrix: Array, factor: Array) -> Array:
    """L^T J, for a Hessian L L^T of each sample's loss."""
    blocks = matrix.reshape(*factor.shape[:2], -1)
    root = (
        factor[..., None] * blocks if factor.ndim == 2 else einsum("iab,iac->ibc", factor, blocks)
    )
    return jnp.pad(root.reshape(matrix.shape), ((0, 0), (0, 1)))


def _forces(task: Task, point: Point, slopes: Array) -> steps.Forces:
    typical = 2 * point.sizes.unit / point.sizes.residual
    steepest = jnp.maximum(jnp.max(jnp.abs(slopes)), typical)
    if task.piecewise:
        steepest = jnp.maximum(steepest, jnp.max(jnp.abs(jnp.stack(task.loss.box.bounds(slopes)))))
    return steps.Forces(typical * point.scales, steepest * point.scales * task.rows**0.5)
