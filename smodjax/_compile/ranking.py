"""Choosing among nonnegative floats.

They order as their bits, which a CPU compares faster, and with no sort. A TPU has no bits of a
float64 to give, so accelerators get the plain operations.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def largest(values: Array) -> Array:
    def by_bits(values: Array) -> Array:
        return lax.bitcast_convert_type(jnp.max(_bits(values)), values.dtype)

    return lax.platform_dependent(values, cpu=by_bits, default=jnp.max)


def best(scores: Array, eligible: Array, urgent: Array) -> tuple[Array, Array]:
    """The index of the best eligible score, urgent ones first, or -1; and whether it is urgent."""
    return lax.platform_dependent(scores, eligible, urgent, cpu=_best_key, default=_best_score)


def _best_score(scores: Array, eligible: Array, urgent: Array) -> tuple[Array, Array]:
    is_urgent = jnp.any(eligible & urgent)
    index = lax.argmax(jnp.where(eligible & (urgent == is_urgent), scores, -1), 0, jnp.int32)
    return jnp.where(jnp.any(eligible), index, -1), is_urgent


def _best_key(scores: Array, eligible: Array, urgent: Array) -> tuple[Array, Array]:
    """One maximum finds it: the key's top bit says urgent, and its lowest bits are the index."""
    key, places = _bits(scores), (1 << len(scores).bit_length()) - 1
    key = lax.shift_right_logical(key, jnp.ones_like(key))
    top = 1 << (8 * key.dtype.itemsize - 2)
    key = jnp.where(urgent, key | top, key)
    best = jnp.max(jnp.where(eligible, key & ~places | jnp.arange(len(key), dtype=key.dtype), -1))
    return jnp.where(best < 0, -1, best & places).astype(jnp.int32), best >= top


def order_statistic(values: Array, rank: int, digits: int) -> Array:
    """The value of this rank, to at least so many binary digits, and never above it."""
    by_bits = functools.partial(_bit_by_bit, rank, digits)
    return lax.platform_dependent(values, cpu=by_bits, default=lambda x: jnp.sort(x)[rank])


def _bit_by_bit(rank: int, digits: int, values: Array) -> Array:
    limits, bits = jnp.finfo(values.dtype), _bits(values)

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = carry
        below = jnp.sum(bits < found + bit, dtype=jnp.int32)
        return lax.select(below <= rank, found + bit, found), bit >> 1

    start = jnp.zeros((), bits.dtype), jnp.asarray(1 << (limits.bits - 2), bits.dtype)
    found = lax.fori_loop(0, limits.nexp + digits, refine, start)[0]
    return lax.bitcast_convert_type(found, values.dtype)
