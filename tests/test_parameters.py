"""Parameters with names: regularizers by part, frozen ones, optax's masks, and Equinox's models."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import smodjax as smod
from smodjax.parameters import View
from smodjax.regularizers import ball, box, custom, l1, l2_squared, nonnegative, over, simplex

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(12, 3)), RNG.normal(size=12)
PARAMS = {"c": jnp.array(0.3), "k": jnp.array(-0.0), "w": jnp.array([0.5, -0.0, 2.0])}
FROZEN = {"k": True, "w": [False, True, False]}
RMSPROP = smod.preconditioners.rmsprop()


def inner(p, s):
    return jnp.exp(p["k"] * s[0][0]) * jnp.tanh(s[0] @ p["w"]) + p["c"] - s[1]


def whole(rest):
    return PARAMS | {"c": rest["c"], "w": jnp.insert(rest["w"], 1, 0.0)}


OBJECTIVE = smod.Composite(smod.losses.squared(), inner)
BY_HAND = smod.Composite(smod.losses.squared(), lambda rest, s: inner(whole(rest), s))
REST = {"c": PARAMS["c"], "w": PARAMS["w"][::2]}
METHODS = {
    "subgradient": lambda f, **kw: smod.subgradient(f, 0.1, preconditioner=RMSPROP, **kw),
    "prox_linear": lambda f, **kw: smod.prox_linear(f, 1.0, momentum="nesterov", **kw),
    "prox_point": lambda f, **kw: smod.prox_point(f, 0.3, **kw),
    "truncated": lambda f, **kw: smod.truncated(f, 1.0, momentum=0.5, **kw),
    "adaptive": lambda f, **kw: smod.adaptive(smod.prox_linear, f, momentum=0.5, **kw),
    "gauss_newton": lambda f, **kw: smod.gauss_newton(f, max_rows=6, **kw),
    "variance_reduced": lambda f, **kw: smod.variance_reduced(smod.prox_linear, f, DATA, 1.0, **kw),
}
THOROUGH = "prox_point", "truncated", "adaptive"


def train(optimizer, params, steps=4):
    state, extra = optimizer.init(params), {"batch": DATA, "indices": np.arange(2, 9)}
    for _ in range(steps):
        updates, state = optimizer.update(None, state, params, **extra)
        params = optax.apply_updates(params, updates)
    return params, state


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x in THOROUGH)) for x in METHODS]
)
@pytest.mark.thorough
def test_frozen_steps_are_those_of_the_other_parameters(name):
    found = train(METHODS[name](OBJECTIVE, frozen=FROZEN), PARAMS)[0]
    chex.assert_trees_all_close(found, whole(train(METHODS[name](BY_HAND), REST)[0]), rtol=1e-8)
    assert np.signbit(found["k"]) and np.signbit(found["w"][1]) and found["c"] != PARAMS["c"]


def test_a_frozen_leaf_leaves_the_state_and_z():
    params, state = train(smod.subgradient(OBJECTIVE, 0.1, momentum=0.5, frozen=FROZEN), PARAMS, 1)
    assert state.memory["k"] is None
    z = smod.momentum_point(params, state, 0.5, 0.1, frozen=FROZEN)
    chex.assert_trees_all_close(z, jax.tree.map(lambda a, b: 2 * a - b, params, PARAMS))


def test_a_traced_mask_and_the_derivative_in_a_frozen_value():
    def move(k, mask):
        optimizer = smod.prox_linear(OBJECTIVE, 1.0, frozen={"k": True, "w": mask})
        params = PARAMS | {"k": k}
        return optimizer.update(None, optimizer.init(params), params, batch=DATA)[0]["w"]

    both = jax.jit(jax.vmap(lambda k, m: (move(k, m), jax.jacrev(move)(k, m)), (None, 0)))
    masks = jnp.array([[True, False, False], [False, True, True], [True, True, True]])
    moves, slopes = both(0.2, masks)
    np.testing.assert_array_equal(moves == 0, masks)
    differences = (both(0.2 + 1e-6, masks)[0] - both(0.2 - 1e-6, masks)[0]) / 2e-6
    np.testing.assert_allclose(slopes, differences, atol=1e-8)


def test_a_fit_and_its_covariance_are_scipys():
    truth = whole({"c": 1.0, "w": jnp.array([0.7, -0.4])})
    data = DATA[0], jax.vmap(inner, (None, 0))(truth, (DATA[0], 0.05 * DATA[1]))
    fit = smod.solve(OBJECTIVE, data, PARAMS, frozen=FROZEN)
    best, covariance = scipy.optimize.curve_fit(
        lambda a, c, *w: np.tanh(a[:, ::2] @ w) + c, *data, [1, 0.7, -0.4], xtol=1e-14, ftol=1e-14
    )
    moving, expected = [0, 2, 4], np.zeros((5, 5))
    expected[np.ix_(moving, moving)] = covariance
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(fit.params))[moving], best, 1e-6)
    assert np.signbit(fit.params["k"]) and np.signbit(fit.params["w"][1])
    found = smod.covariance(OBJECTIVE, data, fit.params, frozen=FROZEN)
    np.testing.assert_allclose(found, expected, 1e-4)
    with pytest.raises(ValueError, match=r"does not determine params\['w'\]\[2\]"):
        smod.covariance(OBJECTIVE, (data[0] * [1, 1, 0], data[1]), fit.params, frozen=FROZEN)


@pytest.mark.thorough
def test_a_profile_under_vmap_and_grad():
    objective = smod.Composite(smod.losses.squared(), lambda p, b: p["x"] + p["k"] - b)

    def profile(k):
        start, data = {"k": k, "x": 0.0}, jnp.array([1.0, 3.0])
        return smod.solve(
            objective, data, start, regularizer=l2_squared(1), frozen={"k": True}
        ).value

    k = jnp.array([0.0, 1.0, 5.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(profile)))(k)
    np.testing.assert_allclose(values, 0.5 + (k - 2) ** 2 / 4 + k**2 / 2)
    np.testing.assert_allclose(slopes, (k - 2) / 2 + k)


@pytest.mark.parametrize(("constraint", "expected"), [(ball(5.0), [4, 0]), (simplex(4.0), [1, 0])])
def test_a_constraint_on_frozen_and_free_leaves_together(constraint, expected):
    view = View.of({"a": np.array([3.0]), "b": np.array([9.0, 0.0])}, {"a": True})
    for step in (0.0, 2.0):
        np.testing.assert_allclose(
            view.regularizer(constraint).prox(view.free, step)["b"], expected
        )


@pytest.mark.parametrize(
    "name",
    ["subgradient", pytest.param("gauss_newton", marks=pytest.mark.thorough), "variance_reduced"],
)
def test_partition_gives_our_step_to_some_and_adams_to_the_rest(name):
    labels, options = {"c": "ours", "k": "adam", "w": "ours"}, {"regularizer": {"c": l1(0.01)}}
    both = optax.partition(
        {"ours": METHODS[name](OBJECTIVE, **options), "adam": optax.adam(0.1)}, labels
    )
    grad, extra = jax.grad(OBJECTIVE)(PARAMS, DATA), {"batch": DATA, "indices": np.arange(2, 9)}
    found = both.update(grad, both.init(PARAMS), PARAMS, grad=grad, all_params=PARAMS, **extra)[0]
    alone = train(METHODS[name](OBJECTIVE, frozen={"k": True}, **options), PARAMS, 1)[0]
    expected = alone | {"k": -0.1 * jnp.sign(grad["k"])}
    chex.assert_trees_all_close(optax.apply_updates(PARAMS, found), expected, rtol=1e-6)


def test_a_frozen_layer_is_not_differentiated_and_the_other_keeps_its_factors():
    params = {"first": jnp.ones((3, 40)), "last": jnp.ones((40, 40))}
    objective = smod.Composite(
        smod.losses.squared(), lambda p, s: jnp.sum(jnp.sin(s[0] @ p["first"] @ p["last"]))
    )
    view = View.of(params, {"first": True})
    blocks = smod.linearize(view.objective(objective), view.free, DATA).jacobian.blocks
    assert [type(block).__name__ for block in blocks] == ["OuterBlock"]


class Network(eqx.Module):
    mlp: eqx.nn.MLP
    count: jax.Array
    gain: float

    def __call__(self, x):
        return self.gain * self.mlp(x)[0]


@pytest.mark.parametrize("transform", [lambda f: f, eqx.filter_jit])
def test_an_equinox_model_steps_as_its_arrays_do(transform):
    model = Network(eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=jax.random.key(0)), jnp.array(3), 2.0)
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    loss, weight = smod.losses.squared(), lambda s: s[1] ** 2
    objective = smod.Composite(loss, lambda m, s: m(s[0]) - s[1], weight)
    options = {"regularizer": {"mlp": l2_squared(0.1)}, "frozen": {"mlp": {"layers": {0: True}}}}

    def step(objective, model):
        optimizer = smod.subgradient(objective, 0.5, **options)
        grad = eqx.filter_grad(objective)(model, DATA)
        updates, _ = optimizer.update(grad, optimizer.init(model), model, batch=DATA, grad=grad)
        plain, _ = optimizer.update(None, optimizer.init(model), model, batch=DATA)
        return eqx.apply_updates(model, updates), plain, grad

    new, plain, grad = transform(lambda model: step(objective, model))(model)
    old, slope = model.mlp.layers[1].weight, grad.mlp.layers[1].weight
    np.testing.assert_allclose(new.mlp.layers[1].weight, (old - 0.5 * slope) / 1.05)
    assert eqx.tree_equal(new.mlp.layers[0], model.mlp.layers[0])
    assert eqx.tree_equal(eqx.filter(new, eqx.is_inexact_array, inverse=True), rest)
    moved = eqx.filter(new, eqx.is_inexact_array)
    chex.assert_trees_all_close(optax.apply_updates(arrays, plain), moved)


def test_each_regularizer_acts_on_its_part():
    params = {"a": [np.array([-3.0, 3.0]), 2.0], "b": np.array([1.0, 3.0]), "c": 5.0}
    halve = custom(lambda x, step: x / (1 + step), lambda x: x**2 / 2)
    for spec, value, expected in [
        ({"a": l1(1) + nonnegative(), "b": simplex()}, 8, [0, 2, 1, 0, 1, 5]),
        ({"a": [box(-1, [1, 2]), None], "b": l1([0, 1])}, 3, [-1, 2, 2, 1, 2, 5]),
        ({"c": halve + l2_squared(3)}, 50, [-3, 3, 2, 1, 3, 1]),
    ]:
        g = over(spec, params)
        assert g.value(params) == value
        np.testing.assert_allclose(np.hstack(jax.tree.leaves(g.prox(params, 1.0))), expected)


def step(**options):
    return train(smod.subgradient(OBJECTIVE, 0.1, **options), PARAMS, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ball() + simplex(), "no exact prox"),
        (lambda: ball() + box(-1, 1), "no exact prox"),
        (lambda: (simplex() + l1(1)) + box(0, 0.5), "no exact prox"),
        (lambda: custom(lambda x, step: x) + l1(1), "no exact prox"),
        (lambda: ball() + l2_squared([1, 2]), "no exact prox"),
        (lambda: box(1, 2) + box(3, 4), "No point is within"),
        (
            lambda: step(regularizer={"v": l1(1)}),
            r"has \['v'\], where params has \['c', 'k', 'w'\]",
        ),
        (lambda: step(regularizer={"w": 0.1}), "smodjax.regularizers"),
        (lambda: step(regularizer={"w": [l1(1), nonnegative()]}), "takes one regularizer"),
        (
            lambda: step(regularizer=custom(lambda x, t: x), frozen=FROZEN),
            "part of an array frozen",
        ),
        (lambda: step(frozen={"v": True}), "frozen must be a prefix"),
        (lambda: step(frozen=["k"]), "frozen must be a prefix"),
        (lambda: step(frozen={"w": [0, 1, 0]}), r"frozen\['w'\] must be True, False or"),
        (lambda: step(frozen={"w": [True, False]}), r"has shape \(2,\)"),
        (lambda: step(frozen=True), "all are frozen"),
        (lambda: smod.solve(OBJECTIVE, DATA, PARAMS, frozen=True), "all are frozen"),
        (
            lambda: jax.jit(lambda x: smod.solve(OBJECTIVE, DATA, PARAMS, frozen=x))(True),
            "is traced",
        ),
    ],
)
def test_what_cannot_be_done_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
