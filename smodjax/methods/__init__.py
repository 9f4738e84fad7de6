"""The methods. Each is a model, a momentum, a preconditioner and a rate, in a `Recipe`."""

from smodjax.methods import models, momentum, preconditioners
from smodjax.methods.adaptive import AdaptiveState, adaptive
from smodjax.methods.models import coordinate_free
from smodjax.methods.optimizers import (
    check_problem,
    model_based,
    momentum_point,
    prox_linear,
    prox_point,
    recipe_in,
    subgradient,
    truncated,
)
from smodjax.methods.recipe import ModelBasedState, PreconditionedState, Recipe, states_in
from smodjax.methods.stationarity import moreau_envelope
from smodjax.methods.transformation import Optimizer
from smodjax.methods.variance_reduction import VarianceReducedState, variance_reduced

__all__ = [
    "AdaptiveState",
    "ModelBasedState",
    "Optimizer",
    "PreconditionedState",
    "Recipe",
    "VarianceReducedState",
    "adaptive",
    "check_problem",
    "coordinate_free",
    "model_based",
    "models",
    "momentum",
    "momentum_point",
    "moreau_envelope",
    "preconditioners",
    "prox_linear",
    "prox_point",
    "recipe_in",
    "states_in",
    "subgradient",
    "truncated",
    "variance_reduced",
]
