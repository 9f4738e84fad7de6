"""Smooth convex losses: the likelihoods of labels and of counts."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax._compile import placement
from smodjax._support import checks
from smodjax._support.trees import Tree
from smodjax.losses._base import Loss, nonnegative_or_nan


class _Likelihood(Loss):
    def dispersion(self, mean_deviance: Array) -> float:
        return 1.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LogisticLoss(_Likelihood):
    """h(r) = log(1 + exp(r))."""

    name = "logistic"
    masks = True

    def __call__(self, residuals: Array) -> Array:
        return jax.nn.softplus(residuals)

    def slope(self, residuals: Array) -> Array:
        return jax.nn.sigmoid(residuals)

    def hessian_factor(self, residuals: Array) -> Array:
        root = jnp.exp(-(jax.nn.softplus(residuals) + jax.nn.softplus(-residuals)) / 2)
        return jax.vmap(jnp.diag)(root)

    def increases(self, residuals: Array, change: Array) -> Array:
        near = jnp.log1p(self.slope(residuals) * jnp.expm1(change))
        return jnp.where(jnp.abs(change) < 1, near, super().increases(residuals, change))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoftmaxLoss(_Likelihood):
    """h(r) = log sum_j exp(r_j), over the last axis."""

    name = "softmax_cross_entropy"
    masks = True

    def __call__(self, residuals: Array) -> Array:
        if residuals.shape[-1] < 2:
            raise ValueError(
                "softmax_cross_entropy needs an inner that returns logits - logits[label], one "
                "entry per class. For a single score use logistic."
            )
        # log1p keeps the digits of a small loss, where one term of the sum is 1.
        shift = jax.lax.stop_gradient(jnp.max(residuals, axis=-1, keepdims=True))
        largest = jax.nn.one_hot(jnp.argmax(residuals, axis=-1), residuals.shape[-1], dtype=bool)
        terms = jnp.where(largest, jnp.expm1(residuals - shift), jnp.exp(residuals - shift))
        return shift[..., 0] + jnp.log1p(jnp.sum(terms, axis=-1))

    def slope(self, residuals: Array) -> Array:
        return jax.nn.softmax(residuals)

    def hessian_factor(self, residuals: Array) -> Array:
        """For each sample, a matrix L whose L L^T is the Hessian diag(p) - p p^T."""
        root = jnp.exp(jax.nn.log_softmax(residuals) / 2)  # unlike sqrt(p), smooth where p is 0
        return jax.vmap(jnp.diag)(root) - root[:, :, None] ** 2 * root[:, None, :]

    def increases(self, residuals: Array, change: Array) -> Array:
        near = jnp.log1p(jnp.sum(self.slope(residuals) * jnp.expm1(change), axis=-1))
        small = jnp.all(jnp.abs(change) < 1, axis=-1)
        return jnp.where(small, near, super().increases(residuals, change))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PoissonLoss(_Likelihood):
    """h(r) = exp(r) - y r - (y - y log y), for the counts y that `on` reads from a batch."""

    count: Callable[[Tree], ArrayLike] | None = dataclasses.field(metadata={"static": True})
    counts: Array | None = None
    name = "poisson"

    def on(self, batch: Tree, dropped: Array | bool = False) -> Loss:
        def counts(sample: Tree) -> Array:
            assert self.count is not None
            return jnp.ravel(jnp.asarray(placement.as_written(self.count, sample)))

        if self.count is None:
            return self
        found = jax.vmap(counts)(batch)
        ignored = jnp.reshape(dropped, (-1, 1)) & ~((found >= 0) & jnp.isfinite(found))
        return PoissonLoss(None, nonnegative_or_nan("A count", jnp.where(ignored, 1, found)))

    def __call__(self, residuals: Array) -> Array:
        counts = self._counts(residuals)
        excess = residuals - jnp.log(jnp.where(counts == 0, 1, counts))
        return jnp.where(counts == 0, jnp.exp(excess), counts * (jnp.expm1(excess) - excess))

    def slope(self, residuals: Array) -> Array:
        return jnp.exp(residuals) - self._counts(residuals)

    def hessian_factor(self, residuals: Array) -> Array:
        return jnp.exp(residuals / 2)

    def increases(self, residuals: Array, change: Array) -> Array:
        near = jnp.exp(residuals) * jnp.expm1(change) - self._counts(residuals) * change
        return jnp.where(jnp.abs(change) < 1, near, super().increases(residuals, change))

    def _counts(self, residuals: Array) -> Array:
        if self.counts is None:
            raise TypeError("poisson needs the counts of a batch: use objective.loss(batch).")
        if self.counts.shape != residuals.shape:
            raise ValueError(
                "poisson needs one count for each number that inner returns. The batch has counts "
                f"of shape {self.counts.shape}, and residuals of shape {residuals.shape}."
            )
        return self.counts.astype(residuals.dtype)


def logistic() -> LogisticLoss:
    """log(1 + exp(r)). For a label y of -1 or 1, let `inner` return -y score."""
    return LogisticLoss()


def softmax_cross_entropy() -> SoftmaxLoss:
    """log sum_j exp(r_j). Let `inner` return logits - logits[label]."""
    return SoftmaxLoss()


def poisson(count: Callable[[Tree], ArrayLike]) -> PoissonLoss:
    """Half the Poisson deviance: exp(r) - y r, less its minimum over r.

    `count(sample)` returns y, and `inner` the log of its mean. Both may be arrays of one size.
    """
    checks.function("count", count, "sample")
    return PoissonLoss(count)
