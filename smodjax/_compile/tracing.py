"""When two functions are the same.

`jit` knows a function by its identity, and misses whatever has changed in the variables that it
reads. Here a function is traced anew, and is known by its operations and by those of its custom
derivative rules. The arrays that it reads are not part of that: they become arguments.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from smodjax._compile.staging import Traced, traced
from smodjax._support.trees import Tree


def trace(function: Callable[..., Tree], *arguments: Tree, order: int = 3) -> Traced:
    """What `function` computes right now, for arguments shaped like these.

    Two results have equal programs if they agree in their derivatives up to this `order`. Three
    is what the Hessian of a fit needs, and 0 is enough for a program that is only run.
    """
    found = traced(lambda *a: function(*a), *arguments)
    key = _describe(found.program.jaxpr, order), jax.tree.structure(arguments)
    return Traced(dataclasses.replace(found.program, key=key), found.constants)


def digest(array: Any) -> Hashable:
    """Equal for arrays of one type with equal entries. A traced array equals no other."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()


def _describe(jaxpr: Any, order: int) -> Hashable:
    """The operations of a jaxpr, with its variables numbered in their order."""
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return numbers[variable]

    def declare(variable: Any) -> Hashable:
        return numbers.setdefault(variable, len(numbers)), variable.aval

    def equation(eqn: Any) -> Hashable:
        settings, rule = eqn.params, None
        if transformation := _RULES.get(eqn.primitive.name):
            settings = {key: value for key, value in settings.items() if hasattr(value, "eqns")}
            rule = _setting(_rule(eqn, transformation), order - 1) if order else None
        described = tuple((key, _setting(value, order)) for key, value in settings.items())
        variables = *map(name, eqn.invars), *map(declare, eqn.outvars)
        return eqn.primitive, variables, described, rule

    inputs = tuple(map(declare, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _setting(value: Any, order: int) -> Hashable:
    if hasattr(value, "eqns"):  # a rule, or a user's own `jit`, keeps its arrays to itself
        held = tuple(map(digest, getattr(value, "consts", ())))
        return _describe(getattr(value, "jaxpr", value), order), held
    if isinstance(value, tuple | list):
        return tuple(_setting(item, order) for item in value)
    try:
        hash(value)
    except TypeError:
        return (value.shape, digest(value)) if isinstance(value, np.ndarray) else object()
    return value


def _rule(eqn: Any, transformation: Callable[..., Any]) -> Any:
    """The jaxpr of an operation's custom rule, which is a Python function until it is applied."""
    closed_over = eqn.params.get("num_consts", 0)
    free = [
        index
        for index, variable in enumerate(eqn.invars)
        if index >= closed_over and _is_inexact(variable.aval)
    ]

    def applied(*inputs: Any) -> Any:
        def operation(*moved: Any) -> Any:
            values = (dict(enumerate(inputs)) | dict(zip(free, moved, strict=True))).values()
            return eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))

        return transformation(operation, *(inputs[index] for index in free))

    try:
        return jax.make_jaxpr(applied)(*(variable.aval for variable in eqn.invars))
    except Exception as error:  # a rule may exist only to refuse, and fails again if it is needed
        return type(error)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


# A tangent has the type of its primal. The barrier makes it a variable of its own.
def _forward(operation: Callable[..., Any], *inputs: Any) -> Any:
    return jax.jvp(operation, inputs, tuple(map(lax.optimization_barrier, inputs)))


def _backward(operation: Callable[..., Any], *inputs: Any) -> Any:
    outputs, pull_back = jax.vjp(operation, *inputs)
    cotangents = [
        lax.optimization_barrier(y) if _is_inexact(y) else np.zeros(y.shape, jax.dtypes.float0)
        for y in outputs
    ]
    return outputs, [x for x in pull_back(cotangents) if _is_inexact(x)]


def _mapped(operation: Callable[..., Any], *inputs: Any) -> Any:
    return jax.vmap(operation)(*(jnp.stack([x, x]) for x in inputs))


_RULES = {"custom_jvp_call": _forward, "custom_vjp_call": _backward, "custom_vmap_call": _mapped}
