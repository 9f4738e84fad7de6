"""The linear and the prox-linear step."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.models import LinearizedModel, Minibatch
from smodjax.regularizers import Regularizer
from smodjax.solvers import Solver, active_set, cholesky
from smodjax.steps._base import Step, closed_form, proximal
from smodjax.steps._box_dual import box_dual_step
from smodjax.steps._multipliers import multiplier_step
from smodjax.steps._reductions import reduced
from smodjax.steps._regularized import regularized_step
from smodjax.steps._smooth import Newton, smooth_step
from smodjax.steps._tall import compressed, has_tall_jacobian, interior_point_step
from smodjax.steps._weighted import WeightedJacobian

# method(minibatch, anchor, centre, learning_rate, regularizer)
Method = Callable[[Minibatch, Tree, Tree, Array, Regularizer | None], Step]


def warm_prox(
    model: LinearizedModel,
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None,
    duals: Array | None = None,
) -> Step:
    """Minimizes the model's subproblem, from the duals of a similar one if given."""

    def solve(model: LinearizedModel, centre: Tree, regularizer: Regularizer | None) -> Step:
        return _step_for_loss(model, centre, rate, regularizer, solver, duals)

    return reduced(solve, model, centre, rate, regularizer)


def _step_for_loss(
    model: LinearizedModel,
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None,
    duals: Array | None,
) -> Step:
    def solve(
        model: LinearizedModel, centre: Tree, rate: Array, duals: Array | None = None
    ) -> Step:
        return _box_step(model, centre, rate, regularizer, solver, duals)

    boxed = model.loss.boxed(model.residuals)
    if boxed is None:
        gram = None if solver is None and has_tall_jacobian(model) else model.gram()
        newton = Newton(model, centre, rate, regularizer, gram, solve)
        return smooth_step(newton) if model.loss.smooth else multiplier_step(newton)
    box, scales = boxed
    if scales is None:
        return solve(model, centre, rate, duals)
    rows = WeightedJacobian(scales, model.jacobian)
    scaled = dataclasses.replace(
        model, residuals=scales * model.residuals, jacobian=rows, outer=box
    )
    if duals is not None:
        duals = jnp.clip(jnp.where(scales > 0, duals / scales, 0), *box.bounds(scales))
    step = solve(scaled, centre, rate, duals)
    assert step.duals is not None
    return step._replace(duals=scales * step.duals)


def _box_step(
    model: LinearizedModel,
    centre: Tree,
    rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None,
    duals: Array | None,
) -> Step:
    """The step for a model whose loss is a `BoxLoss`."""
    bounded = model.outer.box.bounded
    if solver is None and has_tall_jacobian(model):
        if not bounded:
            step = _box_step(compressed(model), centre, rate, regularizer, cholesky, None)
            return step._replace(duals=model.residuals_at(step.point))
        if regularizer is None:
            return interior_point_step(model, centre, rate)
    if solver is None:
        solver = active_set() if bounded else cholesky
    if regularizer is None:
        return box_dual_step(model, centre, rate, solver, duals)
    return regularized_step(model, centre, rate, regularizer, solver, duals)


def linear_step(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    learning_rate: Array,
    regularizer: Regularizer | None,
    gradient: Tree = None,
) -> Step:
    """SGD: the model is the tangent of the loss at the anchor, with slope `gradient` if given."""
    if gradient is None:
        gradient = minibatch.subgradient(anchor)
    point = trees.add(centre, -learning_rate, gradient)
    return closed_form(proximal(regularizer, point, learning_rate))


def prox_linear_step(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    learning_rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None = None,
) -> Step:
    """SPL: the model keeps the outer loss and linearizes inner at the anchor."""
    model = minibatch.linearize(anchor)
    return warm_prox(model, centre, learning_rate, regularizer, solver)
