"""Starts that are drawn at random: beside a result, or far from it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._support.sampling import sample_indices
from smodjax.solve._task import Task
from smodjax.solve.descent import Found

_NUDGE, _PROBES = 0.1, 8  # of the parameters' reach: enough to show the way down from a saddle


def nudged(task: Task, found: Found) -> Array:
    """Of a few points nearby, that at which inner has bent most in the loss's favour.

    The model is blind to that bend. From the wrong side of a saddle, it leads back into it.
    """
    plain = dataclasses.replace(task, folded=False)

    def probe(number: Array) -> Array:
        drawn = _uniform(np.uint32(1), number, found.x)
        return task.feasible(found.x + _NUDGE * (jnp.sign(drawn) + drawn) * found.reach)

    def lagrangian(number: Array) -> Array:
        return jnp.sum(found.duals * plain.residuals(probe(number)))

    values = lax.map(lagrangian, jnp.arange(_PROBES, dtype=jnp.int32))
    return probe(jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf)).astype(jnp.int32))


def scattered(x0: Array, best: Array, seed: Array, number: Array) -> Array:
    """x0 and the best point in turn, each entry times a random factor of either sign.

    Half of the factors' sizes lie between 1/3 and 3. So the parameters' units do not matter.
    """
    centre = jnp.where((x0 == 0) | ((number % 2 == 1) & (best != 0)), best, x0)
    drawn = _uniform(seed, number, x0)
    return centre * drawn / (1 - jnp.abs(drawn))


def _uniform(seed: Array | np.uint32, number: Array, like: Array) -> Array:
    """Entries between -1 and 1, and never 0."""
    levels = 2**16
    drawn = sample_indices("iid", jnp.asarray(seed), number, jnp.arange(len(like)), 2 * levels)
    return ((drawn - levels).astype(like.dtype) + 0.5) / levels
