"""How a sparse matrix is stored, and the loops over its nonzeros.

Each row is cut into tiles of one small width, so only its last tile is padded. A batch of rows is
visited a fixed number of tiles at a time, for as long as it has any. Shapes are then static, and
the cost still follows the batch's own nonzeros, however long the longest row is.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh

_WIDEST = 16
_CHUNK = 2**15  # numbers that one pass of a loop holds: they stay in a processor's cache
_GROUP = 32  # columns of a Gram matrix that are made together


class Tiles(NamedTuple):
    """The padding repeats its row's last column, with the value 0."""

    columns: Any  # (tiles, width)
    values: Any  # (tiles, width)
    owners: Any  # the row of each tile
    starts: Any  # row i has the tiles from starts[i] up to starts[i + 1]


@dataclasses.dataclass(frozen=True)
class Matrix:
    """The static data of a pytree. Two are equal if their contents are."""

    shape: tuple[int, int]
    nnz: int
    digest: str
    stored: Tiles = dataclasses.field(compare=False, repr=False)
    _placed: dict[int, Tiles] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, csr: Any) -> "Matrix":
        """From a SciPy matrix in canonical CSR form."""
        lengths = np.diff(csr.indptr)
        width = min(2 ** int(math.log2(max(csr.nnz / len(lengths) / 4, 1))), _WIDEST)
        counts = -(-lengths // width)
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
        left = lengths[owners] - width * (np.arange(len(owners)) - starts[owners])
        filled = np.arange(width) < left[:, None]
        columns, values = np.empty(filled.shape, np.int32), np.zeros(filled.shape)
        columns[:] = csr.indices[csr.indptr[owners + 1] - 1, None]
        columns[filled], values[filled] = csr.indices, csr.data
        tiles = Tiles(columns, values, owners, starts)
        if not csr.nnz:  # JAX cannot index an empty array
            tiles = Tiles(np.zeros((1, 1), np.int32), np.zeros((1, 1)), starts[:1], starts)
        digest = hashlib.sha256(repr(csr.shape).encode())
        for array in (tiles.columns, tiles.values, starts):
            digest.update(array.data)
        return cls((int(csr.shape[0]), int(csr.shape[1])), int(csr.nnz), digest.hexdigest(), tiles)

    def tiles(self, dtype: Any) -> Tiles:
        """The same JAX arrays at every call, so that a program holds them once."""
        real = np.finfo(dtype)
        if real.bits not in self._placed:
            tiles = self.stored._replace(values=self.stored.values.astype(real.dtype, copy=False))
            # They outlive the trace and the mesh of their first use.
            with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
                self._placed[real.bits] = jax.device_put(tiles)
        return self._placed[real.bits]


# visit(total, the row of each tile, its columns, its values). Spare tiles have a row out of range.
Visit = Callable[[Array, Array, Array, Array], Array]


def _over_all(tiles: Tiles, depth: int, visit: Visit, total: Array) -> Array:
    """Visits the whole matrix, with `depth` numbers of work for each nonzero."""
    count, width = tiles.columns.shape
    size = min(max(_CHUNK // (width * depth), 1), count)

    def step(number: Array, total: Array) -> Array:
        start = jnp.minimum(number * size, count - size)
        columns, values, owners = (lax.dynamic_slice_in_dim(a, start, size) for a in tiles[:3])
        fresh = start + jnp.arange(size, dtype=start.dtype) >= number * size
        return visit(total, jnp.where(fresh, owners, len(tiles.starts)), columns, values)

    return lax.fori_loop(0, -(-count // size), step, total)


def _over(tiles: Tiles, rows: Array, depth: int, visit: Visit, total: Array) -> Array:
    """Visits some rows, which `visit` knows by their place in `rows`."""
    count, width = tiles.columns.shape
    usual = (len(rows) + 1.5 * math.sqrt(len(rows))) * count / (len(tiles.starts) - 1)
    size = math.ceil(usual / math.ceil(usual * width * depth / (4 * _CHUNK)))
    last = tiles.starts[rows + 1]
    ends = jnp.cumsum(last - tiles.starts[rows], dtype=jnp.int32)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = carry[0] + jnp.arange(size, dtype=jnp.int32)
        owners = jnp.searchsorted(ends, numbers, side="right", method="scan_unrolled")
        chosen = numbers + _take(last - ends, owners)
        columns, values = _take(tiles.columns, chosen), _take(tiles.values, chosen)
        return carry[0] + size, visit(carry[1], owners, columns, values)

    return lax.while_loop(lambda carry: carry[0] < ends[-1], step, (0 * ends[-1], total))[1]


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def _add(array: Array, indices: Any, values: Array) -> Array:
    return array.at[indices].add(values, mode="drop", wrap_negative_indices=False)


def _is_most(tiles: Tiles, rows: Array) -> bool:
    """Whether it is quicker to run through the whole matrix than to pick these rows."""
    return 2 * rows.shape[1] >= len(tiles.starts)


def _entrywise(values: Array, power: int | None) -> Array:
    return values if power is None else jnp.abs(values) ** power


def product(tiles: Tiles, rows: Array, x: Array, power: int | None) -> Array:
    """A[rows[l]] @ x[l] for rows (lanes, m) and x (lanes, d, k). With a `power`, A is |A|^power."""
    (lanes, m), (_, d, k), n = rows.shape, x.shape, len(tiles.starts) - 1
    most = _is_most(tiles, rows)
    table = jnp.moveaxis(x, 0, 1).reshape(d, lanes * k) if most else x.reshape(lanes * d, k)

    def visit(total: Array, owners: Array, columns: Array, values: Array) -> Array:
        if lanes > 1 and not most:
            columns += (owners // m * d)[:, None]
        terms = _entrywise(values, power)[:, :, None] * _take(table, columns)
        return _add(total, owners, jnp.sum(terms, axis=1))

    if most:
        whole = _over_all(tiles, lanes * k, visit, jnp.zeros_like(x, shape=(n, lanes * k)))
        return jax.vmap(_take, (1, 0))(whole.reshape(n, lanes, k), rows)
    found = _over(tiles, rows.ravel(), k, visit, jnp.zeros_like(x, shape=(lanes * m, k)))
    return found.reshape(lanes, m, k)


def transposed_product(tiles: Tiles, rows: Array, u: Array, d: int, power: int | None) -> Array:
    """A[rows[l]].T @ u[l], for u (lanes, m, k)."""
    (lanes, m, k), n = u.shape, len(tiles.starts) - 1
    most = _is_most(tiles, rows)
    if most:
        table = jax.vmap(_add, (None, 0, 0), 1)(jnp.zeros_like(u, shape=(n, k)), rows, u)
    table = table.reshape(n, lanes * k) if most else u.reshape(lanes * m, k)

    def visit(total: Array, owners: Array, columns: Array, values: Array) -> Array:
        if lanes > 1 and not most:
            columns += (owners // m * d)[:, None]
        weights = jnp.where((owners < len(table))[:, None], _take(table, owners), 0)
        return _add(total, columns, _entrywise(values, power)[:, :, None] * weights[:, None])

    if most:
        whole = _over_all(tiles, lanes * k, visit, jnp.zeros_like(u, shape=(d, lanes * k)))
        return jnp.moveaxis(whole.reshape(d, lanes, k), 1, 0)
    found = _over(tiles, rows.ravel(), k, visit, jnp.zeros_like(u, shape=(lanes * d, k)))
    return found.reshape(lanes, d, k)


def first_places(indices: Array, size: int) -> Array:
    """For each number below `size`, its first place in the flat `indices`, or else their count."""
    places = jnp.arange(indices.size, dtype=jnp.int32)
    table = jnp.full_like(places, indices.size, shape=size)
    return table.at[indices.ravel()].min(places, mode="drop", wrap_negative_indices=False)


def gram(tiles: Tiles, rows: Array, weights: Array, power: int | None) -> Array:
    """A[rows] diag(weights) A[rows].T, at a cost of the rows' count times their nonzeros.

    A group of rows is written out densely over just the columns that it touches, and then all the
    rows are multiplied by that.
    """
    m, group = len(rows), min(len(rows), _GROUP)

    def times_group(total: Array, owners: Array, columns: Array, values: Array) -> Array:
        places = first_places(columns, len(weights))
        weighted = _entrywise(values, power) * _take(weights, columns)
        table = jnp.zeros_like(total, shape=(columns.size + 1, group))
        table = _add(table, (_take(places, columns), owners[:, None]), weighted)

        def visit(total: Array, owners: Array, columns: Array, values: Array) -> Array:
            terms = _entrywise(values, power)[:, :, None] * _take(table, _take(places, columns))
            return _add(total, owners, jnp.sum(terms, axis=1))

        return _over(tiles, rows, group, visit, total)

    def of_group(members: Array) -> Array:
        return _over(tiles, members, group, times_group, jnp.zeros((m, group), weights.dtype)).T

    groups = jnp.pad(rows, (0, -m % group), mode="edge").reshape(-1, group)
    return lax.map(of_group, groups).reshape(-1, m)[:m]
