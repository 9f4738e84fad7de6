"""A path is a method on some representation of the iterate: `general_path` or `gram_path`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax._support.trees import Tree
from smodjax.sweeps.methods import Setting


class Progress(NamedTuple):
    """How far a run is.

    `value` is the objective at the latest check, and `unconverged` counts inexact solves. `work`
    counts the steps and inner iterations of the current call, as a stand-in for time.
    """

    state: Tree
    steps: Array
    value: Array
    unconverged: Array
    work: Array

    def after(self, state: Tree, reports: list[tuple[Array, Array]]) -> "Progress":
        """One step later, given (converged, iterations) of each solve in it."""
        unconverged = self.unconverged + sum((~ok).astype(jnp.int32) for ok, _ in reports)
        work = self.work + 1 + sum(iterations for _, iterations in reports)
        return Progress(state, self.steps + 1, self.value, unconverged, work)


class Limits(NamedTuple):
    target: Array
    budget: Array
    stride: Array  # the steps between recorded points


def stops(value: Array, limits: Limits) -> Array:
    return (value <= limits.target) | ~jnp.isfinite(value)


def is_due(steps: Array, every: int, limits: Limits) -> Array:
    return (steps % every == 0) | (steps == limits.budget)


def pick(tree: Tree, indices: Array) -> Tree:
    """Indexes the leading axis of every leaf, with none of the checks that slow a small step."""

    def rows(x: Array) -> Array:
        kept = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
        axes = lax.GatherDimensionNumbers(kept, collapsed_slice_dims=(0,), start_index_map=(0,))
        return lax.gather(x, indices[..., None], axes, (1, *x.shape[1:]), mode="promise_in_bounds")

    return jax.tree.map(rows, tree)


def checked(now: Progress, value: Callable[[Tree], Array], every: int, limits: Limits) -> Progress:
    """Updates the objective if a check is due."""
    if every == 1:
        return now._replace(value=value(now.state))
    due = is_due(now.steps, every, limits)
    return now._replace(value=lax.cond(due, value, lambda _: now.value, now.state))


class Path(Protocol):
    """A method on some representation of the iterate. `shared` is the data, one copy for all."""

    @property
    def single_kernel(self) -> bool:
        """Whether loops may be compiled as single CPU kernels."""

    @property
    def longest_chunk(self) -> int: ...

    def fused(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        """The function that advances all lanes, as a single kernel if the path wants that."""

    def init(self, shared: Tree, params: Tree, setting: Setting) -> Tree: ...

    def params(self, state: Tree) -> Tree: ...

    def value(self, shared: Tree, state: Tree) -> Array: ...

    def readings(self, shared: Tree, state: Tree, setting: Setting) -> Array | None:
        """The metrics that read the optimizer's state, if any applies to it."""

    def run(
        self,
        shared: Tree,
        progress: Progress,
        setting: Setting,
        draws: Tree,
        end: Array,
        limits: Limits,
    ) -> Progress:
        """Takes a step for each of the `draws`, at most up to step `end`. A check may stop it."""
