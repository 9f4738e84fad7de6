"""A step in three parts: pose the subproblem, minimize it, advance.

`adaptive` and `variance_reduced` act between them. A sweep's fast path has other points than
parameters, and calls the pieces that do not care: `rate`, `subproblem`, `minimize` and `move`.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from smodjax import subproblem
from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.methods.models import Model, SampleLoss, truncate
from smodjax.methods.momentum import Momentum, Nesterov, Polyak
from smodjax.objective import Composite
from smodjax.regularizers import Regularizer
from smodjax.subproblem import (
    MAX_ITERATIONS,
    LinearizedModel,
    Minibatch,
    Solver,
    Step,
    Subproblem,
    TreeMinibatch,
)

MomentumLike = float | Array | str | Momentum  # a number is Polyak's beta, the string "nesterov"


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


def states_in(state: optax.OptState) -> list[ModelBasedState]:
    """Those of the model-based optimizers in the state of a chain or a wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ModelBasedState))
    return [node for node in nodes if isinstance(node, ModelBasedState)]


class Posed(NamedTuple):
    """A step's subproblem, and what it was made of. Its points are offsets from the iterate."""

    problem: Subproblem
    minibatch: TreeMinibatch
    anchor: Tree

    @property
    def linearization(self) -> LinearizedModel | None:
        """The model, if it has a linear function in place of each of the batch's residuals."""
        model, own = self.problem.model, jax.eval_shape(self.minibatch.residuals, self.anchor)
        if hasattr(model, "residuals_at") and model.residuals.shape == own.shape:
            return cast(LinearizedModel, model)
        return None


class Recipe(NamedTuple):
    """An optimizer's arguments, as a pytree."""

    loss: Composite | SampleLoss
    learning_rate: optax.ScalarOrSchedule
    model: Model
    momentum: MomentumLike
    rescale: bool
    regularizer: Regularizer | None
    solver: Solver | None = None
    max_iterations: int = MAX_ITERATIONS
    lower_bound: float | None = None  # at which the loss is truncated

    @property
    def objective(self) -> Composite:
        if self.lower_bound is not None:
            return truncate(self.loss, self.lower_bound)
        assert isinstance(self.loss, Composite)
        return self.loss

    @property
    def has_momentum(self) -> bool:
        return not (isinstance(self.momentum, int | float) and self.momentum == 0)

    def init(self, params: Tree) -> ModelBasedState:
        dtype = trees.working_dtype(params)
        memory = self.extrapolation(dtype).init(trees.cast(params, dtype))
        zero = jnp.zeros((), jnp.int32)
        return ModelBasedState(zero, memory, jnp.zeros((), dtype), zero, jnp.ones((), bool))

    def step(
        self, state: ModelBasedState, params: Tree, batch: Tree, grad: Tree, added: Tree
    ) -> tuple[Tree, ModelBasedState]:
        posed = self.pose(state, params, batch, grad, added)
        return self.advance(state, posed, self.minimize(posed.problem))

    def pose(
        self, state: ModelBasedState, params: Tree, batch: Tree, grad: Tree, *added: Tree
    ) -> Posed:
        """The next subproblem. Its model gains each linear term `added` that is not None.

        `grad` is the batch's gradient at the iterate, or None.
        """
        dtype = trees.working_dtype(params)
        rate, momentum = self.rate(state.count, dtype), self.extrapolation(dtype)
        minibatch = _Minibatch(self.objective, params, batch)
        anchor, centre = momentum.points(state.memory, minibatch.iterate, state.count, rate)
        # A subclass may move the anchor, so it does not inherit this.
        if grad is not None and vars(type(momentum)).get("anchor_at_iterate"):
            minibatch.known.append((anchor, trees.cast(grad, dtype)))
        problem = self.subproblem(minibatch, anchor, centre, rate)
        for slope in (trees.cast(slope, dtype) for slope in added if slope is not None):
            centre = problem.descend(centre, slope)
        return Posed(dataclasses.replace(problem, centre=centre), minibatch, anchor)

    def subproblem(
        self, minibatch: Minibatch, anchor: Tree, centre: Tree, rate: Array
    ) -> Subproblem:
        regularizer = self.regularizer and self.regularizer.shifted(minibatch.iterate)
        return Subproblem(self.model(minibatch, anchor), centre, rate, regularizer)

    def minimize(self, problem: Subproblem, differentiable: bool = True) -> Step:
        return subproblem.minimize(problem, self.solver, self.max_iterations, differentiable)

    def advance(
        self, state: ModelBasedState, posed: Posed, step: Step
    ) -> tuple[Tree, ModelBasedState]:
        """The updates and the new state, given the subproblem's solution."""
        params, x = posed.minibatch.params, posed.minibatch.iterate
        move, memory, paused = self.move(state.memory, x, state.count, step.point)
        updates = trees.cast_like(move, params)
        usable = finite = _is_finite((step.point, memory))
        if self.regularizer is not None:
            updates = subproblem.without_overshoot(params, updates)
            usable &= ~paused  # a projection is no step, and per unit of rate it would be huge
        # A step that is not finite is returned for all to see, but is not remembered.
        memory = trees.select(usable, memory, state.memory)
        count = jnp.asarray(optax.safe_increment(state.count))
        gap, converged = jnp.where(finite, step.duality_gap, jnp.nan), step.converged & finite
        return updates, ModelBasedState(count, memory, gap, step.iterations, converged)

    def move(self, memory: Tree, x: Tree, count: Array, point: Tree) -> tuple[Tree, Tree, Array]:
        """The update of x, the new memory, and whether a rate of zero paused the momentum."""
        dtype = trees.working_dtype(x)
        asked, rate = rate_at(self.learning_rate, count, dtype), self.rate(count, dtype)
        momentum = self.extrapolation(dtype)
        move, memory = momentum.advance(point, x, count, rate, memory)
        still = momentum.paused(move, asked / rate) if hasattr(momentum, "paused") else None
        paused = (asked == 0) & (still is not None)
        if still is not None and self.regularizer is None:  # a constraint holds at any rate
            move = trees.select(paused, still, move)
        return move, memory, paused

    def rate(self, count: Array, dtype: DTypeLike) -> Array:
        """The subproblem's. It is never zero, so the momentum takes in the gradient as in optax."""
        asked, least = rate_at(self.learning_rate, count, dtype), precision.limits(dtype).eps ** 2
        return jnp.where(asked == 0, least, jnp.where(asked > 0, asked, jnp.nan))

    def extrapolation(self, dtype: DTypeLike) -> Momentum:
        return as_momentum(self.momentum, self.rescale, dtype)


def as_momentum(momentum: MomentumLike, rescaled: bool, dtype: DTypeLike) -> Momentum:
    if isinstance(momentum, Momentum):
        return momentum
    return (
        Nesterov() if isinstance(momentum, str) else Polyak(jnp.asarray(momentum, dtype), rescaled)
    )


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, dtype: DTypeLike) -> Array:
    return jnp.asarray(learning_rate(count) if callable(learning_rate) else learning_rate, dtype)


@dataclasses.dataclass(frozen=True)
class _Minibatch(TreeMinibatch):
    """Answers with the caller's gradient where it has one, which may be averaged over devices."""

    known: list[tuple[Tree, Tree]] = dataclasses.field(default_factory=list, init=False)

    def subgradient(self, point: Tree) -> Tree:
        slopes = [slope for at, slope in self.known if at is point]
        return slopes[0] if slopes else super().subgradient(point)


def _is_finite(tree: Tree) -> Array:
    return trees.all_finite([leaf for leaf in jax.tree.leaves(tree) if trees.is_float(leaf)])
