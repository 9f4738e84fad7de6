import jax
import numpy as np
import pytest

import smodjax as smod
from smodjax.problems import blind_deconvolution, coded_diffraction, images, phase_retrieval


def test_synthetic_data_follows_the_paper():
    problem = phase_retrieval.generate(20_000, 5, 10, 0.3)
    a, b = problem.data["a"], problem.data["b"]
    np.testing.assert_allclose(a.std(axis=0), np.linspace(1, 0.1, 5), rtol=0.03)
    assert b.min() == 0 and np.linalg.norm(problem.truth) == pytest.approx(1)
    assert np.mean(b != (a @ problem.truth) ** 2) == pytest.approx(0.3, abs=0.01)
    blind = blind_deconvolution.generate(20_000, 5, 10, 0.3)
    errors = np.asarray(blind.objective.residuals(blind.truth, blind.data))
    assert (
        errors[abs(errors) > 1e-9].std() == pytest.approx(5, rel=0.03)
        and blind.data["b"].min() < -5
    )


def test_hadamard_measurements():
    labels, digits = images.bundled_digits()
    problem = images.hadamard_problem(digits[labels == 6][0], p_fail=0.3)
    a, b = problem.data["a"], problem.data["b"]
    assert a.shape == (768, 256) and (abs(a) == 1 / 16).all()
    np.testing.assert_allclose(a.T @ a, 3 * np.eye(256), atol=1e-14)
    np.testing.assert_allclose(b[b > 0], (a @ problem.truth)[b > 0] ** 2)
    assert np.mean(b == 0) == pytest.approx(0.3, abs=0.05)
    with pytest.raises(ValueError, match="power of two"):
        images.hadamard_problem(np.ones((3, 3)))


def test_distances_ignore_the_symmetries():
    x, y, p, q = np.random.default_rng(0).normal(size=(4, 6))
    assert phase_retrieval.distance(-x, x) == 0
    assert blind_deconvolution.distance({"x": -3 * x, "y": y / -3}, {"x": x, "y": y}) < 1e-15
    expected = np.linalg.norm(np.outer(p, q) - np.outer(x, y)) / np.linalg.norm(np.outer(x, y))
    assert blind_deconvolution.distance({"x": p, "y": q}, {"x": x, "y": y}) == pytest.approx(
        expected
    )
    assert coded_diffraction.distance(np.array([-y, x]), np.array([x, y])) < 1e-15


@pytest.mark.parametrize("module", [phase_retrieval, blind_deconvolution])
def test_spectral_start_withstands_huge_outliers(module):
    problem = module.generate(4000, 10, 1, 0)
    problem.data["b"][::5] = 1e9
    assert problem.distance_to_truth(module.spectral_start(problem)) < 0.6


@pytest.mark.thorough
@pytest.mark.parametrize("m", [1, 3])
def test_diffraction_step_equals_the_one_with_the_matrix_formed(m):
    problem = coded_diffraction.generate(np.random.default_rng(0).normal(size=(4, 3)), patterns=m)
    formed = smod.Composite(problem.objective.outer, lambda x, s: problem.objective.inner(x, s))
    x = problem.random_params(0)
    ours, theirs = (
        jax.jit(lambda f: smod.prox(smod.linearize(f, x, problem.data), x, 0.3))(objective)
        for objective in (problem.objective, formed)
    )
    assert ours.converged and (ours.iterations == 0) == (m == 1)
    np.testing.assert_allclose(ours.point, theirs.point, atol=1e-7)


@pytest.mark.thorough
def test_complex_image_is_recovered_from_corrupted_patterns():
    photograph = images.bundled_photograph(32)
    problem = coded_diffraction.generate(photograph + 1j * photograph.T)
    start = coded_diffraction.spectral_start(problem)
    assert problem.distance_to_truth(start) < 0.7
    assert (
        problem.distance_to_truth(smod.solve(problem.objective, problem.data, start).params) < 1e-6
    )


def test_complex_proximal_step_is_the_global_minimizer():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1, 1)) + 1j
    problem = phase_retrieval.from_arrays(a, [2.0])
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 601)] * 2), -1).reshape(-1, 2)

    @jax.jit
    def step(x, rate):
        optimizer = smod.prox_point(problem.objective, rate)
        return x + optimizer.update(None, optimizer.init(x), x, batch=problem.data)[0]

    for x in (np.zeros(2), *rng.normal(size=(5, 2))):
        for rate in (0.03, 0.3, 3.0):
            points = np.vstack([step(x, rate), grid])
            values = np.abs(np.abs(a[0] * (points @ [1, 1j])) ** 2 - 2)
            values += np.sum((points - x) ** 2, axis=1) / (2 * rate)
            assert values[0] <= values[1:].min() + 1e-12
