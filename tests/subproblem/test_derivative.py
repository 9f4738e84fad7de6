"""Derivatives of steps against central differences, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import smodjax as smod
from smodjax import losses, regularizers

slow = pytest.mark.slow
# Each takes a number that is differentiated too.
LOSSES = {
    "absolute": lambda p: losses.absolute(),
    "hinge": lambda p: losses.hinge(),
    "quantile": lambda p: losses.quantile(p * jnp.array([1.0, 2.0])),
    "huber": losses.huber,
    "squared": lambda p: losses.squared(),
    "logistic": lambda p: losses.logistic(),
    "softmax": lambda p: losses.softmax_cross_entropy(),
}
REGULARIZERS = {
    None: lambda w: None,
    "elastic": lambda w: regularizers.elastic_net(w, w / 2),
    "box": lambda w: regularizers.box(-w, 2 * w),
    "ball": regularizers.ball,
    "simplex": lambda w: regularizers.simplex(4 * w),
    "custom": lambda w: regularizers.custom(
        lambda x, step: x / (1 + step * w), lambda x: w * jnp.sum(x**2) / 2
    ),
}


def inputs(m, d, seed=0):
    rng = np.random.default_rng(seed)
    a, b, x = rng.normal(size=(2, m, 2, d)), rng.normal(size=(2, m, 2)), rng.normal(size=d) / d
    numbers = {"rate": 0.8, "beta": 0.4, "weight": 0.15, "level": 0.3, "bend": 0.2}
    return {"x": x, "batches": (a, b), **numbers}


def two_steps(factory, loss, regularizer=None, wrap=lambda inner: inner, **options):
    def run(t):
        def inner(x, sample):
            return sample[0] @ (x + t["bend"] * jnp.sin(x)) - sample[1]

        optimizer = factory(
            smod.Composite(LOSSES[loss](t["level"]), wrap(inner)),
            t["rate"],
            regularizer=REGULARIZERS[regularizer](t["weight"]),
            **{"momentum": t["beta"], **options},
        )

        def step(carry, batch):
            updates, state = optimizer.update(None, carry[1], carry[0], batch=batch)
            return (carry[0] + updates, state), None

        return jax.lax.scan(step, (t["x"], optimizer.init(t["x"])), t["batches"])[0][0]

    return run


def check(function, *points, modes=("forward", "reverse"), step=1e-5, tolerance=1e-5):
    """Along random directions through all inputs at once, with one compilation per mode."""
    rng, unravel = np.random.default_rng(1), ravel_pytree(points[0])[1]

    def flat(vector):
        return ravel_pytree(function(unravel(vector)))[0]

    def reverse(x, v):
        value, pull_back = jax.vjp(flat, x)
        return value, jax.vmap(pull_back)(jnp.eye(value.size))[0] @ v

    for mode in modes:
        both = jax.jit(reverse if mode == "reverse" else lambda x, v: jax.jvp(flat, (x,), (v,)))
        for point in points:
            x = ravel_pytree(point)[0]
            for v in rng.normal(size=(2, x.size)) / 4:
                differences = (both(x + step * v, v)[0] - both(x - step * v, v)[0]) / (2 * step)
                assert np.abs(differences).max() > 1e-3, "the case is trivial"
                np.testing.assert_allclose(both(x, v)[1], differences, atol=tolerance, rtol=0)


def cases(m, d):
    return [inputs(m, d, seed) | {"rate": rate} for seed, rate in enumerate((0.05, 0.8, 3.0))]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("factory", "loss", "regularizer", "m", "d"),
    [
        (smod.prox_linear, "quantile", "elastic", 3, 8),
        (smod.prox_point, "absolute", None, 3, 4),
        (smod.subgradient, "huber", "ball", 3, 4),
        pytest.param(smod.truncated, "absolute", None, 4, 6, marks=slow),
        pytest.param(smod.prox_linear, "quantile", None, 150, 3, marks=slow),
        pytest.param(smod.prox_linear, "huber", "simplex", 4, 6, marks=slow),
        pytest.param(smod.prox_linear, "softmax", None, 3, 8, marks=slow),
    ],
)
def test_through_a_scan_of_steps(factory, loss, regularizer, m, d):
    modes = ("forward", "reverse") if factory is smod.subgradient else ("reverse",)
    check(two_steps(factory, loss, regularizer), *cases(m, d), modes=modes)


def move(optimizer, x, batch):
    return optimizer.update(None, optimizer.init(x), x, batch=batch)[0]


def test_of_prox_and_its_duals_with_repeated_rows():
    objective = smod.Composite(losses.absolute(), lambda x, s: jnp.tanh(s[0] @ x) - s[1])

    def solution(t):
        batch = jax.tree.map(lambda leaf: leaf[0, np.array([0, 0, 1, 2, 1]), 0], t["batches"])
        model = smod.linearize(objective, t["x"], batch)
        step = smod.prox(model, t["beta"] * t["x"], t["rate"])
        return step.point, step.duals.sum()

    check(solution, *cases(3, 4), modes=["forward"])


@slow
def test_of_a_closed_form():
    objective = smod.problems.phase_retrieval.objective()

    def solution(t):
        batch = {"a": t["batches"][0][0, :, 0], "b": t["batches"][1][0, :, 0] ** 2}
        return move(smod.prox_point(objective, t["rate"]), t["x"], batch)

    check(solution, *cases(1, 4), modes=["reverse"])


@pytest.mark.thorough
def test_is_finite_at_kinks_and_ties():
    objective = smod.Composite(losses.absolute(), lambda x, s: s[0] @ x - s[1])
    optimizer = smod.prox_linear(objective, 100.0, regularizer=regularizers.nonnegative())
    gradient = jax.jit(jax.grad(lambda t: jnp.sum(move(optimizer, *t))))
    rng = np.random.default_rng(0)
    for count in range(60):
        a, truth = rng.integers(-1, 2, (8, 3)).astype(float), rng.integers(0, 2, 3).astype(float)
        found = gradient((truth * (count % 2), (a, a @ truth)))
        assert np.isfinite(ravel_pytree(found)[0]).all()


def test_reverse_mode_through_a_while_loop_raises():
    def inner(x, b):
        return jax.lax.while_loop(lambda y: y < b, lambda y: y * x, x)

    optimizer = smod.subgradient(smod.Composite(losses.squared(), inner), 1.0)
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jax.eval_shape(jax.grad(lambda x: move(optimizer, x, jnp.array([9.0]))), 2.0)
