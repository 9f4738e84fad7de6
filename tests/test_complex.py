"""Complex parameters and residuals, against NumPy, optax and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special

import smodjax as smod
from smodjax import losses
from smodjax.regularizers import ball, l1, l2_squared, nonnegative, simplex

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, B, Z = normal(6, 2, 3), normal(6, 2), normal(3) / 4
DATA, ROWS = (A, B), A.reshape(12, 3)
MODULI = {
    "squared": (losses.squared(), lambda r: r**2 / 2),
    "absolute": (losses.absolute(), lambda r: r),
    "huber": (losses.huber([0.5, 2.0]), lambda r: scipy.special.huber([0.5, 2.0], r)),
    "cauchy": (losses.cauchy(), lambda r: np.log1p(r**2) / 2),
    "norm": (losses.norm(), lambda r: np.linalg.norm(r, axis=1)),
}
CONVEX = {
    "squared": (losses.squared(), lambda r: cp.sum_squares(r) / 12),
    "absolute": (losses.absolute(), lambda r: cp.sum(cp.abs(r)) / 6),
    "huber": (losses.huber(0.5), lambda r: cp.sum(cp.huber(cp.abs(r), 0.5)) / 12),
}
PENALTIES = {
    None: (None, lambda z: (0, [])),
    "l1": (l1(0.3), lambda z: (0.3 * cp.sum(cp.abs(z)), [])),
    "ridge": (l2_squared(0.3), lambda z: (0.15 * cp.sum_squares(z), [])),
    "ball": (ball(0.2), lambda z: (0, [cp.norm(z) <= 0.2])),
}
thorough = pytest.mark.thorough


def inner(z, sample):
    return sample[0] @ z - sample[1]


def minimizer(loss, penalty, rates=np.inf, held=False):
    z = cp.Variable(3, complex=True)
    value, constraints = PENALTIES[penalty][1](z)
    value += CONVEX[loss][1](ROWS @ z - B.ravel())
    value += cp.sum_squares(cp.multiply(np.ones(3) / np.sqrt(2 * rates), z - Z))
    constraints += [z[i] == Z[i] for i in np.flatnonzero(held)]
    cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
    return z.value


def step(optimizer, z=Z, grad=None, **extra):
    return optimizer.update(grad, optimizer.init(z), z, grad=grad, **{"batch": DATA} | extra)


@pytest.mark.parametrize("name", MODULI)
def test_a_loss_acts_on_the_modulus(name):
    def value(z):
        return np.sum(MODULI[name][1](np.abs(A @ z - B))) / 6

    objective = smod.Composite(MODULI[name][0], inner)
    found, grad = jax.jit(jax.value_and_grad(objective))(Z, DATA)
    along = 1e-6 * np.array([1 + 2j, -1j, 3])
    assert found == pytest.approx(value(Z))
    assert np.real(grad @ along) == pytest.approx((value(Z + along) - value(Z - along)) / 2)
    np.testing.assert_allclose(step(smod.subgradient(objective, 0.5))[0], -0.5 * np.conj(grad))


@pytest.mark.parametrize(
    ("method", "loss", "penalty"),
    [
        (smod.prox_linear, "squared", "l1"),
        (smod.prox_linear, "absolute", None),
        pytest.param(smod.prox_linear, "huber", "ball", marks=thorough),
        pytest.param(smod.prox_point, "absolute", "ridge", marks=thorough),
    ],
)
def test_steps_are_cvxpys(method, loss, penalty):
    d, held = np.array([1.0, 0.1, 5.0]), np.array([False, False, penalty != "ball"])
    options = {"preconditioner": smod.preconditioners.diagonal(d), "frozen": held}
    objective = smod.Composite(CONVEX[loss][0], inner)
    updates, state = step(method(objective, 2.0, regularizer=PENALTIES[penalty][0], **options))
    np.testing.assert_allclose(Z + updates, minimizer(loss, penalty, 2 * d, held), atol=1e-4)
    assert state.converged and not updates[held].any()


@pytest.mark.parametrize(
    ("loss", "penalty", "held"),
    [
        ("squared", "l1", [True, False, False]),
        pytest.param("absolute", None, False, marks=thorough),
        pytest.param("huber", "ridge", False, marks=thorough),
    ],
)
def test_fits_are_cvxpys(loss, penalty, held):
    objective, regularizer = smod.Composite(CONVEX[loss][0], inner), PENALTIES[penalty][0]
    fit = smod.solve(objective, DATA, Z, regularizer=regularizer, frozen=held)
    np.testing.assert_allclose(fit.params, minimizer(loss, penalty, held=held), atol=1e-4)
    value = objective(fit.params, DATA) + (regularizer.value(fit.params) if regularizer else 0)
    assert fit.converged and fit.value == pytest.approx(value)


def test_a_given_gradient_is_jaxs_and_a_preconditioner_is_optaxs():
    objective = smod.Composite(losses.squared(), inner)
    grad, theirs = jax.grad(objective)(Z, DATA), optax.rmsprop(0.1)
    ours = smod.subgradient(objective, 0.1, preconditioner=smod.preconditioners.rmsprop())
    expected = theirs.update(jnp.conj(3 * grad), theirs.init(Z))[0]
    np.testing.assert_allclose(step(optax.chain(optax.scale(3), ours), grad=grad)[0], expected)


@pytest.mark.parametrize("wrapper", ["adaptive", "variance_reduced"])
def test_wrappers_reach_the_least_squares_fit_in_single_precision(wrapper):
    fit, z = smod.Composite(losses.squared(), inner), Z.astype(np.complex64)
    with jax.enable_x64(False):
        objective = smod.Sum(fit=fit, prior=0.5 * smod.Composite(losses.squared(), lambda z: z))
        extra = {"batch": {"fit": DATA}, "indices": {"fit": np.arange(6)}}
        if wrapper == "adaptive":
            optimizer = smod.adaptive(smod.prox_linear, objective, max_learning_rate=1.0)
        else:
            optimizer = smod.variance_reduced(smod.prox_linear, objective, {"fit": DATA}, 1.0)
        state = optimizer.init(z)
        for _ in range(40):
            updates, state = optimizer.update(None, state, z, **extra)
            z = optax.apply_updates(z, updates)
    expected = np.linalg.solve(ROWS.conj().T @ ROWS + 3 * np.eye(3), ROWS.conj().T @ B.ravel())
    np.testing.assert_allclose(z, expected, atol=1e-5)


def test_the_model_by_hand_under_vmap_and_grad():
    def size(b):
        model = smod.linearize(smod.Composite(losses.squared(), inner), Z, (A, b))
        point = smod.prox(model, Z, 2.0).point
        return jnp.sum(jnp.abs(point) ** 2) + model(point)

    def expected(b):
        matrix = ROWS.conj().T @ ROWS / 6 + np.eye(3) / 2
        point = jnp.linalg.solve(matrix, ROWS.conj().T @ b.ravel() / 6 + Z / 2)
        return jnp.sum(jnp.abs(point) ** 2) + jnp.sum(jnp.abs(A @ point - b) ** 2) / 12

    targets = np.stack([B, 1j * B])
    found, wanted = (jax.jit(jax.vmap(jax.value_and_grad(f)))(targets) for f in (size, expected))
    jax.tree.map(np.testing.assert_allclose, found, wanted)


@pytest.mark.thorough
def test_an_impedance_fit_has_scipys_standard_errors():
    def impedance(p, omega):
        return p[0] + p[1] / (1 + 1j * omega * p[1] * p[2])

    def stacked(z):
        return np.r_[z.real, z.imag]

    omega, truth = np.geomspace(0.1, 100, 20), np.array([1.0, 4.0, 0.1])
    data = omega, impedance(truth, omega) + 0.02 * normal(20)
    best, covariance = scipy.optimize.curve_fit(
        lambda _, *p: stacked(impedance(p, omega)), None, stacked(data[1]), truth, xtol=1e-14
    )
    objective = smod.Composite(losses.squared(), lambda p, s: impedance(p, s[0]) - s[1])
    fit = smod.solve(objective, data, np.ones(3))
    np.testing.assert_allclose(fit.params, best, 1e-6)
    np.testing.assert_allclose(smod.covariance(objective, data, fit.params), covariance, 1e-3)


def test_the_covariance_of_complex_parameters_is_that_of_their_parts():
    best, (squares,), *_ = np.linalg.lstsq(ROWS, B.ravel())
    half = squares / (24 - 6) * np.linalg.inv(ROWS.conj().T @ ROWS)
    found = smod.covariance(smod.Composite(losses.squared(), inner), DATA, best)
    expected = np.block([[half.real, -half.imag], [half.imag, half.real]])
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_sample_of_no_weight_may_hold_nan():
    objective = smod.Composite(losses.squared(), inner, lambda s: jnp.isfinite(s[0]).all())
    padded = np.r_[A, np.nan * A], np.r_[B, B]
    expected = -jnp.conj(jax.grad(smod.Composite(losses.squared(), inner))(Z, DATA)) / 2
    np.testing.assert_allclose(-jnp.conj(jax.grad(objective)(Z, padded)), expected)
    np.testing.assert_allclose(step(smod.subgradient(objective, 1.0), batch=padded)[0], expected)


@thorough
def test_a_matrix_free_step_on_many_residuals():
    """With a unitary J, the step shrinks each residual's modulus by the rate."""
    image, b = jnp.zeros(4096, complex), normal(1, 4096)
    lazy = smod.MatrixFreeInner(lambda z, b: jnp.fft.fft(z, norm="ortho") - b, lambda z, b: 2.0)
    updates, state = step(
        smod.prox_linear(smod.Composite(losses.absolute(), lazy), 1.0), image, batch=b
    )
    expected = np.fft.ifft(b[0] / np.maximum(np.abs(b[0]), 1), norm="ortho")
    np.testing.assert_allclose(updates, expected, atol=1e-6)
    assert state.converged


@pytest.mark.parametrize("loss", [losses.hinge(), losses.quantile(0.5), losses.logistic()])
def test_a_loss_with_no_meaning_says_so(loss):
    objective = smod.Composite(loss, inner)
    for call in (
        lambda: objective(Z, DATA),
        lambda: step(smod.truncated(objective, 1.0)),
        lambda: smod.solve(objective, DATA, Z),
    ):
        with pytest.raises(TypeError, match=f"{loss.name} loss has no meaning"):
            call()


@pytest.mark.parametrize("regularizer", [nonnegative(), l1(1) + nonnegative(), simplex()])
def test_a_regularizer_with_no_meaning_says_so(regularizer):
    objective = smod.Composite(losses.squared(), inner)
    with pytest.raises(TypeError, match="no meaning for complex parameters"):
        step(smod.prox_linear(objective, 1.0, regularizer=regularizer))
