"""A piecewise loss on very many residuals, as a program with few rows.

This is Portnoy and Koenker's reduction, for any inner. The residuals nearest to a kink keep their
own rows. The others stay on their piece of the loss, unless the step is long. Then it gains less
than it promised, and the damping rises. For a loss with corners the reduced model is nowhere above
the full one and meets it at the point, so a check of it holds for all the residuals.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from smodjax._compile import linalg, ranking
from smodjax._support.sampling import sample_indices
from smodjax.solve import _jacobian
from smodjax.solve._point import Point, spaced
from smodjax.solve._task import Plan, Task
from smodjax.solvers import Program, Rows

_LEAST_ROWS = 20_000  # with fewer, modelling all of them exactly is quick enough
_EDGE_SAMPLE = 8192  # places the edge of the kept residuals to within a few per cent
_SHELLS, _SHELL_RATIO = 4, 16  # classes of distance, which keep outliers out of the others' bundles
_BUNDLES = 4  # for each parameter, side and shell. Enough to hold an exact fit in all directions
_ROUGH = 0.1  # the tolerance on a subsample, in losses of one residual. Chance moves its fit more


def rows_to_keep(rows: int, d: int) -> int | None:
    """Portnoy and Koenker's size, both of the subsample and of the residuals left uncertain."""
    kept = math.ceil((rows * (d + 1)) ** (2 / 3))
    return kept if rows >= max(_LEAST_ROWS, 4 * kept) else None


def subsample(task: Task) -> Task:
    """The task whose fit is near enough to tell which residuals to keep."""
    assert task.plan.kept is not None
    positions = jnp.arange(-(-task.plan.kept // task.width))
    indices = sample_indices("shuffle", jnp.uint32(0), jnp.uint32(0), positions, task.samples)
    tolerance = jnp.maximum(task.tolerance, _ROUGH / task.plan.kept)
    return dataclasses.replace(task.take(indices), tolerance=tolerance, plan=Plan())


def reduced(task: Task, point: Point, rows: Rows, nothing: Program) -> tuple[Program, Array]:
    """The program, and each residual's row in it. One with no row has an index past the end.

    `rows` are those of all the residuals, with no matrix.
    """
    assert task.plan.kept is not None
    kept, slopes = task.plan.kept, task.loss.box.upper
    distances, shape = _distances(task, point, rows), point.residuals.shape
    some = distances[spaced(len(distances), _EDGE_SAMPLE)]
    edge = ranking.order_statistic(some, int(0.9 * len(some) * kept / len(distances)), 8)
    ranks = jnp.cumsum(distances <= edge, dtype=jnp.int32) - 1
    far = (distances > edge) | (ranks >= kept)
    if not task.loss.smooth:
        # The loss of a sum is at most the sum of the losses, and equal while the signs agree.
        period = task.width if jnp.size(slopes) > 1 else 1  # alike in their bounds
        groups = period * -(-_BUNDLES * len(point.norms) // period)
        shell = jnp.log(jnp.fmax(distances / edge, 1)) / math.log(_SHELL_RATIO)
        kind = 2 * jnp.minimum(shell, _SHELLS - 1).astype(jnp.int32) + (rows.residuals > 0)
        bundles = groups * kind + jnp.arange(len(far), dtype=jnp.int32) % groups
        slots, count = jnp.where(far, kept + bundles, ranks), kept + 2 * _SHELLS * groups
        return nothing._replace(rows=_summed(task, point, rows, slots, count)), slots

    slots, duals = jnp.where(far, kept, ranks), rows.slope(rows.residuals)
    inside = (far & (duals == rows.residuals)).astype(duals.dtype).reshape(shape)
    root = _jacobian.squares(task, point.x, point.matrix, _jacobian.weighted, inside)
    jacobian = _jacobian.products(task, point.x, point.matrix)
    linear = jacobian.pull_back(jnp.where(far, duals, 0).reshape(shape))
    program = nothing._replace(rows=_summed(task, point, rows, slots, kept), linear=linear)
    return program.plus_squares(root[:, :-1]), slots


def _distances(task: Task, point: Point, rows: Rows) -> Array:
    """For each residual, the length of the shortest scaled move that takes it to a kink."""
    norms = point.scales

    def visit(_: None, block: Array) -> tuple[None, Array]:
        return None, linalg.apply((block / norms[None, :]) ** 2, jnp.ones_like(norms))

    squares: Any = _jacobian.fold(task, point.x, point.matrix, visit, None)[1]
    gaps = (jnp.abs(rows.residuals - rows.curvature * bound) for bound in (rows.lower, rows.upper))
    lengths = jnp.sqrt(jnp.ravel(squares))
    return jnp.where(lengths > 0, (jnp.minimum(*gaps) + jnp.ravel(point.noise)) / lengths, jnp.inf)


def _summed(task: Task, point: Point, rows: Rows, slots: Array, count: int) -> Rows:
    """`count` rows, each the sum of those that have its slot. An empty one is zero."""

    def visit(total: Array, block: Array, slots: Array) -> tuple[Array, None]:
        return total.at[jnp.ravel(slots)].add(block, mode="drop"), None

    def chosen(field: Array) -> Array:
        if not task.loss.smooth and jnp.size(task.loss.box.upper) == 1:
            return jnp.full(count, field[0])
        return jnp.full(count, field[0]).at[slots].set(field, mode="drop")

    zero = jnp.zeros((count, len(point.norms)), point.norms.dtype)
    table = slots.reshape(point.residuals.shape)
    matrix = _jacobian.fold(task, point.x, point.matrix, visit, zero, table)[0]
    residuals, counts = (zero[:, 0].at[slots].add(x, mode="drop") for x in (rows.residuals, 1))
    return Rows._make([matrix, residuals, *map(chosen, rows[2:-1]), jnp.maximum(counts, 1)])
