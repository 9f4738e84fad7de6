"""The step that every method takes:

    x+ = argmin over x of model(x; anchor) + regularizer(x) + |x - centre|^2 / (2 learning_rate)

A `Method` picks the model. The modules here minimize it. The `_step` functions are plain loops,
for sweeps, and the others can be differentiated.
"""

from smodjax.steps._base import Step, penalty, proximal, shifted, without_overshoot
from smodjax.steps._dense import Forces, dense_step, loss_rows
from smodjax.steps._derivative import recovered_duals
from smodjax.steps._differentiable import (
    differentiable_prox_linear,
    differentiable_prox_point,
    prox,
)
from smodjax.steps._methods import Method, linear_step, prox_linear_step
from smodjax.steps._prox_point import MAX_ITERATIONS, prox_point_step
from smodjax.steps._tall import entries_held
from smodjax.steps._weighted import WeightedJacobian

__all__ = [
    "MAX_ITERATIONS",
    "Forces",
    "Method",
    "Step",
    "WeightedJacobian",
    "dense_step",
    "differentiable_prox_linear",
    "differentiable_prox_point",
    "entries_held",
    "linear_step",
    "loss_rows",
    "penalty",
    "prox",
    "prox_linear_step",
    "prox_point_step",
    "proximal",
    "recovered_duals",
    "shifted",
    "without_overshoot",
]
