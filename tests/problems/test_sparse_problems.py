"""Problems on a sparse matrix against the same on the dense one, and matrix completion."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import smodjax as smod
from smodjax.problems import blind_deconvolution, matrix_completion, phase_retrieval, regression

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 7)) * (rng.random((12, 7)) < 0.4)
A[0], A[1] = 0, 1
B = np.arange(12.0) % 2


def messy(a):
    """Every entry in two halves, and in no order."""
    i, j = (np.tile(index, 2)[::-1] for index in np.nonzero(a))
    return scipy.sparse.coo_matrix((a[i, j] / 2, (i, j)), a.shape)


def own(a, b):
    inner = smod.LinkedInner(lambda s: s[0], lambda t, s: t**2 - s[1])
    return smod.Problem(smod.Composite(smod.losses.absolute(), inner), (a, b), np.zeros(7))


@pytest.mark.parametrize(
    ("make", "form"),
    [
        (own, "coo"),
        (regression.least_absolute_deviations, "csr"),
        (regression.lasso, "csc"),
        (regression.quantile, "lil"),
        (regression.huber, "dok"),
        (regression.hinge, "bsr"),
        (lambda a, b: regression.logistic(a, b, l2=0.1, intercept=True), "dia"),
        (lambda a, b: regression.softmax(a, np.arange(12) % 3, intercept=True), "coo"),
        (phase_retrieval.from_arrays, "coo"),
        (lambda a, b: blind_deconvolution.from_arrays(a, 2 * a, b), "coo"),
    ],
)
def test_a_sparse_matrix_makes_the_same_problem(make, form):
    sparse, dense = make(messy(A).asformat(form), B), make(A, B)
    assert smod.sparse.found_in(sparse.data) and sparse.samples == 12
    x = dense.random_params(0)
    found, wanted = (
        jax.jit(jax.value_and_grad(problem.objective))(x, problem.data)
        for problem in (sparse, dense)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, wanted)


def test_phase_retrieval_keeps_its_start_and_its_closed_form():
    def results(a):
        problem = phase_retrieval.from_arrays(a, B)
        x, optimizer = (
            phase_retrieval.spectral_start(problem),
            smod.prox_point(problem.objective, 1),
        )
        batch = jax.tree.map(lambda leaf: leaf[3:4], problem.data)
        return np.abs([x, optimizer.update(None, optimizer.init(x), x, batch=batch)[0]])

    np.testing.assert_allclose(results(messy(A)), results(A), atol=1e-9)


def test_softmax_is_the_cross_entropy_of_sorted_labels():
    labels = np.array([7, -1, 3] * 4)
    problem = regression.softmax(A, labels, l2=0.5, intercept=True)
    x = problem.random_params(0)
    chances = scipy.special.log_softmax(A @ x[:-1] + x[-1], axis=1)
    assert problem.objective(x, problem.data) == pytest.approx(
        -chances[np.arange(12), [2, 0, 1] * 4].mean()
    )
    assert problem.regularizer.value(x) == pytest.approx(np.sum(x[:-1] ** 2) / 4)


def test_completion_counts_stored_zeros_and_repeats():
    observed = scipy.sparse.coo_array(([0.0, 1, 5], ([0, 2, 2], [1, 0, 0])), (3, 2))
    problem = matrix_completion.from_entries(observed, rank=2)
    x = problem.random_params(0)  # NumPy arrays
    whole = x["u"] @ x["v"].T
    wanted = np.mean(np.abs(whole[[0, 2, 2], [1, 0, 0]] - [0, 1, 5]))
    assert problem.objective(x, problem.data) == pytest.approx(wanted)
    other = problem.random_params(1)
    error = np.linalg.norm(other["u"] @ other["v"].T - whole) / np.linalg.norm(whole)
    assert matrix_completion.distance(other, x) == pytest.approx(error)
    assert matrix_completion.spectral_start(problem)["v"].shape == (2, 2)
    with pytest.raises(TypeError, match="coo_array"):
        matrix_completion.from_entries(A, 2)


def test_the_spectral_start_of_completion_withstands_huge_outliers():
    problem = matrix_completion.generate(n=20_000)
    problem.data["b"][::10] = 1e9 * np.sign(rng.normal(size=2000))
    assert problem.distance_to_truth(matrix_completion.spectral_start(problem)) < 0.7


@pytest.mark.thorough
def test_spl_completes_a_matrix_at_five_step_sizes_and_sgd_at_one():
    grid = {"batch_sizes": [32], "alphas": np.geomspace(10, 1e7, 7), "seeds": 3, "epochs": 60}
    results = smod.sweep(
        matrix_completion.generate(100, 100),
        methods=["sgd", "spl"],
        schedules=["geometric"],
        target=-np.inf,
        progress=False,
        **grid,
    )
    recovered = [run.method[:3] for run in results.runs if run.distance < 1e-2]
    assert (recovered.count("sgd"), recovered.count("spl")) == (1 * 3, 5 * 3)
