"""What a solver of subproblems is asked, and what it answers.

At a point x with residuals r, the subproblem is to minimize over s

    loss(r + J s) + penalty(x + s) + |curvature s|^2 / 2 + damping |scales (x + s - centre)|^2 / 2.

A loss that is not convex is replaced by its majorant at r.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax.solve._task import Task

PATIENCE = np.int32(32)  # conjugate gradients, after which a factorization is first considered


class Metric(NamedTuple):
    damping: Any
    scales: Any

    def cost(self, move: Array) -> Array:
        return jnp.sum((jnp.sqrt(self.damping) * self.scales * move) ** 2) / 2


class Duals(NamedTuple):
    """Subgradients of the loss and the regularizer, and what the iterative solver has learnt."""

    loss: Any
    regularizer: Any
    stiffness: Any
    patience: Any

    @classmethod
    def blank(cls, task: Task) -> "Duals":
        table, zero = np.zeros((task.samples, task.width), task.dtype), task.dtype.type(0)
        return cls(table, np.zeros(task.size, task.dtype), zero, PATIENCE)


class Request(NamedTuple):
    """The gap may be `absolute`, plus `relative` times the gain. `duals` are a warm start."""

    centre: Array
    metric: Metric
    curvature: Array | None
    absolute: Array
    relative: Array
    duals: Duals


class Step(NamedTuple):
    """A feasible `x`, at which the damped model is at most `gap` above its least value.

    Attributes:
      change: J s, and `intended` the same before x + s was rounded.
      promised: the model's decrease, before the damping's cost.
      solved: whether it is as exact as was asked.
      work: its share of all that one descent may spend.
    """

    x: Array
    change: Array
    intended: Array
    promised: Array
    gap: Array
    duals: Duals
    solved: Array
    work: Array
