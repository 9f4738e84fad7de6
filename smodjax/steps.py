"""The released functions for a single step. Each poses a `Subproblem` and minimizes it."""

from collections.abc import Callable

from jax import Array

from smodjax._support.trees import Tree
from smodjax.regularizers import Regularizer
from smodjax.subproblem import (
    MAX_ITERATIONS,
    Minibatch,
    Solver,
    Step,
    Subproblem,
    Tangent,
    entries_held,
    minimize,
    prox,
    shifted,
    without_overshoot,
)

__all__ = [
    "Method",
    "Step",
    "entries_held",
    "linear_step",
    "prox",
    "prox_linear_step",
    "prox_point_step",
    "shifted",
    "without_overshoot",
]

Method = Callable[[Minibatch, Tree, Tree, Array, Regularizer | None], Step]


def linear_step(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    learning_rate: Array,
    regularizer: Regularizer | None,
    gradient: Tree = None,
) -> Step:
    return minimize(
        Subproblem(Tangent.of(minibatch, anchor, gradient), centre, learning_rate, regularizer)
    )


def prox_linear_step(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    learning_rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None = None,
) -> Step:
    problem = Subproblem(minibatch.linearize(anchor), centre, learning_rate, regularizer)
    return minimize(problem, solver, differentiable=False)


def prox_point_step(
    minibatch: Minibatch,
    anchor: Tree,
    centre: Tree,
    learning_rate: Array,
    regularizer: Regularizer | None,
    solver: Solver | None = None,
    max_iterations: int | Array = MAX_ITERATIONS,
) -> Step:
    problem = Subproblem(minibatch, centre, learning_rate, regularizer)
    return minimize(problem, solver, max_iterations, differentiable=False)
