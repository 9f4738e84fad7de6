"""Every loss, with weights, against Clarabel or SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import smodjax as smod
from tests.losses import cases
from tests.reference import REGULARIZERS

slow, thorough = pytest.mark.slow, pytest.mark.thorough
CONVEX = [name for name, case in cases.CASES.items() if case.epigraph]
IN_CI = "quantile", "poisson"


@pytest.mark.parametrize(
    ("name", "regularizer", "shape"),
    [
        *(
            pytest.param(n, None, (24, 3, 4), marks=thorough if n in IN_CI else slow)
            for n in CONVEX
        ),
        pytest.param("maximum", "l1", (24, 3, 4), marks=slow),
        pytest.param("norm", "ball", (24, 3, 4), marks=slow),
        pytest.param("custom with a dead zone", "elastic_net", (8, 3, 40), marks=slow),
    ],
)
def test_a_convex_loss_with_weights(name, regularizer, shape):
    for seed in range(3):
        data = cases.make_batch(*shape, seed=seed)
        if name in ("maximum", "custom", "softmax_cross_entropy"):  # so that it has a minimum
            data["a"] -= data["a"].mean(axis=1, keepdims=True)
        given = data | {"r": np.where(data["w"][:, None] == 0, np.nan, data["r"])}
        penalty = REGULARIZERS[regularizer][0]
        fit = smod.solve(cases.objective(name), given, np.zeros(shape[2]), regularizer=penalty)
        problem = data, np.inf, regularizer
        ours, best = (
            cases.model_value(name, x, *problem)
            for x in (fit.params, cases.clarabel_step(name, *problem))
        )
        assert fit.converged and ours <= best + 1e-8 * (1 + abs(best))
        assert name == "poisson" or fit.value == pytest.approx(ours)


@pytest.mark.parametrize(
    "name", [pytest.param("cauchy", marks=thorough), pytest.param("tukey", marks=slow)]
)
def test_a_redescending_loss_ends_where_scipy_does(name, decay):
    y, scale = decay.y + 5.0 * (np.arange(60) % 7 == 3), 0.2

    def tukey(z):
        u = np.maximum(1 - z, 0)
        return np.stack([(1 - u**3) / 3, u**2, -2 * u])

    best = scipy.optimize.least_squares(
        lambda x: x[0] * np.exp(-x[1] * decay.t) + x[2] - y,
        [3, 0.7, 0.5],
        loss=tukey if name == "tukey" else name,
        f_scale=scale,
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
    )
    objective = smod.Composite(getattr(smod.losses, name)(scale), decay.squared.inner)
    fit = smod.solve(objective, (decay.t, y), np.array([2.8, 0.6, 0.4]))
    assert fit.converged and fit.value == pytest.approx(best.cost / 60)
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-6)


@slow
def test_whole_weights_are_repeated_rows_and_have_a_derivative(decay):
    counts = np.random.default_rng(0).integers(3, size=60)
    weighted = smod.Composite(smod.losses.squared(), decay.squared.inner, weight=lambda s: s[2])

    def rate(weights):
        return smod.solve(weighted, (decay.t, decay.y, weights), np.ones(3)).params[1]

    repeated = smod.solve(decay.squared, np.repeat([decay.t, decay.y], counts, 1).T, np.ones(3))
    assert rate(1.0 * counts) == pytest.approx(float(repeated.params[1]), rel=1e-8)
    along = jax.jvp(rate, (1.0 * counts,), (decay.t,))[1]
    np.testing.assert_allclose(
        along, (rate(counts + 1e-4 * decay.t) - rate(1.0 * counts)) / 1e-4, 1e-2
    )


@slow
@pytest.mark.parametrize(
    "loss",
    [
        smod.losses.custom(lambda r: jnp.sum(jnp.abs(r)), lambda r, step: r / (1 + step)),
        smod.losses.custom(lambda r: jnp.sum(jnp.log1p(25 * r**2))),
    ],
    ids=["a wrong prox", "not convex"],
)
def test_a_custom_loss_that_breaks_its_promise_does_not_converge(loss, plane):
    fit = smod.solve(smod.Composite(loss, plane.inner), (plane.a, plane.y), np.zeros(3))
    assert not fit.converged


@slow
def test_exploring_with_counts_and_weights(decay):
    rng = np.random.default_rng(0)
    data = decay.t, 1.0 * rng.poisson(9 * np.exp(-decay.t) + 1), 1.0 * rng.integers(3, size=60)
    objective = smod.Composite(
        smod.losses.poisson(lambda s: s[1]),
        lambda x, s: jnp.logaddexp(x[0] - x[1] * s[0], x[2]),
        weight=lambda s: s[2],
    )
    best = scipy.optimize.minimize(lambda x: float(objective(x, data)), [2, 1, 0])
    fit = smod.solve(objective, data, np.array([1.0, 0.5, 0.5]), polish=False)
    assert fit.status == "settled" and fit.value == pytest.approx(best.fun, rel=1e-2)
