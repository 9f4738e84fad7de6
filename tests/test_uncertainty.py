import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy import special

import smodjax as smod
from experiments.helpers import nist

losses, thorough = smod.losses, pytest.mark.thorough
RNG = np.random.default_rng(0)
A = RNG.normal(size=(60, 3)) * [1, 100, 0.01]
X = np.array([0.5, -0.004, 30])
Y, W = A @ X + RNG.standard_t(3, 60), RNG.integers(0, 4, 60).astype(float)
COUNTS = RNG.poisson(np.exp(A @ X)).astype(float)


def linear(loss, weight=None):
    return smod.Composite(loss, lambda x, s: s[0] @ x - s[1], weight)


def assert_close(found, expected, tolerance=1e-10):
    """Entry by entry, in units of the standard errors."""
    units = np.outer(*2 * [np.sqrt(np.diag(expected))])
    np.testing.assert_allclose(found / units, expected / units, rtol=0, atol=tolerance)


def test_curve_fit_with_a_pytree_weights_and_rows_of_no_weight(strict):
    t, sigma = np.linspace(0, 4, 30), np.geomspace(1, 30, 30)
    y = 3 * np.exp(-0.7 * t) + 1 + 0.01 * sigma * RNG.normal(size=30)
    fit, expected = scipy.optimize.curve_fit(
        lambda t, a, b, k: a * np.exp(-k * t) + b, t, y, [3, 1, 1], sigma, xtol=1e-14, ftol=1e-14
    )
    objective = smod.Composite(
        losses.squared(),
        lambda p, s: p["ab"][0] * jnp.exp(-p["k"] * s[0]) + p["ab"][1] - s[1],
        lambda s: s[2],
    )
    data = np.r_[t, 1, 2], np.r_[y, np.nan, 5], np.r_[sigma**-2, 0, 0]
    assert_close(smod.covariance(objective, data, {"k": fit[2], "ab": fit[:2]}), expected, 1e-6)


@pytest.mark.parametrize(
    "name", [n if n == "Bennett5" else pytest.param(n, marks=thorough) for n in nist.MODELS]
)
def test_nists_certified_deviations(shared, name):
    (problem,) = (p for p in nist.problems(shared / "data/nist") if p.name == name)
    objective, params = smod.Composite(losses.squared(), problem.residual), problem.certified
    if name == "Lanczos1":  # its residuals are smaller than the rounding of the certified values
        residuals = jax.jit(lambda x: objective.residuals(x, problem.data)[:, 0])
        params = params - np.linalg.lstsq(jax.jacfwd(residuals)(params), residuals(params))[0]
    errors = np.sqrt(np.diag(smod.covariance(objective, problem.data, params)))
    np.testing.assert_allclose(errors, problem.standard_errors, 1e-2 if "zos1" in name else 1e-8)


@pytest.mark.parametrize(
    ("loss", "variance"),
    [
        (losses.logistic(), special.expit(A @ X) * special.expit(-A @ X)),
        (losses.poisson(lambda s: s[3]), np.exp(A @ X)),
    ],
)
def test_a_likelihood_has_the_inverse_information_of_its_repeated_rows(loss, variance):
    rows = np.repeat(np.arange(60), W.astype(int))
    found = smod.covariance(linear(loss, lambda s: s[2]), (A, 0 * Y, W, COUNTS), X)
    assert_close(found, np.linalg.inv(A[rows].T * variance[rows] @ A[rows]))


def test_softmax_needs_a_reference_class():
    def inner(w, sample):
        logits = jnp.r_[jnp.zeros(3 - w.shape[1]), sample[0] @ w]
        return logits - logits[sample[1]]

    objective = smod.Composite(losses.softmax_cross_entropy(), inner)
    w, data = np.c_[0 * X, X, -X / 2], (A, np.arange(60) % 3)
    chances = special.softmax(A @ w, axis=1)[:, 1:]
    terms = (
        np.kron(np.outer(a, a), np.diag(p) - np.outer(p, p))
        for a, p in zip(A, chances, strict=True)
    )
    assert_close(smod.covariance(objective, data, w[:, 1:]), np.linalg.inv(sum(terms)))
    with pytest.raises(ValueError, match=r"apart params\[0, 0\], .*params\[2, 2\]:"):
        smod.covariance(objective, data, w)


R = A @ X - Y


@pytest.mark.parametrize(
    ("loss", "slope", "curvature"),
    [
        (losses.huber(1.0), np.clip(R, -1, 1), abs(R) < 1),
        (losses.cauchy(2.0), R / (1 + R**2 / 4), (1 - R**2 / 4) / (1 + R**2 / 4) ** 2),
        (losses.custom(lambda r: jnp.sum(r**4) / 4), R**3, 3 * R**2),
    ],
)
def test_other_losses_have_the_sandwich(loss, slope, curvature):
    bread, n = np.linalg.inv(A.T * (W * curvature) @ A), np.count_nonzero(W)
    expected = n / (n - 3) * bread @ (A.T * (W * slope) ** 2 @ A) @ bread
    assert_close(smod.covariance(linear(loss, lambda s: s[2]), (A, Y, W), X), expected)


