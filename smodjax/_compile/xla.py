"""Hints to XLA's CPU compiler. They change the speed and, by rounding alone, the results."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from smodjax._compile import placement

_INSIDE = contextvars.ContextVar("inside a single kernel", default=False)
_SWITCH = {"1": True, "true": True, "on": True, "0": False, "false": False, "off": False}


def hints_enabled() -> bool:
    """False if the environment has SMODJAX_XLA_HINTS=0. It is read when a program is traced."""
    value = os.environ.get("SMODJAX_XLA_HINTS") or "1"
    if value.lower() not in _SWITCH:
        raise ValueError(f"SMODJAX_XLA_HINTS must be 0 or 1, got {value!r}.")
    return _SWITCH[value.lower()]


def hints_apply() -> bool:
    return hints_enabled() and placement.on_cpu()


def is_inside() -> bool:
    """Whether the caller is being traced for a single kernel."""
    return _INSIDE.get()


@contextlib.contextmanager
def inside() -> Iterator[None]:
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)


def _hint_lowering(context: Any, *values: Any) -> Any:
    """Marks the call that produced `values`, unless XLA may put collectives inside it.

    A single kernel cannot hold those, and only the lowering knows whether a program is partitioned.
    """
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):  # inside `shard_map`
        local = all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    else:
        local = axes.num_devices == 1
    call = values[0].owner
    on_cpu = tuple(context.module_context.platforms) == ("cpu",)
    if on_cpu and local and not isinstance(call, ir.Block) and call.operation.name == "func.call":
        hints = {"xla_cpu_small_call": "true", "inlineable": "false"}
        attributes: Any = {name: ir.StringAttr.get(text) for name, text in hints.items()}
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


def single_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, compiles `function`, loops included, to one piece of machine code.

    XLA otherwise dispatches each small operation of a loop body by itself, which costs several
    times the arithmetic. Its emitter for whole loops knows no sort, scatter or library call, so
    this is for the package's own loops and never for a user's function.
    """

    @jax.jit
    @functools.wraps(function)
    def jitted(*args: Any) -> Any:
        with inside():
            return function(*args)

    @functools.wraps(function)
    def dispatch(*args: Any) -> Any:
        # A nested kernel would only keep XLA from fusing across its border.
        if is_inside() or not hints_apply():
            return jitted(*args)
        # XLA would move a constant argument into the kernel, and then abort at its unused slot.
        leaves, structure = jax.tree.flatten(jitted(*jax.lax.optimization_barrier(args)))
        return jax.tree.unflatten(structure, _hint.bind(*leaves))

    return dispatch


# For a program whose sums and matrix products are in a `single_kernel`. These keep XLA from handing
# them to a library, which a single kernel cannot call, and from splitting a sum into slow pieces.
SINGLE_KERNEL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has them: the default is half that
}
# For a kernel that would take longer to optimize than to run.
QUICK_KERNEL_OPTIONS = SINGLE_KERNEL_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
