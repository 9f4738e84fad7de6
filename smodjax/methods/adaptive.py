"""A learning rate that follows how well the model predicts, as a trust region's radius does."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smodjax._compile import precision
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.methods import optimizers
from smodjax.methods.models import SampleLoss
from smodjax.methods.recipe import Posed, Recipe, State, rate_at, state_dtype
from smodjax.methods.transformation import Optimizer, transformation
from smodjax.objective import Objective
from smodjax.subproblem import Step, Subproblem

_FIRST_RATE = 1e-3
_LEAST_RATIO = 0.1  # below which a step is refused
# The rate's factor below the first ratio, between two, and above the last. It moves more gently
# than a trust region's, because each batch has a ratio of its own.
_RATIOS, _FACTORS = (0.25, 0.75, 0.99), (0.5, 0.9, 1.2, 2.0)
# As a share of the step. A larger correction is not of second order: it can fit the batch from a
# far point that the other samples do not support.
_LARGEST_CORRECTION = 0.1
# |step|^2 / rate over the predicted reduction, below which the rate limits nothing.
_BINDING = 1e-4
_REFINEMENTS = 5
_ROUNDING = 10  # in eps


class AdaptiveState(NamedTuple):
    """The state of `adaptive`.

    Attributes:
      inner_state: that of the method.
      learning_rate: the rate of the next step, unless the cap is lower.
      ratio: the latest step's actual over predicted reduction.
      accepted: whether that step was taken.
    """

    inner_state: State
    learning_rate: Array
    ratio: Array
    accepted: Array


def adaptive(
    method: Callable[..., Optimizer],
    objective: Objective | SampleLoss,
    *,
    max_learning_rate: optax.ScalarOrSchedule | None = None,
    max_radius: float | None = None,
    **options: object,
) -> Optimizer:
    """`method(objective, learning_rate, **options)`, with a rate that it finds by itself.

        ratio = (loss(x) - loss(x+)) / (loss(x) - model(x+)),   on the batch

    The rate starts at 1e-3. It is halved if the ratio is below 0.25, and multiplied by 0.9 below
    0.75, by 1.2 below 0.99 and else by 2. Below 0.1 the step is refused. A prox-linear step first
    gets Fletcher's second-order correction, which lets it follow a curved valley.

    This is for data that can be fitted exactly. A batch does not show noise, so on noisy data give
    a `max_learning_rate` that decays. A `max_radius` keeps the rate below max_radius^2 / (2 loss),
    at which no step is longer than that: Yamashita and Fukushima's damping. As the loss vanishes
    that bound grows, so the rate then also stops where the precision begins to run out.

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
    if max_radius is not None:
        checks.positive("max_radius", max_radius)

    def init(params: Tree) -> AdaptiveState:
        rate, ratio = trees.cast((_FIRST_RATE, 1), state_dtype(params))
        return AdaptiveState(recipe.init(params), rate, ratio, jnp.ones((), bool))

    capped = recipe._replace(
        learning_rate=float("inf") if max_learning_rate is None else max_learning_rate
    )
    return transformation(capped, init, jax.tree_util.Partial(_step, max_radius))


