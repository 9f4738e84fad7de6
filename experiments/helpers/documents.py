"""A sparse classification problem in the size and shape of rcv1."""

from typing import Any

import numpy as np
import scipy.sparse

ROWS, COLUMNS = 20_242, 47_236


def generate(
    rng: np.random.Generator, n: int = ROWS, d: int = COLUMNS, full_row: bool = False
) -> tuple[Any, np.ndarray]:
    """Unit rows and their labels. The frequencies of words and the lengths have long tails."""
    frequency = np.arange(1, d + 1) ** -0.9
    lengths = np.clip(rng.lognormal(4.1, 0.7, n).astype(int), 3, 1200)
    rows = np.repeat(np.arange(n, dtype=np.int32), lengths)
    columns = rng.choice(d, len(rows), p=frequency / frequency.sum()).astype(np.int32)
    a = scipy.sparse.csr_array((rng.random(len(rows)), (rows, columns)), shape=(n, d))
    if full_row:
        a = scipy.sparse.vstack([a[:-1], scipy.sparse.csr_array(np.ones((1, d)))])
    a = scipy.sparse.csr_array(a / np.sqrt((a * a).sum(axis=1))[:, None])
    return a, np.sign(4 * a @ rng.normal(size=d) + rng.normal(size=n))
