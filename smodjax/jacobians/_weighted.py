"""A Jacobian whose rows are weighted: by the weights of the samples, or by a loss's curvature."""

import dataclasses
import math
import typing

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._support.trees import Tree, einsum
from smodjax.jacobians._base import Form, ImplicitGram, Jacobian
from smodjax.jacobians._tree import TreeJacobian


@dataclasses.dataclass(frozen=True)
class WeightedJacobian:
    """L^T J, for one matrix L per sample. `factors` may hold just their diagonals, or blocks.

    For the stacked rows of several terms, it may be a tuple with the factors of each.
    """

    factors: Array | tuple[Array, ...]
    jacobian: Jacobian

    @property
    def form(self) -> Form:
        return self.jacobian.form

    @property
    def rows(self) -> int:
        return sum(math.prod(_row_axes(factors)) for factors in jax.tree.leaves(self.factors))

    def weigh(self, residuals: Array) -> Array:
        """L^T residuals, flattened."""
        return self._weigh_rows(jnp.ravel(residuals))

    def spread(self, weights: Array) -> Array:
        """L weights, shaped like the residuals."""
        transposed = jax.tree.map(lambda x: x if x.ndim == 2 else x.mT, self.factors)
        samples = 1 if isinstance(self.factors, tuple) else len(self.factors)
        return dataclasses.replace(self, factors=transposed).weigh(weights).reshape(samples, -1)

    def apply(self, vector: Tree) -> Array:
        return self.weigh(self.jacobian.apply(vector))

    def pull_back(self, weights: Array) -> Tree:
        return self.jacobian.pull_back(jnp.ravel(self.spread(weights)))

    def gram(self, weights: Tree = None) -> Array | ImplicitGram:
        return self.weigh_gram(self.jacobian.gram(*(() if weights is None else (weights,))))

    def weigh_gram(self, gram: Array | ImplicitGram) -> Array | ImplicitGram:
        """L^T gram L."""
        if isinstance(gram, ImplicitGram):
            squared = dataclasses.replace(self, factors=jax.tree.map(jnp.square, self.factors))
            return ImplicitGram(squared.weigh(gram.diagonal()))
        return self._weigh_rows(self._weigh_rows(gram).T)

    def absolute(self) -> "WeightedJacobian":
        return WeightedJacobian(jax.tree.map(jnp.abs, self.factors), self._rows.absolute())

    def dense(self) -> Tree:
        return jax.tree.map(self._weigh_rows, self._rows.dense())

    @property
    def _rows(self) -> "TreeJacobian | WeightedJacobian":
        rows = stored(self.jacobian)
        assert rows is not None
        return rows

    def _weigh_rows(self, rows: Array) -> Array:
        pieces = []
        for factors in jax.tree.leaves(self.factors):
            count = math.prod(_row_axes(factors))
            own, rows = rows[:count], rows[count:]
            blocks = own.reshape(*_row_axes(factors), -1)
            diagonal = factors.ndim == 2
            found = (
                factors[:, :, None] * blocks
                if diagonal
                else einsum("...ab,...ac->...bc", factors, blocks)
            )
            pieces.append(found.reshape(own.shape))
        return jnp.concatenate(pieces)


def _row_axes(factors: Array) -> tuple[int, ...]:
    return factors.shape if factors.ndim == 2 else factors.shape[:-1]


def stored(jacobian: Jacobian) -> TreeJacobian | WeightedJacobian | None:
    """The Jacobian, if it can give its rows."""
    return typing.cast(TreeJacobian, jacobian) if jacobian.form is Form.ROWS else None
