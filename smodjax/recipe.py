"""A step of the optimizers in three parts, between which `adaptive` and `variance_reduced` act."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from smodjax import steps, subproblem
from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.models import TreeMinibatch, truncate
from smodjax.momentum import Momentum, Nesterov, Polyak, extrapolation
from smodjax.objective import Composite
from smodjax.regularizers import Regularizer
from smodjax.solvers import Solver
from smodjax.subproblem import MAX_ITERATIONS, Step


class ModelBasedState(NamedTuple):
    """The state of every smodjax optimizer. The last three fields describe the latest step.

    Attributes:
      count: the steps taken.
      memory: with Polyak momentum the last step over its learning rate (or, if not rescaled,
        the last step), with Nesterov's the point z.
      duality_gap: how far the subproblem's objective may be above its minimum.
      inner_iterations: the solver's iterations, or the prox-linear iterations of `prox_point`.
      converged: whether the subproblem was solved to tolerance.
    """

    count: Array  # type: ignore[assignment]
    memory: Tree
    duality_gap: Array
    inner_iterations: Array
    converged: Array


class Model(enum.Enum):
    """What stands for the batch's loss in the subproblem."""

    LINEAR = enum.auto()
    PROX_LINEAR = enum.auto()
    EXACT = enum.auto()


class Subproblem(NamedTuple):
    """The arguments of a `steps.Method`. Its points are offsets from the iterate."""

    minibatch: TreeMinibatch
    anchor: Tree
    centre: Tree
    rate: Array
    regularizer: Regularizer | None


class Recipe(NamedTuple):
    """An optimizer's arguments, as a pytree."""

    model: Model
    loss: Any
    regularizer: Regularizer | None
    learning_rate: optax.ScalarOrSchedule
    momentum: Momentum
    rescale: bool
    solver: Solver | None = None
    max_iterations: int = MAX_ITERATIONS
    lower_bound: float | None = None  # at which the loss is truncated

    @property
    def objective(self) -> Composite:
        return self.loss if self.lower_bound is None else truncate(self.loss, self.lower_bound)

    def init(self, params: Tree) -> ModelBasedState:
        dtype = trees.working_dtype(params)
        memory = self._extrapolation(dtype).init(trees.cast(params, dtype))
        zero = jnp.zeros((), jnp.int32)
        return ModelBasedState(zero, memory, jnp.zeros((), dtype), zero, jnp.ones((), bool))

    def step(
        self, state: ModelBasedState, params: Tree, batch: Tree, grad: Tree, added: Tree
    ) -> tuple[Tree, ModelBasedState]:
        problem = self.pose(state, params, batch, added)
        return self.advance(state, problem, self.minimize(problem, grad))

    def pose(self, state: ModelBasedState, params: Tree, batch: Tree, *added: Tree) -> Subproblem:
        """The next subproblem. Its model gains each linear term `added` that is not None."""
        dtype = trees.working_dtype(params)
        asked = rate_at(self.learning_rate, state.count, dtype)
        # At a rate of zero the momentum still takes in the gradient, as in optax.
        least = precision.limits(dtype).eps ** 2
        rate = jnp.where(asked == 0, least, jnp.where(asked > 0, asked, jnp.nan))
        minibatch = TreeMinibatch(self.objective, params, batch)
        x = minibatch.iterate
        anchor, centre = self._extrapolation(dtype).points(state.memory, x, state.count, rate)
        for slope in added:
            if slope is not None:
                centre = trees.add(centre, -rate, trees.cast(slope, dtype))
        return Subproblem(minibatch, anchor, centre, rate, steps.shifted(self.regularizer, x))

    def minimize(self, problem: Subproblem, grad: Tree) -> Step:
        """Solves the subproblem. `grad` is the batch's gradient at the iterate, or None."""
        if self.model is Model.PROX_LINEAR:
            return subproblem.minimize(
                subproblem.Subproblem(problem.minibatch.linearize(problem.anchor), *problem[2:]),
                self.solver,
            )
        if self.model is Model.EXACT:
            return subproblem.minimize(
                subproblem.Subproblem(problem.minibatch, *problem[2:]),
                self.solver,
                self.max_iterations,
            )
        at_anchor = isinstance(self._extrapolation(problem.rate.dtype), Polyak)
        slope = trees.cast(grad, problem.rate.dtype) if at_anchor else None
        # An infinite residual has a finite slope, so the step alone would not show it.
        finite = trees.all_finite(problem.minibatch.residuals(problem.anchor))
        return steps.linear_step(*problem, slope)._replace(converged=finite)

    def advance(
        self, state: ModelBasedState, problem: Subproblem, step: Step
    ) -> tuple[Tree, ModelBasedState]:
        """The updates and the new state, given the subproblem's solution."""
        params, x, rate = problem.minibatch.params, problem.minibatch.iterate, problem.rate
        kind = self._extrapolation(rate.dtype)
        move, memory = kind.advance(step.point, x, state.count, rate)

        # A rate of zero moves nothing, unless the momentum does not scale with the rate.
        asked = rate_at(self.learning_rate, state.count, rate.dtype)
        paused = (asked == 0) & (self.rescale or isinstance(kind, Nesterov))
        usable = finite = trees.all_finite(memory)
        if self.regularizer is None:
            slope = trees.scale(asked / rate if isinstance(kind, Polyak) else 0, move)
            updates = trees.cast_like(trees.select(paused, slope, move), params)
        else:
            updates = steps.without_overshoot(params, trees.cast_like(move, params))
            usable &= ~paused
        # A step that is not finite is returned for all to see, but is not remembered.
        memory = trees.select(usable, memory, state.memory)
        count = jnp.asarray(optax.safe_increment(state.count))
        gap, converged = jnp.where(finite, step.duality_gap, jnp.nan), step.converged & finite
        return updates, ModelBasedState(count, memory, gap, step.iterations, converged)

    def _extrapolation(self, dtype: Any) -> Polyak | Nesterov:
        return extrapolation(self.momentum, self.rescale, dtype)


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, dtype: Any) -> Array:
    return jnp.asarray(learning_rate(count) if callable(learning_rate) else learning_rate, dtype)
