"""Padding data to one of a few lengths, so that fits of other lengths share a compiled program."""

import jax
import numpy as np

from smodjax._support import checks
from smodjax._support.trees import Tree

_SHORTEST, _LONGEST = 64, 16384  # the lengths are these, and those between by factors of four
_MOST_BYTES = 2**21  # of padded data. With more, a fit costs more than its compilation


def length(data: Tree, parameters: int) -> int:
    """The samples that `data` is padded to. Only small, tall and untraced data gets more."""
    n, leaves = checks.sample_count(data), jax.tree.leaves(data)
    padded = _SHORTEST
    while padded < n:
        padded *= 4
    if not all(map(_is_local, leaves)) or padded > _LONGEST or n <= 2 * parameters:
        return n
    row = sum(leaf.nbytes for leaf in leaves) / n + 8 * parameters  # with that of the Jacobian
    return padded if padded * row <= _MOST_BYTES else n


def padded(data: Tree, length: int) -> tuple[Tree, np.ndarray]:
    """The data followed by copies of its samples, and which of these are its own.

    Unlike zeros, copies are samples on which `inner` is defined.
    """
    n, places = checks.sample_count(data), np.arange(length)
    if length > n:
        data = jax.tree.map(lambda leaf: np.asarray(leaf)[places % n], data)
    return data, places < n


def _is_local(leaf: jax.Array | np.ndarray) -> bool:
    if not isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, jax.core.Tracer) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return False
    return not leaf.committed
