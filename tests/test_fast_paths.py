"""Random small problems give the same result on every fast path as on the plainest one.

The plainest has no hints, and an inner whose structure is hidden: no linear form is recognized in
it, and its Jacobian is stored whole.
"""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import smodjax as smod

N = 24
LOSSES = [
    smod.losses.absolute(),
    smod.losses.huber(0.3),
    smod.losses.squared(),
    smod.losses.logistic(),
]
METHODS = [smod.prox_linear, smod.subgradient, smod.truncated, smod.prox_point]


@jax.custom_vjp
def reverse_only(t):
    return jnp.sin(t)


reverse_only.defvjp(lambda t: (jnp.sin(t), t), lambda t, cotangent: (jnp.cos(t) * cotangent,))
BENDS = [
    lambda t: t,
    jnp.tanh,
    jax.nn.softplus,
    reverse_only,
    jnp.sort,
    jax.checkpoint(jnp.arctan),
    lambda t: lax.cond(t[0] > 0, jnp.sin, jnp.arcsinh, t),
    lambda t: lax.fori_loop(0, 2, lambda _, y: y + jnp.cos(y) / 4, t),
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_problem(rng, dtype):
    """A sum of terms, each a random reading of its own leaf and a random function of that."""
    d, width = pick(rng, [3, 20, 70]), pick(rng, [1, 1, 2, 3])
    scales = rng.normal(size=d).astype(dtype)
    readings = [
        ((d,), lambda x, s: (s["a"] @ x)[None]),
        ((d,), lambda x, s: jnp.sum(s["a"] * scales * x[::-1], keepdims=True)),
        ((d,), lambda x, s: (s["a"] @ jnp.tanh(x))[None]),
        ((d, width), lambda x, s: s["a"] @ x),
        ((70, width), lambda x, s: x[s["i"]] * x[s["j"]]),
        ((70,), lambda x, s: lax.dynamic_slice(x, (s["j"],), (width,))),
        ((), lambda x, s: x[None]),
    ]
    terms = [(*pick(rng, readings), pick(rng, BENDS)) for _ in range(rng.integers(1, 3))]

    def inner(params, sample):
        pairs = zip(params, terms, strict=True)
        return sum(bend(read(x, sample)) for x, (_, read, bend) in pairs) - sample["b"]

    data = {
        "a": (rng.normal(size=(N, d)) / d**0.5).astype(dtype),
        "b": rng.normal(size=(N, width)).astype(dtype),
        "i": rng.integers(-4, 4, N),
        "j": rng.integers(70, size=N),
    }
    return inner, data, [rng.normal(size=shape).astype(dtype) for shape, _, _ in terms]


def hidden(inner):
    return lambda params, sample: inner(lax.optimization_barrier(params), sample)


def assert_agree(compute, rng, inner, tolerance):
    """`compute(inner)` as a CPU or an accelerator would have it, against the plainest way."""
    elsewhere = mock.patch("jax.default_backend", lambda: "gpu")
    with elsewhere if rng.random() < 0.3 else contextlib.nullcontext():
        found = compute(inner)
    with mock.patch.dict("os.environ", SMODJAX_XLA_HINTS="0"):
        expected = compute(hidden(inner))
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert a.dtype == b.dtype and np.isfinite(b).all()
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def seeds(quick, thorough, slow):
    marks = [()] * quick + [pytest.mark.thorough] * thorough + [pytest.mark.slow] * slow
    return [pytest.param(seed, marks=mark) for seed, mark in enumerate(marks)]


@pytest.mark.parametrize("seed", seeds(2, 4, 46))
def test_steps(seed):
    rng = np.random.default_rng([seed, 1])
    dtype, m = pick(rng, ["float64", "float32"]), pick(rng, [1, 4, N])
    inner, data, params = random_problem(rng, dtype)
    loss, batch = pick(rng, LOSSES), jax.tree.map(lambda array: array[:m], data)
    transform = [
        lambda f: lambda rate: jax.vmap(f)(rate * jnp.arange(1, 4, dtype=dtype)),
        jax.jit,
        lambda f: f,
        lambda f: jax.grad(lambda rate: optax.tree.norm(f(rate), squared=True)),
        lambda f: lambda rate: lax.map(f, jnp.stack([rate, 2 * rate])),
    ][seed % 5]

    def compute(inner):
        def step(rate):
            optimizer = METHODS[seed % 4](smod.Composite(loss, inner), rate)
            return optimizer.update(None, optimizer.init(params), params, batch=batch)[0]

        return transform(step)(jnp.asarray(0.1, dtype))

    assert_agree(compute, rng, inner, 1e-6 if dtype == "float64" else 2e-3)


@pytest.mark.parametrize("seed", seeds(1, 2, 30))
def test_sweeps(seed):
    rng = np.random.default_rng([seed, 2])
    dtype, loss = pick(rng, ["float64", "float64", "float32"]), pick(rng, LOSSES)
    inner, data, params = random_problem(rng, pick(rng, ["float32", dtype]))
    weight = pick(rng, [None, None, lambda sample: sample["j"] % 3])
    options = {
        "methods": [["spl", "sgd", "truncated", "spp", optax.adam][seed % 5]],
        "batch_sizes": [pick(rng, [1, 5])],
        "momentums": [0 if seed % 5 == 4 else pick(rng, [0, 0.5, "nesterov"])],
        "vectorize": pick(rng, [False, True]),
        "check_every": pick(rng, [1, 3, 20]),
    }

    def compute(inner):
        problem = smod.Problem(smod.Composite(loss, inner, weight), data, params)
        grid = {"alphas": [0.1, 1], "seeds": 2, "epochs": 2, "record": 3, "dtype": dtype}
        return smod.sweep(problem, progress=False, **grid, **options).traces["objective"]

    assert_agree(compute, rng, inner, 1e-6 if dtype == "float64" else 2e-3)


@pytest.mark.parametrize("seed", seeds(0, 0, 11))
def test_fits(seed):
    rng = np.random.default_rng([seed, 3])
    inner, data, params = random_problem(rng, "float64")
    loss, ridge = (
        LOSSES[seed % 4],
        smod.regularizers.elastic_net(0.0, 5.0),
    )  # so there is one minimum

    def compute(inner):
        objective = smod.Composite(loss, inner)
        return np.asarray(smod.solve(objective, data, params, regularizer=ridge).value)

    assert_agree(compute, rng, inner, 1e-6)
