"""A subproblem as a smaller or simpler one with the same solution.

With a sparse Jacobian its iterations then cost what the batch touches, and only a few passes go
over all the parameters.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._support import trees
from smodjax._support.trees import Tree, matmul
from smodjax.jacobians import Form, TreeJacobian
from smodjax.models import LinearizedModel
from smodjax.regularizers import Regularizer
from smodjax.steps._base import Step, proximal
from smodjax.steps._tall import has_tall_jacobian

# solve(model, centre, regularizer), at the same learning rate
Solve = Callable[[LinearizedModel, Tree, Regularizer | None], Step]


def reduced(
    solve: Solve, model: LinearizedModel, centre: Tree, rate: Array, regularizer: Regularizer | None
) -> Step:
    """`solve(model, centre, regularizer)`, after each reduction that applies."""
    stored, loss = model.jacobian, model.loss
    if not isinstance(stored, TreeJacobian) or has_tall_jacobian(model):
        return solve(model, centre, regularizer)
    if stored.has_sparse_rows and loss.smooth and loss.boxed(model.residuals) is None:
        solve = functools.partial(_in_row_space, solve)
    return on_touched(
        functools.partial(_without_ridge, solve, rate), model, centre, rate, regularizer
    )


def on_touched(
    solve: Solve, model: LinearizedModel, centre: Tree, rate: Array, regularizer: Regularizer | None
) -> Step:
    """Solves for the parameters that were looked up. The others go to the prox of the centre."""
    jacobian = model.jacobian
    if not isinstance(jacobian, TreeJacobian) or (regularizer and not regularizer.powers):
        return solve(model, centre, regularizer)
    places, smaller = jacobian.restricted()
    if all(where is None for where in places):
        return solve(model, centre, regularizer)

    def each(function: Callable[..., Array], *arguments: Tree) -> Tree:
        leaves = zip(places, *map(jacobian.structure.flatten_up_to, arguments), strict=True)
        return jacobian.structure.unflatten(
            [x[-1] if x[0] is None else function(*x) for x in leaves]
        )

    def take(tree: Tree) -> Tree:
        return each(lambda where, x: jnp.ravel(x).at[where].get(mode="fill", fill_value=0), tree)

    def put(where: Array, leaf: Array, values: Array) -> Array:
        flat = jnp.ravel(leaf).at[where].set(values, mode="drop", unique_indices=True)
        return flat.reshape(leaf.shape)

    origin = None if model.origin is None else take(model.origin)
    model = dataclasses.replace(model, anchor=take(model.anchor), jacobian=smaller, origin=origin)
    part = regularizer and dataclasses.replace(
        regularizer, settings=tuple(map(take, regularizer.matched(centre).settings))
    )
    step = solve(model, take(centre), part)
    return step._replace(point=each(put, proximal(regularizer, centre, rate), step.point))


@dataclasses.dataclass(frozen=True)
class _ScaledJacobian:
    """J D, for a diagonal D."""

    jacobian: Any
    scales: Tree
    held_gram: Array
    form: ClassVar[Form] = Form.GRAM

    def apply(self, vector: Tree) -> Array:
        return self.jacobian.apply(jax.tree.map(jnp.multiply, self.scales, vector))

    def pull_back(self, weights: Array) -> Tree:
        return jax.tree.map(jnp.multiply, self.scales, self.jacobian.pull_back(weights))

    def gram(self) -> Array:
        return self.held_gram


def _without_ridge(
    solve: Solve, rate: Array, model: LinearizedModel, centre: Tree, ridge: Regularizer | None
) -> Step:
    """A quadratic regularizer joins the proximal term.

    Their sum is |y|^2 / (2 rate) plus a constant, for x = prox(centre) + D y, where D^2 is the
    derivative of the prox.
    """
    if ridge is None or not ridge.quadratic:
        return solve(model, centre, ridge)
    ones = jax.tree.map(jnp.ones_like, centre)
    nearest, squares = jax.jvp(lambda x: ridge.prox(x, rate), (centre,), (ones,))
    scales, zeros = jax.tree.map(jnp.sqrt, squares), trees.zeros_like(centre)
    stored: Any = model.jacobian
    jacobian = _ScaledJacobian(stored, scales, stored.gram(squares))
    params = nearest if model.origin is None else trees.add(model.origin, 1, nearest)
    origin = jax.tree.map(jnp.divide, params, scales)
    scaled = LinearizedModel(zeros, model.residuals_at(nearest), jacobian, model.loss, origin)
    step = solve(scaled, zeros, None)
    return step._replace(point=jax.tree.map(lambda x, d, y: x + d * y, nearest, scales, step.point))


@dataclasses.dataclass(frozen=True)
class _RowSpace:
    """J on the points J^T w, each of which is known by its w."""

    held_gram: Array
    form: ClassVar[Form] = Form.GRAM

    def apply(self, vector: Array) -> Array:
        return matmul(self.held_gram, vector)

    def pull_back(self, weights: Array) -> Array:
        return weights

    def gram(self) -> Array:
        return self.held_gram

    def dot(self, a: Array, b: Array) -> Array:
        return jnp.sum(a * self.apply(b))


def _in_row_space(
    solve: Solve, model: LinearizedModel, centre: Tree, regularizer: Regularizer | None
) -> Step:
    """With no regularizer a step is a combination of the rows of J, so J J^T is all it takes.

    This is for smooth losses. At a kink, the step needs J itself to win back the digits that
    J J^T loses.
    """
    if regularizer is not None:
        return solve(model, centre, regularizer)
    gram, residuals = model.gram(), model.residuals_at(centre)
    assert isinstance(gram, Array)
    rows, zeros = _RowSpace(gram), jnp.zeros_like(gram[0])
    step = solve(LinearizedModel(zeros, residuals, rows, model.loss, dot=rows.dot), zeros, None)
    return step._replace(point=trees.add(centre, 1, model.pull_back(step.point)))
