"""A learning rate that follows how well the model predicts, as a trust region's radius does."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smodjax import optimizers, steps
from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import mean_loss
from smodjax.models import LinearizedModel
from smodjax.recipe import Model, ModelBasedState, Recipe, Subproblem, rate_at
from smodjax.steps import Step
from smodjax.transformation import Optimizer, transformation

_FIRST_RATE = 1e-3
_LEAST_RATIO = 0.1  # below which a step is refused
# The rate's factor below the first ratio, between two, and above the last. It moves more gently
# than a trust region's, because each batch has a ratio of its own.
_RATIOS, _FACTORS = (0.25, 0.75, 0.99), (0.5, 0.9, 1.2, 2.0)
# As a share of the step. A larger correction is not of second order: it can fit the batch from a
# far point that the other samples do not support.
_LARGEST_CORRECTION = 0.1
_BINDING = 1e-4  # the share of the promise in |step|^2 / rate, below which the rate limits nothing
_ROUNDING = 10  # in eps


class AdaptiveState(NamedTuple):
    """The state of `adaptive`.

    Attributes:
      inner_state: that of the method.
      learning_rate: the rate of the next step, unless the cap is lower.
      ratio: the latest step's gained over promised decrease.
      accepted: whether that step was taken.
    """

    inner_state: ModelBasedState
    learning_rate: Array
    ratio: Array
    accepted: Array


def adaptive(
    method: Callable[..., Optimizer],
    objective: Any,
    *,
    max_learning_rate: optax.ScalarOrSchedule | None = None,
    **options: Any,
) -> Optimizer:
    """`method(objective, learning_rate, **options)`, with a rate that it finds by itself.

        ratio = (loss(x) - loss(x+)) / (loss(x) - model(x+)),   on the batch

    The rate starts at 1e-3. It is halved if the ratio is below 0.25, and multiplied by 0.9 below
    0.75, by 1.2 below 0.99 and else by 2. Below 0.1 the step is refused. A prox-linear step first
    gets Fletcher's second-order correction, which lets it follow a curved valley.

    This is for data that can be fitted exactly. A batch does not show noise, so on noisy data give
    a `max_learning_rate` that decays.

    >>> import jax.numpy as jnp, optax, smodjax as smod
    >>> objective = smod.Composite(smod.losses.squared(), lambda x, t: jnp.exp(x * t) - 2**t)
    >>> opt = smod.adaptive(smod.prox_linear, objective)
    >>> x, batch = jnp.array(0.0), jnp.array([1.0, 2.0, 3.0])
    >>> state = opt.init(x)
    >>> for _ in range(20):
    ...     updates, state = opt.update(None, state, x, batch=batch)
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(jnp.exp(x)), 4)
    2.0
    """
    if "learning_rate" in options:
        raise TypeError("adaptive finds the learning rate. To bound it, pass max_learning_rate.")
    recipe = optimizers.recipe_of(method, objective, _FIRST_RATE, **options)
    if max_learning_rate is not None:
        optimizers.check_rate("max_learning_rate", max_learning_rate)

    def init(params: Tree) -> AdaptiveState:
        rate, ratio = trees.cast((_FIRST_RATE, 1), trees.working_dtype(params))
        return AdaptiveState(recipe.init(params), rate, ratio, jnp.ones((), bool))

    capped = recipe._replace(
        learning_rate=float("inf") if max_learning_rate is None else max_learning_rate
    )
    return transformation(capped, init, _step)


def _step(
    recipe: Recipe, state: AdaptiveState, params: Tree, batch: Tree, grad: Tree, added: Tree
) -> tuple[Tree, AdaptiveState]:
    """The recipe's own learning rate is the cap."""
    inner, dtype = state.inner_state, trees.working_dtype(params)
    rate = jnp.minimum(state.learning_rate, rate_at(recipe.learning_rate, inner.count, dtype))
    recipe = recipe._replace(learning_rate=rate)
    problem = recipe.pose(inner, params, batch, added)
    step, predicted = _trial(recipe, problem, grad)
    ratio, binding = lax.stop_gradient(_judge(problem, step.point, predicted))

    # A bad batch is no fault of the rate. Its step is returned for all to see.
    judged = jnp.isfinite(_value(problem, problem.anchor)) & (rate > 0)
    accepted = (ratio >= _LEAST_RATIO) | ~judged
    updates, inner = recipe.advance(inner, problem, step)
    at_rest = trees.zeros_like(updates), recipe.init(params).memory
    updates, memory = trees.select(accepted, (updates, inner.memory), at_rest)

    grade = jnp.sum(step.converged & (ratio > jnp.asarray(_RATIOS, dtype)))
    factor = jnp.asarray(_FACTORS, dtype)[grade]
    factor = jnp.where(binding, factor, jnp.minimum(factor, 1))
    limit = precision.limits(dtype).max ** 0.5
    rate = jnp.where(judged, jnp.clip(factor * rate, 1 / limit, limit), state.learning_rate)
    return updates, AdaptiveState(inner._replace(memory=memory), rate, ratio, accepted)


