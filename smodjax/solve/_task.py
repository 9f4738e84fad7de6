"""The problem as the layers of `solve` see it: flat parameters, and losses that are summed."""

import dataclasses
import enum
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smodjax import losses
from smodjax._compile import precision
from smodjax._compile.staging import Traced
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.objective import Composite
from smodjax.regularizers import Regularizer


def static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


def flat(tree: Tree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Storage(enum.Enum):
    """How the Jacobian of all the data is held."""

    DENSE = enum.auto()
    STREAMED = enum.auto()  # made again whenever it is needed, a block of rows at a time
    SPARSE = enum.auto()
    NONE = enum.auto()  # its products are derivatives of inner


class Plan(NamedTuple):
    """How subproblems are solved.

    Attributes:
      direct: whether by a factorization or an interior point, and not by the iterative solver.
      kept: how many residuals they model exactly, or None for all.
      fallback: a dearer plan, for a descent that stalls with this one.
    """

    storage: Storage = Storage.DENSE
    direct: bool = True
    kept: int | None = None
    fallback: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Everything that a compiled stage reads.

    Attributes:
      inner: it returns a sample's flat residuals, in the working dtype.
      squared_norms: those of a matrix-free inner, if it gives them.
      custom: the prox and the value of a user's own regularizer, in place of `known`.
      rules: for each `Rule`, whether it is on.
      width: the residuals of a sample.
      reads_samples: whether `outer` holds something of each sample, such as its count.
      affine: whether inner's derivative is the same everywhere.
      folded: whether the weights of a box loss are folded into the residuals, as error bars are.
    """

    outer: losses.Loss
    weights: Array | None
    inner: Traced
    squared_norms: Traced | None
    known: Regularizer | None
    custom: tuple[Traced, Traced] | None
    data: Tree
    tolerance: Array
    rules: Array
    structure: Any = static()  # noqa: RUF009
    shapes: tuple[tuple[int, ...], ...] = static()
    samples: int = static()
    width: int = static()
    reads_samples: bool = static()
    matrix_free: bool = static()
    affine: bool = static()
    plan: Plan = static(Plan())  # noqa: RUF009
    folded: bool = static(True)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def rows(self) -> int:
        return self.samples * self.width

    @property
    def dtype(self) -> Any:
        return self.tolerance.dtype

    @property
    def eps(self) -> float:
        return float(precision.limits(self.dtype).eps)

    @property
    def convex(self) -> bool:
        return self.affine and self.outer.convex

    @property
    def piecewise(self) -> bool:
        """Whether the loss is absolute, hinge, quantile or Huber."""
        return self.outer.box is not None and self.outer.box.bounded

    @property
    def separable(self) -> bool:
        """Whether the regularizer, if there is one, acts entry by entry."""
        return self.regularizer is None or bool(self.regularizer.powers)

    @property
    def regularizer(self) -> Regularizer | None:
        if self.custom is None:
            return self.known
        (prox, value), dtype = self.custom, self.dtype
        return Regularizer(lambda x: value(x), lambda x, step: prox(x, jnp.asarray(step, dtype)))

    @property
    def loss(self) -> losses.Loss:
        """The loss of `residuals`."""
        return self._weighted()[0]

    @property
    def row_scales(self) -> Array | None:
        """What `residuals` multiplies those of inner by."""
        return self._weighted()[1]

    def _weighted(self) -> tuple[losses.Loss, Array | None]:
        if self.weights is None:
            return self.outer, None
        loss = losses.weighted(self.outer, None, self.weights)
        boxed = loss.boxed(jnp.zeros((self.samples, self.width), self.dtype))
        return boxed if boxed and self.folded else (loss, None)

    @property
    def unweighted(self) -> Composite:
        """The objective on `data`, for its residuals and their derivatives."""
        return Composite(losses.squared(), lambda params, sample: self.inner(params, sample))

    def unravel(self, x: Any) -> Tree:
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        parts = (x[a:b].reshape(shape) for (a, b), shape in zip(ends, self.shapes, strict=True))
        return self.structure.unflatten(parts)

    def take(self, indices: Array) -> "Task":
        """The task on these samples."""
        data, weights = trees.take((self.data, self.weights), indices)
        outer = trees.take(self.outer, indices) if self.reads_samples else self.outer
        return dataclasses.replace(
            self, outer=outer, weights=weights, data=data, samples=len(indices)
        )

    def scaled(self, table: Array) -> Array:
        return table if self.row_scales is None else self.row_scales * table

    def residuals(self, x: Array) -> Array:
        found = self.unweighted.residuals(self.unravel(x), self.data)
        return self.scaled(losses.unmasked(self.outer, found))

    def penalty(self, x: Array) -> Array:
        if self.regularizer is None:
            return jnp.zeros_like(self.tolerance)
        return self.samples * self.regularizer.value(self.unravel(x))

    def value(self, x: Array, residuals: Array) -> Array:
        """The objective as users know it: the mean loss plus the regularizer."""
        return (jnp.sum(self.loss(residuals)) + self.penalty(x)) / self.samples

    def feasible(self, x: Array) -> Array:
        return x if self.regularizer is None else flat(self.regularizer.prox(self.unravel(x), 0.0))
