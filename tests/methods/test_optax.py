"""Each statement of docs/optax.md about optax's transformations."""

import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import smodjax as smod
from smodjax.regularizers import l2_squared, nonnegative

RNG = np.random.default_rng(0)
BATCH = RNG.normal(size=(4, 3)), RNG.normal(size=4)
PARAMS = {"w": jnp.ones((3, 2)), "c": jnp.ones(2)}
OBJECTIVE = smod.Composite(smod.losses.squared(), lambda p, s: s[0] @ p["w"] + p["c"] - s[1])
OURS = smod.prox_linear(OBJECTIVE, 0.3)
GRAD, ZEROS = jax.grad(OBJECTIVE)(PARAMS, BATCH), optax.tree.zeros_like(PARAMS)
MASK = {"w": True, "c": False}
WRAPPERS = "adaptive", "variance_reduced", "gauss_newton"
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


def step(optimizer, grad=None, params=PARAMS, batch=BATCH, **extra):
    return optimizer.update(grad, optimizer.init(params), params, batch=batch, grad=grad, **extra)[
        0
    ]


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
        optax.apply_if_finite(OURS, 2),
        optax.conditionally_transform(OURS, lambda count, **_: count >= 0),
        optax.conditionally_mask(OURS, lambda count, **_: count >= 0),
        optax.flatten(OURS),
        optax.contrib.split_real_and_imaginary(OURS),
        optax.contrib.sam(OURS, optax.sgd(0.1)),
    ],
)
def test_wrappers_that_need_a_gradient_or_drop_the_batch_raise(wrapper):
    with pytest.raises((ValueError, TypeError)):
        step(wrapper)


@pytest.mark.parametrize(
    "wrapper",
    [
        optax.apply_if_finite(OURS, 2),
        optax.conditionally_transform(OURS, lambda count, **_: count >= 0),
        optax.conditionally_mask(OURS, lambda count, **_: count >= 0),
    ],
)
def test_conditional_wrappers_work_given_the_gradient(wrapper):
    chex.assert_trees_all_close(step(wrapper, GRAD), step(OURS))


@pytest.mark.parametrize("last", [optax.apply_if_finite(optax.identity(), 2), optax.zero_nans()])
def test_a_bad_step_is_stopped_only_after_the_optimizer(last):
    bad = BATCH[0], np.nan * BATCH[1]
    chex.assert_trees_all_equal(step(optax.chain(OURS, last), batch=bad), ZEROS)
    grad = jax.grad(OBJECTIVE)(PARAMS, bad)
    assert np.isnan(step(optax.chain(optax.zero_nans(), OURS), grad, batch=bad)["c"]).all()


@pytest.mark.parametrize(
    ("members", "options"),
    [
        ([optax.add_decayed_weights(0.1), optax.sgd(0.3 / 1.03)], {"regularizer": l2_squared(0.1)}),
        ([optax.trace(0.5), optax.sgd(0.3)], {"momentum": 0.5}),
        ([optax.ema(0.5, debias=False), optax.sgd(0.6)], {"momentum": 0.5}),
        ([optax.scale(0.5), optax.scale_by_schedule(lambda _: 0.6), optax.sgd(1.0)], {}),
        ([optax.sgd(0.3), optax.keep_params_nonnegative()], {"regularizer": nonnegative()}),
        ([optax.sgd(0.3), optax.freeze(MASK)], {"frozen": MASK}),
    ],
)
def test_the_exact_alternatives_take_the_same_subgradient_steps(members, options):
    def train(optimizer):
        params, state = PARAMS, optimizer.init(PARAMS)
        for _ in range(3):
            grad = jax.grad(OBJECTIVE)(params, BATCH)
            updates, state = optimizer.update(grad, state, params, batch=BATCH, grad=grad)
            params = optax.apply_updates(params, updates)
        return params

    ours = smod.subgradient(OBJECTIVE, 0.3, **options)
    chex.assert_trees_all_close(train(ours), train(optax.chain(*members)), atol=1e-12)


@pytest.mark.parametrize("freeze", [optax.freeze(MASK), optax.masked(optax.set_to_zero(), MASK)])
def test_freeze_fails_on_either_side_and_frozen_works(freeze):
    batch = 1 + 0.1 * BATCH[0], 4 + BATCH[1]  # so w and c can stand in for each other
    ours, grad = smod.prox_linear(OBJECTIVE, 1e4), jax.grad(OBJECTIVE)(PARAMS, batch)

    def after(optimizer):
        return OBJECTIVE(optax.apply_updates(PARAMS, step(optimizer, batch=batch)), batch)

    assert np.abs(step(optax.chain(freeze, ours), grad, batch=batch)["w"]).max() > 1
    exact = after(smod.prox_linear(OBJECTIVE, 1e4, frozen=MASK))
    assert exact < OBJECTIVE(PARAMS, batch) < after(optax.chain(ours, freeze))


