"""A Jacobian whose rows are weighted: by the weights of the samples, or by a loss's curvature."""

import dataclasses
import typing

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._support.trees import Tree, einsum
from smodjax.jacobians._base import Form, ImplicitGram, Jacobian
from smodjax.jacobians._tree import TreeJacobian


@dataclasses.dataclass(frozen=True)
class WeightedJacobian:
    """L^T J, for one matrix L per sample. `factors` may hold just their diagonals."""

    factors: Array
    jacobian: Jacobian

    @property
    def form(self) -> Form:
        return self.jacobian.form

    def weigh(self, residuals: Array) -> Array:
        """L^T residuals, flattened."""
        if self.factors.ndim == 2:
            return jnp.ravel(self.factors * residuals)
        return jnp.ravel(einsum("iab,ia->ib", self.factors, residuals))

    def spread(self, weights: Array) -> Array:
        """L weights, shaped like the residuals."""
        weights = weights.reshape(self.factors.shape[:2])
        if self.factors.ndim == 2:
            return self.factors * weights
        return einsum("iab,ib->ia", self.factors, weights)

    def apply(self, vector: Tree) -> Array:
        return self.weigh(self.jacobian.apply(vector).reshape(self.factors.shape[:2]))

    def pull_back(self, weights: Array) -> Tree:
        return self.jacobian.pull_back(jnp.ravel(self.spread(weights)))

    def gram(self, weights: Tree = None) -> Array | ImplicitGram:
        return self.weigh_gram(self.jacobian.gram(*(() if weights is None else (weights,))))

    def weigh_gram(self, gram: Array | ImplicitGram) -> Array | ImplicitGram:
        """L^T gram L."""
        if isinstance(gram, ImplicitGram):
            norms = gram.diagonal().reshape(self.factors.shape[:2])
            return ImplicitGram(dataclasses.replace(self, factors=self.factors**2).weigh(norms))
        return self._weigh_rows(self._weigh_rows(gram).T)

    def absolute(self) -> "WeightedJacobian":
        return WeightedJacobian(jnp.abs(self.factors), self._rows.absolute())

    def dense(self) -> Tree:
        return jax.tree.map(self._weigh_rows, self._rows.dense())

    @property
    def _rows(self) -> "TreeJacobian | WeightedJacobian":
        rows = stored(self.jacobian)
        assert rows is not None
        return rows

    def _weigh_rows(self, rows: Array) -> Array:
        blocks = rows.reshape(*self.factors.shape[:2], -1)
        if self.factors.ndim == 2:
            return (self.factors[:, :, None] * blocks).reshape(rows.shape)
        return einsum("iab,iac->ibc", self.factors, blocks).reshape(rows.shape)


def stored(jacobian: Jacobian) -> TreeJacobian | WeightedJacobian | None:
    """The Jacobian, if it can give its rows."""
    return typing.cast(TreeJacobian, jacobian) if jacobian.form is Form.ROWS else None
