"""Padding data to one of a few lengths, so that fits of other lengths share a compiled program."""

import jax
import numpy as np

from smodjax._support import checks
from smodjax._support.trees import Tree

_SHORTEST = 64  # the lengths are this times the powers of four
_MOST_ENTRIES = 2**15  # of a padded Jacobian. With more, the padding costs more than compiling
_MOST_BYTES = 2**21  # of padded data
_TALL = 5  # samples for each parameter. A fit with fewer is judged by the shape of its Jacobian


def length(data: Tree, parameters: int, width: int = 1) -> int | None:
    """The samples that `data` is padded to, if it is small, tall and not traced."""
    n, leaves = checks.sample_count(data), jax.tree.leaves(data)
    padded = _SHORTEST
    while padded < n:
        padded *= 4
    if not all(map(_is_local, leaves)) or n < max(_TALL * parameters, _SHORTEST // 2):
        return None
    small = padded * sum(leaf.nbytes for leaf in leaves) <= n * _MOST_BYTES
    return padded if small and padded * width * parameters <= _MOST_ENTRIES else None


def padded(data: Tree, length: int | None) -> tuple[Tree, np.ndarray]:
    """The data followed by copies of its samples, and which of these are its own.

    Unlike zeros, copies are samples on which `inner` is defined.
    """
    n = checks.sample_count(data)
    places = np.arange(length or n)
    if len(places) > n:
        data = jax.tree.map(lambda leaf: np.asarray(leaf)[places % n], data)
    return data, places < n


def _is_local(leaf: jax.Array | np.ndarray) -> bool:
    if not isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, jax.core.Tracer) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return False
    return not leaf.committed
