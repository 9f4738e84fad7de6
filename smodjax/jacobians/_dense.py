"""A block that stores every entry."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._compile import kernel
from smodjax._support.trees import matmul
from smodjax.jacobians._base import coo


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

    def apply(self, leaf: Array) -> Array:
        return matmul(self.rows, jnp.ravel(leaf))

    def pull_back(self, weights: Array) -> Array:
        return matmul(weights, self.rows).reshape(self.shape)

    def gram(self, weights: Array | None) -> Array:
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
