"""The tableau of the active-set method.

It is the matrix, scaled to a unit diagonal, with the free variables swept in (the sweep operator
of regression). A change of the free set is a rank-one update. A pass over the tableau is bound by
memory, so on a CPU the updates wait until there are several, and one pass then applies them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import placement, precision
from smodjax._support.trees import matmul

_PENDING = 4  # with more, the pass is bound by arithmetic, and reading a row costs more


def at(array: Array, index: Array, axis: int = 0) -> Array:
    if placement.on_cpu():
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    # Under vmap that would be a gather, which an accelerator does entry by entry.
    chosen = lax.broadcasted_iota(jnp.int32, array.shape, axis) == jnp.maximum(index, 0)
    return (
        jnp.sum(array, axis, array.dtype, where=chosen)
        if array.dtype != bool
        else jnp.any(array & chosen, axis)
    )


def is_at(index: Array, like: Array) -> Array:
    return lax.iota(jnp.int32, len(like)) == index


class Basis(NamedTuple):
    """The free set and its tableau: base * keep keep^T - updates^T diag(weights) updates."""

    free: Array
    base: Array
    keep: Array
    updates: Array
    weights: Array
    pending: Array

    @classmethod
    def of(cls, matrix: Array, roots: Array) -> "Basis":
        """No variable free, on the matrix with its rows and columns divided by `roots`."""
        unit = 1 / roots
        return cls._settled(jnp.zeros(len(unit), bool), unit[:, None] * matrix * unit[None, :])

    @staticmethod
    def roots(diagonal: Array, first_row: Array | None = None) -> Array:
        """The scales that give a matrix a unit diagonal and, if it is given, a nonnegative row 0.

        Matrices that differ by a scaling of rows and columns, with any signs, then share a tableau.
        """
        roots = jnp.sqrt(jnp.maximum(diagonal, precision.limits(diagonal.dtype).tiny))
        return roots if first_row is None else jnp.where(first_row < 0, -roots, roots)

    def row(self, index: Array) -> Array:
        kept = at(self.base, index) * self.keep * at(self.keep, index)
        return kept - matmul(at(self.updates, index, 1) * self.weights, self.updates)

    def times(self, vector: Array) -> Array:
        kept = matmul(vector * self.keep, self.base) * self.keep
        return kept - matmul(matmul(self.updates, vector) * self.weights, self.updates)

    def with_room(self) -> "Basis":
        """The same, able to take another update."""

        def settle(basis: Basis) -> Basis:
            tableau = basis.base * basis.keep[:, None] * basis.keep[None, :]
            for k in range(len(basis.weights)):
                update = basis.updates[k]
                tableau -= (basis.weights[k] * update)[:, None] * update[None, :]
            return Basis._settled(basis.free, tableau)._replace(updates=basis.updates)

        if len(self.weights) == 1:
            return settle(self)
        # Unlike a conditional, a loop works in place, and under vmap it runs only when needed.
        return lax.while_loop(lambda basis: basis.pending == _PENDING, settle, self)

    def toggled(self, index: Array, row: Array) -> "Basis":
        """With the variable of this `row` moved in or out. The index -1 changes nothing."""
        here, one = is_at(index, row), jnp.ones((), row.dtype)
        slot = is_at(self.pending, self.weights) & (index >= 0)
        # Selecting between old and new entries would compile to masked stores, which can be slow.
        into, sign = slot.astype(row.dtype)[:, None], jnp.where(at(self.free, index), one, -one)
        return Basis(
            self.free ^ here,
            self.base,
            self.keep * (~here).astype(row.dtype),
            jnp.where(here[None, :], into * sign, (1 - into) * self.updates + into * row[None, :]),
            jnp.where(slot, 1 / at(row, index), self.weights),
            self.pending + (index >= 0).astype(jnp.int32),
        )

    @classmethod
    def _settled(cls, free: Array, tableau: Array) -> "Basis":
        none = jnp.zeros((_PENDING if placement.on_cpu() else 1, len(free)), tableau.dtype)
        return cls(free, tableau, jnp.ones_like(none[0]), none, none[:, 0], jnp.int32(0))
