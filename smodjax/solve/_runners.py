"""Two ways to drive the same stages: as one JAX program, or piece by piece from Python.

From Python a stage is compiled only when a fit needs it, and runs in short calls, between which the
history is kept, progress is shown and Ctrl-C is heard.

A pass on a small task is hundreds of tiny operations, which compile and run several times faster as
one CPU kernel. Where inner cannot be in a kernel, the parts before and after it still can.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jax import Array, lax

from smodjax._compile import jaxprs, kernel, programs
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.solve import _point
from smodjax.solve._result import History
from smodjax.solve._task import Task

T = TypeVar("T")

_PASSES_PER_CALL = 128  # the length of a call's log
_SECONDS_PER_CALL = 0.25
_ENTRIES_PER_CALL = 2e5  # passes times the size of the state, before any call has been timed
_QUIET_SECONDS = 2.0  # a fit that has run for less, compilation aside, shows no progress


class Entry(NamedTuple):
    """What one pass adds to the history."""

    value: Any
    learning_rate: Any
    unconverged: Any


class Stage(NamedTuple):
    """A loop over a state that has the fields `done` and `entry`.

    Each function takes what the passes share, and the state. A descent has two more: `conclude`
    makes its result, and `aside` runs before the next pass whenever the state is `stale`.
    """

    name: str
    advance: Callable[[Any, Any], Any]
    conclude: Any = None
    aside: Any = None


class Runner(Protocol):
    def call(self, function: Callable[..., T], *arguments: Tree) -> T: ...

    def select(self, condition: Any, a: T, b: T) -> T: ...

    def when(self, condition: Any, function: Callable[[Any], T], otherwise: Any) -> T:
        """`function(condition)` if it holds. The function's loops must be idle if it does not."""

    def repeat(self, function: Callable[[T], T], state: T) -> T:
        """Applies `function` until the state is `done`."""

    def run(self, stage: Stage, shared: Tree, state: Any) -> Any:
        """The stage's conclusion, or its last state."""

    def mark(self) -> int:
        """The place in the history."""
        return 0

    def forget(self, mark: int, condition: Any) -> None:
        """Takes the history back to `mark`, if the condition holds."""
        return None


class InProgram(Runner):
    """For `jit` and `vmap`. It keeps no history."""

    def call(self, function: Callable[..., T], *arguments: Tree) -> T:
        return function(*arguments)

    def select(self, condition: Any, a: T, b: T) -> T:
        return trees.select(condition, a, b)

    def when(self, condition: Any, function: Callable[[Any], T], otherwise: T) -> T:
        return lax.cond(condition, lambda: function(condition), lambda: otherwise)

    def repeat(self, function: Callable[[T], T], state: T) -> T:
        return lax.while_loop(lambda now: ~now.done, function, state)  # type: ignore[attr-defined]

    def run(self, stage: Stage, shared: Tree, state: Any) -> Any:
        def passes(shared: Tree, now: Any) -> Any:
            advance = functools.partial(stage.advance, shared)
            return lax.while_loop(functools.partial(_goes_on, stage), advance, now)

        def stretch(now: Any) -> Any:
            now = lax.cond(now.stale, functools.partial(stage.aside, shared), lambda x: x, now)
            return _inlined(passes, shared)(shared, now)

        if stage.aside is None:
            return passes(shared, state)
        return _inlined(stage.conclude, shared)(shared, self.repeat(stretch, state))


