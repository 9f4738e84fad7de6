"""A sparse factorization of J^T W J + D by SciPy, for where conjugate gradients crawl.

That is on long chains and meshes, such as pose graphs, and near the vertex of a linear program. It
runs on the host, so only a CPU uses it.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import placement
from smodjax._support.trees import Tree
from smodjax.jacobians import NonzerosJacobian

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SPEEDUP = 10  # of a factorization's multiply-adds over a product's, with its better ordering
_MOST_FILL = 5e7  # entries of the factor
MOST_COST = 5000  # in products


def cost(nonzeros: NonzerosJacobian, weights: Array, diagonal: Array) -> Array:
    """About how many products with J and its transpose take as long as a factorization."""

    def estimate(nonzeros: NonzerosJacobian, weights: np.ndarray, diagonal: np.ndarray) -> float:
        matrix = nonzeros.tocsr()
        return _work(_coupled(matrix, weights, diagonal)[0]) / max(2 * matrix.nnz, 1)

    return _on_host(estimate, jnp.zeros((), diagonal.dtype), nonzeros, weights, diagonal)


def solve(nonzeros: NonzerosJacobian, weights: Array, diagonal: Array, right: Array) -> Array:
    def apply(right: np.ndarray, *system: Tree) -> np.ndarray:
        return _factored(_System(*system))(right.astype(np.float64))

    return _on_host(apply, right, right, nonzeros, weights, diagonal)


def _on_host(function: Callable[..., np.ndarray | float], like: Array, *arguments: Tree) -> Array:
    """Arrays travel as 32-bit words, since XLA's thread is outside a `with jax.enable_x64()`."""
    leaves, structure = jax.tree.flatten(arguments)
    dtypes, shape, dtype = [leaf.dtype for leaf in leaves], like.shape, like.dtype

    def packed(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array

    def call(*words: Array) -> np.ndarray:
        arrays = (
            np.asarray(x).view(kind)[..., 0] if kind.itemsize == 8 else np.asarray(x)
            for x, kind in zip(words, dtypes, strict=True)
        )
        result = np.asarray(function(*jax.tree.unflatten(structure, arrays)), dtype)
        return result.reshape(-1).view(np.uint32).reshape(words_of_result.shape)

    def run(*words: Array) -> Array:
        return jax.pure_callback(call, words_of_result, *words, vmap_method="sequential")

    words_of_result = jax.ShapeDtypeStruct(shape + (2,) * (dtype.itemsize == 8), np.uint32)
    return lax.bitcast_convert_type(placement.on_each_device(run, *map(packed, leaves)), dtype)


def _is_dense(counts: np.ndarray, size: int) -> np.ndarray:
    return counts > 10 * size**0.5  # as in the approximate minimum degree ordering


def _coupled(
    matrix: "csr_array", weights: np.ndarray, diagonal: np.ndarray
) -> tuple["csr_array", np.ndarray]:
    """The entries of W^(1/2) J that are worth factoring, and the diagonal that stands for the rest.

    A column that D outweighs, as where a parameter is held at zero, is well served by its diagonal.
    A row that would fill the factor is left out, and costs one more iteration.
    """
    matrix, lengths = matrix.astype(np.float64), np.diff(matrix.indptr)
    roots = np.where(_is_dense(lengths, len(diagonal)), 0, np.sqrt(weights))
    matrix.data *= np.repeat(roots, lengths)
    squares = np.bincount(matrix.indices, matrix.data**2, len(diagonal))
    apart = diagonal > squares / 2
    matrix.data[apart[matrix.indices]] = 0
    matrix.eliminate_zeros()
    return matrix, diagonal + apart * squares


def _work(matrix: "csr_array") -> float:
    """From the envelope in Cuthill and McKee's order with dense columns last: a bound on fill."""
    from scipy.sparse import csgraph, eye_array

    size, forming = matrix.shape[1], np.sum(np.diff(matrix.indptr).astype(float) ** 2)
    if not forming < _MOST_FILL:
        return np.inf
    pattern = matrix.astype(bool)
    graph = (pattern.T @ pattern + eye_array(size)).tocsr()
    kept = np.flatnonzero(~_is_dense(np.diff(graph.indptr), size))
    widths = np.full(size, size - len(kept), float)
    if len(kept):
        graph = graph[kept][:, kept]
        places = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths[kept] += places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return forming + np.sum(widths**2) / _SPEEDUP if widths.sum() < _MOST_FILL else np.inf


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
    full = nonzeros.tocsr()
    matrix, diagonal = _coupled(full, weights, diagonal)
    # Rows and columns come and go, so what was cheap when it was chosen may no longer be.
    if _work(matrix) > 2 * MOST_COST * full.nnz:
        jacobi = diagonal + matrix.power(2).sum(axis=0)
        return lambda right: right / jacobi
    whole = (matrix.T @ matrix + diags_array(diagonal)).tocsc()
    whole.setdiag(whole.diagonal() * (1 + 1e-13))  # so that rounding leaves it definite
    try:
        return linalg.splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:  # it is not finite
        return np.zeros_like
