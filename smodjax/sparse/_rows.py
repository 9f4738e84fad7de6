"""Rows of a sparse matrix as a pytree, and the product with them as a linear operation of JAX.

An inner is written for one sample and mapped over a batch. Mapping ordinary operations would pad
every row to the longest. The rule of `PRODUCT` for `vmap` instead joins the rows into one product.

    rows: lanes + batch     x: lanes + (d,) + rest     the product: lanes + batch + rest

Each lane has an x of its own. The transposed product maps the last shape to the second.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from smodjax._compile import placement
from smodjax._support.trees import Tree
from smodjax.sparse import _tiles
from smodjax.sparse._tiles import Matrix, Tiles

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import csr_array, sparray

_ADVICE = "Write `row @ x`, or use `row.toarray()` for the dense row."
Numbers = Array | np.ndarray  # of rows
Shape = tuple[int, ...]
PRODUCT = jax.extend.core.Primitive("sparse_rows_product")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseRows:
    """Some rows of a sparse matrix, or one. The only leaf holds their numbers.

    So indexing the pytree picks rows, and copies no entry.
    """

    numbers: Numbers
    matrix: Matrix = dataclasses.field(metadata={"static": True})
    # If not None, each entry a stands for |a|^power.
    power: int | None = dataclasses.field(default=None, metadata={"static": True})

    __array_ufunc__ = None  # NumPy then leaves `x @ rows` to this class

    @property
    def shape(self) -> tuple[int, ...]:
        return *np.shape(self.numbers), self.matrix.shape[1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nnz(self) -> int:
        """The nonzeros of the whole matrix."""
        return self.matrix.nnz

    @property
    def digest(self) -> str:
        """Identifies the whole matrix, which the leaf does not."""
        return self.matrix.digest

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Numbers | int | slice) -> "SparseRows":
        if self.ndim == 1 or isinstance(index, tuple):
            raise TypeError(f"Only whole rows of a sparse matrix can be picked. {_ADVICE}")
        traced = isinstance(index, jax.core.Tracer)
        numbers = jnp.asarray(self.numbers) if traced else self.numbers
        return dataclasses.replace(self, numbers=numbers[index])

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError(f"Sparse rows are not an array. {_ADVICE}")

    def __matmul__(self, x: ArrayLike) -> Array:
        x = _inexact(x)
        if x.ndim not in (1, 2) or len(x) != self.shape[-1]:
            raise ValueError(
                f"row @ x needs a vector or a matrix x of length {self.shape[-1]}, the columns of "
                f"the sparse matrix, got shape {x.shape}."
            )
        return _product(self.matrix, self.power, self.numbers, x, transposed=False)

    def __rmatmul__(self, x: ArrayLike) -> Array:
        x = _inexact(x)
        if self.ndim == 1:
            return self @ x.T
        if self.ndim != 2 or x.ndim not in (1, 2) or x.shape[-1] != len(self):
            raise ValueError(f"Cannot multiply shape {x.shape} by sparse rows {self.shape}.")
        return _product(self.matrix, self.power, self.numbers, x.T, transposed=True).T

    def __abs__(self) -> "SparseRows":
        return dataclasses.replace(self, power=self.power or 1)

    def squared(self) -> "SparseRows":
        """The square of each entry."""
        return dataclasses.replace(self, power=2 * (self.power or 1))

    def gram(self, weights: Array) -> Array:
        """rows @ diag(weights) @ rows.T."""
        tiles = self.matrix.tiles(weights.dtype)
        return _tiles.gram(tiles, jnp.asarray(self.numbers, jnp.int32), weights, self.power)

    def toarray(self, dtype: DTypeLike = float) -> Array:
        """The rows with their zeros."""
        one = _inexact(jnp.ones((), dtype))
        rows = jax.vmap(lambda number: _product(self.matrix, self.power, number, one, True))
        return rows(jnp.ravel(self.numbers)).reshape(self.shape).astype(dtype)

    def tocsr(self) -> "csr_array":
        """The rows as a SciPy matrix. They must not be traced."""
        rows = self.matrix.csr[np.ravel(self.numbers)]
        return rows if self.power is None else abs(rows).power(self.power)


def _inexact(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


def is_rows(node: object) -> bool:
    return isinstance(node, SparseRows)


def _is_scipy(leaf: object) -> bool:
    module = sys.modules.get("scipy.sparse")  # importing it is slow
    return module is not None and module.issparse(leaf)


def is_sparse(value: object) -> bool:
    return is_rows(value) or _is_scipy(value)


def sparse_rows(matrix: "sparray | SparseRows") -> SparseRows:
    """A SciPy sparse matrix, in any format, as a pytree whose samples are its rows.

    A sample has `row @ x`, for a vector or a matrix x. A batch costs its own nonzeros, under
    `jit`, `vmap` and `grad`. Repeated entries add up, as in SciPy.

    >>> import jax.numpy as jnp, scipy.sparse
    >>> rows = sparse_rows(scipy.sparse.eye_array(4, 10**5))
    >>> rows[2:] @ jnp.arange(10**5) == jnp.array([2, 3])
    Array([ True,  True], dtype=bool)
    """
    return checked("The sparse matrix", matrix)


def checked(name: str, matrix: "sparray | SparseRows") -> SparseRows:
    """`sparse_rows`, with the matrix's name for its errors."""
    if isinstance(matrix, SparseRows):
        return matrix
    if not _is_scipy(matrix):
        raise TypeError(
            f"sparse_rows takes one of SciPy's sparse matrices, got {type(matrix).__name__}. "
            "Convert an array with scipy.sparse.csr_array."
        )
    if matrix.ndim != 2 or not 0 < min(matrix.shape) <= max(matrix.shape) < 2**31:
        raise ValueError(
            f"{name} must have one row per sample, and from 1 to 2^31 - 1 rows and columns, got "
            f"shape {matrix.shape}."
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got {matrix.dtype}.")
    csr = sys.modules["scipy.sparse"].csr_array(matrix, copy=True)
    csr.check_format()
    csr.sum_duplicates()
    csr.data = csr.data.astype(np.float64, copy=False)
    csr.eliminate_zeros()
    if (bad := ~np.isfinite(csr.data)).any():
        row = np.searchsorted(csr.indptr, bad.argmax(), side="right") - 1
        raise ValueError(
            f"{name} holds NaN or infinity in {bad.sum()} of {bad.size} stored entries, first at "
            f"index [{row}, {csr.indices[bad.argmax()]}]."
        )
    return SparseRows(np.arange(csr.shape[0], dtype=np.int32), Matrix.of(csr))


def converted(data: Tree, name: str = "data") -> Tree:
    """`data`, with each of SciPy's sparse matrices in it as `sparse_rows`."""
    if not any(map(_is_scipy, jax.tree.leaves(data))):
        return data

    def convert(path: jax.tree_util.KeyPath, leaf: Tree) -> Tree:
        return checked(name + jax.tree_util.keystr(path), leaf) if _is_scipy(leaf) else leaf

    return jax.tree.map_with_path(convert, data)


def found_in(data: Tree) -> list[SparseRows]:
    return list(filter(is_rows, jax.tree.leaves(data, is_leaf=is_rows)))


class _Settings(TypedDict):
    """The static parameters of `PRODUCT`."""

    matrix: Matrix
    power: int | None
    lanes: int  # how many leading axes are lanes
    transposed: bool


def _product(matrix: Matrix, power: int | None, rows: Numbers, x: Array, transposed: bool) -> Array:
    varying = [jax.typeof(array).manual_axis_type.varying for array in (rows, x)]
    if missing := tuple(varying[0] - varying[1]):  # inside `shard_map`
        x = jax.lax.pcast(x, missing, to="varying")
    return _bind(x, rows, matrix=matrix, power=power, lanes=0, transposed=transposed)


def _bind(x: Array, rows: Numbers, **settings: Unpack[_Settings]) -> Array:
    """The tiles follow from the settings. As operands they are held once, however often used."""
    matrix = settings["matrix"]
    most = _tiles.is_most(math.prod(rows.shape[settings["lanes"] :]), matrix.shape[0])
    tiles = matrix.tiles(x.dtype, settings["transposed"] and most)
    return PRODUCT.bind(x, rows, *tiles, **settings)


def _shapes(x: Shape, rows: Shape, d: int, lanes: int, transposed: bool) -> tuple[Shape, Shape]:
    """The shape of the result, and the axes of x that are only carried along."""
    if transposed:
        rest = x[len(rows) :]
        return (*rows[:lanes], d, *rest), rest
    rest = x[lanes + 1 :]
    return (*rows, *rest), rest


def _lowered(x: Array, rows: Array, *arrays: Array, **settings: Unpack[_Settings]) -> Array:
    """Only the matrix's shape reaches `jit`, whose cache would keep the matrix."""
    static = settings["matrix"].shape, settings["power"], settings["lanes"], settings["transposed"]
    return _compute(x, rows, arrays, *static)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6), inline=True)
