"""What the ways of taking a step share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.regularizers import Regularizer


class Step(NamedTuple):
    """The solution of one subproblem.

    Attributes:
      point: the minimizer.
      duals: the dual solution u, shaped like the residuals, where there is one.
      duality_gap: a bound on how far the subproblem's objective is above its minimum.
      iterations: the inner iterations spent.
      converged: whether the gap met the tolerance.
    """

    point: Tree
    duals: Array | None
    duality_gap: Array
    iterations: Array
    converged: Array


class Candidate(NamedTuple):
    """A point that a solver has met, with the subproblem's objective and duality gap there."""

    duals: Array
    point: Tree
    value: Array
    gap: Array


def closed_form(point: Tree) -> Step:
    zero = jnp.zeros((), trees.working_dtype(point))
    return Step(point, None, zero, jnp.int32(0), jnp.bool(True))


def poisoned(point: Tree, value: Array) -> Tree:
    """`point`, or NaN if `value` is not finite, so that bad data never gives a plausible step."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(value), x, jnp.nan), point)


def shifted(regularizer: Regularizer | None, origin: Tree) -> Regularizer | None:
    """The regularizer as a function of the offset from `origin`."""
    return regularizer and regularizer.shifted(origin)


def penalty(regularizer: Regularizer | None, point: Tree) -> Array | float:
    return 0.0 if regularizer is None else regularizer.value(point)


def proximal(regularizer: Regularizer | None, point: Tree, learning_rate: Array) -> Tree:
    return point if regularizer is None else regularizer.prox(point, learning_rate)


def without_overshoot(params: Tree, updates: Tree) -> Tree:
    """Shortens updates by a rounding error, so that adding them cannot cross a bound they hit.

    An update to exactly zero stays as it is, since that sum is exact.
    """

    def shorten(x: Array, update: Array) -> Array:
        return jnp.where(
            update == -x, update, update * (1 - 2 * precision.limits(update.dtype).eps)
        )

    return jax.tree.map(shorten, params, updates)
