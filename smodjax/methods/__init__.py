"""The methods. Each is a model, a momentum, a preconditioner and a rate, in a `Recipe`."""

from smodjax.methods import models, momentum, preconditioners
from smodjax.methods.adaptive import AdaptiveState, adaptive
from smodjax.methods.gauss_newton import gauss_newton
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
from smodjax.methods.subsampling import SubsampledState, subsampled
from smodjax.methods.transformation import Optimizer
from smodjax.methods.variance_reduction import VarianceReducedState, variance_reduced

__all__ = [
    "AdaptiveState",
    "ModelBasedState",
    "Optimizer",
    "PreconditionedState",
    "Recipe",
    "SubsampledState",
    "VarianceReducedState",
    "adaptive",
    "check_problem",
    "coordinate_free",
    "gauss_newton",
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
    "subsampled",
    "truncated",
    "variance_reduced",
]
