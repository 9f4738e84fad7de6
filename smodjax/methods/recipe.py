"""A step in three parts: pose the subproblem, minimize it, advance.

`adaptive` and `variance_reduced` act between them. A sweep's fast path has other points than
parameters, and calls the pieces that do not care: `rate`, `subproblem`, `minimize` and `move`.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from smodjax import subproblem
from smodjax._compile import precision
from smodjax._support import prefixes, trees
from smodjax._support.trees import Tree
from smodjax.methods.models import Model, SampleLoss, is_coordinate_free, truncate
from smodjax.methods.momentum import Momentum, Nesterov, Polyak
from smodjax.methods.preconditioners import Preconditioner
from smodjax.objective import Objective
from smodjax.parameters import View
from smodjax.regularizers import RegularizerLike
from smodjax.subproblem import (
    LinearizedModel,
    Minibatch,
    Solver,
    Step,
    Subproblem,
    Tangent,
    TreeMinibatch,
)

MomentumLike = float | Array | str | Momentum  # a number is Polyak's beta, the string "nesterov"


class ModelBasedState(NamedTuple):
    """The state of a model-based optimizer. The last three fields describe the latest step.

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


class PreconditionedState(NamedTuple):
    """The fields of `ModelBasedState`, and the state of the `preconditioner`."""

    count: Array  # type: ignore[assignment]
    memory: Tree
    duality_gap: Array
    inner_iterations: Array
    converged: Array
    preconditioner: Tree


State = ModelBasedState | PreconditionedState


def states_in(state: optax.OptState) -> list[State]:
    """Those of the model-based optimizers in the state of a chain or a wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, State))
    return [node for node in nodes if isinstance(node, State)]


class Posed(NamedTuple):
    """A step's subproblem, and what it was made of. Its points are offsets from the iterate."""

    problem: Subproblem
    minibatch: TreeMinibatch
    anchor: Tree
    preconditioner: Tree  # its new state

    @property
    def linearization(self) -> LinearizedModel | None:
        """The model, if it has a linear function in place of each of the batch's residuals."""
        if not hasattr(self.problem.model, "residuals_at"):
            return None
        model = cast(LinearizedModel, self.problem.model)
        own = jax.eval_shape(self.minibatch.residuals, self.anchor)
        return model if model.residuals.shape == own.shape else None


