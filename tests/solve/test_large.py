"""Sparse, wide and matrix-free fits, against the solver that a user would pick instead."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import smodjax as smod
from experiments.helpers import documents, large
from smodjax.solve._setup import make_task

slow, thorough = pytest.mark.slow, pytest.mark.thorough


def sparse_fit(kind, **options):
    return lambda rng: large.sparse_fit(*documents.generate(rng, 1500, 3000, **options), kind, 3e-4)


CASES = {
    "logistic": (sparse_fit("l2"), thorough),
    "a full row": (sparse_fit("l2", full_row=True), slow),
    "logistic with l1": (sparse_fit("l1"), slow),
    "hinge": (sparse_fit("hinge"), slow),
    "lasso": (sparse_fit("lasso"), slow),
    "softmax": (lambda _: large.softmax(), slow),
    "wide quantile": (lambda rng: large.wide_quantile(rng, 40, 1000), thorough),
    "global fit": (lambda rng: large.global_fit(rng, 300), thorough),
    "pose graph": (lambda rng: large.pose_graph(rng, 600), slow),
    "completion": (lambda rng: large.completion(rng, 200), slow),
}


@pytest.mark.parametrize("make", [pytest.param(f, marks=m, id=k) for k, (f, m) in CASES.items()])
def test_it_converges_to_the_objective_of_its_peer(make):
    case = make(np.random.default_rng(1))
    assert not make_task(case.objective, case.regularizer, case.data, case.x0, None)[0].direct
    fit = case.solve()
    assert fit.converged and fit.stationarity <= 1e-10
    assert fit.value == pytest.approx(case.value(fit.params))
    assert fit.value <= case.value(case.peer()) * (1 + 1e-8)


@slow
def test_float32():
    case = sparse_fit("hinge")(np.random.default_rng(0))
    with jax.enable_x64(False):
        fit = case.solve()
    assert fit.converged and case.value(fit.params) <= case.value(case.peer()) * (1 + 1e-4)


@slow
def test_a_chain_without_a_factorization_is_right_or_stalled(monkeypatch):
    case = large.pose_graph(np.random.default_rng(0), 1000)
    least = case.value(case.peer())
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    fit = case.solve(max_epochs=0)
    assert fit.status == "stalled" or (fit.converged and fit.value <= least * (1 + 1e-8))


@slow
@pytest.mark.parametrize("form", ["coo_matrix", "csc_array"])
def test_a_small_sparse_fit_is_the_dense_one(form, plane, highs):
    a = plane.a * (np.arange(60) % 4 > 0)[:, None]
    fit = smod.solve(plane.median, (getattr(scipy.sparse, form)(a), plane.y), np.zeros(3))
    assert fit.converged
    np.testing.assert_allclose(fit.params, highs(a, plane.y), atol=1e-8)


@slow
def test_the_derivative_of_a_sparse_ridge_regression():
    a, y = documents.generate(np.random.default_rng(0), 600, 3000)
    objective = smod.Composite(smod.losses.squared(), lambda x, s: s[0] @ x - s[1])
    gram = (a @ a.T).toarray()

    def fitted(weight, y):
        ridge = smod.regularizers.l2_squared(weight)
        fit = smod.solve(objective, (a, y), np.zeros(3000), regularizer=ridge, tolerance=1e-15)
        return fit.params.sum()

    def exact(weight, y):
        return a.sum(axis=1) @ jnp.linalg.solve(gram + 600 * weight * jnp.eye(600), y)

    for found, expected in zip(
        *(jax.grad(f, (0, 1))(1e-3, y) for f in (fitted, exact)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@slow
def test_the_derivative_of_a_wide_fit_with_kinks():
    case = large.wide_quantile(np.random.default_rng(0), 40, 1000)
    (a, b), along = case.data, np.random.default_rng(1).normal(size=40)

    def fitted(b):
        return case._replace(data=(a, b)).solve().params

    x, found = jax.jvp(fitted, (b,), (along,))
    used, tight = np.abs(x) > 1e-7, np.abs(a @ x - b) < 1e-7
    expected = np.zeros(1000)
    expected[used] = np.linalg.solve(a[tight][:, used], along[tight])
    np.testing.assert_allclose(found, expected, atol=1e-4)


@slow
def test_a_matrix_free_fit_converges():
    rng = np.random.default_rng(0)
    problem = smod.problems.coded_diffraction.generate(rng.random((8, 8)) + 1j * rng.random((8, 8)))
    start = smod.problems.coded_diffraction.spectral_start(problem)
    fit = smod.solve(problem.objective, problem.data, start)
    assert fit.converged and problem.distance_to_truth(fit.params) < 1e-8
