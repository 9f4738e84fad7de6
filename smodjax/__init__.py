"""Stochastic model-based optimization in JAX."""

from smodjax import files, losses, problems, regularizers, schedules, solvers
from smodjax._support.version import __version__
from smodjax.adaptive import AdaptiveState, adaptive
from smodjax.inners import LinkedInner, MatrixFreeInner
from smodjax.models import LinearizedModel, linearize
from smodjax.objective import Composite
from smodjax.optimizers import (
    ModelBasedState,
    momentum_point,
    prox_linear,
    prox_point,
    subgradient,
    truncated,
)
from smodjax.problems import Problem
from smodjax.solve import Solution, Status, solve
from smodjax.sparse import sparse_rows
from smodjax.stationarity import moreau_envelope
from smodjax.subproblem import Step, prox
from smodjax.sweeps import Results, load_results, sweep
from smodjax.uncertainty import covariance
from smodjax.variance_reduction import VarianceReducedState, variance_reduced

__all__ = [
    "AdaptiveState",
    "Composite",
    "LinearizedModel",
    "LinkedInner",
    "MatrixFreeInner",
    "ModelBasedState",
    "Problem",
    "Results",
    "Solution",
    "Status",
    "Step",
    "VarianceReducedState",
    "__version__",
    "adaptive",
    "covariance",
    "files",
    "linearize",
    "load_results",
    "losses",
    "momentum_point",
    "moreau_envelope",
    "problems",
    "prox",
    "prox_linear",
    "prox_point",
    "regularizers",
    "schedules",
    "solve",
    "solvers",
    "sparse_rows",
    "subgradient",
    "sweep",
    "truncated",
    "variance_reduced",
]
