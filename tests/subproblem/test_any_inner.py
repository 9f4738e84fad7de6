"""Inners with one mode of differentiation, infinite values, and a loss parameter per residual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import smodjax as smod

slow = pytest.mark.slow
TIMES = np.linspace(0.1, 4, 30)


def step(optimizer, x, batch):
    return optimizer.update(None, optimizer.init(x), x, batch=batch)


def looped_decay(x, t):
    def advance(carry):
        h = jnp.minimum(0.05, t - carry[0])
        return carry[0] + h, carry[1] * jnp.exp(-x[1] * h)

    return jax.lax.while_loop(lambda carry: carry[0] < t - 1e-9, advance, (0 * t, x[0]))[1]


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: 2 * (jnp.exp(x),), lambda value, g: (value * g,))


@pytest.mark.parametrize("model", [looped_decay, lambda x, t: x[0] * reverse_exp(-x[1] * t)])
@pytest.mark.parametrize("factory", [smod.subgradient, pytest.param(smod.prox_point, marks=slow)])
def test_one_mode_of_differentiation_is_enough(factory, model):
    def move(model):
        objective = smod.Composite(smod.losses.absolute(), lambda x, s: model(x, s[0]) - s[1])
        return step(factory(objective, 1.0), np.array([2.5, 0.6]), (TIMES, 3 / 2**TIMES))[0]

    np.testing.assert_allclose(move(model), move(lambda x, t: x[0] * jnp.exp(-x[1] * t)), atol=1e-8)


@pytest.mark.parametrize("factory", [smod.subgradient, smod.prox_linear, smod.prox_point])
def test_infinite_data_in_a_closed_form_is_not_converged(factory):
    optimizer = factory(smod.problems.phase_retrieval.objective(), 0.1)
    for a, b in [(1.0, np.inf), (1.0, -np.inf), (np.inf, 1.0)]:
        _, state = step(optimizer, np.ones(2), {"a": np.full((1, 2), a), "b": np.array([b])})
        assert not state.converged


def test_classes_masked_by_minus_infinity():
    def inner(w, label):
        logits = jnp.where(jnp.array([True, True, False]), w, -jnp.inf)
        return logits - logits[label]

    objective = smod.Composite(smod.losses.softmax_cross_entropy(), inner)
    updates, state = step(smod.prox_linear(objective, 1.0), jnp.zeros(3), np.array([0, 0, 0, 1]))
    w = scipy.optimize.brentq(lambda w: scipy.special.expit(2 * w) - 0.75 + w, 0, 1)
    assert state.converged
    np.testing.assert_allclose(updates, [w, -w, 0], atol=1e-10)


def test_a_quantile_level_per_residual():
    y = np.random.default_rng(0).normal(size=101)
    levels = smod.Composite(smod.losses.quantile(np.array([0.1, 0.5, 0.9])), lambda x, b: b - x)
    updates, _ = step(smod.prox_linear(levels, 1e4), jnp.zeros(3), y)
    np.testing.assert_allclose(updates, np.sort(y)[[10, 50, 90]], atol=1e-8)
    with pytest.raises(ValueError, match="one value for each residual"):
        step(smod.prox_linear(levels, 1.0), jnp.zeros(2), y)
