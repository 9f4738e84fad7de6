"""Every kind of loss and regularizer, against Clarabel and scikit-learn."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from sklearn import datasets, linear_model

import smodjax as smod
from tests import reference

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("loss", "regularizer", "rows", "d"),
    [
        ("huber", "elastic_net", 40, 6),
        ("quantile", "box", 40, 6),
        ("absolute", "ball", 40, 6),
        pytest.param("squared", "simplex", 40, 6, marks=slow),
        pytest.param("hinge", "l1", 10, 30, marks=slow),
        pytest.param("absolute", "l2_squared", 10, 600, marks=slow),
    ],
)
@pytest.mark.thorough
def test_awkward_problems_against_clarabel(loss, regularizer, rows, d):
    objective = smod.Composite(reference.LOSSES[loss][0], reference.affine)
    for kind, rate, data, start in reference.awkward_batches(rows, d):
        if rate != 1 or (d > 100 and kind not in ("plain", "everything")):
            continue
        fit = smod.solve(objective, data, start, regularizer=reference.REGULARIZERS[regularizer][0])
        problem = (loss, data, start, np.inf, regularizer)
        best = reference.subproblem_value(reference.clarabel_step(*problem), *problem)
        assert fit.converged and reference.violation(fit.params, regularizer) < 1e-14, kind
        assert fit.value == pytest.approx(reference.subproblem_value(fit.params, *problem))
        assert fit.value <= best + 1e-9 * (1 + best), kind
        assert fit.history.polishing.all() or d > 100  # an easy fit does not explore


@pytest.mark.thorough
def test_logistic_regression_on_unscaled_columns():
    a, labels = datasets.load_breast_cancer(return_X_y=True)
    objective = smod.Composite(smod.losses.logistic(), lambda x, s: (1 - 2 * s[1]) * (s[0] @ x))
    ridge = smod.regularizers.l2_squared(0.01)
    fit = smod.solve(objective, (a, labels), np.zeros(30), regularizer=ridge)
    options = {"fit_intercept": False, "tol": 1e-12, "solver": "newton-cholesky"}
    theirs = linear_model.LogisticRegression(C=100 / len(a), **options).fit(a, labels)
    assert fit.converged
    np.testing.assert_allclose(fit.params, theirs.coef_[0], atol=1e-7)

    separable = a @ theirs.coef_[0] > 0
    free = smod.regularizers.l2_squared(0.0)
    assert (
        smod.solve(objective, (a, separable.astype(int)), np.zeros(30), regularizer=free).status
        == "no_minimum"
    )


@slow
def test_softmax_regression():
    a, labels = datasets.load_iris(return_X_y=True)
    objective = smod.Composite(
        smod.losses.softmax_cross_entropy(), lambda x, s: s[0] @ x - (s[0] @ x)[s[1]]
    )
    fit = smod.solve(
        objective, (a, labels), np.zeros((4, 3)), regularizer=smod.regularizers.l2_squared(0.01)
    )
    slopes = scipy.special.softmax(a @ fit.params, axis=1) - np.eye(3)[labels]
    assert fit.converged and np.abs(a.T @ slopes / len(a) + 0.01 * fit.params).max() < 1e-7


@pytest.mark.thorough
def test_a_regularizer_of_ones_own(plane):
    def group(weight):
        def prox(x, step):
            return x * jnp.maximum(1 - weight * step / jnp.sqrt(x @ x + 1e-300), 0)

        return smod.regularizers.custom(prox, lambda x: weight * jnp.linalg.norm(x))

    objective = smod.Composite(smod.losses.squared(), plane.inner)
    for weight in np.array([[0.5], [50.0]]):
        x = smod.solve(
            objective, (plane.a, plane.y), np.ones(3), regularizer=group(weight[0] * jnp.ones(()))
        ).params
        pull = plane.a.T @ (plane.y - plane.a @ x) / 60
        expected = 0 * x if weight > 10 else np.linalg.norm(x) * pull / weight
        np.testing.assert_allclose(x, expected, atol=1e-7)
