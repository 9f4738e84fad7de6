"""Where a step's batch comes from: rows of the data, rows of each term's data, or a sampler."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._support import trees
from smodjax._support.sampling import sample_indices
from smodjax._support.trees import Tree
from smodjax.problems import Problem
from smodjax.sweeps.engine.path import pick
from smodjax.sweeps.grid import FRESH
from smodjax.sweeps.methods import precision_of

_SEEDS_APART = 2**24  # from one term's order of samples to the next one's


@dataclasses.dataclass(frozen=True, eq=False)
class Batches:
    """A batch is made from a draw: its rows, keyed as the data is, or a sampler's seed and step.

    Attributes:
      sizes: a number, or one for each term of a `Sum` that has data.
    """

    problem: Problem
    sizes: Tree
    sampling: str

    @property
    def of_one_table(self) -> bool:
        return self.sampling != FRESH and isinstance(self.problem.counts, int)

    def draws(self, seed: Array, steps: Array) -> Tree:
        """Those of a run at these steps. Each term goes through its samples at its own pace."""
        if self.sampling == FRESH:
            return jnp.stack(jnp.broadcast_arrays(seed, steps), axis=1)
        counts, structure = jax.tree.flatten(self.problem.counts)
        found = []
        for i, (n, m) in enumerate(zip(counts, jax.tree.leaves(self._rows), strict=True)):
            epoch, done = jnp.divmod(steps[:, None], n // m)
            positions = done * m + jnp.arange(m, dtype=jnp.int32)[None]
            found.append(
                sample_indices(self.sampling, seed + i * _SEEDS_APART, epoch, positions, n)
            )
        return jax.tree.unflatten(structure, found)

    def in_order(self, count: int) -> Tree:
        """So many draws that depend on no shuffle."""
        if self.sampling == FRESH:
            return np.stack([np.zeros(count), np.arange(count)], axis=1).astype(np.int32)

        def rows(n: int, m: int) -> np.ndarray:
            return np.arange(count * m, dtype=np.int32).reshape(count, m) % n

        return jax.tree.map(rows, self.problem.counts, self._rows)

    def take(self, data: Tree, draw: Tree) -> tuple[Tree, Tree]:
        """The batch, and its rows if it has any."""
        if self.problem.sampler is None:
            return jax.tree.map(lambda rows, table: pick(table, rows), draw, data), draw
        batch = self.problem.sampler(
            jax.random.fold_in(jax.random.key(draw[0]), draw[1]), self.sizes
        )
        batch = self.problem.objective.read(batch, self.problem.params)
        found, wanted = (jax.tree.map(lambda x: jnp.shape(x)[1:], tree) for tree in (batch, data))
        if found != wanted:
            raise ValueError(
                f"The sampler's samples have shapes {found}, and those of the data {wanted}."
            )
        counts = self.problem.counts_of(batch)
        if isinstance(counts, int) == isinstance(self.sizes, int) and counts != self.sizes:
            raise ValueError(f"The sampler returned {counts} samples for m = {self.sizes}.")
        return trees.cast_floats(batch, precision_of(self.problem.params)), None

    def first(self, data: Tree) -> tuple[Tree, Tree]:
        return self.take(data, trees.take(self.in_order(1), 0))

    @property
    def _rows(self) -> Tree:
        """One number stands for so many rows of each term, or all that it has."""
        sizes = jax.tree.broadcast(self.sizes, self.problem.counts)
        return jax.tree.map(min, sizes, self.problem.counts)
