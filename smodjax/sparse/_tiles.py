"""How a sparse matrix is stored.

Each row is cut into tiles of one small width, so only its last tile is padded. Shapes are then
static, and the cost still follows the nonzeros, however long the longest row is.
"""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh

_WIDTHS = (1, 2, 4, 8, 16)
_TILE_COST = 3  # of adding a tile's sum to its row, in entries


class Tiles(NamedTuple):
    """The padding repeats its row's last column, with the value 0."""

    columns: Any  # (tiles, width)
    values: Any  # (tiles, width)
    owners: Any  # the row of each tile
    starts: Any  # row i has the tiles from starts[i] up to starts[i + 1]

    @classmethod
    def of(cls, csr: Any) -> "Tiles":
        lengths = np.diff(csr.indptr)
        width = min(_WIDTHS, key=lambda width: np.sum(-(-lengths // width)) * (width + _TILE_COST))
        counts = -(-lengths // width)
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        if not csr.nnz:  # JAX cannot index an empty array
            return cls(np.zeros((1, 1), np.int32), np.zeros((1, 1)), starts[:1], starts)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
        left = lengths[owners] - width * (np.arange(len(owners)) - starts[owners])
        filled = np.arange(width) < left[:, None]
        columns, values = np.empty(filled.shape, np.int32), np.zeros(filled.shape)
        columns[:] = csr.indices[csr.indptr[owners + 1] - 1, None]
        columns[filled], values[filled] = csr.indices, csr.data
        return cls(columns, values, owners, starts)


@dataclasses.dataclass(frozen=True)
class Matrix:
    """The static data of a pytree. Two are equal if their contents are."""

    shape: tuple[int, int]
    nnz: int
    digest: str
    csr: Any = dataclasses.field(compare=False, repr=False)
    _tiles: dict[Any, Tiles] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, csr: Any) -> "Matrix":
        """From a SciPy matrix in canonical CSR form, which nobody else holds."""
        digest = hashlib.sha256(repr(csr.shape).encode())
        for array, dtype in ((csr.data, "f8"), (csr.indices, "i4"), (csr.indptr, "i8")):
            digest.update(np.ascontiguousarray(array, dtype).data)
        return cls((int(csr.shape[0]), int(csr.shape[1])), int(csr.nnz), digest.hexdigest(), csr)

    def tiles(self, dtype: Any, transposed: bool = False) -> Tiles:
        """The same JAX arrays at every call, so that a program holds them once."""
        real = np.finfo(dtype).dtype
        if (real, transposed) not in self._tiles:
            tiles = Tiles.of(self.csr.T.tocsr() if transposed else self.csr)
            tiles = tiles._replace(values=tiles.values.astype(real, copy=False))
            # They outlive the trace and the mesh of their first use.
            with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
                self._tiles[real, transposed] = jax.device_put(tiles)
        return self._tiles[real, transposed]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_tiles": {}}