class FromPython(Runner):
    """For a plain call."""

    def __init__(self, progress: bool) -> None:
        self._entries: list[tuple[Any, ...]] = []
        self._progress, self._seconds, self._passes = progress, 0.0, 0
        self._bar: tqdm.tqdm | None = None

    def call(self, function: Callable[..., T], *arguments: Tree) -> T:
        return _scalars_on_host(programs.jit(function)(*arguments))

    def select(self, condition: Any, a: T, b: T) -> T:
        return a if condition else b

    def when(self, condition: Any, function: Callable[[Any], T], otherwise: T) -> T:
        return function(condition) if condition else otherwise

    def repeat(self, function: Callable[[T], T], state: Any) -> T:
        while not state.done:
            state = function(state)
        return state

    def run(self, stage: Stage, shared: Tree, state: Any) -> Any:
        descends, loop = stage.aside is not None, _loop(stage)
        program = _compiled(loop, shared) if descends else programs.jit(loop)
        passes, first = _ENTRIES_PER_CALL / sum(x.size for x in jax.tree.leaves(state)), True
        while not state.done:
            if descends and state.stale:
                state = programs.jit(stage.aside)(shared, state)
            began, most = time.perf_counter(), np.int32(np.clip(passes, 1, _PASSES_PER_CALL))
            state, log, count = program(shared, state, most)
            log, seconds = np.asarray(log)[: int(count)], time.perf_counter() - began
            self._entries += [(*row[:2], descends, int(row[2])) for row in log.tolist()]
            if not first:  # which may have compiled
                passes = min(len(log) * _SECONDS_PER_CALL / seconds, 8.0 * int(most))
                self._seconds += seconds
            self._show(stage.name, len(log), log[-1, 0])
            first = False
        if descends:
            state = _compiled(stage.conclude, shared)(shared, state)
        return _scalars_on_host(state)

    def mark(self) -> int:
        return len(self._entries)

    def forget(self, mark: int, condition: Any) -> None:
        if condition:
            del self._entries[mark:]

    def history(self) -> History:
        return History(*map(np.array, zip(*self._entries, strict=True)))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self, stage: str, passes: int, value: float) -> None:
        if self._progress and self._seconds > _QUIET_SECONDS:
            if self._bar is None:
                layout = "solve: {n} passes in {elapsed}{postfix}"
                self._bar = tqdm.tqdm(initial=self._passes, bar_format=layout, leave=False)
            self._bar.set_postfix_str(f"{stage}, objective {value:.8g}", refresh=False)
            self._bar.update(passes)
        self._passes += passes


def _goes_on(stage: Stage, state: Any) -> Array:
    return ~state.done & (stage.aside is None or ~state.stale)


def _scalars_on_host(tree: Tree) -> Tree:
    """Python's arithmetic on the flags and counts of a state then compiles nothing."""
    return jax.tree.map(lambda leaf: leaf if leaf.ndim else np.asarray(leaf)[()], tree)


@functools.lru_cache(maxsize=4)
def _loop(stage: Stage) -> Callable[..., tuple[Any, Array, Array]]:
    return functools.partial(_passes, stage)


def _passes(stage: Stage, shared: Tree, state: Any, most: Array) -> tuple[Any, Array, Array]:
    """Up to `most` passes, their entries and their number. It stops where an aside is due."""

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        now, log, count = carry
        now = stage.advance(shared, now)
        entry = jnp.stack(trees.cast(now.entry, log.dtype))
        return now, lax.dynamic_update_index_in_dim(log, entry, count, 0), count + 1

    def going(carry: tuple[Any, Array, Array]) -> Array:
        now, _, count = carry
        return _goes_on(stage, now) & (count < most)

    log = jnp.zeros((_PASSES_PER_CALL, len(Entry._fields)), state.entry.value.dtype)
    return lax.while_loop(going, advance, (state, log, jnp.int32(0)))


_KERNEL_ENTRIES = 4096  # from this size on XLA hands a sum to a library, which no kernel can call

Function = Callable[..., Any]


def _is_small(task: Task) -> bool:
    plain = task.direct and task.outer.box is not None
    return plain and (task.rows + 4 * task.size) * (task.size + 1) < _KERNEL_ENTRIES


def fused(function: Function) -> Function:
    """For a `function(task, ...)` that on a small task never calls inner."""

    @functools.wraps(function)
    def call(task: Task, *arguments: Tree) -> Any:
        if kernel.is_tracing() or not _is_small(task):
            return function(task, *arguments)
        bare = task.with_parts(lambda part: dataclasses.replace(part, inner=None, data=None))  # type: ignore[arg-type]
        return kernel.where_possible(function)(bare, *arguments)

    return call


def _compiled(function: Function, task: Task) -> Function:
    """`function(task, ...)` as a program of its own."""
    if not (kernel.hints_apply() and _is_small(task)):
        return programs.jit(function)
    # A least-squares pass has no inner loop, so optimizing it costs more than running it.
    loops = task.piecewise or task.regularizer is not None
    options = kernel.SINGLE_KERNEL_OPTIONS if loops else kernel.QUICK_KERNEL_OPTIONS
    return programs.jit(_whole(function), options)


_whole = functools.lru_cache(maxsize=8)(kernel.where_possible)


def _inlined(function: Function, task: Task) -> Function:
    """The same in a user's program, where no option keeps libraries out of a kernel."""
    if not _is_small(task):
        return function
    x = jax.ShapeDtypeStruct((task.size,), task.dtype)
    plain = all(
        equation.primitive.name != "dot_general"
        and all(math.prod(getattr(v.aval, "shape", ())) < _KERNEL_ENTRIES for v in equation.invars)
        for equation in jaxprs.equations(jax.make_jaxpr(_point.linearized)(task, x).jaxpr)
    )
    return kernel.where_possible(function) if plain else function
