"""Passing functions, and what they close over, through JAX's transformations and caches."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.extend.core
import numpy as np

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
    # JAX keeps its float32 copy of a float64 array, and hands it out again, for as long as anything
    # refers to that copy. A later trace would then miss a change made in place.
    constants = [x.copy() if isinstance(x, np.ndarray) else x for x in closed.consts]
    jaxpr = jax.extend.core.ClosedJaxpr(closed.jaxpr, constants).jaxpr  # which may hold them too
    return Traced(Program(jaxpr, jaxpr, jax.tree.structure(shapes)), constants)


def equations(jaxpr: Any) -> Iterator[Any]:
    """All operations of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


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
