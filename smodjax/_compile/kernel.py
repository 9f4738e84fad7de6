"""Deciding from a traced program whether it can be compiled as one CPU kernel.

XLA's emitter for whole loops aborts the process at an operation that it does not know, such as a
sort, a scatter or a library call. So only what is listed here goes in, and the tests compile each
entry in such a loop. Anything else runs as usual, operation by operation.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import staging, xla

_CONTROL = """
    jit cond while scan custom_jvp_call custom_vjp_call remat2 platform_index stop_gradient copy
"""
_STRUCTURE = """
    broadcast_in_dim reshape squeeze transpose slice dynamic_slice dynamic_update_slice gather
    concatenate stack unstack split pad rev iota tile select_n convert_element_type
    bitcast_convert_type
"""
_ARITHMETIC = """
    add add_any sub mul div rem neg sign abs max min clamp floor ceil round square integer_pow pow
    sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic tanh sin cos tan atan atan2 sinh cosh erf
    erfc is_finite eq ne lt le gt ge and or xor not shift_left shift_right_logical
    shift_right_arithmetic real imag conj complex one_minus_square
"""
_REDUCTIONS = """
    reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin dot_general
"""
PRIMITIVES = frozenset((_CONTROL + _STRUCTURE + _ARITHMETIC + _REDUCTIONS).split())
_NUMBERS = "bool i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16"
DTYPES = frozenset([*map(np.dtype, _NUMBERS.split()), jax.dtypes.float0])

# The emitter's product of two matrices is several times slower than the library's. Beyond this
# many multiply-adds that costs more than dispatching a whole step.
_LARGEST_PRODUCT = 2**13

is_tracing = xla.is_inside


def where_possible(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, as a single kernel if all that it does is known to work and to pay there."""

    def decide(*args: Any) -> Any:
        if xla.hints_apply() and all(map(jnp.size, jax.tree.leaves(args))):
            with xla.inside():
                traced = staging.traced(functools.partial(function), *args)
            if not any(obstacles(traced.program.jaxpr)):
                return xla.single_kernel(_reading_all)(np.False_, traced, *args)
        return function(*args)

    return decide


def either(by_hand: Callable[..., Any], library: Callable[..., Any], *args: Any) -> Any:
    """`library(*args)`, except in a single kernel, which can call no library.

    A program that was traced for a CPU may still be lowered for an accelerator.
    """
    if not is_tracing():
        return library(*args)
    return lax.platform_dependent(*args, cpu=by_hand, default=library)


def _reading_all(never: Array, function: staging.Traced, *args: Any) -> Any:
    """`function(*args)`, made to depend on every input in a way that XLA cannot remove.

    The emitter also aborts at an argument that XLA's optimizer has left without a use, and newer
    versions of JAX pass the arrays that a nested `jit` closes over as arguments.
    """
    (first, *others), structure = jax.tree.flatten(function(*args))
    nested = (x for x in _constants(function.program.jaxpr) if np.size(x) > 1)
    count = jnp.int32(0)  # a sum, since one constant term would let XLA fold an `and` or an `or`
    for array in (*jax.tree.leaves((function, args)), *nested):
        if array.dtype in DTYPES and array.size:
            entry = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(())
            count += (entry != jnp.zeros_like(entry)).astype(jnp.int32)
    first = jnp.where(never & (count == 1), jnp.zeros_like(first), first)
    return jax.tree.unflatten(structure, [first, *others])


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The values that the operations of a jaxpr hold, at any depth."""
    for equation in jaxpr.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, jax.extend.core.Literal))
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from getattr(inner, "consts", ())
                yield from _constants(inner)


def obstacles(jaxpr: Any) -> Iterator[str]:
    """What keeps a jaxpr out of a single kernel."""
    if jaxpr.effects:
        yield "an effect"
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # JAX puts a `reshard` on some constants inside `shard_map`, where it compiles to nothing.
        if name not in PRIMITIVES and not (name == "reshard" and not equation.outvars[0].aval.ndim):
            yield name
        for variable in (*equation.invars, *equation.outvars):
            dtype = getattr(variable.aval, "dtype", None)
            if dtype not in DTYPES:
                yield f"{name} on {dtype}"
        if name == "dot_general" and len({operand.aval.dtype for operand in equation.invars}) > 1:
            yield "a product of two precisions"
        if name == "dot_general" and _matrix_product_size(equation) > _LARGEST_PRODUCT:
            yield "a large product of matrices"
        for inner in _inner_on_cpu(equation):
            yield from obstacles(inner)


def _inner_on_cpu(equation: Any) -> list[Any]:
    """The jaxprs inside an operation, less the branches that are for other platforms."""
    inner = list(jax.extend.core.jaxprs_in_params(equation.params))
    platforms = equation.params.get("branches_platforms") or ()
    return [
        x for x, names in zip(inner, platforms, strict=False) if "cpu" in (names or ())
    ] or inner


def _matrix_product_size(equation: Any) -> int:
    """The multiply-adds of a `dot_general`, or 0 if one side is a vector."""
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (operand.aval.shape for operand in equation.invars)
    common = math.prod(left[axis] for axis in (*contracted, *batched))
    if common in (math.prod(left), math.prod(right)) or not common:
        return 0
    return math.prod(left) * math.prod(right) // common