@thorough
def test_the_sandwich_predicts_the_scatter_of_fits_with_correlated_uneven_noise():
    rng = np.random.default_rng(1)
    a = rng.normal(size=(300, 1, 2)) + 0.3 * rng.normal(size=(300, 2, 2))
    noise = (rng.standard_t(3, (400, 300, 1)) + 0.3 * rng.normal(size=(400, 300, 2))) * a[..., 0]
    fits = [
        scipy.optimize.least_squares(lambda x, y=y: np.ravel(a @ x - y), [0.1, 0.1], loss="huber").x
        for y in noise
    ]
    each = jax.vmap(lambda y, x: smod.covariance(linear(losses.huber()), (a, y), x))
    assert_close(each(noise, np.array(fits)).mean(0), np.cov(np.transpose(fits)), 0.2)


def test_sparse_data_and_products_give_the_dense_result():
    a, x = RNG.normal(size=(60, 40)) * (RNG.random((60, 40)) < 0.3), RNG.normal(size=40)
    expected = np.sum((a @ x - Y) ** 2) / 20 * np.linalg.inv(a.T @ a)
    objective = linear(losses.squared())
    assert_close(smod.covariance(objective, (scipy.sparse.csr_array(a), Y), x), expected)
    lazy = smod.Composite(losses.squared(), smod.MatrixFreeInner(objective.inner))
    assert_close(smod.covariance(lazy, (a, Y), x), expected)


@pytest.mark.parametrize(("dtype", "condition"), [("float64", 1e10), ("float32", 1e4)])
def test_the_condition_number_is_not_squared(dtype, condition):
    left, right = (np.linalg.qr(RNG.normal(size=(n, 6)))[0] for n in (60, 6))
    values = np.geomspace(1, 1 / condition, 6)
    data = (left * values @ right.T).astype(dtype), Y.astype(dtype)
    found = smod.covariance(linear(losses.squared()), data, np.zeros(6, dtype))
    assert found.dtype == dtype
    assert_close(found, Y @ Y / 54 * right / values**2 @ right.T, condition * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_parameters_that_the_data_cannot_tell_apart_are_named(dtype):
    def inner(p, s):
        return p["gain"] * jnp.exp(p["shift"] + p["w"][0] * s[0][0]) + p["w"][1] * s[0][1] - s[1]

    params, data = {"gain": 2.0, "shift": 0.3, "w": X[:2]}, (A, Y)
    params, data = jax.tree.map(lambda x: jnp.asarray(x, dtype), (params, data))
    objective = smod.Composite(losses.squared(), inner)
    with pytest.raises(ValueError, match=r"apart params\['gain'\], params\['shift'\]: "):
        smod.covariance(objective, data, params)
    assert np.isnan(jax.jit(smod.covariance)(objective, data, params)).all()


@pytest.mark.parametrize(
    ("loss", "data", "message"),
    [
        (losses.absolute(), (A, Y, W), "absolute loss has kinks.*bootstrap"),
        (losses.norm(), (A, Y, W), "bootstrap"),
        (losses.squared(), (A * [1, 0, 1], Y, W), r"not determine params\[1\]:"),
        (losses.squared(), (A, Y, 1.0 * (np.arange(60) < 2)), "cannot tell apart"),
        (losses.squared(), (A, Y, 1.0 * (np.arange(60) < 3)), "more residuals than parameters"),
        (losses.squared(), (A, Y * np.nan, W), "NaN or infinite"),
        (losses.squared(), (A, Y, -W), "weight must be nonnegative"),
        (losses.cauchy(2.0), (A, Y + 20, W), "not a minimum"),
    ],
)
def test_errors_name_their_cause(loss, data, message):
    with pytest.raises(ValueError, match=message):
        smod.covariance(linear(loss, lambda s: s[2]), data, X)


def test_too_many_parameters_are_refused_before_any_work():
    with pytest.raises(MemoryError, match="1,000,000 parameters"):
        smod.covariance(smod.Composite(losses.squared(), lambda x, i: x[i]), W, np.zeros(10**6))


@thorough
def test_derivatives_match_differences():
    def log_volume(t):
        def inner(x, s):
            return jnp.sinh(t[0] * s[0] @ x) - s[1]

        objective = smod.Composite(losses.cauchy(5 * t[1]), inner, lambda s: s[2] * t[2] + 1)
        return jnp.linalg.slogdet(smod.covariance(objective, (A * t[3], Y, W), X * t[4]))[1]

    t, steps, values = np.ones(5), 1e-6 * np.eye(5), jax.jit(jax.vmap(log_volume))
    expected = (values(t + steps) - values(t - steps)) / 2e-6
    np.testing.assert_allclose(jax.grad(log_volume)(t), expected, rtol=1e-6)
