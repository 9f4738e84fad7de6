"""The methods. Each is a model, a momentum and a rate, which a `Recipe` puts together."""

from smodjax.methods import models, momentum
from smodjax.methods.adaptive import AdaptiveState, adaptive
from smodjax.methods.optimizers import (
    check_problem,
    momentum_point,
    prox_linear,
    prox_point,
    recipe_in,
    subgradient,
    truncated,
)
from smodjax.methods.recipe import ModelBasedState, Recipe, states_in
from smodjax.methods.stationarity import moreau_envelope
from smodjax.methods.transformation import Optimizer
from smodjax.methods.variance_reduction import VarianceReducedState, variance_reduced

__all__ = [
    "AdaptiveState",
    "ModelBasedState",
    "Optimizer",
    "Recipe",
    "VarianceReducedState",
    "adaptive",
    "check_problem",
    "models",
    "momentum",
    "momentum_point",
    "moreau_envelope",
    "prox_linear",
    "prox_point",
    "recipe_in",
    "states_in",
    "subgradient",
    "truncated",
    "variance_reduced",
]