def _trial(recipe: Recipe, problem: Subproblem, grad: Tree) -> tuple[Step, Array]:
    """The step, and the value that the model predicts for it."""
    minibatch, anchor, centre, rate, regularizer = problem
    if recipe.model is Model.PROX_LINEAR:
        model = minibatch.linearize(anchor)
        solve = functools.partial(steps.prox, regularizer=regularizer, solver=recipe.solver)
        step = solve(model, centre, rate)
        predicted = model(step.point) + _penalty(regularizer, step.point)
        return _corrected(problem, model, step, solve), predicted
    step = recipe.minimize(problem, grad)
    if recipe.model is Model.EXACT:
        return step, _value(problem, step.point)
    slope = trees.dot(minibatch.subgradient(anchor), trees.subtract(step.point, anchor))
    return step, _loss(problem, anchor) + slope + _penalty(regularizer, step.point)


def _corrected(
    problem: Subproblem, model: LinearizedModel, step: Step, solve: Callable[..., Step]
) -> Step:
    """The second-order correction: solve again, with the model made exact at the step."""
    centre, rate = problem.centre, problem.rate
    missed = problem.minibatch.residuals(step.point) - model.residuals_at(step.point)
    residuals = model.residuals + jnp.where(jnp.isfinite(missed), missed, 0)
    second = solve(dataclasses.replace(model, residuals=residuals), centre, rate)

    def merit(point: Tree) -> Array:
        return _value(problem, point) + _squared_distance(point, centre) / (2 * rate)

    limit = _LARGEST_CORRECTION**2 * _squared_distance(step.point, centre)
    sound = second.converged & (_squared_distance(second.point, step.point) <= limit)
    best = trees.select(sound & (merit(second.point) < merit(step.point)), second, step)
    return best._replace(iterations=step.iterations + second.iterations)


def _judge(problem: Subproblem, point: Tree, predicted: Array) -> tuple[Array, Array]:
    """The ratio of gained to promised decrease, and whether the rate limited the step."""
    before, rate = _value(problem, problem.anchor), problem.rate
    # A convex model promises at least this from the centre. Momentum, a linear term or a start
    # outside the constraints may cost more than that, which says nothing against the model.
    least = _squared_distance(point, problem.centre) / rate
    promised = jnp.maximum(before - predicted, least)
    # What rounding the loss and the parameters can hide, where the slope is step / rate.
    sizes = jax.tree.map(
        jnp.abs, (trees.subtract(point, problem.centre), problem.minibatch.iterate)
    )
    limits = precision.limits(rate.dtype)
    unseen = _ROUNDING * limits.eps * (jnp.abs(before) + trees.dot(*sizes) / rate)
    shortfall = _value(problem, point) - predicted
    shortfall -= jnp.clip(shortfall, -unseen, unseen)
    return 1 - shortfall / (promised + limits.tiny), least > _BINDING * (promised - unseen).clip(0)


def _loss(problem: Subproblem, point: Tree) -> Array:
    return mean_loss(problem.minibatch.outer, problem.minibatch.residuals(point))


def _value(problem: Subproblem, point: Tree) -> Array:
    return _loss(problem, point) + _penalty(problem.regularizer, point)


def _squared_distance(a: Tree, b: Tree) -> Array:
    difference = trees.subtract(a, b)
    return trees.dot(difference, difference)


def _penalty(regularizer: Any, point: Tree) -> Array | float:
    return 0.0 if regularizer is None else regularizer.value(point)
