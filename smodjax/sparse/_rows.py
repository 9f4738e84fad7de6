"""Rows of a sparse matrix as a pytree."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smodjax._support.trees import Tree
from smodjax.sparse import _loops
from smodjax.sparse._product import product
from smodjax.sparse._tiles import Matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseRows:
    """Some rows of a sparse matrix, or one. The only leaf holds their numbers.

    So indexing the pytree picks rows, and copies no entry.
    """

    numbers: Any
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

    def __getitem__(self, index: Any) -> "SparseRows":
        if self.ndim == 1 or isinstance(index, tuple):
            raise TypeError(f"Only whole rows of a sparse matrix can be picked. {_ADVICE}")
        traced = isinstance(index, jax.core.Tracer)
        numbers = jnp.asarray(self.numbers) if traced else self.numbers
        return dataclasses.replace(self, numbers=numbers[index])

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(f"Sparse rows are not an array. {_ADVICE}")

    def __matmul__(self, x: ArrayLike) -> Array:
        x = _inexact(x)
        if x.ndim not in (1, 2) or len(x) != self.shape[-1]:
            raise ValueError(
                f"row @ x needs a vector or a matrix x of length {self.shape[-1]}, the columns of "
                f"the sparse matrix, got shape {x.shape}."
            )
        return product(self.matrix, self.power, self.numbers, x, transposed=False)

    def __rmatmul__(self, x: ArrayLike) -> Array:
        x = _inexact(x)
        if self.ndim == 1:
            return self @ x.T
        if self.ndim != 2 or x.ndim not in (1, 2) or x.shape[-1] != len(self):
            raise ValueError(f"Cannot multiply shape {x.shape} by sparse rows {self.shape}.")
        return product(self.matrix, self.power, self.numbers, x.T, transposed=True).T

    def __abs__(self) -> "SparseRows":
        return dataclasses.replace(self, power=self.power or 1)

    def squared(self) -> "SparseRows":
        """The square of each entry."""
        return dataclasses.replace(self, power=2 * (self.power or 1))

    def gram(self, weights: Array) -> Array:
        """rows @ diag(weights) @ rows.T."""
        tiles = self.matrix.tiles(weights.dtype)
        return _loops.gram(tiles, jnp.asarray(self.numbers, jnp.int32), weights, self.power)

    def toarray(self, dtype: Any = float) -> Array:
        """The rows with their zeros."""
        one = _inexact(jnp.ones((), dtype))
        rows = jax.vmap(lambda number: product(self.matrix, self.power, number, one, True))
        return rows(jnp.ravel(self.numbers)).reshape(self.shape).astype(dtype)

    def tocsr(self) -> Any:
        """The rows as a SciPy matrix. They must not be traced."""
        rows = self.matrix.csr[np.ravel(self.numbers)]
        return rows if self.power is None else abs(rows).power(self.power)


_ADVICE = "Write `row @ x`, or use `row.toarray()` for the dense row."


def _inexact(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


def is_rows(node: Any) -> bool:
    return isinstance(node, SparseRows)


def _is_scipy(leaf: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # importing it is slow
    return module is not None and module.issparse(leaf)


def is_sparse(value: Any) -> bool:
    return is_rows(value) or _is_scipy(value)


def sparse_rows(matrix: Any) -> SparseRows:
    """A SciPy sparse matrix, in any format, as a pytree whose samples are its rows.

    A sample has `row @ x`, for a vector or a matrix x. A batch costs its own nonzeros, under
    `jit`, `vmap` and `grad`. Repeated entries add up, as in SciPy.

    >>> import jax.numpy as jnp, scipy.sparse
    >>> rows = sparse_rows(scipy.sparse.eye_array(4, 10**5))
    >>> rows[2:] @ jnp.arange(10**5) == jnp.array([2, 3])
    Array([ True,  True], dtype=bool)
    """
    return checked("The sparse matrix", matrix)


def checked(name: str, matrix: Any) -> SparseRows:
    """`sparse_rows`, with the matrix's name for its errors."""
    if is_rows(matrix):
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


def converted(data: Tree) -> Tree:
    """`data`, with each of SciPy's sparse matrices in it as `sparse_rows`."""
    if not any(map(_is_scipy, jax.tree.leaves(data))):
        return data

    def convert(path: Any, leaf: Any) -> Any:
        return checked(f"data{jax.tree_util.keystr(path)}", leaf) if _is_scipy(leaf) else leaf

    return jax.tree.map_with_path(convert, data)


def found_in(data: Tree) -> list[SparseRows]:
    return list(filter(is_rows, jax.tree.leaves(data, is_leaf=is_rows)))
