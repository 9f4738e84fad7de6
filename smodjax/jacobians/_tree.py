"""A stored Jacobian, as one block of columns for each leaf of the parameters."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from smodjax import sparse
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians._base import Block, Form
from smodjax.jacobians._dense import DenseBlock, is_narrow, joint_gram
from smodjax.jacobians._lookup import LookupBlock


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TreeJacobian:
    """J for any inner. All but `gram` and `dense` cost about its `entries`."""

    blocks: tuple[Block, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    form: ClassVar[Form] = Form.ROWS

    @classmethod
    def of(cls, rows: Tree) -> "TreeJacobian":
        """The inverse of `dense`."""
        leaves, structure = jax.tree.flatten(rows)
        return cls(tuple(map(DenseBlock.of, leaves)), structure)

    @property
    def entries(self) -> int:
        """About the multiply-adds of one product. It is known from shapes alone."""
        return sum(block.entries for block in self.blocks)

    @property
    def has_sparse_rows(self) -> bool:
        return bool(sparse.found_in(self.blocks))

    def apply(self, vector: Tree) -> Array:
        leaves = self.structure.flatten_up_to(vector)
        return trees.total([b.apply(leaf) for b, leaf in zip(self.blocks, leaves, strict=True)])

    def pull_back(self, weights: Array) -> Tree:
        return self.structure.unflatten([block.pull_back(weights) for block in self.blocks])

    def gram(self, weights: Tree = None) -> Array:
        """J J^T, or J diag(weights) J^T for weights like the parameters."""
        leaves = (
            [None] * len(self.blocks) if weights is None else self.structure.flatten_up_to(weights)
        )
        apart, narrow = [], []
        for block, leaf in zip(self.blocks, leaves, strict=True):
            if is_narrow(block):
                narrow.append((DenseBlock.of(block.dense()).rows, leaf))
            else:
                apart.append(block.gram(leaf))
        return trees.total(apart + ([joint_gram(narrow)] if narrow else []))

    def gram_diagonal(self) -> Array:
        """The squared norms of the rows."""
        return trees.total([block.gram_diagonal() for block in self.blocks])

    def column_norms(self, weights: Array | None = None) -> Tree:
        """The diagonal of J^T diag(weights) J, for nonnegative weights: the squared norms."""
        weights = jnp.ones_like(self.gram_diagonal()) if weights is None else weights
        return self.structure.unflatten([block.column_norms(weights) for block in self.blocks])

    def absolute(self) -> "TreeJacobian":
        """|J|, entry by entry. An entry that is stored as a sum gets the sum of the sizes."""
        return TreeJacobian(tuple(block.absolute() for block in self.blocks), self.structure)

    def dense(self) -> Tree:
        """J as a pytree like the parameters, each leaf with a leading axis of rows."""
        return self.structure.unflatten([block.dense() for block in self.blocks])

    def restricted(self) -> tuple[list[Array | None], "TreeJacobian"]:
        """Each leaf's `LookupBlock.restricted`, or None and its own block where that is no gain."""
        pairs = [
            b.restricted() if isinstance(b, LookupBlock) and b.entries < b.size else (None, b)
            for b in self.blocks
        ]
        smaller = TreeJacobian(tuple(block for _, block in pairs), self.structure)
        return [places for places, _ in pairs], smaller

    def tocsr(self) -> Any:
        """J as a SciPy matrix, over the flattened parameters.

        It runs no JAX operation on NumPy leaves, so it can be called in a callback.
        """
        import scipy.sparse

        matrix = scipy.sparse.hstack([block.tocoo() for block in self.blocks], format="coo")
        return scipy.sparse.csr_array(matrix)
