"""The interface of the solvers, and the accuracy that steps ask of them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

Solver = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def gap_tolerance(dtype: Any, solver: Solver | None = None) -> float:
    """The duality gap, relative to the subproblem's objective, at which a step has converged."""
    return max(1e-10 if dtype == jnp.float64 else 1e-5, getattr(solver, "tolerance", 0.0))
