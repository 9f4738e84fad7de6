"""How a sparse matrix is stored, and its products on plain arrays.

Each row is cut into tiles of one small width, so only its last tile is padded. Shapes are then
static, and the cost still follows the nonzeros, however long the longest row is. A batch of rows is
visited a fixed number of tiles at a time, for as long as it has any.

In a product with a `power`, A stands for |A|^power.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh

from smodjax._support import trees

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import csr_array

_WIDTHS = (1, 2, 4, 8, 16)
_TILE_COST = 3  # of adding a tile's sum to its row, in entries
_HELD = 2**17  # numbers that one pass over a batch holds: they stay in a processor's cache
_HELD_BY_WHOLE = 2**23  # and one over the whole matrix, which is quickest in few passes
_GROUP = 32  # columns of a Gram matrix that are made together
# visit(total, the row of each tile, its columns, its values). Spare tiles have a row out of range.
Visit = Callable[[Array, Array, Array, Array], Array]


class Tiles(NamedTuple):
    """The padding repeats its row's last column, with the value 0.

    Spare tiles, of a row out of range, give matrices with about as many nonzeros the same shapes.
    """

    columns: Array  # (tiles, width)
    values: Array  # (tiles, width)
    owners: Array  # the row of each tile
    starts: Array  # row i has the tiles from starts[i] up to starts[i + 1]

    @classmethod
    def of(cls, csr: "csr_array", dtype: np.dtype) -> "Tiles":
        lengths = np.diff(csr.indptr)
        width = min(_WIDTHS, key=lambda width: np.sum(-(-lengths // width)) * (width + _TILE_COST))
        counts = -(-lengths // width)
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
        left = lengths[owners] - width * (np.arange(len(owners)) - starts[owners])
        filled = np.arange(width) < left[:, None]
        columns, values = np.empty(filled.shape, np.int32), np.zeros(filled.shape, dtype)
        columns[:] = csr.indices[csr.indptr[owners + 1] - 1, None]
        columns[filled], values[filled] = csr.indices, csr.data
        spare = 0, _rounded_up(len(owners)) - len(owners)
        columns, values = (np.pad(table, (spare, (0, 0))) for table in (columns, values))
        owners = np.pad(owners, spare, constant_values=len(lengths))
        return cls(*jax.device_put((columns, values, owners, starts)))


def _rounded_up(count: int) -> int:
    """By at most a sixteenth, or else by a few deviations of a random count. Never to zero."""
    step = 2 ** int(math.log2(max(count / 16, 8 * math.sqrt(count), 1)))
    return (count // step + 1) * step


@dataclasses.dataclass(frozen=True)
class Matrix:
    """The static data of a pytree. Two are equal if their contents are."""

    shape: tuple[int, int]
    nnz: int
    digest: str
    csr: "csr_array" = dataclasses.field(compare=False, repr=False)
    _tiles: dict[tuple[np.dtype, bool], Tiles] = dataclasses.field(
        default_factory=dict, compare=False, repr=False
    )

    @classmethod
    def of(cls, csr: "csr_array") -> "Matrix":
        """From a SciPy matrix in canonical CSR form, which nobody else holds."""
        digest = hashlib.sha256(repr(csr.shape).encode())
        for array, dtype in ((csr.data, "f8"), (csr.indices, "i4"), (csr.indptr, "i8")):
            digest.update(np.ascontiguousarray(array, dtype).data)
        return cls((int(csr.shape[0]), int(csr.shape[1])), int(csr.nnz), digest.hexdigest(), csr)

    def tiles(self, dtype: np.dtype, transposed: bool = False) -> Tiles:
        """The same JAX arrays at every call, so that a program holds them once."""
        real = np.finfo(dtype).dtype
        if (real, transposed) not in self._tiles:
            csr = self.csr.T.tocsr() if transposed else self.csr
            # They outlive the trace and the mesh of their first use.
            with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
                self._tiles[real, transposed] = Tiles.of(csr, real)
        return self._tiles[real, transposed]

    # JAX's cache of abstract values keeps a primitive's parameters alive, unless they are callable.
    __call__ = tiles

    @property
    def when_run(self) -> tuple[int, int]:
        """All that a program's code depends on once it is only run. The tiles are its arguments."""
        return self.shape

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_tiles": {}}


def _over(tiles: Tiles, rows: Array, depth: int, visit: Visit, total: Array) -> Array:
    """Visits some rows, known by their place in `rows`, with `depth` numbers for each nonzero."""
    count, width = tiles.columns.shape
    usual = (len(rows) + 1.5 * math.sqrt(len(rows))) * count / (len(tiles.starts) - 1)
    size = math.ceil(usual / math.ceil(usual * width * depth / _HELD))
    last = _take(tiles.starts, rows + 1)
    ends = jnp.cumsum(last - _take(tiles.starts, rows), dtype=jnp.int32)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = carry[0] + jnp.arange(size, dtype=jnp.int32)
        # A tile's row is the count of the rows that end before it.
        ended = _add(jnp.zeros_like(numbers), jnp.maximum(ends - carry[0], 0), jnp.ones_like(ends))
        owners = jnp.cumsum(ended, dtype=jnp.int32)
        chosen = numbers + _take(last - ends, owners)
        columns, values = _take(tiles.columns, chosen), _take(tiles.values, chosen)
        return carry[0] + size, visit(carry[1], owners, columns, values)

    return lax.while_loop(lambda carry: carry[0] < ends[-1], step, (0 * ends[-1], total))[1]


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def _add(array: Array, indices: Array | tuple[Array, Array], values: Array) -> Array:
    return array.at[indices].add(values, mode="drop", wrap_negative_indices=False)


