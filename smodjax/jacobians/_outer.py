"""A block whose rows are sums of a few outer products, as for the weights of a dense layer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._support.trees import einsum, matmul
from smodjax.jacobians._base import coo
from smodjax.jacobians._dense import DenseBlock


def gram_cost(terms: int, left: int, right: int) -> int:
    """The work for one entry of the Gram matrix, where dense rows take left x right.

    Symmetry halves the pairs of terms, and their small products run at about half the speed.
    """
    return terms**2 * (left + right)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OuterBlock:
    """Row i is the matrix left[i].T @ right[i].

    A layer that a sample passes once has one term. Derivatives in the input, a short sequence or a
    shared layer have several.
    """

    left: Array  # (rows, terms, a)
    right: Array  # (rows, terms, b)

    @property
    def entries(self) -> int:
        return self.left.size * self.right.shape[2]

    def apply(self, leaf: Array) -> Array:
        return jnp.sum(matmul(self.left, leaf) * self.right, axis=(1, 2))

    def pull_back(self, weights: Array) -> Array:
        return matmul(_stacked(self.left).T, _stacked(weights[:, None, None] * self.right))

    def gram(self, weights: Array | None) -> Array:
        if weights is not None:
            return DenseBlock.of(self.dense()).gram(weights)
        rows, terms, _ = self.left.shape

        def of_terms(t: Array | int, s: Array | int) -> Array:
            left, right = (matmul(f[:, t], f[:, s].T) for f in (self.left, self.right))
            return left * right

        def add(half: Array, pair: Any) -> tuple[Array, None]:
            return half + of_terms(*pair) * jnp.where(pair[0] == pair[1], 0.5, 1.0), None

        if terms == 1:
            return of_terms(0, 0)
        half = lax.scan(add, jnp.zeros((rows, rows), self.left.dtype), np.triu_indices(terms))[0]
        return half + half.T

    def cross(self, other: "OuterBlock") -> Array:
        """These rows times the other's, transposed."""

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            t, s = pair
            left = matmul(self.left[:, t], other.left[:, s].T)
            return total + left * matmul(self.right[:, t], other.right[:, s].T), None

        t, s = np.indices((self.left.shape[1], other.left.shape[1])).reshape(2, -1)
        zeros = jnp.zeros((len(self.left), len(other.left)), self.left.dtype)
        return lax.scan(add, zeros, (jnp.asarray(t), jnp.asarray(s)))[0]

    def gram_diagonal(self) -> Array:
        left, right = (jnp.sum(_pairs(factor), axis=2) for factor in (self.left, self.right))
        return jnp.maximum(jnp.sum(left * right, axis=1), 0)

    def column_norms(self, weights: Array) -> Array:
        return jnp.maximum(OuterBlock(_pairs(self.left), _pairs(self.right)).pull_back(weights), 0)

    def absolute(self) -> "OuterBlock":
        return OuterBlock(jnp.abs(self.left), jnp.abs(self.right))

    def dense(self) -> Array:
        return einsum("ita,itb->iab", self.left, self.right)

    def tocoo(self) -> Any:
        return coo(np.einsum("ita,itb->iab", self.left, self.right).reshape(len(self.left), -1))


def _stacked(factor: Array) -> Array:
    return factor.reshape(-1, factor.shape[2])


def _pairs(factor: Array) -> Array:
    """The entrywise products of all pairs of terms, which are the factor of the squared row."""
    return (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1, factor.shape[2])
