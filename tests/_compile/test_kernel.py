"""A mistake in these decisions aborts the process, so what they allow is compiled in another."""

import sys

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from jax import lax

from smodjax._compile import jaxprs, kernel, programs, staging

TABLE = np.linspace(0, 1, 4000)  # with a zero first, which XLA knows where it is a constant


@jax.custom_vjp
def reverse_only(x):
    return x * 2


reverse_only.defvjp(lambda x: (x * 2, None), lambda _, g: (g * 2,))
UNARY = """
    neg sign abs floor ceil round square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic tanh sin
    cos tan atan sinh cosh erf erfc is_finite stop_gradient
"""
BINARY = "add sub mul div rem max min pow atan2 eq ne lt le gt ge"
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"


def allowed(x):
    """Every primitive on the list, on a vector of 8 numbers in (0, 1)."""
    square, whole, z = jnp.outer(x, x), (8 * x).astype("i4"), lax.complex(x, x[::-1])
    return [
        *(getattr(lax, name)(x) for name in UNARY.split()),
        *(getattr(lax, name)(x, x[::-1]) for name in BINARY.split()),
        *(getattr(lax, name)(whole, whole[::-1]) for name in BITS.split()),
        *(f(square, axis=0) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)),
        *(jnp.all(x > 0.5), jnp.any(x > 0.5), ~whole, x**3, lax.clamp(x / 4, x * x, x / 2)),
        *(square @ x, square.T @ square, jnp.einsum("ab,ac,a->abc", square, square, x)),
        *(x[whole], square[whole, 1:3], lax.dynamic_slice(x, whole[:1], (2,)), x.reshape(2, 4)[0]),
        *(lax.dynamic_update_slice(x, x[:2], whole[:1]), jnp.pad(x, 1), jnp.tile(x, 2), x.copy()),
        *(jnp.stack(jnp.split(x, 2)), jnp.concatenate([x, jnp.arange(2.0)]), jnp.unstack(x)[3]),
        *(jnp.where(x > 0.5, x, 0), jnp.asarray(TABLE)[whole]),
        lax.bitcast_convert_type(jnp.round(8 * x), "i1"),  # the last bits of x are rounding
        *(
            (x * 100).astype(kind) * 2
            for kind in ["bool", "i1", "i2", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]
        ),
        *(jnp.abs(z * z.conj() / (z + 1)), jnp.exp(z).real, jnp.sqrt(z).imag, abs(z @ z)),
        lax.cond(x[0] > 0.5, jnp.sin, jnp.zeros_like, x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        lax.while_loop(lambda y: y < 9, lambda y: y + 1, x[0]),
        lax.scan(lambda c, y: (c + y, c), x[0], x)[1],
        jax.grad(lambda y: jnp.sum(jax.checkpoint(jnp.tanh)(y) * y))(x),
        *(jax.nn.relu(x), reverse_only(x), jax.nn.softplus(x), jax.nn.log_softmax(x)),
    ]


def looped(function):
    def loop(x, unused):
        def body(carry):
            count, x, _ = carry
            dead = jnp.asarray(TABLE[::-1] + 1)[count] * unused[0]  # which only XLA removes
            total = sum(jnp.mean(jnp.sin(y.astype(x.dtype))) for y in function(x))
            return count + 1, 0.5 + 0.4 * jnp.sin(x + total / 100), dead

        return lax.while_loop(lambda carry: carry[0] < 2, body, (0, x, 0.0))[1]

    return loop


def compile_all():
    for dtype in ("f8", "f4"):
        x, loop = np.linspace(0.1, 0.9, 8, dtype=dtype), looped(allowed)
        lowered = jax.jit(kernel.where_possible(loop)).lower(x, TABLE)
        assert "xla_cpu_small_call" in lowered.as_text()
        expected = jax.jit(loop)(x, TABLE)
        for options in (kernel.SINGLE_KERNEL_OPTIONS, kernel.QUICK_KERNEL_OPTIONS):
            found = lowered.compile(options)(x, TABLE)
            np.testing.assert_allclose(found, expected, rtol=1e-9 if dtype == "f8" else 1e-2)


