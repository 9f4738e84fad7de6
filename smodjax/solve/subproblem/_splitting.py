"""A regularizer as the method of multipliers sees it: a ridge, and a rest known by its prox."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smodjax.solve._jacobian import signs
from smodjax.solve._task import Task, flat

_RIDGE = 2  # the power of the setting that is a ridge's weight


class Split(NamedTuple):
    """The summed penalty is ridge @ x^2 / 2 plus the rest. Its `prox` has a step for each entry."""

    ridge: Array
    prox: Callable[[Array, Array], Array]
    separable: bool

    def steps(self, curvatures: Array) -> Array:
        """The steps of an envelope about this stiff. A prox that mixes entries needs just one."""
        return 1 / (curvatures if self.separable else jnp.full_like(curvatures, curvatures.mean()))

    def envelope(self, x: Array, duals: Array, steps: Array) -> tuple[Array, Array]:
        """The slope of the rest's shifted Moreau envelope, and where that is a subgradient."""
        shifted = x + steps * duals
        nearest = self.prox(shifted, steps)
        return (shifted - nearest) / steps, nearest

    def held(self, x: Array, duals: Array, steps: Array) -> Array:
        """Which entries the prox holds on a kink or a bound."""
        probe = signs(x.shape, x.dtype)
        return jax.jvp(lambda x: self.envelope(x, duals, steps)[1], (x,), (probe,))[1] == 0


def split(task: Task) -> Split:
    regularizer, ridge = task.regularizer, jnp.zeros(task.size, task.dtype)
    if regularizer is None:
        return Split(ridge, lambda x, _: x, True)
    if not task.separable:
        return Split(
            ridge, lambda x, t: flat(regularizer.prox(task.unravel(x), task.samples * t[0])), False
        )
    settings = [flat(setting) for setting in regularizer.matched(task.unravel(ridge)).settings]
    if _RIDGE in regularizer.powers:
        index = regularizer.powers.index(_RIDGE)
        ridge, settings[index] = task.samples * settings[index], ridge
    rest = dataclasses.replace(regularizer, settings=tuple(settings))
    return Split(ridge, lambda x, steps: rest.prox(x, task.samples * steps), True)
