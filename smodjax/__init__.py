"""Stochastic model-based optimization in JAX."""

import sys

from smodjax import files, losses, problems, regularizers, schedules, solvers
from smodjax._support.gate import shared
from smodjax._support.version import __version__
from smodjax.inners import LinkedInner, MatrixFreeInner
from smodjax.methods import (
    AdaptiveState,
    ModelBasedState,
    PreconditionedState,
    SubsampledState,
    VarianceReducedState,
    adaptive,
    coordinate_free,
    gauss_newton,
    model_based,
    models,
    momentum,
    momentum_point,
    moreau_envelope,
    preconditioners,
    prox_linear,
    prox_point,
    subgradient,
    subsampled,
    truncated,
    variance_reduced,
)
from smodjax.objective import Composite, Sum
from smodjax.problems import Problem
from smodjax.solve import Solution, Status, solve
from smodjax.sparse import sparse_rows
from smodjax.subproblem import LinearizedModel, Step, linearize, prox
from smodjax.sweeps import Results, load_results, sweep
from smodjax.uncertainty import covariance

__all__ = [
    "AdaptiveState",
    "Composite",
    "LinearizedModel",
    "LinkedInner",
    "MatrixFreeInner",
    "ModelBasedState",
    "PreconditionedState",
    "Problem",
    "Results",
    "Solution",
    "Status",
    "Step",
    "SubsampledState",
    "Sum",
    "VarianceReducedState",
    "__version__",
    "adaptive",
    "coordinate_free",
    "covariance",
    "files",
    "gauss_newton",
    "linearize",
    "load_results",
    "losses",
    "model_based",
    "models",
    "momentum",
    "momentum_point",
    "moreau_envelope",
    "preconditioners",
    "problems",
    "prox",
    "prox_linear",
    "prox_point",
    "regularizers",
    "schedules",
    "shared",
    "solve",
    "solvers",
    "sparse_rows",
    "subgradient",
    "subsampled",
    "sweep",
    "truncated",
    "variance_reduced",
]

# The import paths under which the modules of `smodjax.methods` were released.
for _name in (
    *("adaptive", "models", "momentum", "optimizers", "recipe", "stationarity"),
    *("transformation", "variance_reduction"),
):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.methods.{_name}"]
    globals().setdefault(_name, sys.modules[f"{__name__}.{_name}"])
