"""One compiled program for functions that are built anew with other arrays in their settings."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from smodjax._support.trees import Tree

_PROGRAMS = 32  # each keeps alive the arrays that it closes over


@dataclasses.dataclass(frozen=True, eq=False)
class _Key:
    """What a program depends on. Only `computation` need be hashable."""

    computation: Hashable
    others: Any

    def __hash__(self) -> int:
        return hash(self.computation)

    def __eq__(self, other: Any) -> bool:
        try:
            return bool((self.computation, self.others) == (other.computation, other.others))
        except (TypeError, ValueError):  # as from two objects that compare the arrays they hold
            return False


@dataclasses.dataclass(frozen=True)
class _Latest:
    """All are equal, so `jit` calls the function only if it has no program for the shapes."""

    function: Callable[..., Tree] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=_PROGRAMS)
def _program(key: _Key) -> Callable[..., Tree]:
    def step(latest: _Latest, *arguments: Tree) -> Tree:
        return latest.function(*arguments)

    return jax.jit(step, static_argnums=0)


def _split(tree: Tree) -> tuple[list[Any], list[Any], Any]:
    """The leaves that are arrays and the other leaves, each padded with None, and the structure."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if isinstance(leaf, jax.Array | np.ndarray) else None for leaf in leaves]
    rest = [leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)]
    return arrays, rest, structure


def jit_with(
    function: Callable[..., Tree],
    settings: Tree,
    identify: Callable[..., tuple[Hashable | None, Tree]],
) -> Callable[..., Tree]:
    """`jax.jit` of `function` with `settings`, a pytree of anything, as its first argument.

    Settings that hold JAX arrays share a program with all that differ only in those arrays. Any
    others are constants of a program of their own, which dies with its last user.

    `identify(settings, *arguments)` returns what the functions among the settings compute just now,
    or None if that cannot be told, and the settings without the functions that this describes.
    """
    own = jax.jit(functools.partial(function, settings))
    arrays, rest, structure = _split(settings)
    if not any(isinstance(array, jax.Array) for array in arrays) or _is_traced(arrays):
        return own
    programs: dict[Hashable, Callable[..., Tree]] = {}

    def filled(arrays: list[Any], *arguments: Tree) -> Tree:
        leaves = [other if a is None else a for a, other in zip(arrays, rest, strict=True)]
        return function(structure.unflatten(leaves), *arguments)

    def shared(*arguments: Tree) -> Callable[..., Tree]:
        computation, others = identify(settings, *arguments)
        if computation is None:
            return own
        key = _Key(computation, (function, _split(others)[1:]))
        return functools.partial(_program(key), _Latest(filled), arrays)

    def call(*arguments: Tree) -> Tree:
        leaves, layout = jax.tree.flatten(arguments)
        if _is_traced(leaves):
            return own(*arguments)
        signature = (layout, *map(jax.typeof, leaves))
        if signature not in programs:
            programs[signature] = shared(*arguments)
        return programs[signature](*arguments)

    return call


def _is_traced(leaves: list[Any]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
