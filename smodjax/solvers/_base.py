"""The interface of the solvers, and the accuracy that steps ask of them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from smodjax._compile import precision
from smodjax.losses import BoxLoss

Solver = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def gap_tolerance(dtype: Any, solver: Solver | None = None) -> float:
    """The duality gap, relative to the subproblem's objective, at which a step has converged."""
    return max(1e-10 if dtype == jnp.float64 else 1e-5, getattr(solver, "tolerance", 0.0))


def rounding_floor(outer: BoxLoss, residuals: Array, duals: Array, terms: Array) -> Array:
    """The summed Fenchel gap that rounding leaves in residuals made of `terms` of this size."""
    error = 2 * precision.limits(residuals.dtype).eps * terms
    gaps = (outer.fenchel_gap(residuals + sign * error, duals) for sign in (1, -1))
    return jnp.sum(jnp.maximum(*gaps) - outer.fenchel_gap(residuals, duals))


def unscaled(
    point: Array, unit: Array, scaled_bounds: tuple[Array, Array], bounds: tuple[Array, Array]
) -> Array:
    """unit * point, exactly on a bound where `point` is on the scaled one."""
    inside = jnp.where(point <= scaled_bounds[0], bounds[0], unit * point)
    return jnp.where(point >= scaled_bounds[1], bounds[1], inside)
