"""Skipping the trace of a user's function when nothing that it can read has changed."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from smodjax._compile.staging import Traced
from smodjax._compile.tracing import trace
from smodjax._support.trees import Tree
from smodjax.solve._snapshot import Opaque, snapshot

_TRACING_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl")


def trace_if_changed(
    function: Callable[..., Tree], *arguments: Tree, origin: Any, reads: Any
) -> Traced:
    """As `trace`, for a function whose result depends on nothing but `origin` and `reads`."""
    settings = [getattr(jax.config, name) for name in _TRACING_SETTINGS]
    settings.append(jax.sharding.get_abstract_mesh())
    try:
        slot = _slot((snapshot((origin, reads, arguments)), *settings))
    except Opaque:
        return trace(function, *arguments, origin=origin)
    if not slot:
        traced = trace(function, *arguments, origin=origin)
        # Its owner may yet overwrite an array that it closes over.
        copies = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.constants]
        if any(isinstance(x, jax.core.Tracer) for x in copies):
            return traced
        slot.append(Traced(traced.program, copies))
    return slot[0]


@functools.lru_cache(maxsize=64)
def _slot(key: Hashable) -> list[Traced]:
    return []
