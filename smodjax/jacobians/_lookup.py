"""A block whose rows each touch a few entries of the leaf, as `x[i]` does."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax.jacobians._base import coo
from smodjax.sparse import first_places

_FEW = 32  # entries of a row, up to which comparing all pairs is quicker than sorting
_HELD = 2**17  # numbers that making a Gram matrix may hold, if the leaf has fewer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LookupBlock:
    """Row i has values[i] at the places indices[i] of the flat leaf. Repeated places add up."""

    indices: Array  # (rows, k)
    values: Array  # (rows, k)
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    empty: bool = dataclasses.field(default=False, metadata={"static": True})  # known to be zero

    @classmethod
    def stacked(cls, blocks: "list[LookupBlock]") -> "LookupBlock":
        """Their rows one below the other, filled up with zeros."""
        width = max(block.values.shape[1] for block in blocks)

        def joined(arrays: list[Array]) -> Array:
            return jnp.concatenate([jnp.pad(a, ((0, 0), (0, width - a.shape[1]))) for a in arrays])

        return cls(
            joined([b.indices for b in blocks]), joined([b.values for b in blocks]), blocks[0].shape
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def entries(self) -> int:
        return self.values.size

    def apply(self, leaf: Array) -> Array:
        return jnp.sum(self.values * _take(jnp.ravel(leaf), self.indices), axis=1)

    def pull_back(self, weights: Array) -> Array:
        zeros = jnp.zeros(self.size, self.values.dtype)
        return _add(zeros, self.indices, weights[:, None] * self.values).reshape(self.shape)

    def gram(self, weights: Array | None) -> Array:
        """A group of rows is written out densely, and then all the rows are multiplied by that."""
        weighted = self.values
        if weights is not None:
            weighted *= _take(jnp.ravel(weights), self.indices)
        block = self.restricted()[1] if self.entries < self.size else self
        group = max(max(self.size, _HELD) // self.entries, 1)

        def times_group(indices: Array, values: Array) -> Array:
            members = jnp.arange(len(indices), dtype=indices.dtype)[:, None]
            table = jnp.zeros((block.size, len(indices)), values.dtype)
            table = _add(table, (indices, members), values)
            return jnp.sum(self.values[:, :, None] * _take(table, block.indices), axis=1).T

        m, k = self.values.shape
        if m <= group:
            return times_group(block.indices, weighted)
        padding = (0, -m % group), (0, 0)
        groups = [jnp.pad(a, padding).reshape(-1, group, k) for a in (block.indices, weighted)]
        return lax.map(lambda pair: times_group(*pair), groups).reshape(-1, m)[:m]

    def gram_diagonal(self) -> Array:
        return jnp.sum(self.merged().values ** 2, axis=1)

    def column_norms(self, weights: Array) -> Array:
        merged = self.merged()
        return dataclasses.replace(merged, values=merged.values**2).pull_back(weights)

    def absolute(self) -> "LookupBlock":
        return dataclasses.replace(self, values=jnp.abs(self.values))

    def dense(self) -> Array:
        zeros = jnp.zeros(self.size, self.values.dtype)
        rows = jax.vmap(_add, (None, 0, 0))(zeros, self.indices, self.values)
        return rows.reshape(len(rows), *self.shape)

    def tocoo(self) -> Any:
        m, k = self.values.shape
        places = np.repeat(np.arange(m), k), np.ravel(self.indices)
        return coo((np.ravel(self.values), places), (m, self.size))

    def merged(self) -> "LookupBlock":
        """The same block. Of a row's entries at one place, one holds their sum and the rest 0."""
        indices, values, k = self.indices, self.values, self.indices.shape[1]
        if k <= _FEW:
            same = indices[:, :, None] == indices[:, None]
            repeated = jnp.any(same & jnp.tri(k, k, -1, dtype=bool)[None], axis=2)
            sums = jnp.sum(jnp.where(same, values[:, None], 0), axis=2)
            return LookupBlock(indices, jnp.where(repeated, 0, sums), self.shape)

        def merge(indices: Array, values: Array) -> tuple[Array, Array]:
            places, inverse = jnp.unique(indices, size=k, return_inverse=True)
            return places, _add(jnp.zeros_like(values), inverse, values)

        return LookupBlock(*jax.vmap(merge)(indices, values), self.shape)

    def restricted(self) -> tuple[Array, "LookupBlock"]:
        """Places that cover the touched ones once each, and the block of just those columns.

        There is one for each entry. Those left over are out of range, and their columns are zero.
        """
        flat = jnp.ravel(self.indices)
        first = _take(first_places(flat, self.size), flat)
        own = jnp.arange(flat.size, dtype=first.dtype)
        places = jnp.where(first == own, flat, self.size + own)
        return places, LookupBlock(first.reshape(self.indices.shape), self.values, flat.shape)


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(array: Array, indices: Array | tuple[Array, Array], values: Array) -> Array:
    return array.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
