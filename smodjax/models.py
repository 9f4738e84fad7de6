"""The released path of the models, and the truncated objective."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smodjax import losses
from smodjax._compile import placement
from smodjax._support.trees import Tree
from smodjax.objective import Composite
from smodjax.subproblem import LinearizedModel, Minibatch, TreeMinibatch, linearize

__all__ = ["LinearizedModel", "Minibatch", "TreeMinibatch", "linearize", "truncate"]


def truncate(
    loss: Composite | Callable[[Tree, Tree], Array], lower_bound: float | Array
) -> Composite:
    """The objective whose prox-linear model is the truncated model of each sample's loss."""

    def excess(params: Tree, sample: Tree) -> Array:
        if isinstance(loss, Composite):
            outer = loss.outer.on(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], sample))
            residuals = loss.sample_residuals(params, sample)
            # A loss that reads nothing from the sample needs no axis of samples.
            return (
                jnp.sum(outer(residuals if outer is loss.outer else residuals[None])) - lower_bound
            )
        return jnp.sum(placement.as_written(loss, params, sample)) - lower_bound

    return Composite(losses.hinge(), excess, loss.weight if isinstance(loss, Composite) else None)