def _entries(values: Array, power: int | None) -> Array:
    return values if power is None else jnp.abs(values) ** power


def _sums(columns: Array, values: Array, table: Array) -> Array:
    """Each tile times the matrix `table`."""
    return trees.einsum("tw,twk->tk", values, _take(table, columns))


def _unrolled_sums(columns: Array, values: Array, table: Array) -> Array:
    """The same, with no term written to memory. On a CPU that is twice as fast for many tiles."""
    places = range(columns.shape[1])
    return trees.total([values[:, j : j + 1] * _take(table, columns[:, j]) for j in places])


def _whole(tiles: Tiles, x: Array, power: int | None) -> Array:
    """A @ x[l] for each lane l."""
    (lanes, d, k), n, (count, width) = x.shape, len(tiles.starts) - 1, tiles.columns.shape
    table = jnp.moveaxis(x, 0, 1).reshape(d, lanes * k)
    size = min(max(_HELD_BY_WHOLE // (width * lanes * k), 1), count)

    def add(total: Array, columns: Array, values: Array, owners: Array) -> Array:
        operands = columns, _entries(values, power), table
        sums = lax.platform_dependent(*operands, cpu=_unrolled_sums, default=_sums)
        return _add(total, owners, sums)

    def step(number: Array, total: Array) -> Array:
        start = jnp.minimum(number * size, count - size)
        columns, values, owners = (lax.dynamic_slice_in_dim(a, start, size) for a in tiles[:3])
        fresh = start + jnp.arange(size, dtype=start.dtype) >= number * size
        return add(total, columns, values, jnp.where(fresh, owners, n))

    total = jnp.zeros_like(x, shape=(n, lanes * k))
    if size == count:
        total = add(total, *tiles[:3])
    else:
        total = lax.fori_loop(0, -(-count // size), step, total)
    return jnp.moveaxis(total.reshape(n, lanes, k), 1, 0)


def is_most(batch: int, n: int) -> bool:
    """Whether it is quicker to run through the whole matrix than to pick so many of its rows."""
    return 3 * batch > n


def product(tiles: Tiles, rows: Array, x: Array, power: int | None) -> Array:
    """A[rows[l]] @ x[l], for rows (lanes, m) and x (lanes, d, k)."""
    (lanes, m), (_, d, k) = rows.shape, x.shape
    if is_most(m, len(tiles.starts) - 1):
        return jax.vmap(_take)(_whole(tiles, x, power), rows)

    def visit(total: Array, owners: Array, columns: Array, values: Array) -> Array:
        places = columns + (owners // m * d)[:, None] if lanes > 1 else columns
        return _add(total, owners, _sums(places, _entries(values, power), x.reshape(-1, k)))

    found = _over(tiles, rows.ravel(), k, visit, jnp.zeros_like(x, shape=(lanes * m, k)))
    return found.reshape(lanes, m, k)


def transposed_product(
    tiles: Tiles, rows: Array, u: Array, shape: tuple[int, int], power: int | None
) -> Array:
    """A[rows[l]].T @ u[l], for u (lanes, m, k). If the rows are most, `tiles` are those of A.T."""
    (lanes, m, k), (n, d) = u.shape, shape
    if is_most(m, n):
        return _whole(tiles, jax.vmap(_add)(jnp.zeros_like(u, shape=(lanes, n, k)), rows, u), power)

    def visit(total: Array, owners: Array, columns: Array, values: Array) -> Array:
        places = columns + (owners // m * d)[:, None] if lanes > 1 else columns
        weights = jnp.where((owners < lanes * m)[:, None], _take(u.reshape(-1, k), owners), 0)
        return _add(total, places, _entries(values, power)[:, :, None] * weights[:, None])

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
        weighted = _entries(values, power) * _take(weights, columns)
        table = jnp.zeros_like(total, shape=(columns.size + 1, group))
        table = _add(table, (_take(places, columns), owners[:, None]), weighted)

        def visit(total: Array, owners: Array, columns: Array, values: Array) -> Array:
            return _add(
                total, owners, _sums(_take(places, columns), _entries(values, power), table)
            )

        return _over(tiles, rows, group, visit, total)

    def of_group(members: Array) -> Array:
        return _over(tiles, members, group, times_group, jnp.zeros((m, group), weights.dtype)).T

    groups = jnp.pad(rows, (0, -m % group), mode="edge").reshape(-1, group)
    return lax.map(of_group, groups).reshape(-1, m)[:m]
