"""What the program that XLA receives holds: full-precision products, and hints only on request."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smodjax as smod
from smodjax import losses, regularizers

slow = pytest.mark.slow


def inner(x, sample):
    """It has no matrix product, so all in the program are the package's."""
    return jnp.sum(sample * jnp.tanh(x), axis=-1) - 1


def update(factory, loss, inner=inner, **options):
    def run(x, batch):
        optimizer = factory(smod.Composite(loss, inner), 0.5, **options)
        return optimizer.update(None, optimizer.init(x), x, batch=batch)[0]

    return run


def gradient(function):
    return jax.grad(lambda x, batch: jnp.sum(function(x, batch)))


LINKED = smod.LinkedInner(lambda s: s, lambda t, s: t - 1, prox={"squared": lambda t, *_: t / 2})
PROGRAMS = {
    "active set": (update(smod.prox_linear, losses.absolute()), 4),
    "proximal point": (update(smod.prox_point, losses.hinge()), 4),
    "newton": (update(smod.prox_linear, losses.logistic(), regularizer=regularizers.ball()), 4),
    "interior point": (update(smod.prox_linear, losses.huber()), 200),
    "closed form": (update(smod.prox_point, losses.squared(), LINKED), 1),
    "qr": (update(smod.prox_linear, losses.squared()), 200),
    "osqp": (update(smod.prox_linear, losses.huber(), solver=smod.solvers.box_osqp()), 4),
    "derivative": (gradient(update(smod.prox_point, losses.softmax_cross_entropy())), 4),
}


@pytest.mark.parametrize(
    "name", [*list(PROGRAMS)[:3], *(pytest.param(n, marks=slow) for n in list(PROGRAMS)[3:])]
)
def test_every_product_asks_for_full_precision(name):
    function, m = PROGRAMS[name]
    with jax.enable_x64(False):
        traced = jax.jit(function).trace(jnp.ones(3), jnp.ones((m, 2, 3)))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert products and [p for p in products if "precision = [HIGHEST, HIGHEST]" not in p] == []


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["osqp", "derivative"])
def test_no_lu_factorization_since_a_tpu_has_none_in_float64(name):
    function, m = PROGRAMS[name]
    text = jax.jit(function).lower(jnp.ones(3), jnp.ones((m, 2, 3))).as_text()
    assert "geqrf" in text and "getrf" not in text


def test_the_hints_can_be_turned_off_and_change_no_step(monkeypatch):
    x, batch = np.full(3, 0.1), np.random.default_rng(0).normal(size=(4, 2, 3))
    steps = []
    for switch in "10":
        monkeypatch.setenv("SMODJAX_XLA_HINTS", switch)
        lowered = jax.jit(update(smod.prox_linear, losses.absolute())).lower(x, batch)
        assert ("xla_cpu" in lowered.as_text()) == (switch == "1")
        steps.append(lowered.compile()(x, batch))
    assert np.abs(steps[0]).max() > 0.01
    np.testing.assert_allclose(*steps, atol=1e-12)
    monkeypatch.setenv("SMODJAX_XLA_HINTS", "perhaps")
    with pytest.raises(ValueError, match="must be 0 or 1"):
        update(smod.prox_linear, losses.absolute())(x, batch)


def test_a_program_without_derivatives_holds_none_of_their_algebra():
    step, arguments = update(smod.prox_linear, losses.absolute()), (np.ones(3), np.ones((4, 2, 3)))
    plain, differentiated = (jax.jit(f).lower(*arguments).as_text() for f in (step, gradient(step)))
    assert "lapack" in differentiated and "lapack" not in plain
