"""Losses that give up on outliers, and so are only weakly convex.

Each is a concave function of r^2. Its tangent in r^2 is therefore a parabola in r that lies above
it, as in iteratively reweighted least squares.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._support import checks
from smodjax.losses._base import Boxed, Loss, check_parameter, parameter, safe_sqrt, spread
from smodjax.losses._box import squared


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
    """h(r) = scale^2 rho((r / scale)^2) / 2, for a concave rho with rho(0) = 0 and rho'(0) = 1."""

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

    A residual beyond `scale` has no pull, so start from a fit with `huber` or `absolute`. The
    default suits noise of deviation 1. `scale` may have one value for each residual of a sample.
    """
    checks.positive("scale", scale)
    return TukeyLoss(parameter(scale))
