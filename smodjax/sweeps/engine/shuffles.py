"""The order of the samples for every seed and epoch, drawn once for all the runs that share it.

Drawing it in each run takes a quarter of the time of the cheapest methods.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import programs, xla
from smodjax._support.sampling import sample_indices
from smodjax.sweeps.grid import Grid

_ENTRIES = 2**22  # of every table, so that grids with other seeds or epochs share their programs
_LEAST_RUNS = 32  # of one seed, for the table to repay its own compilation


def table(grid: Grid) -> np.ndarray | None:
    """The orders end to end, by seed and then by epoch, or None if that would not pay or fit."""
    used = grid.seeds * grid.epochs * grid.samples
    fits = used + 2 * grid.samples <= _ENTRIES  # the last chunk may read past its epoch
    if grid.sampling != "shuffle" or len(grid) < _LEAST_RUNS * grid.seeds or not fits:
        return None
    orders = np.zeros(_ENTRIES, np.int32)
    rows = np.arange(grid.seeds * grid.epochs, dtype=np.uint32)
    draw = programs.compiled(functools.partial(_orders, grid.epochs, grid.samples), rows)
    orders[:used] = np.asarray(draw(rows)).ravel()
    return orders


def read(table: Array, start: Array, count: int) -> Array:
    return lax.dynamic_slice(table, (start,), (count,), allow_negative_indices=False)


def _orders(epochs: int, n: int, rows: Array) -> Array:
    def order(row: Array) -> Array:
        return sample_indices(
            "shuffle", row // epochs, row % epochs, jnp.arange(n, dtype=jnp.int32), n
        )

    return xla.single_kernel(functools.partial(lax.map, order))(rows)
