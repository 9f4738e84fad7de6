"""Losses with kinks that couple the residuals of a sample. Steps know them by their prox."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smodjax.losses._base import Loss, safe_sqrt


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NormLoss(Loss):
    name = "norm"
    smooth = False

    def __call__(self, residuals: Array) -> Array:
        largest = lax.stop_gradient(jnp.max(jnp.abs(residuals), axis=-1, keepdims=True))
        unit = jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)  # against overflow
        return unit[..., 0] * safe_sqrt(jnp.sum((residuals / unit) ** 2, axis=-1))

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        length = self(residuals)[..., None]
        beyond = length > step
        return jnp.where(beyond, residuals - step * (residuals / jnp.where(beyond, length, 1)), 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MaximumLoss(Loss):
    name = "maximum"
    smooth = False
    nonnegative = False
    masks = True

    def __call__(self, residuals: Array) -> Array:
        return jnp.max(residuals, axis=-1)

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        """Cuts the largest residuals down to one level, by `step` in all."""
        top = lax.stop_gradient(jnp.max(residuals, axis=-1, keepdims=True))
        sums = jnp.cumsum(-jnp.sort(top - residuals, axis=-1), axis=-1)
        sizes = lax.broadcasted_iota(sums.dtype, sums.shape, sums.ndim - 1) + 1
        level = jnp.max((sums - step) / sizes, axis=-1, keepdims=True)
        return jnp.where(residuals - top > level, top + level, residuals)


def norm() -> NormLoss:
    """The Euclidean norm of a sample's residuals."""
    return NormLoss()


def maximum() -> MaximumLoss:
    """The largest of a sample's residuals. For the largest in size, return r and -r."""
    return MaximumLoss()