def _compute(
    x: Array,
    rows: Array,
    arrays: tuple[Array, ...],
    whole: tuple[int, int],
    power: int | None,
    lanes: int,
    transposed: bool,
) -> Array:
    shape, rest = _shapes(x.shape, rows.shape, whole[1], lanes, transposed)
    if not (rows.size and x.size):
        return jnp.zeros_like(x, shape=shape)

    def run(x: Array, rows: Array, tiles: Tiles) -> Array:
        rows = rows.reshape(math.prod(rows.shape[:lanes]), -1).astype(jnp.int32)
        x = x.reshape(len(rows), -1, math.prod(rest))
        if transposed:
            return _tiles.transposed_product(tiles, rows, x, whole, power).reshape(shape)
        return _tiles.product(tiles, rows, x, power).reshape(shape)

    # The tiles are constants of the program, on which XLA would else compute while it compiles.
    return placement.automatic(run, None, x, rows, Tiles(*jax.lax.optimization_barrier(arrays)))


def _abstract(
    x: ShapedArray, rows: ShapedArray, *_: ShapedArray, **settings: Unpack[_Settings]
) -> ShapedArray:
    d = settings["matrix"].shape[1]
    shape = _shapes(x.shape, rows.shape, d, settings["lanes"], settings["transposed"])[0]
    placed = rows if x.sharding.mesh.empty else x
    replicated = placed.sharding.update(spec=PartitionSpec(*[None] * len(shape)))
    return x.update(shape=shape, sharding=replicated, weak_type=False)


