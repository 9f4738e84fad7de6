"""How a descent is compiled for a CPU. Nothing here changes what it computes.

A pass on a small task is hundreds of tiny operations. As one kernel they compile and run several
times faster. Where inner cannot be in a kernel, the parts before and after it still can.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from smodjax._compile import kernel, programs, staging, xla
from smodjax._support.trees import Tree
from smodjax.solve import _point
from smodjax.solve._task import Task

_KERNEL_ENTRIES = 4096  # from this size on XLA hands a sum to a library, which no kernel can call

Function = Callable[..., Any]


def _is_small(task: Task) -> bool:
    plain = task.plan.direct and task.separable and task.outer.box is not None
    return plain and (task.rows + 4 * task.size) * (task.size + 1) < _KERNEL_ENTRIES


def fused(function: Function) -> Function:
    """For a `function(task, ...)` that on a small task never calls inner."""

    @functools.wraps(function)
    def call(task: Task, *arguments: Tree) -> Any:
        if kernel.is_tracing() or not _is_small(task):
            return function(task, *arguments)
        bare = dataclasses.replace(task, inner=None, data=None)  # type: ignore[arg-type]
        return kernel.where_possible(function)(bare, *arguments)

    return call


def compiled(function: Function, task: Task) -> Function:
    """`function(task, ...)` as a program of its own."""
    if not (xla.hints_apply() and _is_small(task)):
        return programs.jit(function)
    # A least-squares pass has no inner loop, so optimizing it costs more than running it.
    loops = task.piecewise or task.regularizer is not None
    options = xla.SINGLE_KERNEL_OPTIONS if loops else xla.QUICK_KERNEL_OPTIONS
    return programs.jit(_whole(function), options)


_whole = functools.lru_cache(maxsize=8)(kernel.where_possible)


def inlined(function: Function, task: Task) -> Function:
    """The same in a user's program, where no option keeps libraries out of a kernel."""
    if not _is_small(task):
        return function
    x = jax.ShapeDtypeStruct((task.size,), task.dtype)
    plain = all(
        equation.primitive.name != "dot_general"
        and all(math.prod(getattr(v.aval, "shape", ())) < _KERNEL_ENTRIES for v in equation.invars)
        for equation in staging.equations(jax.make_jaxpr(_point.linearized)(task, x).jaxpr)
    )
    return kernel.where_possible(function) if plain else function
