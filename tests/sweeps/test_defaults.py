"""What a sweep chooses by itself, and what it takes from its caller."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax.problems import phase_retrieval
from smodjax.sweeps.engine import gram_path

PROBLEM = phase_retrieval.generate(50, 6, 1, 0.1)
GRID = {"methods": ["sgd"], "batch_sizes": [4], "alphas": [0.5], "seeds": 2, "epochs": 3}
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def sweep(problem=PROBLEM, **options):
    return smod.sweep(problem, **GRID | {"progress": False} | options)


def own(inner, data=PROBLEM.data, outer=None):
    return smod.Problem(smod.Composite(outer or smod.losses.absolute(), inner), data, np.zeros(6))


@pytest.mark.parametrize("backend", ["gpu", "tpu"])
def test_an_accelerator_gets_float32_and_the_same_runs(backend, monkeypatch, capsys, tmp_path):
    on_cpu = sweep()
    assert (on_cpu.settings["dtype"], on_cpu.settings["check_every"]) == ("float64", 1)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        found = sweep(out=tmp_path)
    assert f"float32, the default on a {backend.upper()}" in capsys.readouterr().err
    np.testing.assert_allclose([r[7] for r in found.runs], [r[7] for r in on_cpu.runs], rtol=1e-3)
    assert sweep(out=tmp_path).settings["dtype"] == "float32"
    assert "as the sweep in the folder does" in capsys.readouterr().err
    assert sweep(out=tmp_path, overwrite=True).settings["dtype"] == "float64"


def test_a_tpu_refuses_float64_with_the_way_out(monkeypatch, tmp_path):
    sweep(out=tmp_path)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"--dtype=float32.*JAX_PLATFORMS=cpu"):
        sweep(dtype="float64")
    with pytest.raises(ValueError, match="a new folder"):
        sweep(out=tmp_path)


def test_a_large_problem_with_no_target_is_checked_once_an_epoch(tmp_path):
    large = phase_retrieval.generate(700, 100)
    assert sweep(large, epochs=1, target=-np.inf).settings["check_every"] == 175
    sweep(large, epochs=1, target=-np.inf, check_every=1, out=tmp_path)
    assert sweep(large, epochs=1, target=-np.inf, out=tmp_path).settings["check_every"] == 1


@pytest.mark.parametrize("kind", ["float32", "float16", jnp.bfloat16])
def test_data_of_any_precision(kind):
    narrow = jax.tree.map(lambda array: array.astype(kind), PROBLEM.data)
    wide = jax.tree.map(lambda array: array.astype(float), narrow)
    found, expected = (
        sweep(own(lambda x, s: jnp.tanh(s["a"] @ x) - s["b"], data), target=0).runs
        for data in (narrow, wide)
    )
    assert [run[:8] for run in found] == [run[:8] for run in expected]


@pytest.mark.thorough
def test_a_run_diverges_at_the_same_step_on_each_path_with_or_without_a_target(monkeypatch):
    rng, ones = np.random.default_rng(1), np.ones(6)
    a = rng.uniform(-0.2, 1, size=(40, 6))
    data = a, np.log(a @ ones) + 0.1 * rng.normal(size=40)
    problem, found = own(lambda x, s: jnp.log(s[0] @ x) - s[1], data), []
    for general in (False, True):
        monkeypatch.setattr(gram_path, "suits", lambda *_, general=general: not general)
        for target in (-np.inf, -1.0):
            options = {"batch_sizes": [2], "alphas": [15.0], "seeds": 6, "epochs": 1}
            results = sweep(problem, target=target, start=lambda _: ones, **options)
            found.append([run[5:7] for run in results.runs])
    assert found[1:] == found[:-1] and any(status == "diverged" for _, status in found[0])


def test_the_callers_settings_reach_every_trace_and_no_global_changes():
    seen = set()

    def inner(x, sample):
        seen.add((jax.config.jax_default_matmul_precision, sys.getswitchinterval()))
        return sample["a"] @ jnp.tanh(x) - sample["b"]

    before = dict(jax.config.values), sys.getswitchinterval()
    with jax.default_matmul_precision("highest"):
        sweep(own(inner), target=0, dtype="float32")
    assert seen == {("highest", before[1])}
    assert (dict(jax.config.values), sys.getswitchinterval()) == before


@pytest.mark.slow
@pytest.mark.parametrize("general", [False, True])
def test_strict_promotion_and_disabled_jit_change_nothing(general, tmp_path):
    problem = dataclasses.replace(
        PROBLEM, regularizer=smod.regularizers.l1(0.1) if general else None
    )
    methods = ["sgd", "spl", "spp", "truncated", *[optax.adagrad] * general]
    options = {"methods": methods, "record": 2, "schedules": ["cosine"]}
    expected = sweep(problem, **options).runs
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.disable_jit():
        assert sweep(problem, out=tmp_path, **options).runs == expected
