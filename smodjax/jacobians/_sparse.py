"""A block whose rows are multiples of a sparse matrix's, as for `row @ x`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._support.trees import matmul
from smodjax.jacobians._base import coo
from smodjax.sparse import SparseRows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseBlock:
    """Residual j of sample i has the row outer(rows[i], slopes[i, j]). The leaf is a matrix."""

    rows: SparseRows
    slopes: Array  # (samples, residuals per sample, the leaf's columns)

    @property
    def entries(self) -> int:
        samples, _, k = self.slopes.shape
        return samples * k * self.rows.nnz // self.rows.matrix.shape[0] + self.slopes.size

    def apply(self, leaf: Array) -> Array:
        return jnp.ravel(jnp.sum(self.slopes * (self.rows @ leaf)[:, None], axis=2))

    def pull_back(self, weights: Array) -> Array:
        weighted = jnp.sum(weights.reshape(*self.slopes.shape[:2], 1) * self.slopes, axis=1)
        return (weighted.T @ self.rows).T

    def gram(self, weights: Array | None) -> Array:
        samples, width, k = self.slopes.shape
        slopes = self.slopes.reshape(samples * width, k)

        def scaled(column: Array, slopes: Array) -> Array:
            of_samples = self.rows.gram(column)[:, None, :, None]
            of_slopes = matmul(slopes, slopes.T).reshape(2 * (samples, width))
            return (of_samples * of_slopes).reshape(2 * (samples * width,))

        if weights is None:
            return scaled(jnp.ones(self.rows.shape[1], slopes.dtype), slopes)

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + scaled(*pair), None

        zeros = jnp.zeros(2 * (len(slopes),), slopes.dtype)
        return lax.scan(add, zeros, (weights.T, slopes.T[:, :, None]))[0]

    def gram_diagonal(self) -> Array:
        norms = self.rows.squared() @ jnp.ones(self.rows.shape[1], self.slopes.dtype)
        return jnp.ravel(norms[:, None] * jnp.sum(self.slopes**2, axis=2))

    def column_norms(self, weights: Array) -> Array:
        return SparseBlock(self.rows.squared(), self.slopes**2).pull_back(weights)

    def absolute(self) -> "SparseBlock":
        return SparseBlock(abs(self.rows), jnp.abs(self.slopes))

    def dense(self) -> Array:
        rows = self.rows.toarray(self.slopes.dtype)[:, None, :, None] * self.slopes[:, :, None]
        return rows.reshape(-1, *rows.shape[2:])

    def tocoo(self) -> Any:
        (samples, width, k), a = self.slopes.shape, self.rows.tocsr().tocoo()
        sample, column = (index.astype(np.int64)[:, None, None] for index in (a.row, a.col))
        values = a.data.astype(self.slopes.dtype)[:, None, None] * np.asarray(self.slopes)[a.row]
        places = sample * width + np.arange(width)[:, None], column * k + np.arange(k)
        flat = tuple(np.ravel(index) for index in np.broadcast_arrays(*places))
        return coo((np.ravel(values), flat), (samples * width, a.shape[1] * k))
