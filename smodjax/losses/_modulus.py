"""A loss of complex residuals, whose real and imaginary parts alternate in a sample's row."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax._support import trees
from smodjax.losses._base import Loss
from smodjax.losses._builtin import Parabola, norm


def parts(residuals: Array) -> Array:
    """The real and imaginary parts, along a new last axis."""
    return jnp.stack([jnp.real(residuals), jnp.imag(residuals)], axis=-1)


def on_parts(loss: Loss) -> Loss:
    """The loss of the residuals' moduli, as one of their `parts`."""
    if loss.builtin and loss.name in ("squared", "norm"):
        return loss
    if loss.builtin and loss.name in ("absolute", "huber", "cauchy", "tukey"):
        return Modulus(loss)
    raise TypeError(
        f"inner returns complex residuals, for which the {loss.name} loss has no meaning. "
        "squared, absolute, huber, cauchy, tukey and norm act on their modulus. For any other "
        "loss let inner return real numbers, such as the real and imaginary parts."
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Modulus(Loss):
    """h(|r|), half of it for each part. h is even and, if it is smooth, has h''(0) = 1."""

    loss: Loss
    paired = True

    name = property(lambda self: self.loss.name)
    smooth = property(lambda self: self.loss.smooth)
    convex = property(lambda self: self.loss.convex)

    def __call__(self, residuals: Array) -> Array:
        return _twice(self.loss(_moduli(residuals)) / 2)

    def check(self, shape: tuple[int, ...]) -> None:
        self.loss.check(shape[:-1])

    def slope(self, residuals: Array) -> Array:
        return self._weights(residuals) * residuals

    def increases(self, residuals: Array, change: Array) -> Array:
        before, after = _moduli(residuals), _moduli(residuals + change)
        relative = trees.divide(2 * residuals + change, _twice(before + after))
        rise = jnp.sum(_pairs(change * relative), axis=-1)  # after - before, which would cancel
        return _twice(self.loss.increases(before, rise) / 2)

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        moduli = _moduli(residuals)
        return _twice(trees.divide(self.loss.prox(moduli, step), moduli)) * residuals

    def majorant(self, residuals: Array) -> Loss:
        if self.convex:
            return self
        return Parabola(residuals, self(residuals), self._weights(residuals))

    def _weights(self, residuals: Array) -> Array:
        """h'(|r|) / |r|."""
        moduli = _moduli(residuals)
        ratios = trees.divide(self.loss.slope(moduli), moduli)
        return _twice(jnp.where(moduli == 0, float(self.smooth), ratios))


def _pairs(table: Array) -> Array:
    return table.reshape(*table.shape[:-1], -1, 2)


def _moduli(residuals: Array) -> Array:
    return norm()(_pairs(residuals))


def _twice(table: Array) -> Array:
    return jnp.repeat(table, 2, axis=-1)
