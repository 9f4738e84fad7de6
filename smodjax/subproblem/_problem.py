"""The subproblem, and what its solvers are asked and answer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import ImplicitGram
from smodjax.regularizers import Regularizer
from smodjax.subproblem._models import LinearizedModel, Minibatch, Tangent

ROUNDING = 4  # a residual's rounding error, in units of the last digit of its terms


@dataclasses.dataclass(frozen=True)
class Subproblem:
    """Minimize model(x) + regularizer(x) + |(x - centre) / scales|^2 / (2 rate).

    A diagonal metric changes the inner product and nothing else. So the solvers take `dot`,
    `adjoint`, `gram` and `prox` from here, and read like those for the plain proximal term.

    Attributes:
      scales: the roots of a preconditioner's diagonal D, shaped like the parameters, or None for
        ones. A zero holds that entry at the centre.
      curvature: a matrix C, which adds |C (x - anchor)|^2 / 2 to the summed loss. Only with a
        `Goal`.
      held_gram: `gram()`, if it is at hand.
    """

    model: Tangent | LinearizedModel | Minibatch
    centre: Tree
    rate: Array
    regularizer: Regularizer | None = None
    scales: Tree = None
    curvature: Array | None = None
    held_gram: Array | ImplicitGram | None = None

    replace = dataclasses.replace

    @property
    def linearized(self) -> LinearizedModel:
        """The model, for the solvers that take no other kind."""
        assert isinstance(self.model, LinearizedModel)
        return self.model

    @property
    def metric(self) -> Tree:
        """D, or None."""
        return jax.tree.map(jnp.square, self.scales)

    def preconditioned(self, slope: Tree) -> Tree:
        """D slope."""
        return slope if self.scales is None else trees.multiply(self.metric, slope)

    def descend(self, point: Tree, slope: Tree) -> Tree:
        """point - rate D slope. Done to the centre, it adds a linear term to the model."""
        return trees.add(point, -self.rate, self.preconditioned(slope))

    def dot(self, a: Tree, b: Tree) -> Array:
        """The inner product of the proximal term, for two differences of points."""
        if self.scales is None:
            return self.model.dot(a, b)
        return trees.dot(trees.divide(a, self.scales), trees.divide(b, self.scales))

    def proximal_term(self, point: Tree) -> Array:
        move = trees.subtract(point, self.centre)
        return jnp.abs(self.dot(move, move)) / (2 * self.rate)

    def penalty(self, point: Tree) -> Array | float:
        return 0.0 if self.regularizer is None else self.regularizer.value(point)

    def prox(self, point: Tree) -> Tree:
        """The regularizer's, at this rate and in this metric."""
        if self.regularizer is None:
            return point
        if self.scales is None:
            return self.regularizer.prox(point, self.rate)
        moved = self.regularizer.prox(point, trees.scale(self.rate, self.metric))
        return jax.tree.map(lambda s, x, y: jnp.where(s == 0, x, y), self.scales, point, moved)

    def adjoint(self, duals: Array) -> Tree:
        """D J^T duals."""
        return self.preconditioned(self.linearized.pull_back(duals))

    def gram(self) -> Array | ImplicitGram:
        """J D J^T."""
        if self.held_gram is not None:
            return self.held_gram
        jacobian = self.linearized.jacobian
        return jacobian.gram() if self.scales is None else jacobian.gram(self.metric)

    def squared_row_norms(self) -> Array:
        """The diagonal of `gram()`, which is not formed for it if the Jacobian knows better."""
        model = self.linearized
        if self.scales is None:
            return model.squared_row_norms()
        if model.tall:
            return trees.matmul(model.matrix() ** 2, trees.flat(self.metric))
        return self.gram().diagonal()


