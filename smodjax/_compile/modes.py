"""Derivatives of a user's function, by whichever mode it has.

A `while_loop` or an ODE solver has only forward mode, and a `custom_vjp` only reverse mode.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from smodjax._support import trees
from smodjax._support.trees import Tree

T = TypeVar("T")
Function = Callable[[Tree], Tree]

NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError)  # what JAX raises for a missing mode


def either(first: Callable[[], T], second: Callable[[], T]) -> T:
    """`first()`, or `second()` if the first asks for a derivative that does not exist."""
    try:
        return first()
    except NO_DERIVATIVE as error:
        try:
            return second()
        except NO_DERIVATIVE as other:
            error.add_note(f"The other mode of differentiation fails too: {other}")
            raise error from None


def pull_back(function: Function, x: Tree, cotangent: Tree | Function) -> Tree:
    """J^T cotangent. The cotangent may be given as a function of `function(x)`."""

    def at(value: Tree) -> Tree:
        return cotangent(value) if callable(cotangent) else cotangent

    def reverse() -> Tree:
        value, backward = jax.vjp(function, x)
        return backward(at(value))[0]

    def forward() -> Tree:
        weights = at(function(x))
        return jax.jacfwd(lambda x: trees.dot(weights, function(x)))(x)

    return either(reverse, forward)


def grad(function: Callable[..., Array]) -> Callable[..., Tree]:
    return jacobian(function, forward=False)


def jacobian(function: Callable[..., Tree], forward: bool) -> Callable[..., Tree]:
    """In the first argument. `forward` says which mode is the cheaper."""
    first, second = (jax.jacfwd, jax.jacrev) if forward else (jax.jacrev, jax.jacfwd)
    return lambda *given: either(lambda: first(function)(*given), lambda: second(function)(*given))


def transposed(backward: Callable[[Tree], tuple[Tree]], results: Tree) -> Function:
    """v -> J v, from the pull-back of `jax.vjp`. It needs no forward mode."""
    forward = jax.vjp(backward, trees.zeros_like(results))[1]
    return lambda tangent: forward((tangent,))[0]


def symmetric(function: Function, x: Tree) -> Function:
    """The derivative of a gradient or of a prox, which is its own transpose."""

    def reverse() -> Function:
        backward = jax.vjp(function, x)[1]
        jax.eval_shape(backward, x)
        return lambda vector: backward(vector)[0]

    return either(reverse, lambda: lambda vector: jax.jvp(function, (x,), (vector,))[1])