@pytest.mark.parametrize(
    ("wrapper", "rest"),
    [
        (optax.masked(OURS, {"w": False, "c": True}), 1),
        (optax.partition({0: optax.scale(2), 1: OURS}, {"w": 0, "c": 1}), 2),
        (optax.selective_transform(OURS, freeze_mask=MASK), 0),
    ],
)
def test_masks_work_given_all_the_parameters(wrapper, rest):
    found = step(wrapper, GRAD, all_params=PARAMS)
    expected = {"c": -GRAD["c"] / (1 + 1 / 0.3), "w": rest * GRAD["w"]}
    chex.assert_trees_all_close(found, expected)
    with pytest.raises(ValueError, match="all_params=params"):
        step(wrapper, GRAD)


def test_multisteps_is_refused_except_for_gradient_steps():
    for inside in (OURS, optax.chain(smod.gauss_newton(OBJECTIVE))):
        with pytest.raises(ValueError, match="one larger batch"):
            jax.jit(optax.MultiSteps(inside, 2).init)(PARAMS)
    plain = smod.subgradient(OBJECTIVE, 0.3)
    both = optax.MultiSteps(plain, 2)
    state = both.init(PARAMS)
    for rows in (slice(2), slice(2, 4)):
        half = BATCH[0][rows], BATCH[1][rows]
        grad = jax.grad(OBJECTIVE)(PARAMS, half)
        updates, state = both.update(grad, state, PARAMS, batch=half, grad=grad)
    chex.assert_trees_all_close(updates, step(plain))


def test_a_wrapper_that_drops_the_batch_can_be_built_inside_the_step():
    params = optax.LookaheadParams.init_synced(PARAMS)
    with pytest.raises(TypeError, match="batch"):
        step(optax.lookahead(OURS, 1, 0.5), params=params)
    given = optax.GradientTransformation(
        OURS.init, lambda _, *x: OURS.update(None, *x, batch=BATCH)
    )
    wrapper = optax.lookahead(given, 1, 0.5)
    updates, _ = wrapper.update(GRAD, wrapper.init(params), params)
    chex.assert_trees_all_close(updates.slow, optax.tree.scale(0.5, step(OURS)))


@pytest.mark.parametrize(
    "wrapper", [optax.contrib.schedule_free(OURS, 0.3), optax.contrib.mechanize(OURS)]
)
def test_wrappers_that_run_and_move_elsewhere(wrapper):
    params, state = PARAMS, wrapper.init(PARAMS)
    for _ in range(2):
        grad, exact = jax.grad(OBJECTIVE)(params, BATCH), step(OURS, params=params)
        updates, state = wrapper.update(grad, state, params, batch=BATCH, grad=grad)
        params = optax.apply_updates(params, updates)
    assert np.isfinite(updates["w"]).all() and not np.allclose(updates["w"], exact["w"], 0.01)


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="without the gradient"):
        OURS.update(GRAD, OURS.init(PARAMS), PARAMS, batch=BATCH)
    with pytest.raises(ValueError, match="TrainState"):
        TrainState.create(apply_fn=None, params=PARAMS, tx=OURS).apply_gradients(grads=GRAD)


def wrapped(name, convert=lambda function, _: function, **options):
    arguments = {"objective": OBJECTIVE} | {
        "adaptive": {"method": smod.prox_linear, "max_learning_rate": 1e-4},
        "variance_reduced": {"method": smod.prox_linear, "data": BATCH, "learning_rate": 0.3},
        "gauss_newton": {"max_rows": 4, "seed": 3, "max_learning_rate": 1e-4},
    }[name]
    static = {"method", "objective", "data", "max_rows"} & set(arguments)
    return convert(getattr(smod, name), static)(**arguments, **options)


@pytest.mark.parametrize("name", WRAPPERS)
def test_injected_wrappers_keep_their_options(name):
    def move(optimizer):
        return step(optimizer, indices=np.arange(3))

    found = jax.jit(lambda: move(wrapped(name, optax.inject_hyperparams, frozen=MASK)))()
    chex.assert_trees_all_close(found, move(wrapped(name, frozen=MASK)))
    assert found["c"].all() and not found["w"].any()


@pytest.mark.parametrize("name", WRAPPERS)
def test_states_of_abstract_parameters_show_what_is_like_the_parameters(name):
    optimizer = wrapped(name, preconditioner=smod.preconditioners.rmsprop())
    state = optimizer.init(jax.eval_shape(lambda: PARAMS))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(PARAMS))
    labels = optax.tree_map_params(optimizer, lambda _, x: x, state, {"w": "w", "c": "c"})
    assert optax.tree.get(labels, "preconditioner") == {"w": "w", "c": "c"}
    assert set(jax.tree.leaves(optax.tree.get(labels, "memory"))) == {"w", "c"}
    assert isinstance(smod.methods.states_in(labels)[0].count, jax.Array)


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
