"""The built-in losses, in four families, each followed by the functions that make its members.

- Maxima over an interval of duals, such as `absolute` and `huber`. They are all a `BoxLoss`.
- Likelihoods of labels and of counts, which are smooth and convex.
- Losses with kinks that couple the residuals of a sample. Steps know them by their prox.
- Losses that give up on outliers, and so are only weakly convex. Steps minimize a `Parabola`.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smodjax._compile import placement
from smodjax._support import checks
from smodjax._support.trees import Tree
from smodjax.losses._base import (
    Boxed,
    BoxLoss,
    Loss,
    check_parameter,
    nonnegative_or_nan,
    parameter,
    safe_size,
    safe_sqrt,
    spread,
)


def absolute() -> BoxLoss:
    """|r|."""
    return BoxLoss(-1.0, 1.0, is_absolute=True)


def hinge() -> BoxLoss:
    """max(r, 0). For a label y of -1 or 1, let `inner` return 1 - y score."""
    return BoxLoss(0.0, 1.0, is_hinge=True)


def quantile(q: float | Array) -> BoxLoss:
    """max(q r, (q - 1) r). To fit the q-quantile, let `inner` return target - prediction.

    `q` is a number, or an array with one level for each residual of a sample.
    """
    checks.require("q", q, lambda x: (x >= 0) & (x <= 1), "in [0, 1]")
    return BoxLoss(parameter(q) - 1.0, parameter(q))


def huber(delta: float | Array = 1.0) -> BoxLoss:
    """r^2 / 2 where |r| <= delta and delta (|r| - delta / 2) beyond, as in optax.

    `delta` is a number, or an array with one value for each residual of a sample.
    """
    checks.positive("delta", delta)
    return BoxLoss(-parameter(delta), parameter(delta), curvature=1.0)


def squared() -> BoxLoss:
    """r^2 / 2, as `optax.l2_loss`."""
    return BoxLoss(-math.inf, math.inf, curvature=1.0, bounded=False)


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
    masks = True  # where the count is zero: the log of no exposure

    reads_samples = property(lambda self: self.count is not None)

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
        excess = jnp.where(residuals <= -safe_size(excess.dtype), -jnp.inf, excess)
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parabola(Loss):
    """r -> values + weights (r^2 - anchor^2) / 2."""

    anchor: Array
    values: Array
    weights: Array
    name = "parabola"
    box = squared()

    def __call__(self, residuals: Array) -> Array:
        return self.values + self.increases(self.anchor, residuals - self.anchor)

    def slope(self, residuals: Array) -> Array:
        return self.weights * residuals

    def increases(self, residuals: Array, change: Array) -> Array:
        return self.weights * change * (residuals + change / 2)

    def hessian_factor(self, residuals: Array) -> Array:
        return safe_sqrt(self.weights)

    def boxed(self, residuals: Array) -> Boxed:
        return self.box.weighted(self.weights)


@dataclasses.dataclass(frozen=True)
class _RobustLoss(Loss):
    """h(r) = scale^2 rho((r / scale)^2) / 2, for a concave rho with rho(0) = 0 and rho'(0) = 1.

    Its tangent in r^2 is a parabola in r that lies above it, as in iteratively reweighted least
    squares.
    """

    scale: float | Array
    convex = False
    arguments = property(lambda self: (self.scale,))

    def rho(self, squares: Array) -> Array:
        raise NotImplementedError

    def __call__(self, residuals: Array) -> Array:
        scale = spread(self.name, self.scale, residuals)
        return scale**2 * self.rho((residuals / scale) ** 2) / 2

    def check(self, shape: tuple[int, ...]) -> None:
        check_parameter(self.name, self.scale, shape)

    def slope(self, residuals: Array) -> Array:
        return self._weights(residuals) * residuals

    def majorant(self, residuals: Array) -> Loss:
        return Parabola(residuals, self(residuals), self._weights(residuals))

    def _weights(self, residuals: Array) -> Array:
        squares = (residuals / spread(self.name, self.scale, residuals)) ** 2
        return jax.grad(lambda squares: jnp.sum(self.rho(squares)))(squares)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CauchyLoss(_RobustLoss):
    name = "cauchy"

    def rho(self, squares: Array) -> Array:
        return jnp.log1p(squares)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TukeyLoss(_RobustLoss):
    name = "tukey"

    def rho(self, squares: Array) -> Array:
        inside = jnp.where(squares >= 1, 1, squares)
        # The first form keeps the digits of a small value, and the second those of a small slope.
        near = inside * (1 - inside + inside**2 / 3)
        return jnp.where(inside < 0.5, near, (1 - (1 - inside) ** 3) / 3)


def cauchy(scale: float | Array = 1.0) -> CauchyLoss:
    """scale^2 log(1 + (r / scale)^2) / 2, as in SciPy's `least_squares`.

    `scale` is a number, or an array with one value for each residual of a sample.
    """
    checks.positive("scale", scale)
    return CauchyLoss(parameter(scale))


def tukey(scale: float | Array = 4.685) -> TukeyLoss:
    """Tukey's biweight: scale^2 (1 - (1 - (r / scale)^2)^3) / 6, and constant beyond |r| = scale.

    A residual beyond `scale` has no influence, so start from a fit with `huber` or `absolute`. The
    default suits noise of deviation 1. `scale` may have one value for each residual of a sample.
    """
    checks.positive("scale", scale)
    return TukeyLoss(parameter(scale))
