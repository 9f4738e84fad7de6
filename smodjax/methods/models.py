"""What stands for a batch's loss in a step.

A model is a function `model(minibatch, anchor)`. Its points, the anchor among them, are offsets
from the iterate. It returns a `Tangent`, a `LinearizedModel` or a `Minibatch`.
"""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from smodjax import losses
from smodjax._compile import placement
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner
from smodjax.objective import Composite, Objective, Sum
from smodjax.subproblem import LinearizedModel, Minibatch, Tangent, TreeMinibatch, linearize

__all__ = [
    "LinearizedModel",
    "Minibatch",
    "Model",
    "Tangent",
    "TreeMinibatch",
    "exact",
    "linear",
    "linearize",
    "prox_linear",
    "truncate",
]

SampleLoss = Callable[[Tree, Tree], Array]
_Part = TypeVar("_Part")


class Model(Protocol):
    """A function that builds the model of a batch's loss at the anchor."""

    def __call__(
        self, minibatch: Minibatch, anchor: Tree, /
    ) -> Tangent | LinearizedModel | Minibatch: ...


def coordinate_free(part: _Part) -> _Part:
    """Declares that a model, or a class of models or momenta, never looks at a point's entries.

    A sweep may then hand it other representations of points, on which steps are cheaper.

    Such a momentum only adds, stacks and scales points, by numbers that do not depend on them. Such
    a model only asks the minibatch for its value, `outer`, `residuals`, `linearize` and
    `subgradient` at the anchor, scales a subgradient, and measures one by `squared_norm`.
    A subclass or a wrapper does not inherit the declaration.
    """
    part._coordinate_free = (part,)  # type: ignore[attr-defined]
    return part


def is_coordinate_free(part: object) -> bool:
    if isinstance(part, functools.partial):
        return is_coordinate_free(part.func)
    return any(x is part or x is type(part) for x in getattr(part, "_coordinate_free", ()))


@coordinate_free
def linear(minibatch: Minibatch, anchor: Tree) -> Tangent:
    """The tangent of the loss at the anchor."""
    return Tangent.of(minibatch, anchor)


@coordinate_free
def prox_linear(minibatch: Minibatch, anchor: Tree) -> LinearizedModel:
    """The outer loss of inner's tangent at the anchor."""
    return minibatch.linearize(anchor)


@coordinate_free
def exact(minibatch: Minibatch, anchor: Tree) -> Minibatch:
    """The loss itself, so the anchor plays no part."""
    return minibatch


def truncate(loss: Objective | SampleLoss, lower_bound: float | Array) -> Objective:
    """The objective whose prox-linear model is the truncated model of each sample's loss."""
    if not isinstance(loss, Sum):
        return _truncated(loss, lower_bound)
    return loss.with_terms(lambda term: _truncated(term, lower_bound))


def _truncated(loss: Composite | SampleLoss, lower_bound: float | Array) -> Composite:
    if not isinstance(loss, Composite):
        return Composite(
            losses.hinge(),
            lambda x, sample: jnp.sum(placement.as_written(loss, x, sample)) - lower_bound,
        )
    linked = loss.linked
    # A link takes features for parameters, so the same function truncates it.
    whole = loss if linked is None else Composite(loss.outer, linked.link)

    def excess(params: Tree, sample: Tree) -> Array:
        outer = loss.outer.on(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], sample))
        residuals = whole.sample_residuals(params, sample)
        # A loss that reads nothing from the sample needs no axis of samples.
        return jnp.sum(outer(residuals if outer is loss.outer else residuals[None])) - lower_bound

    inner = excess if linked is None else LinkedInner(linked.rows, excess)
    return Composite(losses.hinge(), inner, loss.weight)