def test_the_list_holds_only_what_is_compiled_here():
    traced = jax.make_jaxpr(allowed)(np.full(8, 0.5))
    newer = {"one_minus_square"}  # the derivative of tanh, where JAX has that primitive
    assert {
        x.primitive.name for x in jaxprs.equations(jaxprs.opened(traced)[0])
    } | newer == kernel.PRIMITIVES


@pytest.mark.thorough
def test_all_that_is_allowed_compiles_as_one_kernel(python):
    python(__file__)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jnp.median,
        lambda x: abs(jnp.fft.fft(x)),
        lambda x: x.at[(8 * x).astype(int)].add(1),
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jnp.convolve(x, x),
        lambda x: lax.top_k(x, 2)[0],
        lambda x: x.astype(jnp.bfloat16) @ x.astype(jnp.bfloat16),
        lambda x: x * jax.random.normal(jax.random.key(0)),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.debug.print("{}", x) or x,
        lambda x: lax.cond(x[0] > 0, jax.jit(jax.checkpoint(jnp.sort)), jnp.sin, x),
        lambda x: jnp.ones((100, 8)) * x @ (jnp.ones((100, 8)) * x).T,
    ],
)
def test_anything_else_stays_out(function):
    loop = kernel.where_possible(looped(lambda x: [function(x)]))
    assert "xla_cpu_small_call" not in jax.jit(loop).lower(np.ones(8), TABLE).as_text()


def test_this_xla_knows_every_option():
    assert all(kernel.is_known(*option) for option in kernel.QUICK_KERNEL_OPTIONS.items())


@pytest.mark.parametrize(
    "option", [("xla_cpu_dropped", 1), ("xla_cpu_opt_preset", "GONE"), ("xla_cpu_max_isa", 1.5)]
)
def test_an_option_that_xla_refuses_is_left_out(option, monkeypatch):
    options, x, given = dict([option, ("xla_backend_optimization_level", 0)]), np.ones(3), []
    with pytest.raises(jax.errors.JaxRuntimeError):
        jax.jit(jnp.sum, compiler_options=options)(x)
    assert programs.ahead_of_time(staging.trace(jnp.sum, x), [x], options)(x) == 3

    jit = jax.jit
    monkeypatch.setattr(jax, "jit", lambda f, **how: given.append(how) or jit(f, **how))
    assert programs.jit(lambda x: x @ x, options)(x) == 3
    assert given == [{"compiler_options": {"xla_backend_optimization_level": 0}}]


def test_there_is_no_kernel_if_libraries_cannot_be_kept_out_of_it(monkeypatch):
    def is_hinted():
        loop = kernel.where_possible(looped(lambda x: [x]))
        return "xla_cpu_small_call" in jax.jit(loop).lower(np.ones(8), TABLE).as_text()

    assert is_hinted()
    monkeypatch.setattr(kernel, "_NO_LIBRARY", "xla_cpu_dropped")
    assert not is_hinted()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(compile_all())


@pytest.mark.parametrize(("inside", "outside"), [(8, 8), ((8, 8), 8), (8, (8, 8))])
def test_the_library_multiplies_matrices_unless_a_kernel_does(inside, outside):
    def function(a, b, c):
        looped = kernel.single_kernel(lambda a, b: lax.fori_loop(0, 2, lambda _, x: a @ x, b))
        return lax.fori_loop(0, 2, lambda _, x: (looped(a, x[0]), a @ x[1]), (b, c))

    arrays = [np.ones(shape) for shape in ((8, 8), inside, outside)]
    options = kernel.options_for(jax.make_jaxpr(function)(*arrays).jaxpr)
    assert (options == kernel.SINGLE_KERNEL_OPTIONS) == (inside != 8)
    first, second = jax.jit(function, compiler_options=options)(*arrays)
    assert np.all(first == 8**4) and np.all(second == 8**2)
