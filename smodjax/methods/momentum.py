"""Where a step builds its model (the anchor) and what it stays close to (the centre).

Both are offsets from the iterate x, as is the subproblem's solution.
"""

import dataclasses
from typing import ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.methods.models import coordinate_free

__all__ = ["Momentum", "Nesterov", "Polyak", "Relaxed"]


@runtime_checkable
class Momentum(Protocol):
    """A rule for the anchor and the centre. Its memory is any pytree of arrays.

    `params` is x, `count` the steps taken, and `rate` this step's learning rate. A momentum may
    also have, as `Polyak` does:

      z(memory, params, last_rate): what `momentum_point` returns.
      paused(move, share): the update at a learning rate of zero, or None to move as ever. That step
        is solved at a tiny rate, and `share` is the learning rate over it, for its derivative.
      anchor_at_iterate = True, in its own class: the anchor is always x, so a gradient passed to
        `update` is the slope there.
      share(count): x moves only this share of the way to the solution, so `adaptive` judges there.
    """

    def init(self, params: Tree) -> Tree:
        """The memory before the first step."""

    def points(self, memory: Tree, params: Tree, count: Array, rate: Array) -> tuple[Tree, Tree]:
        """The anchor and the centre."""

    def advance(
        self, point: Tree, params: Tree, count: Array, rate: Array, memory: Tree
    ) -> tuple[Tree, Tree]:
        """The update of x and the new memory, given the subproblem's solution."""


@coordinate_free
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Polyak:
    """Anchor x, centre x + beta (x - previous x). The memory is the last step per unit of rate.

    At a constant learning rate this is the paper's extrapolation. Under a schedule the last step
    is rescaled to the current rate, as `optax.sgd` does. If not `rescaled`, the memory is the last
    step itself, and this is the paper's extrapolation at any rate.
    """

    beta: float | Array
    rescaled: bool = dataclasses.field(default=True, metadata={"static": True})
    anchor_at_iterate: ClassVar[bool] = True

    def init(self, params: Tree) -> Tree:
        return trees.zeros_like(params)

    def points(self, memory: Tree, params: Tree, count: Array, rate: Array) -> tuple[Tree, Tree]:
        return trees.zeros_like(memory), trees.scale(self.beta * self._unit(rate), memory)

    def advance(
        self, point: Tree, params: Tree, count: Array, rate: Array, memory: Tree = None
    ) -> tuple[Tree, Tree]:
        return point, trees.scale(1 / self._unit(rate), point)

    def z(self, memory: Tree, params: Tree, last_rate: Array) -> Tree:
        """x + beta / (1 - beta) (x - previous x), where the theorems bound stationarity."""
        return trees.add(params, self.beta / (1 - self.beta) * self._unit(last_rate), memory)

    def paused(self, move: Tree, share: Array) -> Tree | None:
        return trees.scale(share, move) if self.rescaled else None

    def _unit(self, rate: Array) -> Array | float:
        return rate if self.rescaled else 1.0


@coordinate_free
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relaxed:
    """Anchor x, centre x + beta (the last solution), and x moves a share of the way to the new one.

    The memory is the last solution, in which each batch mends only what it sees. On the squared
    loss this is SPRING, of Goldshlager, Abrahamsen and Lin. Both numbers may be schedules.
    """

    beta: optax.ScalarOrSchedule
    relaxation: optax.ScalarOrSchedule
    anchor_at_iterate: ClassVar[bool] = True

    def init(self, params: Tree) -> Tree:
        return trees.zeros_like(params)

    def points(self, memory: Tree, params: Tree, count: Array, rate: Array) -> tuple[Tree, Tree]:
        return trees.zeros_like(memory), trees.scale(
            _at(self.beta, count).astype(rate.dtype), memory
        )

    def advance(
        self, point: Tree, params: Tree, count: Array, rate: Array, memory: Tree = None
    ) -> tuple[Tree, Tree]:
        return trees.scale(self.share(count).astype(rate.dtype), point), point

    def share(self, count: Array) -> Array:
        return _at(self.relaxation, count)


@coordinate_free
@dataclasses.dataclass(frozen=True)
class Nesterov:
    """Anchor y = (1 - theta) x + theta z, centre z, with theta = 2 / (k + 2). The memory is z."""

    def init(self, params: Tree) -> Tree:
        return params

    def points(self, memory: Tree, params: Tree, count: Array, rate: Array) -> tuple[Tree, Tree]:
        centre = trees.subtract(memory, params)
        return trees.scale(_theta(count, rate), centre), centre

    def advance(
        self, point: Tree, params: Tree, count: Array, rate: Array, memory: Tree = None
    ) -> tuple[Tree, Tree]:
        """x+ = (1 - theta) x + theta z+, where z+ is the subproblem's solution."""
        return trees.scale(_theta(count, rate), point), trees.add(params, 1, point)

    def z(self, memory: Tree, params: Tree, last_rate: Array) -> Tree:
        return memory

    def paused(self, move: Tree, share: Array) -> Tree:
        return trees.scale(0, move)


def _theta(count: Array, rate: Array) -> Array:
    return 2 / (count.astype(rate.dtype) + 2)


def _at(setting: optax.ScalarOrSchedule, count: Array) -> Array:
    return jnp.asarray(setting(count) if callable(setting) else setting)
