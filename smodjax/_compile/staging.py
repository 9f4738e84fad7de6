"""Passing functions, and what they close over, through JAX's transformations and caches."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.extend.core

from smodjax._support.trees import Tree


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr, which equals another if their keys do."""

    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    results: Any

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the arguments that it was traced for, as a pytree of what it closes over."""

    program: Program = dataclasses.field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, *arguments: Tree) -> Tree:
        jaxpr = self.program.jaxpr
        leaves = jax.tree.leaves(arguments)
        values = jax.core.eval_jaxpr(jaxpr, self.constants, *leaves)
        return self.program.results.unflatten(map(jax.numpy.asarray, values))


def traced(function: Callable[..., Tree], *arguments: Tree) -> Traced:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return Traced(
        Program(closed.jaxpr, closed.jaxpr, jax.tree.structure(shapes)), list(closed.consts)
    )


def inlined(traced: Any, *arguments: jax.Array) -> list[jax.Array]:
    """Evaluates a closed jaxpr with its `jit` calls opened, so that a new trace of it is flat."""
    values = dict(
        zip(
            [*traced.jaxpr.constvars, *traced.jaxpr.invars],
            [*traced.consts, *arguments],
            strict=True,
        )
    )

    def read(variable: Any) -> jax.Array:
        return variable.val if isinstance(variable, jax.extend.core.Literal) else values[variable]

    for equation in traced.jaxpr.eqns:
        primitive, inputs = equation.primitive, map(read, equation.invars)
        if primitive.name == "jit":
            outputs = inlined(equation.params["jaxpr"], *inputs)
        else:
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in traced.jaxpr.outvars]
