import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
import scipy.linalg

import smodjax as smod
from smodjax._support.sampling import sample_indices
from smodjax.problems import phase_retrieval
from smodjax.sweeps.engine import gram_path, lanes
from smodjax.sweeps.methods import METHODS

PROBLEM = phase_retrieval.generate(50, 6, 1, 0.1)
BLIND = dataclasses.replace(PROBLEM, truth=None)
GRID = {"methods": ["spl"], "batch_sizes": [4], "alphas": [0.02, 0.5], "seeds": 2, "epochs": 12}
METRICS = {"jax": lambda x: jnp.abs(x).sum(), "scipy": scipy.linalg.norm}
BUDGET = 144
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def sweep(problem=PROBLEM, **options):
    return smod.sweep(problem, progress=False, **GRID | options)


def iterates(optimizer, seed):
    """Every iterate of a run, from the public optimizer."""
    orders = jax.vmap(lambda e: sample_indices("shuffle", seed, e, np.arange(48), 50))

    def step(carry, rows):
        x, state = carry
        batch = jax.tree.map(lambda array: jnp.asarray(array)[rows], PROBLEM.data)
        updates, state = optimizer.update(None, state, x, batch=batch)
        return (x + updates, state), x + updates

    x = PROBLEM.random_params(seed)
    later = jax.lax.scan(step, (x, optimizer.init(x)), orders(np.arange(12)).reshape(-1, 4))[1]
    return np.vstack([x, later])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "momentum", "schedule", "factor", "options"),
    [
        ("spl", "nesterov", "inverse_sqrt", lambda k: (BUDGET / (k + 1)) ** 0.5, {}),
        ("sgd", 0.5, "cosine", optax.cosine_decay_schedule(1, BUDGET), {"vectorize": True}),
        ("sgd", 0.0, "geometric", lambda k: 1e-6 ** (k / BUDGET), {"check_every": 5}),
        ("truncated", "nesterov", "linear", lambda k: 1 - k / BUDGET, {}),
    ],
)
def test_traces_equal_a_plain_loop(monkeypatch, method, momentum, schedule, factor, options):
    monkeypatch.setattr(lanes, "_SNAPSHOTS", 3)  # runs pause for want of room
    grid = {"methods": [method], "momentums": [momentum], "schedules": [schedule], "alphas": [0.3]}
    results = sweep(record=20, metrics=METRICS, target=-np.inf, **grid, **options)
    table = pandas.DataFrame(results.traces)
    fixed = "method batch_size momentum alpha0 seed step objective distance"
    assert list(table) == [*fixed.split(), *METRICS]
    assert set(table.method) == {f"{method}/{schedule}"} and set(table.momentum) == {momentum}
    rate = 0.3 / np.sqrt(12 * 50 / 4)
    make = METHODS[method]
    optimizer = make(PROBLEM.objective, lambda k: rate * factor(k), momentum=momentum)
    trace = table[table.seed == 1]
    assert list(trace.step) == [*range(0, BUDGET, 7), BUDGET]
    xs = iterates(optimizer, 1)[trace.step]
    a, b = PROBLEM.data["a"], PROBLEM.data["b"]
    np.testing.assert_allclose(trace.objective, abs((xs @ a.T) ** 2 - b).mean(1), rtol=1e-5)
    np.testing.assert_allclose(trace.distance, list(map(PROBLEM.distance_to_truth, xs)), rtol=1e-5)
    np.testing.assert_allclose(trace.jax, abs(xs).sum(1), rtol=1e-5)
    np.testing.assert_allclose(trace.scipy, np.linalg.norm(xs, axis=1), rtol=1e-5)


@pytest.mark.parametrize("general", [False, True])
def test_recording_changes_no_run_and_ends_with_its_last_step(monkeypatch, general):
    monkeypatch.setattr(gram_path, "suits", lambda *_: not general)
    options = {"methods": ["sgd"], "alphas": [0.02, 0.5, 1e6]}
    plain, results = sweep(**options), sweep(record=10, metrics=METRICS, **options)
    assert len(plain.traces) == 0 and [r[:7] for r in plain.runs] == [r[:7] for r in results.runs]
    runs = pandas.DataFrame(results.runs)
    assert set(runs.status) == {"reached", "exhausted", "diverged"}
    last = pandas.DataFrame(results.traces).drop_duplicates(["alpha0", "seed"], keep="last")
    np.testing.assert_array_equal(last.step, runs.iterations)
    np.testing.assert_array_equal(last[["objective", "distance"]], runs[["objective", "distance"]])
    steps, values = results.history("sgd", 4)
    assert results.best_alpha("sgd", 4) == 0.5 and steps[-1] == runs.iterations[2:4].max()
    np.testing.assert_array_equal(values[-1], runs.objective[2:4])
    assert np.isinf(results.finals("sgd", 4, column="jax")[2]).all()


def test_without_target_or_truth_every_run_uses_its_budget():
    results = sweep(BLIND, record=1000)
    assert {run[5:7] for run in results.runs} == {(BUDGET, "exhausted")}
    assert len(results.traces) == 4 * (BUDGET + 1) and np.isnan(results.traces["distance"]).all()
    low, high = sorted(run.objective for run in results.runs[2:])
    expected = f"spl 4 0 0.5 {(low + high) / 2:.4g} - {low:.4g} to {high:.4g}"
    assert results.summary().splitlines()[1].split() == expected.split()


def test_traces_are_saved_resumed_and_loaded(tmp_path):
    options = {"record": 10, "metrics": METRICS, "momentums": [0, "nesterov"], "out": tmp_path}
    results = sweep(BLIND, **options)
    assert smod.load_results(tmp_path) == results
    whole = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    for name, share in (("runs", 0.8), ("traces", 0.4)):
        content = whole[f"{name}.csv"]
        (tmp_path / f"{name}.csv").unlink()
        (tmp_path / f"{name}.partial.csv").write_bytes(content[: int(share * len(content))])
    with pytest.warns(UserWarning) as caught:
        assert sweep(BLIND, **options) == results
    assert "lacks all or part of the traces of 3 runs" in str(caught[-1].message)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == whole
    with pytest.raises(ValueError, match="record is 10 there and 11 here"):
        sweep(BLIND, **options | {"record": 11})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": 0}, "record must be a whole number"),
        ({"metrics": METRICS}, "set record= too"),
        ({"record": 5, "metrics": {"seed": np.sum}}, "name of a column"),
        ({"record": 5, "metrics": {"x": np.abs}}, "one real number"),
        ({"record": 5, "metrics": [np.sum]}, "must map names"),
        ({"record": 10**9, "epochs": 10**8, "seeds": 1000}, "Recording .* points needs"),
        ({"momentums": ["polyak"]}, "or nesterov, got 'polyak'"),
        ({"momentums": ["nesterov"], "methods": [optax.sgd]}, "sgd does not take momentum="),
        ({"schedules": ["step"]}, "Unknown schedule 'step'"),
        ({"schedules": [optax.constant_schedule(1.0)]}, r"from \(learning rate, steps\)"),
        ({"target": np.nan}, "finite, or -inf"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        sweep(**options)
