"""Minibatch indices as a pure function of (seed, epoch, position in the epoch).

A run's samples then depend neither on the lane or device it sits on nor on where it was paused.
`jax.random.permutation` sorts, which on a CPU costs more than a whole epoch of small steps, so the
shuffle is the swap-or-not permutation of Hoang, Morris and Rogaway, computed entry by entry.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

SAMPLINGS = ("shuffle", "iid")


def _mix(key: Array, word: Array | int) -> Array:
    """Hashes a word into a key, with MurmurHash3's finalizer."""
    x = key + jnp.asarray(word).astype(jnp.uint32) * jnp.uint32(0x9E3779B1)
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def sample_indices(sampling: str, seed: Array, epoch: Array, positions: Array, n: int) -> Array:
    """The samples at these positions, each below n, of one epoch."""
    key, size = _mix(_mix(jnp.uint32(1), seed), epoch), jnp.uint32(n)
    if sampling == "iid":
        return lax.rem(_mix(_mix(key, positions), key), size).astype(jnp.int32)

    def swap_or_not(round_: Array, x: Array) -> Array:
        round_key = _mix(key, round_)
        mirror = lax.rem(round_key, size)
        partner = jnp.where(x <= mirror, mirror - x, mirror + size - x)
        return jnp.where(_mix(round_key, jnp.maximum(x, partner)) >> 31 == 1, partner, x)

    # Each round halves the chance that a pair of entries has kept its distance.
    rounds = n.bit_length() + 12
    unroll = jax.default_backend() != "cpu"  # where the rounds fuse into one pass
    shuffled = lax.fori_loop(0, rounds, swap_or_not, positions.astype(jnp.uint32), unroll=unroll)
    return shuffled.astype(jnp.int32)


def signs(shape: tuple[int, ...], dtype: DTypeLike, seed: Array | int = 0) -> Array:
    """Random entries of -1 and 1."""
    key, positions = jnp.asarray(seed, jnp.uint32), jnp.arange(math.prod(shape))
    return (2 * sample_indices("iid", key, key, positions, 2) - 1).astype(dtype).reshape(shape)
