"""What the spectral starts share."""

from typing import Any

import numpy as np

from smodjax import sparse
from smodjax._support import memory


def dense(a: Any) -> np.ndarray:
    if not sparse.is_rows(a):
        return a
    memory.require("The spectral start of a sparse matrix", 32 * max(a.shape) * a.shape[1])
    return a.tocsr().toarray()


def rank_weights(b: np.ndarray) -> np.ndarray:
    """Weights in [-1, 0] that are lowest for the smallest measurements.

    A row with a small measurement is nearly orthogonal to the signal, so the signal is close to
    the leading eigenvector of A^H diag(weights) A. Large measurements all get weight 0, and so do
    those that are not positive, which are mostly dropouts.
    """
    positive = np.sort(b[b > 0])
    rank = np.searchsorted(positive, b) / max(len(positive), 1)
    return np.where(b > 0, -((1 - rank) ** 2), 0.0)


def length(predicted: np.ndarray, b: np.ndarray) -> float:
    """The factor on a direction that matches the median of its measurements to that of b."""
    seen = predicted[predicted > 1e-20 * predicted.max()]  # most sparse rows may miss the direction
    if not ((b > 0).any() and seen.size):
        return 0.0
    return float(np.sqrt(np.median(b[b > 0]) / np.median(seen)))