def _step(
    radius: float | None,
    recipe: Recipe,
    state: AdaptiveState,
    params: Tree,
    batch: Tree,
    grad: Tree,
    added: Tree,
) -> tuple[Tree, AdaptiveState]:
    """The recipe's own learning rate is the cap."""
    inner, dtype = state.inner_state, trees.working_dtype(params)
    rate = jnp.minimum(state.learning_rate, rate_at(recipe.learning_rate, inner.count, dtype))
    if radius is not None:
        loss = lax.stop_gradient(jnp.abs(recipe.objective(params, batch)))
        rate = jnp.fmin(rate, (radius**2 / (2 * loss)).astype(dtype))
    recipe = recipe._replace(learning_rate=rate)
    posed = recipe.pose(inner, params, batch, grad, added)
    problem = posed.problem
    step = recipe.minimize(problem)
    share = jnp.asarray(getattr(recipe.momentum, "share", lambda _: 1)(inner.count), dtype)
    trial = trees.scale(share, step.point)
    predicted = problem.model(trial) + problem.penalty(trial)
    strained = radius is not None and _is_strained(posed, step)
    step = _corrected(recipe, posed, step, share)
    ratio, binding = lax.stop_gradient(_judge(posed, step.point, share, predicted))

    # A bad batch is no fault of the rate. Its step is returned for all to see.
    judged = jnp.isfinite(_value(posed, posed.anchor)) & (rate > 0)
    accepted = (ratio >= _LEAST_RATIO) | ~judged
    updates, inner = recipe.advance(inner, posed, step)
    at_rest = trees.zeros_like(updates), recipe.init(params).memory
    updates, memory = trees.select(accepted, (updates, inner.memory), at_rest)

    grade = jnp.sum(step.converged & (ratio > jnp.asarray(_RATIOS, dtype)))
    factor = jnp.asarray(_FACTORS, dtype)[grade]
    factor = jnp.where(binding, factor, jnp.minimum(factor, 1))
    factor = jnp.where(strained, jnp.minimum(factor, _FACTORS[1]), factor)
    limit = precision.limits(dtype).max ** 0.5
    rate = jnp.where(judged, jnp.clip(factor * rate, 1 / limit, limit), state.learning_rate)
    return updates, AdaptiveState(inner._replace(memory=memory), rate, ratio, accepted)


def _is_strained(posed: Posed, step: Step) -> Array | bool:
    """Whether least squares took so much refinement that twice the rate would not be solved."""
    model = posed.linearization
    if model is None or model.matrix_free or posed.problem.regularizer is not None:
        return False
    box = model.loss.box
    return box is not None and not box.bounded and step.iterations > _REFINEMENTS


def _corrected(recipe: Recipe, posed: Posed, step: Step, share: Array) -> Step:
    """The second-order correction: solve again, with the residuals made exact where x would go."""
    problem, model = posed.problem, posed.linearization
    if model is None:
        return step
    trial = trees.scale(share, step.point)
    missed = (posed.minibatch.residuals(trial) - model.residuals_at(trial)) / share
    residuals = model.residuals + jnp.where(jnp.isfinite(missed), missed, 0)
    model = dataclasses.replace(model, residuals=residuals)
    second = recipe.minimize(dataclasses.replace(problem, model=model))

    def merit(point: Tree) -> Array:
        distance = _squared_distance(problem, point, problem.centre)
        return _value(posed, trees.scale(share, point)) + share**2 * distance / (2 * problem.rate)

    limit = _LARGEST_CORRECTION**2 * _squared_distance(problem, step.point, problem.centre)
    sound = second.converged & (_squared_distance(problem, second.point, step.point) <= limit)
    best = trees.select(sound & (merit(second.point) < merit(step.point)), second, step)
    return best._replace(iterations=step.iterations + second.iterations)


def _judge(posed: Posed, point: Tree, share: Array, predicted: Array) -> tuple[Array, Array]:
    """The ratio of actual to predicted reduction, and whether the rate limited the step."""
    problem = posed.problem
    before, rate = _value(posed, posed.anchor), problem.rate
    # A convex model predicts at least this from the centre. Momentum, a linear term or a start
    # outside the constraints may cost more than that, which says nothing against the model.
    least = share * _squared_distance(problem, point, problem.centre) / rate
    reduction = jnp.maximum(before - predicted, least)
    # What rounding the loss and the parameters can hide, where the slope is step / rate.
    sizes = jax.tree.map(jnp.abs, (trees.subtract(point, problem.centre), posed.minibatch.iterate))
    limits = precision.limits(rate.dtype)
    unseen = _ROUNDING * limits.eps * (jnp.abs(before) + problem.dot(*sizes) / rate)
    shortfall = _value(posed, trees.scale(share, point)) - predicted
    shortfall -= jnp.clip(shortfall, -unseen, unseen)
    binding = least > _BINDING * (reduction - unseen).clip(0)
    return 1 - shortfall / (reduction + limits.tiny), binding


def _value(posed: Posed, point: Tree) -> Array:
    return posed.minibatch(point) + posed.problem.penalty(point)


def _squared_distance(problem: Subproblem, a: Tree, b: Tree) -> Array:
    difference = trees.subtract(a, b)
    return problem.dot(difference, difference)
