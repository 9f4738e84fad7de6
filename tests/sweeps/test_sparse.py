"""Sweeps on sparse data, with weights and with the wrapped methods equal those done another way."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import smodjax as smod
from smodjax._support import memory
from smodjax.problems import regression

RNG = np.random.default_rng(0)
A = scipy.sparse.csr_array(RNG.random((40, 90)) * (RNG.random((40, 90)) < 0.1))
LABELS = np.sign(RNG.normal(size=40))
GRID = {"batch_sizes": [4], "alphas": [1.0, 5.0], "seeds": 2, "epochs": 3, "record": 3}
thorough = pytest.mark.thorough


def sweep(problem, method, **options):
    return smod.sweep(problem, methods=[method], progress=False, **GRID | options)


def assert_same(a, b):
    np.testing.assert_allclose(a.traces["objective"], b.traces["objective"], rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "vectorize"),
    [
        ("sgd", False),
        pytest.param("spl", True, marks=pytest.mark.slow),
        pytest.param("spp_vr", False, marks=pytest.mark.slow),
    ],
)
def test_sparse_data_gives_the_runs_of_dense_data(method, vectorize):
    sparse, dense = (regression.logistic(a, LABELS, l2=0.01) for a in (A, A.toarray()))
    assert_same(sweep(sparse, method, vectorize=vectorize), sweep(dense, method))


@pytest.mark.thorough
def test_a_folder_knows_its_sparse_matrix_also_from_the_dense_one(tmp_path):
    begun = sweep(regression.hinge(A.toarray(), LABELS), "sgd", out=tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "runs.csv").unlink()
    assert_same(sweep(regression.hinge(A, LABELS), "sgd", out=tmp_path), begun)
    assert json.loads((tmp_path / "config.json").read_text()) == config
    with pytest.raises(ValueError, match="data_hash"):
        sweep(regression.hinge(2 * A, LABELS), "sgd", out=tmp_path)


@pytest.mark.slow
def test_lookups_are_not_refused_for_the_memory_of_a_dense_jacobian(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**7)
    objective = smod.Composite(smod.losses.absolute(), lambda x, i: x[i] ** 2 - 1)
    problem = smod.Problem(objective, np.arange(40) * 1000, np.zeros(40_000))
    results = sweep(problem, "spl", batch_sizes=[40], alphas=[1e4], epochs=12)
    assert max(run.objective for run in results.runs) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spl", "truncated"])
def test_a_sample_of_no_weight_may_have_no_loss_on_either_path(method):
    def link(t, sample):
        return jnp.sqrt(sample[1]) * jnp.tanh(t) - 1

    def problem(inner):
        objective = smod.Composite(smod.losses.absolute(), inner, lambda s: 1 + s[1])
        return smod.Problem(objective, (A.toarray(), LABELS), np.zeros(90))

    general = problem(lambda x, s: link(s[0] @ jax.lax.optimization_barrier(x), s))
    found = sweep(problem(smod.LinkedInner(lambda s: s[0], link)), method)
    assert {run.status for run in found.runs} == {"exhausted"}
    assert_same(found, sweep(general, method))


@pytest.mark.parametrize(
    "name",
    [
        "sgd_vr",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("spl_vr", "spl_adaptive")),
    ],
)
def test_a_wrapped_method_is_the_public_optimizer(name):
    problem = regression.huber(A.toarray(), LABELS, l2=0.01 * (name == "sgd_vr"))
    objective, ridge = problem.objective, problem.regularizer
    model = smod.subgradient if name == "sgd_vr" else smod.prox_linear

    def own(rate):
        if name.endswith("vr"):
            made = smod.variance_reduced(model, objective, problem.data, rate, ridge)
        else:
            made = smod.adaptive(model, objective, max_learning_rate=rate, regularizer=ridge)
        return optax.with_extra_args_support(made)

    assert_same(sweep(problem, name), sweep(problem, own))
