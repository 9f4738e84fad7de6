"""A minibatch of a `LinkedInner`, on which the methods work without touching the parameters.

A leaf is a matrix X with c columns, and a sample has k rows for it. Over m samples the rows stack
to A, and a leaf's features are kept as (A X)^T, of shape (c, m k). Mostly k = c = 1.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._compile import modes
from smodjax._support import trees
from smodjax._support.trees import Tree, matmul
from smodjax.jacobians import Form
from smodjax.losses import Loss, unmasked
from smodjax.objective import Composite
from smodjax.subproblem import LinearizedModel, Minibatch


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shapes of one leaf of the parameters, and of one sample's rows for it."""

    leaf: tuple[int, ...]
    rows: tuple[int, ...]

    @property
    def k(self) -> int:
        return math.prod(self.rows[:-1])

    @property
    def d(self) -> int:
        return math.prod(self.rows[-1:])

    @property
    def c(self) -> int:
        return math.prod(self.leaf) // self.d

    def by_sample(self, features: Array) -> Array:
        """From (c, m k) to what `link` takes, with a leading axis of samples."""
        shape = self.rows[:-1] + self.leaf[1:] if self.rows else self.leaf
        return features.T.reshape(-1, *shape)

    def stacked(self, features: Array) -> Array:
        """The inverse of `by_sample`."""
        return features.reshape(-1, self.c).T


class Span(NamedTuple):
    """The point centre + A^T weights, for the batch's rows A, with its features A (point - x).

    The anchor is not of this form, and needs only its features.
    """

    weights: list[Array]
    features: list[Array]


def _span(kernels: list[Array], weights: list[Array]) -> Span:
    def features(weights: Array, kernel: Array) -> Array:
        if len(weights) == 1:
            return matmul(weights, kernel)
        return jnp.sum(
            weights[:, None] * kernel[None], axis=2
        )  # in a kernel, faster than the product

    return Span(weights, jax.tree.map(features, weights, kernels))


def _dot(a: Span, b: Span) -> Array:
    """The inner product of two differences of points."""
    return trees.dot(a.weights, b.features)


@dataclasses.dataclass(frozen=True)
class _SpanJacobian:
    """J = S A. Per leaf, the slopes S of p residuals a sample have shape (c, m, p, k)."""

    slopes: list[Array]
    kernels: list[Array]
    form: ClassVar[Form] = Form.GRAM

    def apply(self, vector: Span) -> Array:
        def change(slopes: Array, features: Array) -> Array:
            c, m, _, k = slopes.shape
            return jnp.sum(slopes * features.reshape(c, m, 1, k), axis=(0, 3)).ravel()

        return trees.total(jax.tree.map(change, self.slopes, vector.features))

    def pull_back(self, weights: Array) -> Span:
        def combined(slopes: Array) -> Array:
            c, m, p, _ = slopes.shape
            return jnp.sum(slopes * weights.reshape(1, m, p, 1), axis=2).reshape(c, -1)

        return _span(self.kernels, jax.tree.map(combined, self.slopes))

    def gram(self, weights: Tree = None) -> Array:
        def block(slopes: Array, kernel: Array) -> Array:
            c, m, p, k = slopes.shape
            left = jnp.sum(slopes[..., None] * kernel.reshape(1, m, 1, k, m * k), axis=3)
            both = left.reshape(c, m * p, m, 1, k) * slopes[:, None]
            return jnp.sum(both, axis=(0, 4)).reshape(m * p, m * p)

        return trees.total(jax.tree.map(block, self.slopes, self.kernels))


@dataclasses.dataclass(frozen=True)
class Link:
    """The link of an objective, as a function of stacked features."""

    objective: Composite
    layouts: tuple[Layout, ...]
    structure: Tree  # of the parameters

    def residuals(self, features: list[Array], batch: Tree) -> Array:
        return self._weighed(jax.vmap(self._one)(self._by_sample(features), batch), batch)

    def slopes(self, features: list[Array], batch: Tree) -> list[Array]:
        features = self._by_sample(features)
        m, p = jax.eval_shape(jax.vmap(self._one), features, batch).shape
        slope = modes.jacobian(self._one, forward=m * p >= trees.size(features))
        slopes = jax.vmap(slope)(features, batch)
        shaped = zip(self._weighed(slopes, batch), self.layouts, strict=True)
        return [jnp.moveaxis(s.reshape(m, p, leaf.k, leaf.c), 3, 0) for s, leaf in shaped]

    def prox_weights(
        self, features: list[Array], kernels: list[Array], batch: Tree, rate: Array
    ) -> list[Array] | None:
        """The weights of an exact proximal step, where a closed form is known."""
        inner, outer = self.objective.linked, self.objective.loss(batch)
        features = self._by_sample(features)
        if inner is None or len(features[0]) > 1 or not inner.has_prox(outer):
            return None
        shaped = zip(kernels, self.layouts, strict=True)
        norms = [kernel.reshape(2 * leaf.rows[:-1]) for kernel, leaf in shaped]
        centre, norms = map(self.structure.unflatten, (trees.take(features, 0), norms))
        weights = inner.prox_weights(centre, norms, trees.take(batch, 0), rate, outer)
        pairs = zip(self.layouts, jax.tree.leaves(weights), strict=True)
        return [leaf.stacked(w.astype(rate.dtype)) for leaf, w in pairs]

    def _one(self, features: list[Array], sample: Tree) -> Array:
        assert self.objective.linked is not None
        residuals = self.objective.linked.link(self.structure.unflatten(features), sample)
        return jnp.ravel(residuals).astype(features[0].dtype)

    def _weighed(self, tree: Tree, batch: Tree) -> Tree:
        """Zeros for the samples of no weight, which need not be finite."""
        if self.objective.weight is None:
            return tree
        dropped = self.objective.weights(batch) == 0
        return jax.vmap(trees.select)(dropped, trees.zeros_like(tree), tree)

    def _by_sample(self, features: list[Array]) -> list[Array]:
        return [leaf.by_sample(x) for leaf, x in zip(self.layouts, features, strict=True)]


@dataclasses.dataclass(frozen=True)
class SpanMinibatch(Minibatch):
    """A `Minibatch` whose points are `Span`s. `kernels` is A A^T, and `features` are x's."""

    link: Link
    features: list[Array]
    kernels: list[Array]
    batch: Tree

    @property
    def outer(self) -> Loss:
        return self.link.objective.loss(self.batch)

    @property
    def iterate(self) -> Span:
        return Span(trees.zeros_like(self.features), self.features)

    def residuals(self, point: Span) -> Array:
        return unmasked(self.outer, self.link.residuals(self._features_at(point), self.batch))

    def linearize(self, point: Span) -> LinearizedModel:
        residuals = self.residuals(point)
        jacobian = _SpanJacobian(
            self.link.slopes(self._features_at(point), self.batch), self.kernels
        )
        return LinearizedModel(
            point, residuals, jacobian, self.outer, origin=self.iterate, dot=_dot
        )

    def subgradient(self, point: Span) -> Span:
        model = self.linearize(point)
        return model.pull_back(self.outer.slope(model.residuals) / model.batch_size)

    def dot(self, a: Span, b: Span) -> Array:
        return _dot(a, b)

    def closed_prox(self, centre: Span, learning_rate: Array) -> Span | None:
        features = self._features_at(centre)
        weights = self.link.prox_weights(features, self.kernels, self.batch, learning_rate)
        return None if weights is None else trees.add(centre, 1, _span(self.kernels, weights))

    def _features_at(self, point: Span) -> list[Array]:
        return trees.add(self.features, 1, point.features)
