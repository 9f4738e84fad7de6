"""JAX's settings that a `with` block makes, which hold in one thread only."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_SETTINGS = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]


def current() -> tuple[Any, ...]:
    return tuple(setting.value for setting in _SETTINGS)


def carried(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, under the settings that hold here and now, in whichever thread calls it."""
    values, context = current(), contextvars.copy_context()

    def call(*arguments: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return context.copy().run(function, *arguments)

    return call
