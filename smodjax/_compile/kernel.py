"""Compiling a program, loops included, as one CPU kernel.

It is a hint to XLA, which changes the speed and, by rounding alone, the results. XLA's emitter for
whole loops aborts the process at an operation that it does not know, such as a sort, a scatter or a
library call. So only what is listed here goes in, and the tests compile each entry in such a loop.
Anything else runs as usual, operation by operation.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from smodjax._compile import jaxprs, placement, staging
from smodjax._compile.jaxprs import aval
from smodjax._support.trees import Tree

Function = Callable[..., Tree]
Options = dict[str, str | int]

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

# For a program whose sums and matrix products are in a `single_kernel`. The first keeps XLA from
# handing them to a library, which a single kernel cannot call.
_NO_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_ONLY_PRODUCTS = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"  # of two matrices: it takes no vector
SINGLE_KERNEL_OPTIONS: Options = {
    _NO_LIBRARY: "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # which splits a sum into slow pieces
    "xla_cpu_prefer_vector_width": 512,  # where the processor has them: the default is half that
}
# For a kernel that would take longer to optimize than to run.
QUICK_KERNEL_OPTIONS: Options = {
    **SINGLE_KERNEL_OPTIONS,
    "xla_backend_optimization_level": 0,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}

_INSIDE = contextvars.ContextVar("inside a single kernel", default=False)
_SWITCH = {"1": True, "true": True, "on": True, "0": False, "false": False, "off": False}


def hints_enabled() -> bool:
    """False if the environment has SMODJAX_XLA_HINTS=0. It is read when a program is traced."""
    value = os.environ.get("SMODJAX_XLA_HINTS") or "1"
    if value.lower() not in _SWITCH:
        raise ValueError(f"SMODJAX_XLA_HINTS must be 0 or 1, got {value!r}.")
    return _SWITCH[value.lower()]


def hints_apply() -> bool:
    return hints_enabled() and placement.on_cpu() and is_known(_NO_LIBRARY, "")


@functools.cache
def is_known(option: str, value: str | int) -> bool:
    """Whether this XLA takes that compiler option. Any version may rename or drop one."""

    def compile_nothing() -> None:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()

    # A new thread is outside whatever trace, mesh and settings the caller is in.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(compile_nothing).exception() is None


def options_for(jaxpr: Jaxpr) -> Options:
    """`SINGLE_KERNEL_OPTIONS`, with the library for products of matrices if no kernel holds one.

    The library is about three times as fast as what XLA otherwise calls for them.
    """

    def held(jaxpr: Jaxpr, inside: bool) -> bool:
        hinted = [x.invars[0] for x in jaxpr.eqns if x.primitive is _hint]
        return any(
            (inside and x.primitive.name == "dot_general" and _matrix_product_size(x) > 0)
            or any(held(y, inside or any(v in hinted for v in x.outvars)) for y in _inner_on_cpu(x))
            for x in jaxpr.eqns
        )

    if held(jaxpr, False) or not is_known(_NO_LIBRARY, _ONLY_PRODUCTS):
        return SINGLE_KERNEL_OPTIONS
    return SINGLE_KERNEL_OPTIONS | {_NO_LIBRARY: _ONLY_PRODUCTS}


def is_tracing() -> bool:
    """Whether the caller is being traced for a single kernel."""
    return _INSIDE.get()


@contextlib.contextmanager
def _inside() -> Iterator[None]:
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)


def where_possible(function: Function) -> Function:
    """`function`, as a single kernel if all that it does is known to work and to pay there."""

    def decide(*args: Tree) -> Tree:
        if hints_apply() and all(map(jnp.size, jax.tree.leaves(args))):
            with _inside():
                traced = staging.traced(functools.partial(function), *args)
            if not any(obstacles(traced.program.jaxpr)):
                return single_kernel(_reading_all)(np.False_, traced, *args)
        return function(*args)

    return decide


def either(by_hand: Function, library: Function, *args: Tree) -> Tree:
    """`library(*args)`, except in a single kernel, which can call no library.

    A program that was traced for a CPU may still be lowered for an accelerator.
    """
    if not is_tracing():
        return library(*args)
    return lax.platform_dependent(*args, cpu=by_hand, default=library)


def single_kernel(function: Function) -> Function:
    """On a CPU, compiles `function`, loops included, to one piece of machine code.

    XLA otherwise dispatches each small operation of a loop body by itself, which costs several
    times the arithmetic. Its emitter for whole loops knows no sort, scatter or library call, so
    this is for the package's own loops and never for a user's function.
    """

    @jax.jit
    @functools.wraps(function)
    def jitted(*args: Tree) -> Tree:
        with _inside():
            return function(*args)

    @functools.wraps(function)
    def dispatch(*args: Tree) -> Tree:
        # A nested kernel would only keep XLA from fusing across its border.
        if is_tracing() or not hints_apply():
            return jitted(*args)
        # XLA would move a constant argument into the kernel, and then abort at its unused slot.
        leaves, structure = jax.tree.flatten(jitted(*lax.optimization_barrier(args)))
        return jax.tree.unflatten(structure, _hint.bind(*leaves))

    return dispatch


def _hint_lowering(context: mlir.LoweringRuleContext, *values: ir.Value) -> Sequence[ir.Value]:
    """Marks the call that produced `values`, unless XLA may put collectives inside it.

    A single kernel cannot hold those, and only the lowering knows whether a program is partitioned.
    """
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes") and hasattr(axes, "mesh"):  # inside `shard_map`
        local = all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    else:
        local = getattr(axes, "num_devices", 0) == 1
    call = values[0].owner
    on_cpu = tuple(context.module_context.platforms) == ("cpu",)
    if on_cpu and local and not isinstance(call, ir.Block) and call.operation.name == "func.call":
        hints = {"xla_cpu_small_call": "true", "inlineable": "false"}
        attributes: dict[str, ir.Attribute] = {
            name: ir.StringAttr.get(text) for name, text in hints.items()
        }
        call.operation.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return values


# The identity, on all results of a call. Under `vmap` or a derivative the call is no longer the
# one that was known to suit a kernel, so there the hint is dropped.
_hint = core.Primitive("kernel_hint")
_hint.multiple_results = True
_hint.def_impl(lambda *values: values)
_hint.def_abstract_eval(lambda *values: values)
ad.primitive_jvps[_hint] = lambda values, tangents: (values, tangents)
ad.primitive_transposes[_hint] = lambda cotangents, *_: cotangents
batching.fancy_primitive_batchers[_hint] = lambda _, values, axes: (values, axes)
mlir.register_lowering(_hint, _hint_lowering, cacheable=False)


def _reading_all(never: Array, function: staging.Traced, *args: Tree) -> Tree:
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


def _constants(jaxpr: Jaxpr) -> Iterator[Array]:
    """The values that the operations of a jaxpr hold, at any depth."""
    for equation in jaxpr.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, core.Literal))
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                nested, constants = jaxprs.opened(inner)
                yield from (*constants, *_constants(nested))


def obstacles(jaxpr: Jaxpr) -> Iterator[str]:
    """What keeps a jaxpr out of a single kernel."""
    if jaxpr.effects:
        yield "an effect"
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # JAX puts a `reshard` on some constants inside `shard_map`, where it compiles to nothing.
        if name not in PRIMITIVES and not (
            name == "reshard" and not aval(equation.outvars[0]).ndim
        ):
            yield name
        for variable in (*equation.invars, *equation.outvars):
            dtype = getattr(variable.aval, "dtype", None)
            if dtype not in DTYPES:
                yield f"{name} on {dtype}"
        if name == "dot_general" and len({aval(operand).dtype for operand in equation.invars}) > 1:
            yield "a product of two precisions"
        if name == "dot_general" and _matrix_product_size(equation) > _LARGEST_PRODUCT:
            yield "a large product of matrices"
        for inner in _inner_on_cpu(equation):
            yield from obstacles(inner)


def _inner_on_cpu(equation: JaxprEqn) -> list[Jaxpr]:
    """The jaxprs inside an operation, less the branches that are for other platforms."""
    inner = list(core.jaxprs_in_params(equation.params))
    platforms = equation.params.get("branches_platforms") or ()
    return [
        x for x, names in zip(inner, platforms, strict=False) if "cpu" in (names or ())
    ] or inner


def _matrix_product_size(equation: JaxprEqn) -> int:
    """The multiply-adds of a `dot_general`, or 0 if one side is a vector."""
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (aval(operand).shape for operand in equation.invars)
    common = math.prod(left[axis] for axis in (*contracted, *batched))
    if common in (math.prod(left), math.prod(right)) or not common:
        return 0
    return math.prod(left) * math.prod(right) // common
