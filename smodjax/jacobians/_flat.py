"""The forms of J on all of a data set, as a function of one flat vector of parameters."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import linalg
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians._base import Form, ImplicitGram, Jacobian
from smodjax.jacobians._operator import OperatorJacobian
from smodjax.jacobians._tree import TreeJacobian

if TYPE_CHECKING:
    import scipy.sparse

# visit(total, rows of J, *parts of tables) -> the new total, and a value for each row or None
Visit = Callable[..., tuple[Tree, Array | None]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NonzerosJacobian:
    """A `TreeJacobian` with few entries for its size, each row times its entry of `scales`."""

    tree: TreeJacobian
    scales: Array | None
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    form: ClassVar[Form] = Form.NONZEROS

    def apply(self, vector: Array) -> Array:
        return self._scaled(
            self.tree.apply(trees.unravel(self.tree.structure, self.shapes, vector))
        )

    def pull_back(self, weights: Array) -> Array:
        return trees.flat(self.tree.pull_back(self._scaled(weights)))

    def gram(self, weights: Tree = None) -> ImplicitGram:
        return ImplicitGram(self._scaled(self._scaled(self.tree.gram_diagonal())))

    def column_norms(self, weights: Array) -> Array:
        return trees.flat(self.tree.column_norms(self._scaled(self._scaled(weights))))

    def absolute(self) -> "NonzerosJacobian":
        return dataclasses.replace(self, tree=self.tree.absolute())

    def tocsr(self) -> "scipy.sparse.csr_array":
        matrix = self.tree.tocsr()
        if self.scales is not None:
            matrix.data = matrix.data * np.repeat(np.ravel(self.scales), np.diff(matrix.indptr))
        return matrix

    def _scaled(self, rows: Array) -> Array:
        return rows if self.scales is None else jnp.ravel(self.scales) * rows


@dataclasses.dataclass(frozen=True)
class StreamedJacobian:
    """J with too many rows to store. They are made again when needed, `size` samples at a time.

    Attributes:
      rows: from a part of `samples`, a pytree with a leading sample axis, to its rows of J.
    """

    products: OperatorJacobian
    rows: Callable[[Tree], Array]
    samples: Tree
    size: int
    form: ClassVar[Form] = Form.BLOCKS

    def apply(self, vector: Array) -> Array:
        return self.products.apply(vector)

    def pull_back(self, weights: Array) -> Array:
        return self.products.pull_back(weights)

    def gram(self, weights: Tree = None) -> ImplicitGram:
        return self.products.gram(weights)

    def fold(self, visit: Visit, total: Tree, *tables: Array) -> tuple[Tree, Array]:
        count, size = len(jax.tree.leaves(self.samples)[0]), self.size

        def step(number: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            start = jnp.minimum(number * size, count - size)
            samples, parts, old = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size),
                (self.samples, tables, carry[1]),
            )
            fresh = (start + jnp.arange(size, dtype=start.dtype) >= number * size)[:, None]
            block = jnp.where(jnp.repeat(fresh, old.shape[1], axis=0), self.rows(samples), 0)
            total, new = visit(carry[0], block, *(jnp.where(fresh.T, p.T, 0).T for p in parts))
            if new is None:
                return total, carry[1]
            new = jnp.where(fresh, new.reshape(old.shape), old)
            return total, lax.dynamic_update_slice_in_dim(carry[1], new, start, 0)

        values = jnp.zeros_like(self.products.squared_norms).reshape(count, -1)
        total, values = lax.fori_loop(0, -(-count // size), step, (total, values))
        return total, jnp.ravel(values)


def fold(jacobian: Jacobian, visit: Visit, total: Tree, *tables: Array) -> tuple[Tree, Array]:
    """Visits all the rows of a stored or streamed J, and returns the total and the joined values.

    `tables` have a sample axis. A row that an earlier block held comes as zeros.
    """
    if isinstance(jacobian, StreamedJacobian):
        return jacobian.fold(visit, total, *tables)
    assert isinstance(jacobian, TreeJacobian)
    total, values = visit(total, jacobian.dense(), *tables)
    return total, jnp.zeros(0) if values is None else values


def squares(jacobian: Jacobian, rows: Callable[..., Array], *tables: Array) -> Array:
    """A matrix with the Gram matrix of `rows(J, *tables)`: that itself, or its triangle of QR."""
    if not isinstance(jacobian, StreamedJacobian):
        assert isinstance(jacobian, TreeJacobian)
        return rows(jacobian.dense(), *tables)

    def absorb(upper: Array, *block: Array) -> tuple[Array, None]:
        return linalg.triangle(jnp.concatenate([upper, rows(*block)])), None

    first = trees.take((jacobian.samples, tables), np.s_[: jacobian.size])
    shape = jax.eval_shape(lambda samples, parts: rows(jacobian.rows(samples), *parts), *first)
    return jacobian.fold(absorb, jnp.zeros(2 * shape.shape[1:], shape.dtype), *tables)[0]
