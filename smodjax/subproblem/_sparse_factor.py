"""A sparse factorization of J^T W J + D by SciPy, for where conjugate gradients crawl.

That is on long chains and meshes, such as pose graphs. It runs on the host, so only a CPU uses it.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from smodjax._support.trees import Tree
from smodjax.jacobians import NonzerosJacobian

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SPEEDUP = 10  # of a factorization's multiply-adds over a product's, with its better ordering
_MOST_FILL = 5e7  # entries of the factor


def cost(nonzeros: NonzerosJacobian, dtype: DTypeLike) -> Array:
    """About how many products with J and its transpose take as long as a factorization."""
    result = jax.ShapeDtypeStruct((), dtype)
    return _on_host(lambda j: np.asarray(_cost(_short_rows(j)), dtype), result, nonzeros)


def solve(nonzeros: NonzerosJacobian, weights: Array, diagonal: Array, right: Array) -> Array:
    return _on_host(_solve, right, nonzeros, weights, diagonal, right)


def _on_host(
    function: Callable[..., np.ndarray], like: Array | jax.ShapeDtypeStruct, *arguments: Tree
) -> Array:
    def call(*arguments: Tree) -> np.ndarray:
        return function(*jax.tree.map(np.asarray, arguments))

    return jax.pure_callback(call, like, *arguments, vmap_method="sequential")


def _is_dense(counts: np.ndarray, size: int) -> np.ndarray:
    return counts > 10 * size**0.5  # as in the approximate minimum degree ordering


def _short_rows(nonzeros: NonzerosJacobian) -> "csr_array":
    """J, with zeros for the rows that would fill the factor. Each costs one more iteration."""
    matrix = nonzeros.tocsr().astype(np.float64)
    lengths = np.diff(matrix.indptr)
    long = _is_dense(lengths, matrix.shape[1])
    if long.any():
        matrix.data[np.repeat(long, lengths)] = 0
        matrix.eliminate_zeros()
    return matrix


def _cost(matrix: "csr_array") -> float:
    """From the envelope in Cuthill and McKee's order with dense columns last: a bound on fill."""
    from scipy.sparse import csgraph, eye_array

    size, forming = matrix.shape[1], np.sum(np.diff(matrix.indptr).astype(float) ** 2)
    if not 0 < forming < _MOST_FILL:
        return np.inf
    matrix.data[:] = 1
    graph = (matrix.T @ matrix + eye_array(size)).tocsr()
    kept = np.flatnonzero(~_is_dense(np.diff(graph.indptr), size))
    widths = np.full(size, size - len(kept), float)
    if len(kept):
        graph = graph[kept][:, kept]
        places = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths[kept] += places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    work = forming + np.sum(widths**2) / _SPEEDUP
    return work / (2 * matrix.nnz) if widths.sum() < _MOST_FILL else np.inf


class _System:
    """Equal to another with the same entries, so that the last factorization can be found again."""

    def __init__(self, *parts: Tree) -> None:
        self.parts = jax.tree.map(np.array, parts)

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self.parts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _System) and all(
            map(np.array_equal, *map(jax.tree.leaves, (self.parts, other.parts)))
        )


@functools.lru_cache(maxsize=1)
def _factored(system: _System) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.sparse import diags_array, linalg

    nonzeros, weights, diagonal = system.parts
    matrix = _short_rows(nonzeros)
    whole = (matrix.T @ (diags_array(weights) @ matrix) + diags_array(diagonal)).tocsc()
    whole.setdiag(whole.diagonal() * (1 + 1e-13))  # so that rounding leaves it definite
    try:
        return linalg.splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:  # it is not finite
        return np.zeros_like


def _solve(
    nonzeros: NonzerosJacobian, weights: np.ndarray, diagonal: np.ndarray, right: np.ndarray
) -> np.ndarray:
    found = _factored(_System(nonzeros, weights, diagonal))(right.astype(np.float64))
    return found.astype(right.dtype)
