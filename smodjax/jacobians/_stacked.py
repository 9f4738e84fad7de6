"""The Jacobian of several terms: their rows one below the other, each in its own form."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax._support import trees
from smodjax._support.trees import Tree, matmul
from smodjax.jacobians._base import Block, Form, ImplicitGram, Jacobian
from smodjax.jacobians._dense import DenseBlock
from smodjax.jacobians._lookup import LookupBlock
from smodjax.jacobians._outer import OuterBlock
from smodjax.jacobians._tree import TreeJacobian

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_HELD = 2**21  # entries of rows that are written out at once


def stack(jacobians: Sequence[Jacobian], counts: tuple[int, ...]) -> Jacobian:
    """`counts` has the rows of each."""
    if len(jacobians) == 1:
        return jacobians[0]
    stored = [jacobian for jacobian in jacobians if isinstance(jacobian, TreeJacobian)]
    if len(stored) < len(jacobians):
        return _StackedProducts(tuple(jacobians), counts)
    blocks = (_block(parts, counts) for parts in zip(*(j.blocks for j in stored), strict=True))
    return TreeJacobian(tuple(blocks), stored[0].structure)


def _block(parts: tuple[Block, ...], counts: tuple[int, ...]) -> Block:
    lookups = [part for part in parts if isinstance(part, LookupBlock)]
    if len(lookups) == len(parts):  # one block, so that a step solves only for what is read
        width = max(part.values.shape[1] for part in lookups)
        if width * sum(counts) <= 4 * sum(part.entries for part in lookups):
            return LookupBlock.stacked(lookups)
    return StackedBlock(parts, counts)


def _split(rows: Array, counts: tuple[int, ...]) -> list[Array]:
    return [rows[a:b] for a, b in itertools.pairwise([0, *itertools.accumulate(counts)])]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StackedBlock:
    """A leaf's columns, with a block for each term's rows."""

    parts: tuple[Block, ...]
    counts: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def entries(self) -> int:
        return sum(part.entries for part in self.parts)

    @property
    def dense_shape(self) -> tuple[int, int] | None:
        """That of its matrix, if most of its rows are stored dense anyway."""
        shapes = [part.rows.shape for part in self.parts if isinstance(part, DenseBlock)]
        mostly = 2 * sum(rows for rows, _ in shapes) >= sum(self.counts)
        return (sum(self.counts), shapes[0][1]) if mostly else None

    def apply(self, leaf: Array) -> Array:
        return jnp.concatenate([part.apply(leaf) for part in self.parts])

    def pull_back(self, weights: Array) -> Array:
        return trees.total([part.pull_back(w) for part, w in self._with(weights)])

    def gram(self, weights: Array | None) -> Array:
        count = len(self.parts)
        found = {(i, i): part.gram(weights) for i, part in enumerate(self.parts)}
        for i, j in itertools.combinations(range(count), 2):
            found[i, j] = self._cross(i, j, weights, found[0, 0])
            found[j, i] = found[i, j].T
        return jnp.block([[found[i, j] for j in range(count)] for i in range(count)])

    def gram_diagonal(self) -> Array:
        return jnp.concatenate([part.gram_diagonal() for part in self.parts])

    def column_norms(self, weights: Array) -> Array:
        return trees.total([part.column_norms(w) for part, w in self._with(weights)])

    def absolute(self) -> "StackedBlock":
        return StackedBlock(tuple(part.absolute() for part in self.parts), self.counts)

    def dense(self) -> Array:
        return jnp.concatenate([part.dense() for part in self.parts])

    def tocoo(self) -> "coo_array":
        import scipy.sparse

        return scipy.sparse.vstack([part.tocoo() for part in self.parts], format="coo")

    def _with(self, weights: Array) -> list[tuple[Block, Array]]:
        return list(zip(self.parts, _split(weights, self.counts), strict=True))

    def _cross(self, i: int, j: int, weights: Array | None, like: Array) -> Array:
        """Part i times diag(weights) times part j transposed."""
        a, b = self.parts[i], self.parts[j]
        if any(isinstance(part, LookupBlock) and part.empty for part in (a, b)):
            return jnp.zeros((self.counts[i], self.counts[j]), like.dtype)
        if isinstance(a, OuterBlock) and isinstance(b, OuterBlock) and weights is None:
            return a.cross(b)
        if all(isinstance(part, DenseBlock | OuterBlock) for part in (a, b)):
            left = a.dense() if weights is None else a.dense() * weights[None]
            return matmul(DenseBlock.of(left).rows, DenseBlock.of(b.dense()).rows.T)
        if self.counts[i] < self.counts[j]:
            return self._cross(j, i, weights, like).T

        def column(unit: Array) -> Array:
            row = b.pull_back(unit)
            return a.apply(row if weights is None else weights * row)

        identity = jnp.eye(self.counts[j], dtype=like.dtype)
        held = max(jax.eval_shape(b.pull_back, identity[0]).size, a.entries, b.entries)
        return lax.map(column, identity, batch_size=max(_HELD // held, 1)).T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StackedProducts:
    """If one term gives only products, so does the whole."""

    parts: tuple[Jacobian, ...]
    counts: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    form: ClassVar[Form] = Form.PRODUCTS

    def apply(self, vector: Tree) -> Array:
        return jnp.concatenate([part.apply(vector) for part in self.parts])

    def pull_back(self, weights: Array) -> Tree:
        pairs = zip(self.parts, _split(weights, self.counts), strict=True)
        return jax.tree.map(lambda *leaves: sum(leaves), *(p.pull_back(w) for p, w in pairs))

    def gram(self, weights: Tree = None) -> ImplicitGram:
        def norms(part: Jacobian) -> Array:
            if isinstance(part, TreeJacobian) and weights is None:
                return part.gram_diagonal()
            return part.gram(weights).diagonal()

        return ImplicitGram(lax.stop_gradient(jnp.concatenate([*map(norms, self.parts)])))
