import jax
import numpy as np
import pytest
import scipy.optimize

import smodjax as smod
from smodjax.problems import blind_deconvolution, phase_retrieval


def stepper(objective, **options):
    @jax.jit
    def step(x, batch, rate):
        optimizer = smod.prox_point(objective, rate, **options)
        updates, state = optimizer.update(None, optimizer.init(x), x, batch=batch)
        return jax.tree.map(lambda a, b: a + b, x, updates), state

    return step


def test_phase_closed_form_is_the_global_minimizer():
    rng, step = np.random.default_rng(0), stepper(phase_retrieval.objective())
    t = np.linspace(-12, 12, 48001)
    for i in range(300):
        a, x = rng.normal(size=3) * (i % 50 > 0), rng.normal(size=3) * (i % 7 > 0)
        b, rate = rng.choice([0, -1, 1, 5]) * rng.random(), 10 ** rng.uniform(-3, 3)
        if i % 11 == 1 and a.any():
            rate = 0.5 / (a @ a)  # where one of the paper's candidates divides by zero
        new, state = step(x, {"a": a[None], "b": np.array([b])}, rate)
        ours = abs((a @ new) ** 2 - b) + np.sum((new - x) ** 2) / (2 * rate)
        brute = (
            abs(b) if not a.any() else np.min(abs(t**2 - b) + (t - a @ x) ** 2 / (2 * rate * a @ a))
        )
        assert state.converged and ours <= brute + 1e-10


def test_blind_closed_form_is_the_global_minimizer():
    rng, step = np.random.default_rng(0), stepper(blind_deconvolution.objective())
    line = np.linspace(-8, 8, 400)
    fine = np.r_[-np.geomspace(1e-4, 30, 20000), np.geomspace(1e-4, 30, 20000)]
    for i in range(300):
        u, v, x, y = rng.normal(size=(4, 3))
        b, rate = rng.choice([0, 0, -3, 3]) * rng.random(), 10 ** rng.uniform(-2, 3)
        if i % 5 == 0:  # on an axis of symmetry, or at the origin, the minimizer is not unique
            v, y = u, rng.choice([-1, 1]) * x
        if i % 13 == 0:
            x, y = 0 * x, 0 * y
        batch = {"u": u[None], "v": v[None], "b": np.array([b])}
        new, state = step({"x": x, "y": y}, batch, rate)
        moved = np.sum((new["x"] - x) ** 2) + np.sum((new["y"] - y) ** 2)
        ours = abs((u @ new["x"]) * (v @ new["y"]) - b) + moved / (2 * rate)
        brute = min(
            np.min(
                abs(p * q - b)
                + ((p - u @ x) ** 2 / (u @ u) + (q - v @ y) ** 2 / (v @ v)) / (2 * rate)
            )
            for p, q in ((line[:, None], line), (fine, b / fine), (b / fine, fine))
        )
        assert state.converged and ours <= brute + 1e-10, i
    batch["u"] = 0 * batch["u"]
    np.testing.assert_array_equal(step({"x": x, "y": y}, batch, 1.0)[0]["y"], y)


def subproblem(z, x, batch, rate):
    return np.mean(abs((batch["a"] @ z) ** 2 - batch["b"])) + np.sum((z - x) ** 2) / (2 * rate)


def slsqp(x, batch, rate, bounds):
    """The epigraph form, which is a QCQP."""
    a, b, (m, d) = batch["a"], batch["b"], batch["a"].shape

    def slack(w):
        residuals = (a @ w[:d]) ** 2 - b
        return np.r_[w[d:] - residuals, w[d:] + residuals]

    return scipy.optimize.minimize(
        lambda w: w[d:].mean() + np.sum((w[:d] - x) ** 2) / (2 * rate),
        np.r_[x, abs((a @ x) ** 2 - b) + 1],
        jac=lambda w: np.r_[(w[:d] - x) / rate, np.full(m, 1 / m)],
        method="SLSQP",
        bounds=[bounds] * d + [(None, None)] * m,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-15, "maxiter": 500},
    ).x[:d]


@pytest.mark.parametrize(("m", "d", "box"), [(4, 10, None), (16, 5, None), (8, 6, (-0.5, 0.5))])
def test_minibatch_step_where_convex(m, d, box):
    step = stepper(phase_retrieval.objective(), regularizer=box and smod.regularizers.box(*box))
    for seed in range(12):
        problem = phase_retrieval.generate(m, d, 1, 0.3, seed)
        x, batch = problem.random_params(seed) / d**0.5, problem.data
        rate = (0.01, 0.3, 0.9, 0.99)[seed % 4] * m / (2 * np.linalg.norm(batch["a"], 2) ** 2)
        new, state = step(x, batch, rate)
        theirs = subproblem(slsqp(x, batch, rate, box or (None, None)), x, batch, rate)
        assert state.converged
        assert subproblem(new, x, batch, rate) <= theirs * (1 + 1e-8)
        assert theirs <= subproblem(new, x, batch, rate) * (1 + 1e-6)


@pytest.mark.parametrize("cap", [1, 200])
def test_never_raises_the_subproblem_where_nonconvex(cap):
    step, converged = stepper(phase_retrieval.objective(), max_iterations=cap), []
    for seed in range(60):
        problem = phase_retrieval.generate(16, 5, 1, 0.3, seed)
        x, rate = problem.random_params(seed) * 10.0 ** -(seed % 3), 10.0 ** (seed % 5)
        new, state = step(x, problem.data, rate)
        assert subproblem(np.asarray(new), x, problem.data, rate) <= subproblem(
            x, x, problem.data, rate
        )
        assert 1 <= state.inner_iterations <= cap
        converged.append(state.converged)
    assert np.mean(converged) > 0.9 if cap > 1 else not any(converged)
