"""A block that stores every entry."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import kernel
from smodjax._support.trees import matmul
from smodjax.jacobians._base import Block, coo

_MANY_ROWS, _NARROW = 256, 4096  # beyond the second, the copy that joins blocks is not worth it
_LARGE, _PANEL = 2**23, 2048  # entries of a block, and columns of its panels
_STRIPS = 3  # of rows. More would skip more of the symmetric half, in products too small to be fast


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseBlock:
    """Rows stored as one matrix. Kept in the leaf's shape, XLA would form them once per use."""

    rows: Array
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, rows: Array) -> "DenseBlock":
        return cls(rows.reshape(len(rows), math.prod(rows.shape[1:])), rows.shape[1:])

    @property
    def entries(self) -> int:
        return self.rows.size

    @property
    def dense_shape(self) -> tuple[int, ...]:
        return self.rows.shape

    def apply(self, leaf: Array) -> Array:
        return matmul(self.rows, jnp.ravel(leaf))

    def pull_back(self, weights: Array) -> Array:
        return matmul(weights, self.rows).reshape(self.shape)

    def gram(self, weights: Array | None) -> Array:
        """A large block goes by panels of columns, so no device gathers all the others' rows."""
        count, size = self.rows.shape
        if self.rows.size <= _LARGE or size <= _PANEL:
            return self._gram(weights)

        def panel(start: Array | int, width: int) -> Array:
            def cut(array: Array) -> Array:
                return lax.dynamic_slice_in_dim(array, start, width, axis=-1)

            return DenseBlock.of(cut(self.rows))._gram(
                None if weights is None else cut(jnp.ravel(weights))
            )

        whole, rest = divmod(size, _PANEL)
        first = panel(size - rest, rest) if rest else jnp.zeros((count, count), self.rows.dtype)
        return lax.fori_loop(0, whole, lambda k, total: total + panel(k * _PANEL, _PANEL), first)

    def _gram(self, weights: Array | None) -> Array:
        weighted = self.rows if weights is None else self.rows * weights.reshape(1, -1)
        return kernel.either(
            lambda a, b: jnp.sum(a[:, None] * b[None], axis=2),  # several times faster in a kernel
            lambda a, b: matmul(a, b.T),
            weighted,
            self.rows,
        )

    def gram_diagonal(self) -> Array:
        return jnp.sum(self.rows**2, axis=1)

    def column_norms(self, weights: Array) -> Array:
        return DenseBlock(self.rows**2, self.shape).pull_back(weights)

    def absolute(self) -> "DenseBlock":
        return DenseBlock(jnp.abs(self.rows), self.shape)

    def dense(self) -> Array:
        return self.rows.reshape(len(self.rows), *self.shape)

    def tocoo(self) -> Any:
        return coo(np.asarray(self.rows))


def is_narrow(block: Block) -> bool:
    """Whether adding up its Gram matrix and others' would cost about as much as making it."""
    shape = getattr(block, "dense_shape", None)
    return shape is not None and shape[0] >= _MANY_ROWS and shape[1] <= _NARROW


def joint_gram(blocks: list[tuple[Array, Array | None]]) -> Array:
    """The sum of B diag(weights) B^T over these pairs, in one symmetric product."""
    matrix = jnp.concatenate([rows for rows, _ in blocks], axis=1)
    weights = [jnp.ravel(weights) for _, weights in blocks if weights is not None]
    right = jnp.array_split(matrix, _STRIPS)
    left = [strip * jnp.concatenate(weights)[None] for strip in right] if weights else right
    lower = [[matmul(a, b.T) for b in right[: i + 1]] for i, a in enumerate(left)]
    strips = range(_STRIPS)
    return jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in strips] for i in strips])
