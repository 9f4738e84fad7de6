"""Each statement of docs/optax.md about optax's transformations."""

import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod

RNG = np.random.default_rng(0)
BATCH = RNG.normal(size=(4, 3)), RNG.normal(size=4)
PARAMS = {"w": jnp.ones((3, 2)), "c": jnp.ones(2)}
OBJECTIVE = smod.Composite(smod.losses.squared(), lambda p, s: s[0] @ p["w"] + p["c"] - s[1])
OURS = smod.prox_linear(OBJECTIVE, 0.3)
ARGUMENTS = {
    "add_decayed_weights": [0.1],
    "add_noise": [0.1, 0.5, 0],
    "adaptive_grad_clip": [0.01],
    "apply_every": [2],
    "clip": [0.01],
    "clip_by_block_rms": [0.01],
    "clip_by_global_norm": [0.01],
    "ema": [0.5, False],
    "freeze": [{"w": True, "c": False}],
    "scale": [0.5],
    "scale_by_learning_rate": [0.5],
    "scale_by_schedule": [lambda count: 0.5],
    "trace": [0.5],
}


def listed(effect):
    page = (Path(__file__).parents[2] / "docs" / "optax.md").read_text()
    return re.findall(r"`(\w+)`", re.search(rf"^\| {effect}[^|]*\|(.*)", page, re.MULTILINE)[1])


def member(name):
    return getattr(optax, name)(*ARGUMENTS.get(name, ()))


def step(optimizer, grad=None, params=PARAMS, batch=BATCH):
    return optimizer.update(grad, optimizer.init(params), params, batch=batch, grad=grad)[0]


@pytest.mark.parametrize("name", listed("It silently does nothing"))
def test_members_that_see_no_gradient(name):
    chex.assert_trees_all_equal(step(optax.chain(member(name), OURS)), step(OURS))


@pytest.mark.parametrize("name", listed("It raises"))
def test_members_that_refuse_none(name):
    with pytest.raises((ValueError, TypeError, AttributeError)):
        step(optax.chain(member(name), OURS))


@pytest.mark.parametrize("name", listed("It silently does nothing") + listed("It raises"))
def test_given_the_gradient_what_a_member_adds_joins_the_subproblem(name):
    grad, first = jax.grad(OBJECTIVE)(PARAMS, BATCH), member(name)
    changed, _ = first.update(grad, first.init(PARAMS), PARAMS)
    a = np.c_[np.ones(4), BATCH[0]]
    expected = -np.linalg.solve(a.T @ a / 4 + np.eye(4) / 0.3, np.vstack(jax.tree.leaves(changed)))
    found = step(optax.chain(first, OURS), grad)
    np.testing.assert_allclose(np.vstack(jax.tree.leaves(found)), expected, atol=1e-10)


@pytest.mark.parametrize(
    "wrapper",
    [
        optax.MultiSteps(OURS, 2),
        optax.apply_if_finite(OURS, 2),
        optax.conditionally_transform(OURS, lambda count, **_: count >= 0),
        optax.flatten(OURS),
        optax.contrib.split_real_and_imaginary(OURS),
        optax.contrib.sam(OURS, optax.sgd(0.1)),
    ],
)
def test_wrappers_that_need_a_gradient_or_drop_the_batch_raise(wrapper):
    with pytest.raises((ValueError, TypeError)):
        step(wrapper)


def shift(x, b):
    return x - b - shift.by


def test_injected_hyperparameters_compile_once_and_take_effect(caplog):
    def make(rate, weight):
        objective = smod.Composite(smod.losses.absolute(), lambda x, b: x - b)
        return smod.prox_linear(objective, rate, regularizer=smod.regularizers.l1(weight))

    optimizer = optax.inject_hyperparams(make)(rate=lambda count: 1.0 + count, weight=0.5)
    x, batch = jnp.zeros(()), jnp.array([9.0])
    state, found = optimizer.init(x), []
    for count in range(4):
        with jax.log_compiles(count > 1):
            updates, state = optimizer.update(None, state, x, batch=batch)
        found.append(updates)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(found, [0.5, 1, 1.5, 2])


@pytest.mark.parametrize("kind", [float, np.atleast_1d])
def test_a_new_optimizer_sees_a_variable_that_has_changed(kind):
    objective = smod.Composite(smod.losses.squared(), shift)
    for value in (1, 2):
        shift.by = kind(value)
        optimizer = smod.subgradient(objective, jnp.array(1.0))
        assert step(optimizer, params=jnp.zeros(()), batch=jnp.zeros(1)) == value
