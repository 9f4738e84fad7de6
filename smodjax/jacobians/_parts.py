"""A block in several parts, each for its own share of the leaf, as in `row @ x[:-1] + x[-1]`."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from smodjax._support import trees
from smodjax.jacobians._base import Block, coo

# Calls of the three functions below, each with its second argument. They take NumPy arrays too.
View = tuple[tuple[Any, ...], ...]


def reshape(array: Array, shape: tuple[int, ...]) -> Array:
    return array.reshape(shape)


def transpose(array: Array, axes: tuple[int, ...]) -> Array:
    return array.transpose(axes)


def cut(array: Array, ranges: tuple[tuple[int | None, ...], ...]) -> Array:
    return array[tuple(slice(*bounds) for bounds in ranges)]


def places_in(view: View, shape: tuple[int, ...]) -> np.ndarray:
    """The place in the flat leaf of each entry of the flat view."""
    return np.ravel(viewed(view, np.arange(math.prod(shape)).reshape(shape)))


def viewed(view: View, array: Any) -> Array:
    for function, *arguments in view:
        array = function(array, *arguments)
    return array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PartsBlock:
    """Each part is a block for a view of the leaf. No two have a nonzero in the same column."""

    parts: tuple[Block, ...]
    views: tuple[View, ...] = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def entries(self) -> int:
        return sum(part.entries for part in self.parts)

    def apply(self, leaf: Array) -> Array:
        return trees.total([part.apply(viewed(view, leaf)) for part, view in self._pairs()])

    def pull_back(self, weights: Array) -> Array:
        return self._assembled(*(part.pull_back(weights) for part in self.parts))

    def gram(self, weights: Array | None) -> Array:
        shares = (None if weights is None else viewed(view, weights) for view in self.views)
        return trees.total([part.gram(w) for part, w in zip(self.parts, shares, strict=True)])

    def gram_diagonal(self) -> Array:
        return trees.total([part.gram_diagonal() for part in self.parts])

    def column_norms(self, weights: Array) -> Array:
        return self._assembled(*(part.column_norms(weights) for part in self.parts))

    def absolute(self) -> "PartsBlock":
        return dataclasses.replace(self, parts=tuple(part.absolute() for part in self.parts))

    def dense(self) -> Array:
        return jax.vmap(self._assembled)(*(part.dense() for part in self.parts))

    def tocoo(self) -> Any:
        def widened(matrix: Any, view: View) -> Any:
            places = matrix.row, places_in(view, self.shape)[matrix.col]
            return coo((matrix.data, places), (matrix.shape[0], math.prod(self.shape)))

        total: Any = trees.total([widened(part.tocoo(), view) for part, view in self._pairs()])
        return total.tocoo()

    def _pairs(self) -> Iterator[tuple[Block, View]]:
        return zip(self.parts, self.views, strict=True)

    def _assembled(self, *shares: Array) -> Array:
        """The leaf whose views these are."""
        leaf = jax.ShapeDtypeStruct(self.shape, shares[0].dtype)
        assemble = jax.linear_transpose(lambda x: tuple(viewed(v, x) for v in self.views), leaf)
        return assemble(shares)[0]
