import dataclasses
import functools

import jax
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax._support.sampling import sample_indices
from smodjax.problems import blind_deconvolution, phase_retrieval, regression
from smodjax.sweeps import methods as own_methods
from smodjax.sweeps import plan
from smodjax.sweeps.engine import devices, gram_path, lanes, program
from smodjax.sweeps.grid import Grid

PROBLEM = phase_retrieval.generate(50, 6, 1, 0.1)
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def sweep(problem=PROBLEM, **options):
    defaults = {
        "methods": ["spl"],
        "batch_sizes": [4],
        "alphas": [0.02, 0.5],
        "seeds": 3,
        "epochs": 12,
    }
    return smod.sweep(problem, progress=False, **defaults | options)


def assert_same(a, b, rtol=1e-6):
    assert [run[1:7] for run in a.runs] == [run[1:7] for run in b.runs]
    np.testing.assert_allclose(
        [run[7:9] for run in a.runs], [run[7:9] for run in b.runs], rtol=rtol
    )


def loop(problem, run, sampling, check_every, target):
    """The run as a plain Python loop over the public optimizer."""
    n, m = problem.samples, run.batch_size
    rate = run.alpha0 / np.sqrt(12 * n / m)
    optimizer = own_methods.METHODS[run.method](problem.objective, rate, momentum=run.momentum)
    x, value = problem.random_params(run.seed), jax.jit(problem.objective.__call__)
    state, budget = optimizer.init(x), 12 * (n // m)
    orders = jax.vmap(lambda e: sample_indices(sampling, run.seed, e, np.arange(n // m * m), n))
    for step, rows in enumerate(np.reshape(orders(np.arange(12)), (-1, m)), 1):
        batch = jax.tree.map(lambda array, rows=rows: array[rows], problem.data)
        updates, state = optimizer.update(None, state, x, batch=batch)
        x = optax.apply_updates(x, updates)
        if (step % check_every == 0 or step == budget) and value(x, problem.data) <= target:
            return step, "reached", x
    return budget, "exhausted", x


@pytest.mark.parametrize(
    ("method", "m", "momentum", "sampling", "check_every", "general"),
    [
        ("sgd", 4, 0.5, "iid", 1, False),
        ("spl", 4, 0.0, "shuffle", 7, False),
        ("spp", 1, 0.5, "shuffle", 1, False),
        ("spl", 1, 0.5, "shuffle", 1, True),
        ("sgd", 4, 0.0, "iid", 7, True),
    ],
)
def test_runs_equal_a_plain_loop(monkeypatch, method, m, momentum, sampling, check_every, general):
    monkeypatch.setattr(gram_path, "suits", lambda *_: not general)
    monkeypatch.setattr(lanes, "_SECONDS_PER_CALL", 1e-9)  # pause after every chunk
    options = {"sampling": sampling, "check_every": check_every}
    results = sweep(
        methods=[method],
        batch_sizes=[m],
        momentums=[momentum],
        alphas=[0.001, 0.7],
        seeds=1,
        **options,
    )
    assert [run.status for run in results.runs] == ["exhausted", "reached"]
    for run in results.runs:
        steps, status, x = loop(PROBLEM, run, sampling, check_every, results.settings["target"])
        assert (run.iterations, run.status) == (steps, status)
        assert run.objective == pytest.approx(float(PROBLEM.objective(x, PROBLEM.data)))
        assert run.distance == pytest.approx(PROBLEM.distance_to_truth(x))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("module", "m"), [(phase_retrieval, 4), (blind_deconvolution, 1), (blind_deconvolution, 4)]
)
def test_fast_path_equals_general_path(monkeypatch, module, m):
    options = {"methods": ["spp"], "batch_sizes": [m], "momentums": [0.5]}
    problem = module.generate(50, 6, 1, 0.1)
    fast = sweep(problem, **options)
    monkeypatch.setattr(gram_path, "suits", lambda *_: False)
    assert_same(fast, sweep(problem, **options), rtol=1e-4)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.thorough
def test_vector_lanes_and_repacking_change_nothing(monkeypatch, general):
    expected = sweep(seeds=8)
    monkeypatch.setattr(gram_path, "suits", lambda *_: not general)
    monkeypatch.setattr(lanes, "_NARROWEST", 1)
    monkeypatch.setattr(lanes, "_SECONDS_PER_CALL", 1e-9)
    monkeypatch.setattr(lanes, "_LANE_MEMORY", 30_000)
    assert_same(sweep(seeds=8, vectorize=True), expected)


@pytest.mark.parametrize(("general", "m", "record"), [(False, 1, None), (True, 7, 50)])
@pytest.mark.thorough
def test_shuffles_drawn_once_are_those_that_each_run_would_draw(monkeypatch, general, m, record):
    monkeypatch.setattr(gram_path, "suits", lambda *_: not general)
    problem = phase_retrieval.generate(1100, 3, 1, 0.1)  # several chunks in an epoch at m = 1
    options = {"methods": ["sgd"], "batch_sizes": [m], "epochs": 3, "target": -np.inf}
    drawn = sweep(problem, record=record, **options)
    monkeypatch.setattr(program, "_LEAST_RUNS", 1)
    monkeypatch.setattr(program.Program, "_draw_indices", None)
    assert_same(sweep(problem, record=record, **options), drawn, rtol=1e-10)


def test_squares_on_gram_matrices_with_more_samples_than_parameters():
    inner = smod.LinkedInner(lambda s: s["a"], lambda t, s: t - s["b"])
    problem = dataclasses.replace(PROBLEM, objective=smod.Composite(smod.losses.squared(), inner))
    (run,) = sweep(problem, batch_sizes=[10], alphas=[5.0], seeds=1, target=-np.inf).runs
    x = loop(problem, run, "shuffle", 1, -np.inf)[2]
    assert not run.unconverged and run.distance == pytest.approx(problem.distance_to_truth(x))


def test_a_diverged_run_disturbs_no_other_and_a_seed_repeats():
    mixed, alone = (
        sweep(methods=["sgd"], alphas=[1e6, 0.5]),
        sweep(methods=["sgd"], alphas=[0.5, 0.6]),
    )
    assert {run.status for run in mixed.runs[:3]} == {"diverged"}
    assert mixed.runs[3:] == alone.runs[:3]


@pytest.mark.thorough
def test_a_users_mesh_changes_nothing():
    mesh = jax.make_mesh((2,), ("d",))
    with jax.set_mesh(mesh):
        data = jax.device_put(PROBLEM.data, jax.P("d"))
        found = sweep(dataclasses.replace(PROBLEM, data=data), methods=["sgd"])
    assert_same(found, sweep(methods=["sgd"]))


@pytest.mark.thorough
def test_users_race_their_own_optimizers():
    methods = {
        "mine": optax.sgd,
        "noisy": lambda rate: optax.chain(optax.add_noise(0.0, 0.5, key=0), optax.sgd(rate)),
        "momo": optax.contrib.momo,
        "capped": functools.partial(smod.prox_point, PROBLEM.objective, max_iterations=1),
    }
    results, builtin = sweep(methods=methods), sweep(methods=["sgd"])
    for own in (results.runs[:6], results.runs[6:12]):
        assert_same(dataclasses.replace(results, runs=own), builtin)
    assert any(run.status == "reached" for run in results.runs[12:18])
    assert all(run.unconverged == run.iterations for run in results.runs[18:])
    assert "did not converge, in 6 runs (capped" in results.summary()
    with pytest.raises(ValueError, match="takes no momentum"):
        sweep(methods=[optax.adam], momentums=[0.5])


@pytest.mark.slow
def test_osqp_and_float32_agree_with_the_default():
    expected = [run.iterations for run in sweep().runs]
    for options in ({"solver": smod.solvers.box_osqp()}, {"dtype": "float32"}):
        np.testing.assert_allclose(
            [run.iterations for run in sweep(**options).runs], expected, atol=1
        )


def test_regularized_problem_and_a_start_that_already_meets_the_target():
    problem = regression.lasso(*regression.generate_arrays(50, 6), weight=0.5)
    run = sweep(problem, methods=["sgd"], start=lambda _: np.ones(6), target=1e9).runs[0]
    assert (run.iterations, run.status) == (0, "reached")
    assert run.objective == pytest.approx(float(problem.objective(np.ones(6), problem.data)) + 3)


def test_the_default_target_is_the_papers():
    residuals = (PROBLEM.data["a"] @ PROBLEM.truth) ** 2 - PROBLEM.data["b"]
    assert sweep().settings["target"] == pytest.approx(1.5 * np.abs(residuals).mean())


def test_warns_when_the_target_says_nothing():
    with pytest.warns(UserWarning, match="zero vector already meets"):
        sweep(target=100.0)
    with pytest.warns(UserWarning, match="fits exactly"):
        sweep(phase_retrieval.generate(50, 6, 1, 0))


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("method", ["sgd", "spl", "spp"])
def test_lowers_for_accelerators(monkeypatch, method, general):
    monkeypatch.setattr(gram_path, "suits", lambda *_: not general)
    grid = Grid((method,), (4,), (0.5,), (1.0,), 4, 5, 50, "shuffle", 1)
    with jax.enable_x64(False):
        planned = plan.Plan(
            PROBLEM, grid, {method: method}, "random", None, None, np.dtype("f4"), True
        )
        made = planned.lanes(next(iter(grid)), 4)
        exported = jax.export.export(
            jax.jit(made.program.sharded(devices.mesh())), platforms=["tpu", "cuda"]
        )
        text = exported(*made.arguments(2)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text


@pytest.mark.thorough
def test_agrees_with_the_published_results(shared, tmp_path, python):
    problem = phase_retrieval.load(shared / "paper" / "instances" / "phase_p3.npz")
    smod.sweep(problem, batch_sizes=[1, 8], out=tmp_path, progress=False)
    compared = python(
        shared / "paper" / "compare.py",
        tmp_path / "runs.csv",
        "--instance=phase_p3",
        "--epochs=200",
    )
    assert "settled cells agree" in compared.stdout