def _tangent(
    tangent: Array, x: Array, rows: Array, *_: Array, **settings: Unpack[_Settings]
) -> Array:
    return _bind(tangent, rows, **settings)


def _transpose(
    cotangent: Array | ad.Zero,
    x: ad.UndefinedPrimal,
    rows: Array,
    *tiles: Array,
    **settings: Unpack[_Settings],
) -> list[Array | None]:
    settings["transposed"] = not settings["transposed"]
    found = _bind(ad.instantiate_zeros(cotangent), rows, **settings)
    if any(x.aval.sharding.spec):
        found = jax.sharding.reshard(found, x.aval.sharding)
    return [found, None, *(None for _ in tiles)]


def _batched(
    arguments: Sequence[Array], axes: Sequence[int | None], **settings: Unpack[_Settings]
) -> tuple[Array, int | None]:
    (x, rows), (x_axis, rows_axis), lanes = arguments[:2], axes[:2], settings["lanes"]
    if x_axis is not None:
        size = x.shape[x_axis]
    elif rows_axis is None:
        return _bind(x, rows, **settings), None
    elif settings["transposed"]:
        size = rows.shape[rows_axis]
    else:
        return _bind(x, jnp.moveaxis(rows, rows_axis, lanes), **settings), lanes
    x, rows = (
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in ((x, x_axis), (rows, rows_axis))
    )
    settings["lanes"] += 1
    return _bind(x, rows, **settings), 0


PRODUCT.def_impl(_lowered)
PRODUCT.def_abstract_eval(_abstract)
mlir.register_lowering(PRODUCT, mlir.lower_fun(_lowered, multiple_results=False))
ad.defjvp(PRODUCT, _tangent, *[None] * (1 + len(Tiles._fields)))
ad.primitive_transposes[PRODUCT] = _transpose
batching.primitive_batchers[PRODUCT] = _batched
