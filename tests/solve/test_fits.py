import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn import linear_model

import smodjax as smod
from experiments.helpers import fits
from smodjax.problems import regression


def error(fit, **options):
    solution = smod.solve(fit.objective, fit.data, fit.start, **options)
    assert solution.value == pytest.approx(float(fit.objective(solution.params, fit.data)))
    assert solution.value == np.nanmin(solution.history.value)
    return fit.error(solution.params), solution.status


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_phase_retrieval_at_any_scale(scale):
    assert sum(error(fits.phase_retrieval(seed, scale))[0] < 1e-13 for seed in range(20)) == 20


@pytest.mark.thorough
@pytest.mark.parametrize("q", [0.5, 0.9])
@pytest.mark.parametrize("n", ["diabetes", pytest.param(20, marks=pytest.mark.slow), 20_000])
def test_quantile_regression_against_highs(n, q):
    found, status = error(fits.diabetes(0, q) if n == "diabetes" else fits.scaled_columns(0, n, q))
    assert found < 1e-10 and status == "converged"


@pytest.mark.thorough
@pytest.mark.parametrize("make", [fits.exponentials, fits.peaks, fits.blind_deconvolution])
def test_nonlinear_fits_with_gross_outliers(make):
    for seed in range(20):
        found, status = error(make(seed))
        assert found < 1e-13 and status == "converged"


def test_lasso_against_scikit_learn():
    a, b, _ = regression.generate_arrays(300, 20)
    problem = regression.lasso(a, b, weight=0.1)
    solution = smod.solve(
        problem.objective, problem.data, problem.params, regularizer=problem.regularizer
    )
    expected = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-12).fit(a, b).coef_
    np.testing.assert_allclose(solution.params, expected, atol=1e-6)
    np.testing.assert_array_equal(solution.params == 0, expected == 0)
    assert solution.status == "converged" and 0 < np.sum(expected == 0) < 20


@pytest.mark.thorough
def test_overrides_and_their_statuses():
    fit = fits.phase_retrieval(0)
    found, status = error(fit, polish=False)
    assert found < 1e-6 and status == "settled"
    assert error(fit, polish=False, max_epochs=2)[1] == "max_epochs"
    options = {
        "learning_rate": 0.01,
        "hold_epochs": 2,
        "decay": 0.5,
        "batch_size": 4,
        "max_epochs": 4,
    }
    history = smod.solve(*fit[:3], method=smod.subgradient, polish=False, **options).history
    np.testing.assert_allclose(history.learning_rate[1:], [0.01, 0.01, 0.005, 0.0025])


@pytest.mark.thorough
def test_a_step_onto_a_plateau_is_taken_back():
    objective = smod.Composite(smod.losses.absolute(), lambda x, b: jnp.exp(-x) - b)
    options = {"method": smod.subgradient, "learning_rate": 100.0, "polish": False}
    solution = smod.solve(objective, np.full(8, 0.5), 0.6, **options)
    assert solution.params == pytest.approx(np.log(2))


@pytest.mark.thorough
def test_a_start_without_gradient_is_named():
    fit = fits.phase_retrieval(0)
    _, status = error(fit._replace(start=0 * fit.start))
    assert status == "zero_gradient" and "Start elsewhere" in status.message


@pytest.mark.thorough
def test_non_finite_numbers_are_named():
    objective = smod.Composite(smod.losses.absolute(), lambda x, s: jnp.sqrt(x) - s["b"])
    with pytest.raises(ValueError, match=r"data\['b'\] holds NaN.*index \[1\]"):
        smod.solve(objective, {"b": np.array([1, np.nan])}, 1.0)
    with pytest.raises(ValueError, match="x0 holds NaN"):
        smod.solve(objective, {"b": np.ones(2)}, np.inf)
    with pytest.raises(ValueError, match="loss is not finite"):
        smod.solve(objective, {"b": np.ones(2)}, -1.0)
    solution = smod.solve(objective, {"b": np.ones(2)}, 0.0)  # the gradient there is infinite
    assert solution.status == "non_finite" and solution.params == 0


@pytest.mark.parametrize(
    "option", [{"batch_size": 999}, {"decay": 2}, {"learning_rate": -1}, {"attempts": 0}]
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        smod.solve(*fits.peaks(0)[:3], **option)


@pytest.mark.slow
def test_l1_on_badly_scaled_columns_against_highs():
    fit = fits.scaled_columns(0, n := 5000)
    a, b = fit.data
    as_rows = fits.quantile_regression(
        np.r_[a, 2 * n * 0.01 * np.eye(10)], np.r_[b, np.zeros(10)], 0.5
    )
    solution = smod.solve(*fit[:3], regularizer=smod.regularizers.l1(0.01))
    assert as_rows.error(solution.params) < 1e-10 and solution.converged


@pytest.mark.slow
def test_bounds_hold_exactly_and_match_scipy():
    a, b = fits.scaled_columns(0, 200).data
    objective = smod.Composite(smod.losses.squared(), lambda x, s: s[0] @ x - s[1])
    solution = smod.solve(
        objective, (a, b), np.ones(10), regularizer=smod.regularizers.box(-0.3, 0.7)
    )
    expected = scipy.optimize.lsq_linear(a, b, (-0.3, 0.7), method="bvls").x
    np.testing.assert_allclose(solution.params, expected, atol=1e-6)
    assert solution.params.min() >= -0.3 and solution.params.max() <= 0.7
