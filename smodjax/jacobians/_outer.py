"""A block whose rows are sums of a few outer products, as for the weights of a dense layer."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._support.trees import einsum, matmul
from smodjax.jacobians._dense import DenseBlock


def gram_cost(terms: int, left: int, right: int) -> int:
    """The multiply-adds for one entry of the Gram matrix. Dense rows take left x right."""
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
        left, right = _stacked(self.left), _stacked(self.right)
        pairs = matmul(left, left.T) * matmul(right, right.T)
        return jnp.sum(pairs.reshape(2 * self.left.shape[:2]), axis=(1, 3))

    def gram_diagonal(self) -> Array:
        left, right = (jnp.sum(_pairs(factor), axis=2) for factor in (self.left, self.right))
        return jnp.maximum(jnp.sum(left * right, axis=1), 0)

    def column_norms(self, weights: Array) -> Array:
        return jnp.maximum(OuterBlock(_pairs(self.left), _pairs(self.right)).pull_back(weights), 0)

    def absolute(self) -> "OuterBlock":
        return OuterBlock(jnp.abs(self.left), jnp.abs(self.right))

    def dense(self) -> Array:
        return einsum("ita,itb->iab", self.left, self.right)


def _stacked(factor: Array) -> Array:
    return factor.reshape(-1, factor.shape[2])


def _pairs(factor: Array) -> Array:
    """The entrywise products of all pairs of terms, which are the factor of the squared row."""
    return (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1, factor.shape[2])
