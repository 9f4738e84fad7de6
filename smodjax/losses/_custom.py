"""A user's own loss, which is checked where a duality gap relies on it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smodjax._compile import placement, precision, staging
from smodjax._support import checks
from smodjax.losses._base import Loss

# `supports` looks this far from the residuals: in units of their size, and in units of 1.
_RELATIVE, _ABSOLUTE = (1e-3, 0.1, 1.0, 3.0, 30.0), (1e-2, 1.0, 1e2)
_MOST_AXES = 16  # a sample with more residuals is probed along random directions instead


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _AsWritten:
    function: Callable[..., ArrayLike]

    def __call__(self, *arguments: Array) -> ArrayLike:
        return placement.as_written(self.function, *arguments)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CustomLoss(Loss):
    """Both functions are pytrees, and see one sample."""

    value_fn: Callable[[Array], ArrayLike]
    prox_fn: Callable[[Array, Array], ArrayLike] | None
    name = "custom"
    nonnegative = False
    builtin = False
    smooth = property(lambda self: self.prox_fn is None)

    def __call__(self, residuals: Array) -> Array:
        return jnp.vectorize(self._value, signature="(p)->()")(residuals)

    def slope(self, residuals: Array) -> Array:
        gradient = super().slope(residuals)
        if self.smooth:
            return gradient
        # At a kink the formula may have no derivative, as that of the norm has none at zero.
        size = jnp.max(jnp.abs(lax.stop_gradient(residuals)), axis=-1, keepdims=True)
        step = precision.limits(size.dtype).eps ** 0.5 * jnp.where(size > 0, size, 1)
        beside = self.envelope(jnp.zeros_like(residuals), step).slope(residuals)
        return jnp.where(jnp.all(jnp.isfinite(gradient), axis=-1, keepdims=True), gradient, beside)

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        steps = jnp.broadcast_to(jnp.asarray(step, residuals.dtype), (len(residuals), 1))
        return jax.vmap(self._prox)(residuals, steps[:, 0])

    def staged(self, residuals: Array) -> Loss:
        prox = None if self.smooth else staging.traced(self._prox, residuals[0], residuals[0, 0])
        return CustomLoss(staging.traced(self._value, residuals[0]), prox)

    def supports(self, residuals: Array, duals: Array, error: Array | float = 0.0) -> Array:
        """Looks for a point where the loss is below its plane. Duals of NaN are passed over."""
        error += 4 * precision.limits(duals.dtype).eps ** 0.5 * jnp.abs(duals)
        return ~jnp.any(jax.vmap(self._refuted)(residuals, duals, error))

    def _refuted(self, point: Array, duals: Array, error: Array) -> Array:
        p, dtype, limits = len(point), point.dtype, precision.limits(point.dtype)
        axes = np.eye(p) if p <= _MOST_AXES else np.random.default_rng(0).normal(size=(8, p))
        lines = jnp.concatenate([jnp.asarray(axes, dtype), point[None], duals[None]])
        lines /= jnp.max(jnp.abs(lines), axis=1, keepdims=True) + limits.tiny
        lines = jnp.concatenate([lines, -lines])
        here = self._value(point)

        def along(length: Array) -> Array:
            moved = point[None] + length * lines
            there, plane = jax.vmap(self._value)(moved), duals[None] * (moved - point[None])
            rounding = 16 * limits.eps * (jnp.abs(here) + jnp.abs(there))
            rounding += length * jnp.sum(error)
            return here + jnp.sum(plane, axis=1) - there - rounding

        relative = jnp.max(jnp.abs(point)) * jnp.asarray(_RELATIVE, dtype)
        lengths = jnp.concatenate([relative, jnp.asarray(_ABSOLUTE, dtype)])
        # A formula such as log(cosh(r)) has the rounding of its terms, however small its value.
        around = jnp.abs(jax.vmap(self._value)(point[None] + lines))
        terms = jnp.max(jnp.where(jnp.isfinite(around), around, 0))
        return jnp.any(jax.vmap(along)(lengths) > 64 * limits.eps * terms)

    def _value(self, residuals: Array) -> Array:
        value = jnp.asarray(self.value_fn(residuals))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                "A custom loss's value must return one real number for a sample, so sum over its "
                f"residuals. For {residuals.size} residuals it returned {jax.typeof(value)}."
            )
        return value.reshape(()).astype(jnp.result_type(residuals, float))

    def _prox(self, residuals: Array, step: Array) -> Array:
        assert self.prox_fn is not None
        point = jnp.asarray(self.prox_fn(residuals, step))
        if point.size != residuals.size:
            raise ValueError(
                f"A custom loss's prox must return an array like the residuals, {residuals.shape}, "
                f"got {point.shape}."
            )
        return point.reshape(residuals.shape).astype(residuals.dtype)


def custom(
    value: Callable[[Array], ArrayLike], prox: Callable[[Array, Array], ArrayLike] | None = None
) -> CustomLoss:
    """Your own convex loss h. Both functions see the residuals of one sample, as a vector.

    Args:
      value: `value(residuals)` returns h, a number. Without `prox` it must have a continuous
        gradient, which JAX can differentiate.
      prox: for a loss with kinks. `prox(residuals, step)` returns the z that minimizes
        h(z) + |z - residuals|^2 / (2 step), and `jax.jvp` must be able to differentiate it.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> quartic = smod.losses.custom(lambda r: jnp.sum(r**4) / 4)
    >>> model = smod.linearize(smod.Composite(quartic, lambda x, b: x - b), 0.0, jnp.array([2.0]))
    >>> round(float(smod.prox(model, 0.0, learning_rate=1.0).point), 4)
    1.0
    """
    checks.function("value", value, "residuals")
    if prox is not None:
        checks.function("prox", prox, "residuals, step")
    return CustomLoss(_AsWritten(value), None if prox is None else _AsWritten(prox))
