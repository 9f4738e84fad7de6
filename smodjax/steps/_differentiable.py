"""The steps as users get them: each method's solver, with its derivative attached."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax._compile import placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.jacobians import adopted
from smodjax.models import LinearizedModel, Minibatch
from smodjax.regularizers import Regularizer
from smodjax.solvers import Solver
from smodjax.steps._base import Step
from smodjax.steps._derivative import with_derivative
from smodjax.steps._methods import warm_prox
from smodjax.steps._prox_point import MAX_ITERATIONS, prox_point_step
from smodjax.steps._reductions import on_touched

# In float64, the most iterations past the tolerance that make a step as smooth in its inputs as its
# derivative says. Sweeps, which nobody differentiates, go without.
_POLISH = 30


def prox(
    model: LinearizedModel,
    centre: Tree,
    learning_rate: ArrayLike,
    *,
    regularizer: Regularizer | None = None,
    solver: Solver | None = None,
) -> Step:
    """Minimizes model(x) + regularizer(x) + |x - centre|^2 / (2 learning_rate).

    The point and the duals are differentiable in the model and in every other argument.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, b: x**2 - b)
    >>> model = smod.linearize(objective, 1.0, jnp.array([3.0, 4.0, 50.0]))
    >>> step = smod.prox(model, 1.0, learning_rate=100.0)
    >>> round(float(step.point), 4), round(float(model(step.point)), 4), bool(step.converged)
    (2.5, 15.6667, True)
    """
    checks.positive("learning_rate", learning_rate)
    centre, rate = trees.cast((centre, learning_rate), model.residuals.dtype)
    jacobian = adopted(model.jacobian, centre, jnp.ravel(model.residuals))
    model = dataclasses.replace(model, jacobian=jacobian)

    def step(model: LinearizedModel, centre: Tree, rate: Array, g: Regularizer | None) -> Step:
        return _linear_model_step(model, centre, rate, g, solver)

    like = Step(centre, None, None, None, None)  # type: ignore[arg-type]
    return placement.automatic(step, like, model, centre, rate, regularizer)


def _linear_model_step(
    model: LinearizedModel,
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None,
) -> Step:
    def step(model: LinearizedModel, centre: Tree, regularizer: Regularizer | None) -> Step:
        solve = functools.partial(warm_prox, model, centre, rate, regularizer, solver)
        return with_derivative(solve, lambda _: model, centre, rate, regularizer, curved=False)

    return on_touched(step, model, centre, rate, regularizer)  # which the derivative then is too


def differentiable_prox_linear(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None = None,
) -> Step:
    """`prox_linear_step`, with a derivative."""
    return _linear_model_step(minibatch.linearize(anchor), centre, rate, regularizer, solver)


def differentiable_prox_point(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None = None,
    max_iterations: int | Array = MAX_ITERATIONS,
) -> Step:
    """`prox_point_step`, with a derivative."""

    polish = _POLISH if rate.dtype == jnp.float64 else 0

    def solve() -> Step:
        arguments = (minibatch, anchor, centre, rate, regularizer, solver)
        return prox_point_step(*arguments, max_iterations, polish)

    return with_derivative(solve, minibatch.linearize, centre, rate, regularizer, curved=True)
