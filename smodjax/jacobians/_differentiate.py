"""Making the stored Jacobian of a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import DropVar, Literal

from smodjax._compile import staging
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import _terms
from smodjax.jacobians._base import NO_DERIVATIVE, Block
from smodjax.jacobians._layout import layout, stacked
from smodjax.jacobians._tree import TreeJacobian


def differentiate(
    residuals_fn: Callable[[Tree, Tree], Array], params: Tree, batch: Tree
) -> tuple[Array, TreeJacobian]:
    """The residuals of a batch and their Jacobian, in the working dtype.

    Reverse mode costs a pass for each residual of a sample, and forward mode one for each
    parameter. The cheaper is taken, or the other if the function does not support it.
    """
    count = jax.eval_shape(residuals_fn, params, trees.take(batch, 0)).size
    first, second = (_forward, _reverse) if trees.size(params) < count else (_reverse, _forward)
    try:
        return first(residuals_fn, params, batch)
    except NO_DERIVATIVE as error:
        try:
            return second(residuals_fn, params, batch)
        except NO_DERIVATIVE as other:
            error.add_note(f"The other mode of differentiation fails on inner too: {other}")
            raise error from None


def _forward(
    residuals_fn: Callable[[Tree, Tree], Array], params: Tree, batch: Tree
) -> tuple[Array, TreeJacobian]:
    def rows(sample: Tree) -> tuple[Tree, Array]:
        return jax.jacfwd(lambda x: 2 * (residuals_fn(x, sample),), has_aux=True)(params)

    # Outside `jit` too, tracing first shows a missing rule before anything runs.
    outputs = staging.traced(jax.vmap(rows), batch)(batch)
    blocks, residuals = trees.cast(outputs, trees.working_dtype(params))
    flat = jax.tree.map(lambda leaf: leaf.reshape(residuals.size, *leaf.shape[2:]), blocks)
    return residuals, TreeJacobian.of(flat)


def _reverse(
    residuals_fn: Callable[[Tree, Tree], Array], params: Tree, batch: Tree
) -> tuple[Array, TreeJacobian]:
    """One row's backward pass is traced, and is run only as far as the blocks need.

    A dense layer then costs its width per row, not its size, and a lookup what it reads.
    """

    def backward(params: Tree, sample: Tree, cotangent: Array) -> list[Array]:
        residuals, pull_back = jax.vjp(lambda x: residuals_fn(x, sample), params)
        return [residuals, *jax.tree.leaves(pull_back(cotangent))]

    sample = trees.take(batch, 0)
    shape = jax.eval_shape(residuals_fn, params, sample)
    traced = jax.make_jaxpr(backward)(params, sample, shape)
    traced = jax.make_jaxpr(functools.partial(staging.inlined, traced))(
        *jax.tree.leaves((params, sample, shape))
    )
    jaxpr = _without_repeats(traced.jaxpr)
    layouts = list(map(layout, jaxpr.outvars[1:], _terms.read(jaxpr)[1:]))
    wanted = {id(v): v for v in (jaxpr.outvars[0], *(v for x in layouts for v in x.variables))}
    shortened = _only_for(list(wanted.values()), jaxpr)
    dtype = trees.working_dtype(params)

    def row(sample: Tree, cotangent: Array) -> tuple[Array, list[Block]]:
        arguments = jax.tree.leaves((params, sample, cotangent))
        outputs = list(map(jnp.asarray, jax.core.eval_jaxpr(shortened, traced.consts, *arguments)))
        values = dict(zip(wanted, trees.cast_floats(outputs, dtype), strict=True))
        blocks = [x.build(lambda variable: values[id(variable)]) for x in layouts]
        return outputs[0].astype(dtype), trees.cast_floats(blocks, dtype)

    basis = jnp.eye(shape.size, dtype=shape.dtype)
    residuals, blocks = jax.vmap(jax.vmap(row, (None, 0)), (0, None))(batch, basis)
    return residuals[:, 0], TreeJacobian(tuple(map(stacked, blocks)), jax.tree.structure(params))


def _without_repeats(jaxpr: Any) -> Any:
    """The jaxpr with each operation on the same operands done once, so equal factors show."""
    first: dict[Any, Any] = {}
    renamed: dict[Any, Any] = {}
    equations = []

    def current(variable: Any) -> Any:
        return variable if isinstance(variable, Literal) else renamed.get(variable, variable)

    for equation in jaxpr.eqns:
        operands = list(map(current, equation.invars))
        names = (
            (v.aval, np.asarray(v.val).tobytes()) if isinstance(v, Literal) else v for v in operands
        )
        dropped = (isinstance(v, DropVar) for v in equation.outvars)
        key: Any = equation.primitive, *names, *equation.params.items(), *dropped
        try:
            hash(key)
        except TypeError:  # as for a custom rule's settings. Such an operation equals no other
            key = id(equation)
        if key in first and not equation.effects:
            renamed.update(zip(equation.outvars, first[key], strict=True))
        else:
            first[key] = equation.outvars
            equations.append(equation.replace(invars=operands))
    return jaxpr.replace(eqns=equations, outvars=list(map(current, jaxpr.outvars)))


def _only_for(results: list[Any], jaxpr: Any) -> Any:
    """The part of the jaxpr that computes these variables. Outside `jit` nothing else prunes it."""
    needed, equations = set(map(id, results)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    unnamed = jaxpr.debug_info._replace(result_paths=None)
    return jaxpr.replace(eqns=equations[::-1], outvars=results, debug_info=unnamed)
