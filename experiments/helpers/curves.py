"""Following an optimizer's error against its steps and its CPU time."""

import time
from collections.abc import Callable
from math import inf, isnan
from typing import Any

import jax
import optax
from jax import Array

from smodjax._support.trees import Tree

Point = dict[str, Any]


def follower(
    update: Callable[[Tree, Array, Tree, Tree], tuple[Tree, Tree]],
    error: Callable[[Tree], Array],
    every: int,
) -> Callable[..., list[Point]]:
    """Compiles `update(settings, step number, params, state)`, which returns as an optimizer's.

    The result runs from `params` and `state` to the last point, one `every` so many steps, that is
    within both limits. Its clock leaves out compilation and the measurement of the error.
    """

    @jax.jit
    def advance(settings: Tree, first: int, last: int, carry: Tree) -> Tree:
        def step(k: Array, carry: Tree) -> Tree:
            updates, state = update(settings, k, *carry)
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(first, last, step, carry)

    def follow(
        settings: Tree, params: Tree, state: Tree, steps: float = inf, seconds: float = inf
    ) -> list[Point]:
        carry = advance(settings, 0, 0, (params, state))
        carry = advance(settings, 0, 0, carry)  # now with the types that the steps give
        points: list[Point] = []
        taken, spent = 0, 0.0
        while spent <= seconds:
            points.append({"steps": taken, "seconds": spent, "error": float(error(carry[0]))})
            if taken + every > steps:
                break
            began = time.process_time()
            carry = jax.block_until_ready(advance(settings, taken, taken + every, carry))
            taken, spent = taken + every, spent + time.process_time() - began
        return points

    return follow


def last_error(points: list[Point]) -> float:
    """Infinite for a run that diverged."""
    return inf if isnan(points[-1]["error"]) else points[-1]["error"]
