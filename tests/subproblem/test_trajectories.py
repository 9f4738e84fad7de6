"""Steps from the states that a run reaches, long after it has fitted noise-free data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smodjax as smod
from experiments import exact_fit

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    "case",
    [
        "prox_linear quantile deep float32",
        "prox_linear hinge wide float64",
        "box absolute wide float64",
        pytest.param("prox_linear huber tall float32", marks=slow),
        pytest.param("prox_linear softmax deep float64", marks=slow),
        pytest.param("prox_linear logistic wide float32", marks=slow),
        pytest.param("prox_point squared wide float32", marks=slow),
        pytest.param("osqp absolute deep float64", marks=slow),
        pytest.param("matrix_free absolute wide float32", marks=slow),
    ],
)
def test_runs_stay_at_the_answer(case):
    found = exact_fit.measure(exact_fit.Case(*case.split()))
    assert found["not_finite"] == 0 and found["error"] <= found["most_error"]
    assert found["unconverged"] <= 0.005 * found["steps"]


def test_median_regression_in_float32_converges_at_every_step():
    objective = smod.Composite(smod.losses.absolute(), lambda x, s: s[1] - s[0] @ x)
    optimizer = smod.prox_linear(objective, 100.0)
    with jax.enable_x64(False):
        for seed in range(40):
            rng = np.random.default_rng(seed)
            truth, x = rng.normal(size=3), jnp.zeros(3)
            start = optimizer.init(x)
            for a in rng.normal(size=(40, 32, 3)):
                updates, state = optimizer.update(None, start, x, batch=(a, a @ truth))
                x += updates
                assert state.converged
            np.testing.assert_allclose(x, truth, atol=1e-5)
