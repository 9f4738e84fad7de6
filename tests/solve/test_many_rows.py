"""Where the Jacobian is streamed, and only the residuals near a kink are modelled exactly."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import smodjax as smod

ROWS, COLUMNS = 70_001, 8


def regression(kind):
    rng = np.random.default_rng(0)
    a = np.c_[np.ones(ROWS), rng.normal(size=(ROWS, COLUMNS - 1)) + rng.normal(size=(ROWS, 1))]
    if kind == "a rare column":
        a[:, 1] = np.arange(ROWS) % 20_000 == 7
    if kind == "heavy rows":
        a[:, 1:] *= rng.standard_t(1.5, (ROWS, 1))
    y = a @ np.linspace(-2, 2, COLUMNS) + rng.standard_t(2, ROWS)
    if kind == "ties":
        a, y = np.round(a), np.round(y)
    if kind == "sorted":
        a, y = a[np.argsort(y)], np.sort(y)
    if kind == "mostly exact":
        y = np.where(rng.random(ROWS) < 0.2, y + 9999999, a @ np.linspace(-2, 2, COLUMNS))
    return a, y


def imbalance(a, residuals, q, lower=0.0, upper=0.0):
    """How far the best subgradient on all the rows is from [lower, upper], in rows."""
    on_kink = np.abs(residuals) < 1e-8
    pull = np.where(residuals > 0, q, q - 1)[~on_kink] @ a[~on_kink]
    rows, counts = np.unique(a[on_kink][:20_000], axis=0, return_counts=True)
    counts = counts * on_kink.sum() / counts.sum()
    identity = np.eye(len(pull))
    limits = [*zip((q - 1) * counts, q * counts, strict=True)]
    limits += [*zip(lower + 0 * pull, upper + 0 * pull, strict=True)] + 2 * len(pull) * [(0, None)]
    cost = np.r_[np.zeros(len(rows) + len(pull)), np.ones(2 * len(pull))]
    matrix = np.c_[rows.T, -identity, identity, -identity]
    return scipy.optimize.linprog(cost, A_eq=matrix, b_eq=-pull, bounds=limits).fun


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kind", ["plain", "sorted", "ties", "a rare column", "heavy rows", "mostly exact"]
)
def test_quantile_regression_is_optimal_on_all_rows(plane, kind):
    (a, y), q = regression(kind), 0.5 if kind == "mostly exact" else 0.9
    fit = smod.solve(
        smod.Composite(smod.losses.quantile(q), plane.inner), (a, y), np.zeros(COLUMNS)
    )
    assert fit.converged and imbalance(a, y - a @ fit.params, q) < 1e-6


@pytest.mark.slow
def test_with_l1(plane):
    a, y = regression("plain")
    fit = smod.solve(plane.median, (a, y), np.zeros(COLUMNS), regularizer=smod.regularizers.l1(0.1))
    x = np.asarray(fit.params)
    lower, upper = (0.1 * ROWS * np.where(x == 0, side, np.sign(x)) for side in (-1, 1))
    assert fit.converged and 0 < np.sum(x == 0) < COLUMNS
    assert imbalance(a, y - a @ x, 0.5, lower, upper) < 1e-6


@pytest.mark.slow
def test_a_nonlinear_huber_fit_with_two_residuals_a_sample():
    a, y = regression("plain")
    y = np.tanh(a @ np.linspace(-0.3, 0.3, COLUMNS)) + (y - a @ np.linspace(-2, 2, COLUMNS)) / 10
    objective = smod.Composite(smod.losses.huber(0.1), lambda x, s: jnp.tanh(s[0] @ x) - s[1])
    a, y = a[1:], y[1:]
    fit = smod.solve(objective, (a.reshape(-1, 2, COLUMNS), y.reshape(-1, 2)), np.zeros(COLUMNS))
    curve = np.tanh(a @ fit.params)
    assert fit.converged and np.abs(np.clip(curve - y, -0.1, 0.1) * (1 - curve**2) @ a).max() < 1e-3


@pytest.mark.slow
def test_least_squares_and_logistic_regression(plane):
    a, y = regression("plain")
    fit = smod.solve(smod.Composite(smod.losses.squared(), plane.inner), (a, y), np.zeros(COLUMNS))
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(a, y)[0], rtol=1e-8)
    signed = -np.sign(y)[:, None] * a
    fit = smod.solve(smod.Composite(smod.losses.logistic(), jnp.dot), signed, np.zeros(COLUMNS))
    assert fit.converged and np.abs(scipy.special.expit(signed @ fit.params) @ signed).max() < 1e-3