class Recipe(NamedTuple):
    """An optimizer's arguments, as a pytree. A step gets it as `viewed` restates it."""

    loss: Objective | SampleLoss
    learning_rate: optax.ScalarOrSchedule
    model: Model
    momentum: MomentumLike
    rescale: bool
    preconditioner: Preconditioner | None
    regularizer: RegularizerLike
    solver: Solver | None
    max_iterations: int
    lower_bound: float | None  # at which the loss is truncated
    frozen: Tree = None

    def viewed(self, view: View, batch: Tree) -> "Recipe":
        """For the view's free parameters, with real residuals on `batch` and one regularizer.

        `frozen` is then None, or a mask for each of those parameters.
        """
        if not isinstance(self.loss, Objective):
            loss: Objective | SampleLoss = view.function(self.loss)
        else:
            loss = view.objective(self.loss).real(view.free, batch)
        regularizer = view.regularizer(self.regularizer)
        return self._replace(loss=loss, regularizer=regularizer, frozen=view.masks)

    @property
    def objective(self) -> Objective:
        if self.lower_bound is not None:
            return truncate(self.loss, self.lower_bound)
        assert isinstance(self.loss, Objective)
        return self.loss

    @property
    def has_momentum(self) -> bool:
        return not (isinstance(self.momentum, int | float) and self.momentum == 0)

    @property
    def coordinate_free(self) -> bool:
        """Whether a step never looks at a point's entries, as a metric and a regularizer do."""
        parts = self.model, self.extrapolation(jnp.float32)
        plain = all(x is None for x in (self.preconditioner, self.regularizer, self.frozen))
        return plain and all(map(is_coordinate_free, parts))

    def init(self, params: Tree) -> State:
        dtype = state_dtype(params)
        x, zero = trees.cast(params, dtype), jnp.zeros((), jnp.int32)
        memory = self.extrapolation(dtype).init(x)
        state = ModelBasedState(zero, memory, jnp.zeros((), dtype), zero, jnp.ones((), bool))
        if self.preconditioner is None:
            return state
        return PreconditionedState(*state, self.preconditioner.init(trees.joined(x)))

    def step(
        self, state: State, params: Tree, batch: Tree, grad: Tree, added: Tree
    ) -> tuple[Tree, State]:
        posed = self.pose(state, params, batch, grad, added)
        return self.advance(state, posed, self.minimize(posed.problem))

    def pose(self, state: State, params: Tree, batch: Tree, grad: Tree, *added: Tree) -> Posed:
        """The next subproblem. Its model gains each linear term `added` that is not None.

        `grad` is the batch's gradient at the iterate, or None.
        """
        dtype = trees.working_dtype(params)
        rate, momentum = self.rate(state.count, dtype), self.extrapolation(dtype)
        minibatch = _Minibatch(self.objective, params, batch)
        anchor, centre = momentum.points(state.memory, minibatch.iterate, state.count, rate)
        anchor, centre = self._held(anchor), self._held(centre)
        # A subclass may move the anchor, so it does not inherit this.
        if grad is not None and vars(type(momentum)).get("anchor_at_iterate"):
            minibatch.known.append((anchor, trees.cast(grad, dtype)))
        slopes = [trees.cast(slope, dtype) for slope in added if slope is not None]
        scales, preconditioner = self.metric(state, minibatch, anchor, slopes)
        problem = self.subproblem(minibatch, anchor, centre, rate, scales)
        centre = functools.reduce(problem.descend, slopes, centre)
        return Posed(dataclasses.replace(problem, centre=centre), minibatch, anchor, preconditioner)

    def metric(
        self, state: State, minibatch: Minibatch, anchor: Tree, slopes: list[Tree]
    ) -> tuple[Tree, Tree]:
        """The roots of d and the preconditioner's new state. Either may be None."""
        x = minibatch.iterate
        if self.preconditioner is None:
            return None if self.frozen is None else self._held(jax.tree.map(jnp.ones_like, x)), None
        if not isinstance(state, PreconditionedState):
            raise TypeError("This state was made without the preconditioner: call init again.")
        grad = jax.tree.map(lambda *terms: sum(terms), minibatch.subgradient(anchor), *slopes)
        # It sees complex arrays as JAX has them, and gives both parts of one the same d.
        grad = jax.tree.map(jnp.conj, trees.joined(self._held(grad)))
        d, new = self.preconditioner.update(grad, state.preconditioner, trees.joined(x))
        return self._held(_roots(d, x)), new

    def _held(self, tree: Tree) -> Tree:
        """The tree, with zeros where parameters are frozen."""
        if self.frozen is None:
            return tree
        return jax.tree.map(lambda mask, x: jnp.where(mask, 0, x), self.frozen, tree)

    def subproblem(
        self, minibatch: Minibatch, anchor: Tree, centre: Tree, rate: Array, scales: Tree = None
    ) -> Subproblem:
        model = self.model(minibatch, anchor)
        if not isinstance(model, Tangent | LinearizedModel) and not hasattr(model, "linearize"):
            raise TypeError(
                "A model must return a Tangent, a LinearizedModel or a Minibatch, from "
                f"smodjax.models, got {type(model).__name__}."
            )
        regularizer = self.regularizer and self.regularizer.shifted(minibatch.iterate)
        return Subproblem(model, centre, rate, regularizer, scales)

    def minimize(self, problem: Subproblem, differentiable: bool = True) -> Step:
        return subproblem.minimize(problem, self.solver, self.max_iterations, differentiable)

    def advance(self, state: State, posed: Posed, step: Step) -> tuple[Tree, State]:
        """The updates and the new state, given the subproblem's solution."""
        params, x = posed.minibatch.params, posed.minibatch.iterate
        move, memory, paused = self.move(state.memory, x, state.count, step.point)
        updates = trees.cast_like(move, params)
        usable = finite = _is_finite((step.point, memory, posed.preconditioner))
        if self.regularizer is not None:
            updates = subproblem.without_overshoot(params, updates)
            usable &= ~paused  # a projection is no step, and per unit of rate it would be huge
        # A step that is not finite is returned for all to see, but is not remembered.
        memory = trees.select(usable, memory, state.memory)
        count = jnp.asarray(optax.safe_increment(state.count))
        gap, converged = jnp.where(finite, step.duality_gap, jnp.nan), step.converged & finite
        new = ModelBasedState(count, memory, gap, step.iterations, converged)
        if not isinstance(state, PreconditionedState):
            return updates, new
        kept = state.preconditioner
        if self.preconditioner is not None:
            kept = trees.select(finite, posed.preconditioner, kept)
        return updates, PreconditionedState(*new, kept)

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
    rate = learning_rate(count) if callable(learning_rate) else learning_rate
    check_single("learning_rate", rate)
    return jnp.asarray(rate, dtype)


def check_single(name: str, rate: Tree) -> None:
    if any(leaf is not rate or jnp.ndim(leaf) for leaf in jax.tree.leaves(rate)):
        raise ValueError(
            f"{name} must be one number or a schedule of numbers. For a rate for each parameter, "
            "pass their factors as preconditioner=smodjax.preconditioners.diagonal(factors)."
        )


def state_dtype(params: Tree) -> DTypeLike:
    """`optax.tree_utils.tree_map_params` calls `init` on a placeholder, which holds no arrays."""
    return trees.working_dtype(params) if jax.tree.leaves(params) else jnp.float32


def _roots(d: Tree, x: Tree) -> Tree:
    """sqrt(d), shaped like x."""

    def root(d: Array, leaf: Array) -> Array:
        d = jnp.broadcast_to(jnp.asarray(d, leaf.dtype), leaf.shape)
        return jnp.where(d == 0, 0, jnp.sqrt(jnp.where(d == 0, 1, d)))  # with a finite derivative

    whole = trees.joined(x)
    try:
        given = jax.tree.unflatten(jax.tree.structure(whole), prefixes.entries("d", d, whole))
        return jax.tree.map(root, jax.tree.broadcast(given, x), x)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "A preconditioner's d must be a prefix of the parameters' tree, with leaves that "
            f"broadcast. Got {jax.tree.map(jnp.shape, d)} for {jax.tree.map(jnp.shape, x)}."
        ) from error


@dataclasses.dataclass(frozen=True)
class _Minibatch(TreeMinibatch):
    """Answers with the caller's gradient where it has one, which may be averaged over devices."""

    known: list[tuple[Tree, Tree]] = dataclasses.field(default_factory=list, init=False)

    def subgradient(self, point: Tree) -> Tree:
        slopes = [slope for at, slope in self.known if at is point]
        return slopes[0] if slopes else super().subgradient(point)


def _is_finite(tree: Tree) -> Array:
    return trees.all_finite([leaf for leaf in jax.tree.leaves(tree) if trees.is_float(leaf)])