class Step(NamedTuple):
    """The solution of one subproblem.

    Attributes:
      point: the minimizer.
      duals: the dual solution u, shaped like the residuals, where there is one.
      duality_gap: a bound on how far the subproblem's objective is above its minimum.
      iterations: the inner iterations spent.
      converged: whether the gap met the tolerance.
    """

    point: Tree
    duals: Array | None
    duality_gap: Array
    iterations: Array
    converged: Array


class Candidate(NamedTuple):
    """A point that a solver has met, with the subproblem's objective and duality gap there."""

    duals: Array
    point: Tree
    value: Array
    gap: Array


class Sizes(NamedTuple):
    """Sizes that outliers do not sway.

    Attributes:
      residual: a typical residual.
      unit: a typical residual's loss, or its share of the penalty if that is more.
      scale: the summed objective with its outliers left out. Tolerances are relative to it.
      weight: the curvature of a parabola that stands for the loss: it has the loss's slope where
        it reaches a typical loss.
    """

    residual: Array
    unit: Array
    scale: Array
    weight: Array


class WarmStart(NamedTuple):
    """Subgradients of the loss and the regularizer, and what the iterative solver has learnt."""

    loss: Array
    regularizer: Array
    stiffness: Array  # the augmented Lagrangian's penalty parameter
    patience: Array  # the conjugate gradients after which a factorization is considered

    @classmethod
    def cold(cls, shape: tuple[int, int], size: int, dtype: np.dtype) -> "WarmStart":
        arrays = np.zeros(shape, dtype), np.zeros(size, dtype), dtype.type(0), np.int32(32)
        return cls._make(arrays)


class Goal(NamedTuple):
    """What a trust-region method asks of a subproblem on flat parameters, and knows about it.

    Its proximal term may be next to nothing, so that the dual is singular and the term sets no
    scale. The sizes set it instead. Values are in units of the summed loss.

    Attributes:
      absolute: the gap may be this, plus `relative` times the reduction.
      norms: those of J's columns, and `noise` the rounding error of each residual.
      affine: whether the next subproblem has the same model.
      kept: how many residuals to model exactly, or None for all.
    """

    absolute: Array
    relative: Array
    sizes: Sizes
    norms: Array
    noise: Array
    start: WarmStart
    affine: bool
    kept: int | None


class Trial(NamedTuple):
    """The answer to a `Goal`: a feasible `x`, at most `gap` above the least value.

    Attributes:
      change: J (x - anchor), and `intended` the same before x was rounded.
      predicted: the model's reduction, before the cost of the proximal term.
      solved: whether it is as exact as was asked.
      work: the products with J that it took, or 0 for a factorization.
    """

    x: Array
    change: Array
    intended: Array
    predicted: Array
    gap: Array
    duals: WarmStart
    solved: Array
    work: Array


def column_scales(norms: Array) -> Array:
    """The norms, with a stand-in for those that are zero."""
    largest = jnp.max(norms)
    return jnp.where(norms > 0, norms, jnp.where(largest > 0, largest, 1))


def closed_form(point: Tree) -> Step:
    zero = jnp.zeros((), trees.working_dtype(point))
    return Step(point, None, zero, jnp.int32(0), jnp.bool(True))


def poisoned(point: Tree, value: Array) -> Tree:
    """`point`, or NaN if `value` is not finite, so that bad data never gives a plausible step."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(value), x, jnp.nan), point)


def shifted(regularizer: Regularizer | None, origin: Tree) -> Regularizer | None:
    """The regularizer as a function of the offset from `origin`."""
    return regularizer and regularizer.shifted(origin)


def without_overshoot(params: Tree, updates: Tree) -> Tree:
    """Shortens updates by a rounding error, so that adding them cannot cross a bound they hit.

    An update to exactly zero stays as it is, since that sum is exact.
    """

    def shorten(x: Array, update: Array) -> Array:
        return jnp.where(
            update == -x, update, update * (1 - 2 * precision.limits(update.dtype).eps)
        )

    return jax.tree.map(shorten, params, updates)
