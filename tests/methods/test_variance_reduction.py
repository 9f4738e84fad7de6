"""`variance_reduced` against the textbook methods, and against other solvers' optima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from sklearn.linear_model import LogisticRegression

import smodjax as smod
from tests import reference

N, D = 40, 4
RNG = np.random.default_rng(0)
DATA = {"a": RNG.normal(size=(N, D)), "r": RNG.normal(size=N)}
LOGISTIC = smod.Composite(smod.losses.logistic(), reference.affine)


def train(optimizer, params, rows):
    """The iterates, and the last state."""

    def step(carry, indices):
        updates, state = optimizer.update(None, carry[1], carry[0], indices=indices)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    (_, state), iterates = jax.lax.scan(step, (params, optimizer.init(params)), rows)
    return iterates, state


def draws(steps, m, seeds=(), n=N):
    return np.random.default_rng(1).integers(n, size=(*seeds, steps, m))


def ends(optimizer, params, rows):
    """The last iterate for each sequence of batches."""
    return jax.lax.map(lambda rows: train(optimizer, params, rows)[0][-1], rows)


def test_with_the_linear_model_it_is_proximal_saga():
    rows, x, table = draws(60, 6), np.zeros(D), np.zeros((N, D))
    optimizer = smod.variance_reduced(
        smod.subgradient, LOGISTIC, DATA, 0.7, smod.regularizers.l1(0.02)
    )
    iterates, state = train(optimizer, x, rows)
    assert state.duals.shape == (N, 1) and any(len(set(i)) < 6 for i in rows)
    for i, found in zip(rows, iterates, strict=True):
        gradients = scipy.special.expit(DATA["a"][i] @ x + DATA["r"][i])[:, None] * DATA["a"][i]
        x = x - 0.7 * (np.mean(gradients - table[i], axis=0) + table.mean(axis=0))
        x, table[i] = np.sign(x) * np.maximum(abs(x) - 0.7 * 0.02, 0), gradients
        np.testing.assert_allclose(found, x, atol=1e-12)


@pytest.mark.parametrize("method", [smod.prox_linear, smod.prox_point])
def test_with_the_better_models_it_is_point_saga(method):
    """For `prox_point` the step has a closed form, which comes without duals."""

    def prox(t, step, sample):
        return t - np.clip(t + sample["r"], -step, step)

    inner = smod.LinkedInner(
        lambda s: s["a"],
        lambda t, s: t + s["r"],
        lambda t, step, s: t - jnp.clip(t + s["r"], -step, step),
    )
    objective = smod.Composite(smod.losses.absolute(), inner)
    rows, x, table = draws(150, 1), np.zeros(D), np.zeros((N, D))
    iterates, _ = train(smod.variance_reduced(method, objective, DATA, 0.4), x, rows)
    for (i,), found in zip(rows, iterates, strict=True):
        a, z = DATA["a"][i], x + 0.4 * (table[i] - table.mean(axis=0))
        x = z + a * (prox(a @ z, 0.4 * a @ a, {"r": DATA["r"][i]}) - a @ z) / (a @ a)
        table[i] = (z - x) / 0.4
        np.testing.assert_allclose(found, x, atol=1e-9)


@pytest.mark.parametrize(
    ("loss", "regularizer"),
    [
        ("absolute", "l2_squared"),
        ("hinge", "elastic_net"),
        ("quantile", "ball"),
        ("huber", "simplex"),
        ("squared", "box"),
    ],
)
@pytest.mark.thorough
def test_a_constant_rate_reaches_clarabels_optimum(loss, regularizer):
    objective = smod.Composite(reference.LOSSES[loss][0], reference.affine)
    optimizer = smod.variance_reduced(
        smod.prox_linear, objective, DATA, 0.3, reference.REGULARIZERS[regularizer][0]
    )
    best = reference.clarabel_step(loss, DATA, np.zeros(D), 1e12, regularizer)
    found = ends(optimizer, np.zeros(D), draws(1500, 8, [10]))
    np.testing.assert_allclose(found, np.tile(best, (10, 1)), atol=1e-5)


def decay(x, sample):
    return x[0] * jnp.exp(-x[1] * sample[0]) + jnp.sin(x[2] * sample[0]) - sample[1]


TIMES = np.linspace(0, 3, N)
CURVE = TIMES, np.asarray(decay(np.array([2, 1, 1.5]), (TIMES, 0))) + 0.3 * RNG.normal(size=N)


@pytest.mark.parametrize(
    ("method", "rate", "momentum"),
    [
        (smod.subgradient, 0.2, 0.0),
        (smod.prox_linear, 1.0, 0.0),
        (smod.prox_linear, 0.3, 0.5),
        (smod.prox_point, 0.5, 0.0),
        (smod.truncated, 0.1, 0.0),
    ],
)
@pytest.mark.thorough
def test_a_noisy_nonconvex_fit_reaches_scipys_minimum(method, rate, momentum):
    objective, start = smod.Composite(smod.losses.squared(), decay), np.ones(3)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = scipy.optimize.least_squares(lambda x: decay(x, CURVE), start, "3-point", **tight).x
    optimizer = smod.variance_reduced(method, objective, CURVE, rate, momentum=momentum)
    found = ends(optimizer, start, draws(int(600 / rate), 4, [20]))
    np.testing.assert_allclose(found, np.tile(best, (20, 1)), atol=1e-6)


def test_the_estimate_of_a_nonlinear_gradient_has_no_bias():
    objective = smod.Composite(smod.losses.squared(), decay)
    optimizer = smod.variance_reduced(smod.subgradient, objective, CURVE, 0.1)
    iterates, state = train(optimizer, np.ones(3), draws(17, 4))
    x = iterates[-1]
    assert np.abs(state.snapshot - x).max() > 1e-3 and (state.snapshot != 1).all()
    updates = jax.vmap(lambda i: optimizer.update(None, state, x, indices=i[None])[0])(np.arange(N))
    np.testing.assert_allclose(updates.mean(axis=0), -0.1 * jax.grad(objective)(x, CURVE))


def test_an_inner_with_only_forward_derivatives():
    def looped(x, sample):
        once = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] + x), (0, 0 * x))[1]
        return reference.affine(once, sample)

    found, expected = (
        train(smod.variance_reduced(smod.subgradient, f, DATA, 0.5), np.zeros(D), draws(15, 4))[0]
        for f in (smod.Composite(LOGISTIC.outer, looped), LOGISTIC)
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_runs_side_by_side_renew_their_snapshots_apart_and_only_when_due():
    objective = smod.Composite(smod.losses.squared(), decay)
    optimizer, x = smod.variance_reduced(smod.subgradient, objective, CURVE, 0.1), jnp.ones(3)
    states = jax.vmap(lambda age: optimizer.init(x)._replace(age=age))(jnp.int32([N - 1, N]))
    step = jax.vmap(lambda state: optimizer.update(None, state, 2 * x, indices=[0])[1].snapshot)
    np.testing.assert_array_equal(step(states), [x, 2 * x])
    assert "stablehlo.case" in jax.jit(step).lower(states).as_text()


def test_indices_are_checked():
    optimizer, x = smod.variance_reduced(smod.subgradient, LOGISTIC, DATA, 0.5), np.zeros(D)

    def update(indices):
        return optimizer.update(None, optimizer.init(x), x, indices=indices)

    for indices in (3, [], [0.0], [[1]], np.ones(N, bool)):
        with pytest.raises(ValueError, match="vector of whole numbers"):
            update(indices)
    for indices in ([0, N], [-N - 1], [2**32]):
        with pytest.raises(ValueError, match=f"data has {N} rows"):
            update(indices)
    updates, state = jax.jit(update)(np.array([0, N]))
    assert np.isnan(updates).all() and not state.inner_state.converged and not state.duals.any()
    jax.tree.map(np.testing.assert_array_equal, update([-1, N - 1]), update([N - 1, N - 1]))


@pytest.mark.thorough
def test_logistic_regression_on_a9a_is_within_1e_10_after_20_epochs(shared):
    found = smod.files.read(shared / "data" / "large" / "a9a.gz")
    problem, n = smod.problems.regression.logistic(found.a, found.b, l2=1e-4), len(found.b)
    peer = LogisticRegression(C=1e4 / n, fit_intercept=False, solver="newton-cholesky", tol=1e-14)
    optimizer = smod.variance_reduced(
        smod.prox_linear, problem.objective, problem.data, 10.0, problem.regularizer
    )

    def value(x):
        return problem.objective(x, problem.data) + problem.regularizer.value(x)

    orders = np.random.default_rng(0).permuted(np.tile(np.arange(n), (3, 20, 1)), axis=2)
    fits = ends(optimizer, problem.params, orders[..., : n - n % 32].reshape(3, -1, 32))
    assert max(map(value, fits)) - value(peer.fit(found.a, found.b).coef_[0]) < 1e-10


def test_the_state_of_other_data_is_refused():
    objective, x = smod.Composite(smod.losses.squared(), lambda x, b: x - b), jnp.array(0.0)
    new = smod.variance_reduced(smod.prox_linear, objective, np.ones(30), 0.1)
    for shape in ((40,), (20,), (30, 2)):
        old = smod.variance_reduced(smod.prox_linear, objective, np.ones(shape), 0.1)
        with pytest.raises(ValueError, match=rf"other data.*{shape[0]}"):
            new.update(None, old.init(x), x, indices=np.arange(4))


def test_a_row_whose_gradient_is_nan_does_not_stop_the_snapshot():
    objective = smod.Composite(smod.losses.squared(), lambda x, t: x * jnp.log(t) - 1)
    optimizer = smod.variance_reduced(smod.prox_linear, objective, np.array([-1.0, 2, 3]), 0.1)
    x, rows = jnp.array(5.0), np.array([1, 2, 1])
    state = optimizer.update(None, optimizer.init(x), x, indices=rows)[1]
    assert optimizer.update(None, state, x - 1, indices=rows)[1].snapshot == 4
