"""Fits on which a status could mislead: it is `converged` at the answer, or says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp
from sklearn.linear_model import Lasso

import smodjax as smod

slow, thorough = pytest.mark.slow, pytest.mark.thorough
SQUARED = smod.losses.squared()
LINEAR = smod.Composite(SQUARED, lambda w, s: s[0] @ w - s[1])


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def test_one_tiny_error_bar_excuses_no_other_row(float32):
    line = smod.Composite(SQUARED, lambda p, s: (p[0] * s[0] + p[1] - s[1]) / s[2])
    t, statuses = np.linspace(0, 5, 30), set()
    for seed, least in enumerate(np.geomspace(1e-2, 1e-12, 41)):
        rng = np.random.default_rng(seed)
        y = 2 * t + 1 + 0.05 * rng.normal(size=30)
        sigma = np.where(np.arange(30) == rng.integers(30), least, 0.05)
        fit = smod.solve(line, (t, y, sigma), np.ones(2))
        statuses.add(fit.status)
        if fit.converged:
            np.testing.assert_allclose(fit.params, np.polyfit(t, y, 1, w=1 / sigma), rtol=1e-2)
    assert statuses == {"converged", "precision"}


def _turned(angle, s):
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, -sin], [sin, cos]]) @ s[0] - s[1]


POINTS = np.array([[x, y] for x in (-2.0, -1, 0, 1, 2) for y in (-1.0, 0, 1)])
T = np.linspace(0, 3, 15)
TRAPS = {
    "a maximum": (_turned, (POINTS, -POINTS), 0.0),
    "zeros in a product": (
        lambda x, s: x[0] * x[1] * s[0] + x[2] - s[1],
        (T, 2 * T + 1),
        np.zeros(3),
    ),
    "a square at zero": (lambda x, s: x[0] ** 2 * s[0] + x[1] - s[1], (T, 2 * T + 1), np.zeros(2)),
    "zeros in a product of three": (
        lambda x, s: x[0] * x[1] * x[2] * s[0] + x[3] - s[1],
        (T, 1 - 2 * T),
        np.zeros(4),
    ),
    "a layer of zeros": (
        lambda x, s: x[0] * jnp.tanh(x[1] * s[0]) + x[2] - s[1],
        (T, 2 * np.tanh(T) + 1),
        np.zeros(3),
    ),
}


@pytest.mark.parametrize("max_epochs", [0, pytest.param(1000, marks=slow)])
@pytest.mark.parametrize(
    "trap", [pytest.param(k, marks=thorough if i < 2 else slow) for i, k in enumerate(TRAPS)]
)
def test_a_stationary_start_that_is_no_minimum_is_left(trap, max_epochs, float32):
    inner, data, start = TRAPS[trap]
    fit = smod.solve(smod.Composite(SQUARED, inner), data, start, max_epochs=max_epochs)
    assert fit.converged and fit.value < 1e-8


@jax.custom_vjp
def _cosine(u):
    return jnp.cos(u)


def _cosine_backward(u, cotangent):
    """One turn of a `while_loop`, as in the adjoint of an ODE solver or a fixed point."""

    def turn(state):
        return state[0] + 1, -state[1] * jnp.sin(u)

    return (jax.lax.while_loop(lambda state: state[0] < 1, turn, (0, cotangent))[1],)


_cosine.defvjp(lambda u: (jnp.cos(u), u), _cosine_backward)


@pytest.mark.parametrize(
    ("loss", "wrap"),
    [
        pytest.param("squared", lambda f: f, marks=thorough),
        pytest.param("squared", jax.jit, marks=slow),
        pytest.param("norm", lambda f: f, marks=slow),
    ],
)
def test_a_backward_rule_with_a_loop(loss, wrap):
    t = np.linspace(0, 60, 120)
    y = 1.3 * np.cos(0.62 * t + 0.4) + 0.1 * np.random.default_rng(0).normal(size=120)
    best = scipy.optimize.least_squares(lambda p: p[0] * np.cos(p[1] * t + p[2]) - y, [1, 0.62, 0])
    wave = smod.Composite(
        getattr(smod.losses, loss)(), lambda p, s: p[0] * _cosine(p[1] * s[0] + p[2]) - s[1]
    )
    fit = wrap(lambda y: smod.solve(wave, (t, y), np.array([1, 0.7, 0])))(y)
    assert fit.converged and fit.value <= wave(best.x, (t, y)) * (1 + 1e-8)


@slow
def test_predator_and_prey_with_diffrax(float32):
    import diffrax

    def field(_, y, p):
        return p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]

    def path(p):
        return solve_ivp(field, (0, 10), [2, 1], t_eval=t, args=(p,), rtol=1e-9, atol=1e-11).y.T

    def inner(p, sample):
        term, start = diffrax.ODETerm(lambda *a: jnp.stack(field(*a))), jnp.array([2.0, 1.0])
        options = {"stepsize_controller": diffrax.PIDController(1e-5, 1e-7), "throw": False}
        options["saveat"] = diffrax.SaveAt(ts=sample[0])
        return (
            diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.05, start, p, **options).ys
            - sample[1]
        )

    t, truth = np.linspace(0, 10, 30), np.array([1.2, 0.8, 2.0, 0.7])
    y = path(truth) + 0.05 * np.random.default_rng(0).normal(size=(30, 2))
    best = scipy.optimize.least_squares(lambda p: (path(p) - y).ravel(), truth)
    fit = smod.solve(smod.Composite(SQUARED, inner), (t[None], y[None]), np.ones(4))
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-2)


@thorough
def test_a_wide_lasso(float32):
    for rng in map(np.random.default_rng, range(4)):
        a = rng.normal(size=(60, 2000)) + 0.7 * rng.normal(size=(60, 1))
        b = a[:, :6] @ rng.normal(size=6) * 2 + 0.3 * rng.normal(size=60)
        weight = 0.05 * np.abs(a.T @ b).max() / 60
        best = Lasso(weight, fit_intercept=False, tol=1e-10, max_iter=100_000).fit(a, b).coef_
        least = np.mean((a @ best - b) ** 2) / 2 + weight * np.abs(best).sum()
        fit = smod.solve(LINEAR, (a, b), np.zeros(2000), regularizer=smod.regularizers.l1(weight))
        assert fit.converged and fit.value == pytest.approx(least, rel=2e-5)


@thorough
def test_weights_on_the_simplex_of_columns_with_a_large_offset(float32):
    for rng in map(np.random.default_rng, range(8)):
        trend = np.cumsum(rng.normal(300, 100, 18))
        a = 8000 + rng.normal(0, 2000, 38) + trend[:, None] * rng.uniform(0.5, 1.5, 38)
        a = a + 60 * rng.normal(size=(18, 38))
        b = a[:, :3] @ [0.5, 0.3, 0.2] + 80 * rng.normal(size=18)
        best = scipy.optimize.nnls(np.r_[a - b[:, None], [38 * [1e7]]], np.r_[np.zeros(18), 1e7])[0]
        fit = smod.solve(LINEAR, (a, b), np.ones(38) / 38, regularizer=smod.regularizers.simplex())
        assert fit.converged and fit.value == pytest.approx(np.mean((a @ best - b) ** 2) / 2, 1e-3)


@pytest.mark.thorough
def test_steps_that_settle_far_from_a_minimum_have_stalled(plane):
    options = {"polish": False, "learning_rate": 1e-4, "hold_epochs": 1, "decay": 0.3}
    fit = smod.solve(plane.median, (plane.a, plane.y), np.zeros(3), **options)
    assert fit.status == "stalled" and fit.stationarity > 0.1


@pytest.mark.parametrize("d", [pytest.param(100, marks=slow), pytest.param(1000, marks=thorough)])
@pytest.mark.parametrize("loss", ["absolute", pytest.param("squared", marks=slow)])
def test_a_start_that_fits_exactly_still_lowers_its_penalty(loss, d):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(40, d)), rng.normal(size=40)
    objective = smod.Composite(getattr(smod.losses, loss)(), LINEAR.inner)
    exact, zero = (
        smod.solve(objective, (a, b), x0, regularizer=smod.regularizers.l1(1e-3))
        for x0 in (np.linalg.lstsq(a, b)[0], np.zeros(d))
    )
    pursuit = scipy.optimize.linprog(np.full(2 * d, 1e-3), A_eq=np.c_[a, -a], b_eq=b).fun
    assert exact.converged and zero.converged and exact.value <= pursuit * (1 + 1e-8)
    assert exact.value == pytest.approx(zero.value, rel=1e-8)


@pytest.mark.parametrize("loss", ["absolute", "squared"])
def test_a_fit_that_is_exact_to_the_last_bit_has_converged(decay, loss):
    for rng in map(np.random.default_rng, range(20)):
        truth = np.round(rng.uniform(0.3, 3, 3), 1)
        y = np.array(decay.squared.inner(truth, (decay.t, 0)))
        y += (loss == "absolute") * (rng.random(60) < 0.2) * rng.normal(scale=4, size=60)
        for start in (truth, 1.1 * truth):
            fit = smod.solve(getattr(decay, loss), (decay.t, y), start, max_epochs=0)
            assert fit.converged and np.allclose(fit.params, truth, rtol=1e-12)
