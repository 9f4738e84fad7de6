"""The losses that are a maximum over an interval of duals: absolute, hinge, Huber and the like."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax._support import checks
from smodjax.losses._base import (
    Boxed,
    Loss,
    check_parameter,
    parameter,
    safe_sqrt,
    spread,
    unmasked,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoxLoss(Loss):
    """h(r) = max over lower <= u <= upper of u r - curvature u^2 / 2, with curvature 0 or 1."""

    lower: float | Array
    upper: float | Array
    curvature: float = dataclasses.field(default=0.0, metadata={"static": True})
    bounded: bool = dataclasses.field(default=True, metadata={"static": True})
    is_absolute: bool = dataclasses.field(default=False, metadata={"static": True})
    is_hinge: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})

    smooth = property(lambda self: bool(self.curvature))
    masks = property(lambda self: self.is_hinge)
    box = property(lambda self: self)

    @property
    def name(self) -> str:
        if self.curvature:
            return "huber" if self.bounded else "squared"
        return "absolute" if self.is_absolute else "hinge" if self.is_hinge else "quantile"

    @property
    def arguments(self) -> tuple[float | Array, ...]:
        return (self.upper,) if self.name in ("huber", "quantile") else ()

    def __call__(self, residuals: Array) -> Array:
        if self.curvature:
            duals = self.slope(residuals)
            return duals * (residuals - duals / 2)
        lower, upper = self.bounds(residuals)
        residuals = unmasked(self, residuals)
        return jnp.maximum(upper * residuals, lower * residuals)

    def bounds(self, residuals: Array) -> tuple[Array, Array]:
        """Two numbers or, if they vary, two arrays like `residuals`, which may be flattened."""
        return spread(self.name, self.lower, residuals), spread(self.name, self.upper, residuals)

    def check(self, shape: tuple[int, ...]) -> None:
        check_parameter(self.name, self.upper, shape)

    def slope(self, residuals: Array) -> Array:
        """The maximizing u, which is a subgradient. At a kink, the middle one."""
        lower, upper = self.bounds(residuals)
        if self.curvature:
            return jnp.clip(residuals, lower, upper)
        return (upper + lower) / 2 + (upper - lower) / 2 * jnp.sign(residuals)

    def fenchel_gap(self, residuals: Array, duals: Array) -> Array:
        """h(r) + h*(u) - u r for each residual, in a form that does not cancel."""
        best = self.slope(residuals)
        return (best - duals) * (residuals - self.curvature * (best + duals) / 2)

    def increases(self, residuals: Array, change: Array) -> Array:
        duals = self.slope(residuals + change)
        return duals * change - self.fenchel_gap(residuals, duals)

    def hessian_factor(self, residuals: Array) -> Array:
        lower, upper = self.bounds(residuals)
        return self.curvature * ((lower < residuals) & (residuals < upper)).astype(residuals.dtype)

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        lower, upper = self.bounds(residuals)
        inside = residuals / (1 + self.curvature / step)
        return residuals - jnp.clip(inside, step * lower, step * upper)

    def dispersion(self, mean_deviance: Array) -> Array | None:
        return None if self.bounded else mean_deviance

    def boxed(self, residuals: Array) -> Boxed:
        return Boxed(self, None)

    def weighted(self, weights: Array) -> Boxed:
        """The loss times `weights`, which are shaped like the residuals."""
        if not self.curvature:
            return Boxed(self, weights)
        roots = safe_sqrt(weights)
        if not self.bounded:
            return Boxed(self, roots)
        lower, upper = (jnp.where(weights == 0, 1, roots) * x for x in self.bounds(weights))
        return Boxed(dataclasses.replace(self, lower=lower, upper=upper), roots)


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
