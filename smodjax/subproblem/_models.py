"""The three kinds of model of a minibatch's loss: its tangent, inner linearized, and itself."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from smodjax import jacobians, losses
from smodjax._compile import modes, placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.jacobians import (
    Form,
    ImplicitGram,
    Jacobian,
    differentiate,
    differentiate_lazily,
    stored,
)
from smodjax.losses import Loss, mean_loss
from smodjax.objective import Composite, Objective
from smodjax.parameters import View


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearizedModel:
    """The prox-linear model: x -> mean of outer(residuals + J (x - anchor)).

    An outer loss that is not convex gives way to its convex majorant at the anchor.

    Attributes:
      anchor: the point at which inner was linearized.
      residuals: inner at the anchor, with shape (samples, residuals per sample).
      jacobian: J, with one row per residual. It has `apply(v)`, `pull_back(u)`, `gram()` and
        `dense()`.
      outer: the outer loss of the batch, `objective.loss(batch)`.
      origin: if not None, the anchor and all other points are offsets from it.
      dot: the inner product of two differences of points.
    """

    anchor: Tree
    residuals: Array
    jacobian: Jacobian
    outer: Loss
    origin: Tree = None
    dot: Callable[[Tree, Tree], Array] = dataclasses.field(
        default=trees.dot, metadata={"static": True}
    )

    def __call__(self, params: Tree) -> Array:
        def value(model: LinearizedModel, params: Tree) -> Array:
            return mean_loss(model.loss, model.residuals_at(params))

        return placement.automatic(value, None, self, trees.split(params))

    @property
    def loss(self) -> Loss:
        """The convex loss that the model applies to its residuals."""
        return self.outer.majorant(self.residuals)

    @property
    def batch_size(self) -> int:
        return len(self.residuals)

    @property
    def matrix_free(self) -> bool:
        return self.jacobian.form is Form.PRODUCTS

    @property
    def piecewise(self) -> bool:
        """Whether the loss is absolute, hinge, quantile or Huber."""
        return self.outer.box is not None and self.outer.box.bounded

    @property
    def tall(self) -> bool:
        rows, columns = self.residuals.size, trees.size(self.anchor)
        return self.jacobian.form is Form.ROWS and is_tall(rows, columns)

    def change(self, move: Tree) -> Array:
        """J move, shaped like the residuals."""
        return self.jacobian.apply(move).reshape(self.residuals.shape)

    def residuals_at(self, params: Tree) -> Array:
        return self.residuals + self.change(trees.subtract(params, self.anchor))

    def matrix(self) -> Array:
        """A stored J, with a column for each entry of the flat parameters."""
        rows = stored(self.jacobian)
        assert rows is not None
        leaves = jax.tree.leaves(rows.dense())
        return jnp.concatenate([leaf.reshape(self.residuals.size, -1) for leaf in leaves], axis=1)

    def magnitudes(self) -> Array:
        """About the size of the terms that cancel in each residual, which sets its rounding."""
        params = self.anchor if self.origin is None else trees.add(self.origin, 1, self.anchor)
        return jnp.abs(self.jacobian.apply(params))

    def gram(self) -> Array | ImplicitGram:
        """J J^T."""
        return self.jacobian.gram()

    def squared_row_norms(self) -> Array:
        """The diagonal of J J^T, which is not formed for it if the Jacobian knows better."""
        own = getattr(self.jacobian, "gram_diagonal", None)
        return self.gram().diagonal() if own is None else own()

    def pull_back(self, duals: Array) -> Tree:
        """J^T duals."""
        return self.jacobian.pull_back(jnp.ravel(duals))


def is_tall(rows: int, columns: int) -> bool:
    """Whether a system with a variable for each column is clearly the cheaper one."""
    return rows > max(256, 2 * columns)


def linearize(objective: Objective, anchor: Tree, batch: Tree) -> LinearizedModel:
    """Builds the prox-linear model of `objective` on `batch` at `anchor`.

    It is real: it holds a complex parameter as two leaves, and a complex residual as two residuals.
    """
    batch, view = objective.read(batch, anchor), View.of(anchor)
    objective, anchor = view.objective(objective).real(view.free, batch), view.free
    found = placement.automatic(_linearized, (anchor, None, None), objective, anchor, batch)
    anchor, tables, jacobian = found
    return LinearizedModel(
        anchor, objective.stack(tables), jacobian, _loss(objective, batch, tables)
    )


def _loss(objective: Objective, batch: Tree, tables: list[Array]) -> Loss:
    if isinstance(objective, Composite):
        return objective.loss(batch)
    return objective.stacked_loss(batch, [table.shape for table in tables])


def _linearized(
    objective: Objective, anchor: Tree, batch: Tree
) -> tuple[Tree, list[Array], Jacobian]:
    """The anchor in the working dtype, each term's residuals, and the Jacobian of them all."""
    pairs = [_linearized_term(term, anchor, samples) for term, samples in objective.split(batch)]
    tables = [table for table, _ in pairs]
    jacobian = jacobians.stack([jacobian for _, jacobian in pairs], tuple(x.size for x in tables))
    return trees.cast(anchor, trees.working_dtype(anchor)), tables, jacobian


