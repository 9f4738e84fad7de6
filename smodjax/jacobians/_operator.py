"""Jacobians that are known only by their products."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smodjax._compile import modes, staging
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.jacobians._base import Form, ImplicitGram, Jacobian
from smodjax.jacobians._tree import TreeJacobian

_PROBES = 16  # then 19 estimates of a squared row norm in 20 are within a factor of two


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OperatorJacobian:
    """J known only by its products. `backward` is a pull-back of `jax.vjp`, which is a pytree."""

    backward: Callable[[Array], tuple[Tree]]
    squared_norms: Array
    form: ClassVar[Form] = Form.PRODUCTS

    def apply(self, vector: Tree) -> Array:
        return modes.transposed(self.backward, self.squared_norms)(vector)

    def pull_back(self, weights: Array) -> Tree:
        return self.backward(weights)[0]

    def gram(self, weights: Tree = None) -> ImplicitGram:
        if weights is None:
            return ImplicitGram(self.squared_norms)
        return ImplicitGram(_estimated_norms(self, jax.lax.stop_gradient(weights)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _AdoptedJacobian:
    apply: staging.Traced
    pull_back: staging.Traced
    held_gram: Array | ImplicitGram
    form: Form = dataclasses.field(metadata={"static": True})

    def gram(self, weights: Tree = None) -> Array | ImplicitGram:
        if weights is None or isinstance(self.held_gram, ImplicitGram):
            return self.held_gram
        identity = jnp.eye(len(self.held_gram), dtype=self.held_gram.dtype)
        return jax.lax.map(
            lambda u: self.apply(trees.multiply(weights, self.pull_back(u))), identity
        )


def adopted(jacobian: Jacobian, vector: Tree, weights: Array) -> Jacobian:
    """Any object with a Jacobian's methods, as a pytree that declares its form."""
    if isinstance(jacobian, TreeJacobian | OperatorJacobian):
        return jacobian
    if hasattr(jacobian, "dense"):
        return TreeJacobian.of(jacobian.dense())
    gram = jacobian.gram()
    products = staging.traced(jacobian.apply, vector), staging.traced(jacobian.pull_back, weights)
    return _AdoptedJacobian(  # type: ignore[return-value]
        *products, gram, Form.PRODUCTS if isinstance(gram, ImplicitGram) else Form.GRAM
    )


def differentiate_lazily(
    residuals_fn: Callable[[Tree, Tree], Array],
    squared_norms_fn: Callable[[Tree, Tree], Array] | None,
    params: Tree,
    batch: Tree,
) -> tuple[Array, OperatorJacobian]:
    """As `differentiate`, for a Jacobian that is never stored."""
    dtype = trees.working_dtype(params)

    def flat_residuals(x: Tree) -> Array:
        residuals = jax.vmap(residuals_fn, (None, 0))(trees.cast_like(x, params), batch)
        return jnp.ravel(residuals).astype(dtype)

    point = trees.cast(params, dtype)
    flat, backward = jax.vjp(flat_residuals, point)
    residuals = flat.reshape(checks.sample_count(batch), -1)
    if squared_norms_fn is None:
        norms = _estimated_norms(
            OperatorJacobian(backward, flat), jax.tree.map(jnp.ones_like, point)
        )
    else:
        norms = jax.vmap(lambda sample: jnp.ravel(squared_norms_fn(params, sample)))(batch)
        if norms.shape[1] not in (1, residuals.shape[1]):
            raise ValueError(
                f"squared_norms must return one number, or one for each of a sample's "
                f"{residuals.shape[1]} residuals, got {norms.shape[1]}."
            )
        norms = jnp.ravel(jnp.broadcast_to(norms, residuals.shape)).astype(dtype)
    return residuals, OperatorJacobian(backward, jax.lax.stop_gradient(norms))


def _estimated_norms(jacobian: OperatorJacobian, weights: Tree) -> Array:
    """The mean of (J v)^2 over Gaussian v of these variances: about the squared row norms."""

    def add_probe(total: Array, key: Array) -> tuple[Array, None]:
        drawn = trees.multiply(
            jax.tree.map(jnp.sqrt, weights), optax.tree.random_like(key, weights)
        )
        return total + jacobian.apply(drawn) ** 2 / _PROBES, None

    keys = jax.random.split(jax.random.key(0), _PROBES)
    return jax.lax.scan(add_probe, jnp.zeros_like(jacobian.squared_norms), keys)[0]
