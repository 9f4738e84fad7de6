"""A user's function as it computes right now, so that no compilation of it is ever stale.

`jit` knows a function by its identity, and misses a variable that has changed since. Here the
function is traced anew, and what it computes becomes the key of the compiled program. The arrays
that it closes over become arguments, which also lets them be batched and differentiated.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from smodjax._compile.staging import Traced, traced
from smodjax._support.trees import Tree

# Their rules are Python functions that tracing has not called yet, so they cannot be compared.
_OPAQUE = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


def trace(function: Callable[..., Tree], *arguments: Tree, origin: Any) -> Traced:
    """`origin` is the user's own function, by which custom derivative rules are told apart."""
    found = traced(lambda *a: function(*a), *arguments)
    opaque: list[str] = []
    key: tuple[Any, ...] = (_describe(found.program.jaxpr, opaque), jax.tree.structure(arguments))
    if opaque:  # a rule holds its own copy of what it closes over
        key += (_hashable(origin), *map(_digest, found.constants))
    return Traced(dataclasses.replace(found.program, key=key), found.constants)


def identity(function: Traced) -> Hashable | None:
    """The program and the values of its constants, or None if some of those are traced."""
    if any(isinstance(constant, jax.core.Tracer) for constant in function.constants):
        return None
    return function.program, tuple(map(_digest, function.constants))


def _describe(jaxpr: Any, opaque: list[str]) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def setting(value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            constants = tuple(map(_digest, getattr(value, "consts", ())))
            return _describe(getattr(value, "jaxpr", value), opaque), constants
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        return _hashable(value)

    def equation(eqn: Any) -> Hashable:
        settings = eqn.params
        if eqn.primitive.name in _OPAQUE:
            opaque.append(eqn.primitive.name)
            settings = {key: value for key, value in settings.items() if hasattr(value, "eqns")}
        variables = tuple(map(name, (*eqn.invars, *eqn.outvars)))
        return eqn.primitive, variables, tuple((k, setting(v)) for k, v in settings.items())

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _hashable(value: Any) -> Hashable:
    """`value`, or if it cannot be a key, one that equals no other."""
    try:
        hash(value)
    except TypeError:
        return _digest(value) if isinstance(value, np.ndarray) else object()
    return value


def _digest(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    if jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()