def _linearized_term(objective: Composite, anchor: Tree, batch: Tree) -> tuple[Array, Jacobian]:
    batch = objective.read(batch, anchor)

    def of_usable(anchor: Tree, batch: Tree) -> tuple[Array, Jacobian]:
        if lazy := objective.matrix_free:
            return differentiate_lazily(
                objective.sample_residuals, lazy.squared_norms, anchor, batch
            )
        return differentiate(objective.sample_residuals, anchor, batch)

    residuals, jacobian = objective.guarded(of_usable, anchor, batch)
    return losses.unmasked(objective.outer, residuals), jacobian


class Minibatch(Protocol):
    """A minibatch's loss, as the methods see it.

    Points are offsets from the current iterate, so that a small step keeps its digits. How they
    are represented is up to the implementation, as long as they add and scale as pytrees.
    """

    @property
    def outer(self) -> Loss:
        """The outer loss of the batch, `objective.loss(batch)`."""

    @property
    def iterate(self) -> Tree:
        """The current iterate, as a vector that a Jacobian can be applied to."""

    def residuals(self, point: Tree) -> Array: ...

    def linearize(self, point: Tree) -> LinearizedModel: ...

    def subgradient(self, point: Tree) -> Tree: ...

    def dot(self, a: Tree, b: Tree) -> Array:
        """The inner product of two differences of points."""
        return trees.dot(a, b)

    def squared_norm(self, vector: Tree) -> Array:
        return jnp.abs(self.dot(vector, vector))

    def __call__(self, point: Tree) -> Array:
        return mean_loss(self.outer, self.residuals(point))

    def closed_prox(self, centre: Tree, learning_rate: Array) -> Tree | None:
        """The exact proximal point step where a closed form is known, else None."""


@dataclasses.dataclass(frozen=True)
class TreeMinibatch(Minibatch):
    """The general `Minibatch`: points are pytrees like the parameters."""

    objective: Objective
    params: Tree
    batch: Tree

    @property
    def outer(self) -> Loss:
        return self.objective.loss(self.batch, self.params)

    @property
    def iterate(self) -> Tree:
        return self._working(self.params)

    def residuals(self, point: Tree) -> Array:
        residuals = self.objective.residuals(self._params_at(point), self.batch)
        return losses.unmasked(self.objective.outer, self._working(residuals))

    def linearize(self, point: Tree) -> LinearizedModel:
        _, tables, jacobian = _linearized(self.objective, self._params_at(point), self.batch)
        loss = _loss(self.objective, self.batch, tables)
        return LinearizedModel(point, self.objective.stack(tables), jacobian, loss, self.iterate)

    def subgradient(self, point: Tree) -> Tree:
        return modes.pull_back(self.residuals, point, lambda r: self.outer.slope(r) / len(r))

    def closed_prox(self, centre: Tree, learning_rate: Array) -> Tree | None:
        inner = self.objective.linked
        if inner is None or checks.sample_count(self.batch) > 1 or not inner.has_prox(self.outer):
            return None
        sample = trees.cast_floats(trees.take(self.batch, 0), trees.working_dtype(self.params))
        start = trees.add(self.iterate, 1, centre)
        point = trees.add(centre, 1, inner.prox_move(start, sample, learning_rate, self.outer))
        # A formula can turn infinite data into a plausible step.
        finite = trees.all_finite(self.residuals(centre))
        return jax.tree.map(lambda leaf: jnp.where(finite, leaf, jnp.nan), point)

    def _working(self, tree: Tree) -> Tree:
        return trees.cast(tree, trees.working_dtype(self.params))

    def _params_at(self, point: Tree) -> Tree:
        return trees.cast_like(trees.add(self.iterate, 1, point), self.params)


@dataclasses.dataclass(frozen=True)
class Tangent:
    """The linear model: x -> the minibatch's loss at the anchor + <slope, x - anchor>."""

    minibatch: Minibatch
    anchor: Tree
    slope: Tree

    @classmethod
    def of(cls, minibatch: Minibatch, anchor: Tree, slope: Tree = None) -> "Tangent":
        return cls(minibatch, anchor, minibatch.subgradient(anchor) if slope is None else slope)

    def __call__(self, point: Tree) -> Array:
        return self.minibatch(self.anchor) + self.dot(
            self.slope, trees.subtract(point, self.anchor)
        )

    @property
    def finite(self) -> Array:
        """An infinite residual has a finite slope, so a step alone would not show it."""
        return trees.all_finite(self.minibatch.residuals(self.anchor))

    def dot(self, a: Tree, b: Tree) -> Array:
        return self.minibatch.dot(a, b)
