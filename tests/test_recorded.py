"""Today's code takes the steps that a release took, finds its fits and reads what it stored.

`PYTHONPATH=RELEASE python tests/test_recorded.py FOLDER` records them with that release. The
tolerances are those that any exact solver of the subproblems meets.
"""

import functools
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import scipy.sparse

import smodjax as smod
from smodjax import losses, regularizers

FOLDER = Path(__file__).parent / "fixtures" / "release_0_3"
RNG = np.random.RandomState(0)  # whose stream no version of NumPy changes
A, B, X = RNG.normal(size=(48, 12)), RNG.normal(size=48), RNG.normal(size=12) / 3
DATA = {"a": A, "b": B, "i": RNG.randint(200, size=(48, 2))}
NETWORK = {"hidden": RNG.normal(size=(12, 8)) / 3, "last": RNG.normal(size=(8, 3)) / 3}
TABLE = RNG.normal(size=(200, 3))
SPARSE = {"a": smod.sparse_rows(scipy.sparse.csr_array(A * (abs(A) > 0.8))), "b": B}
SCHEDULE = optax.linear_schedule(0.5, 0.1, 4)
EFFORT = ("duality_gap", "inner_iterations")  # which belong to the solver, not to the step


def linear(x, s):
    return s["a"] @ x - s["b"]


def phase(x, s):
    return (s["a"] @ x) ** 2 - s["b"] ** 2


def network(x, s):
    return jnp.tanh(s["a"] @ x["hidden"]) @ x["last"] - s["b"]


def lookup(x, s):
    return x[s["i"][0]] @ x[s["i"][1]] - s["b"]


def case(method, loss, inner, *arguments, start=X, rows=6, data=DATA, **options):
    return lambda: method(smod.Composite(loss, inner), *arguments, **options), start, rows, data


def adaptive(method):
    return functools.partial(smod.adaptive, method)


def reduced(method):
    return functools.partial(smod.variance_reduced, method)


ABSOLUTE, HUBER, L1 = losses.absolute(), losses.huber(0.5), regularizers.l1(0.1)
STEPS = {
    "subgradient": case(smod.subgradient, ABSOLUTE, phase, SCHEDULE, momentum=0.5, regularizer=L1),
    "truncated": case(smod.truncated, HUBER, network, 2.0, start=NETWORK, momentum=0.3),
    "prox_linear": case(smod.prox_linear, ABSOLUTE, phase, 0.5),
    "nesterov": case(
        smod.prox_linear, losses.hinge(), linear, 0.5, momentum="nesterov", regularizer=L1
    ),
    "plain_momentum": case(
        smod.prox_linear, losses.logistic(), linear, SCHEDULE, momentum=0.5, rescale_momentum=False
    ),
    "tall": case(smod.prox_linear, losses.quantile(0.3), linear, 2.0, rows=40),
    "ball": case(smod.prox_linear, HUBER, linear, 2.0, regularizer=regularizers.ball(0.5)),
    "box": case(smod.prox_linear, ABSOLUTE, linear, 2.0, regularizer=regularizers.box(-0.3, 0.4)),
    "layers": case(smod.prox_linear, losses.norm(), network, 0.5, start=NETWORK),
    "matrix_free": case(smod.prox_linear, HUBER, smod.MatrixFreeInner(phase), 0.5),
    "lookups": case(smod.prox_linear, ABSOLUTE, lookup, 1.0, start=TABLE),
    "sparse": case(smod.prox_linear, losses.squared(), linear, 1.0, data=SPARSE),
    "prox_point": case(smod.prox_point, ABSOLUTE, phase, 0.02, momentum=0.5),
    "adaptive": case(adaptive(smod.prox_linear), losses.squared(), network, start=NETWORK),
    "adaptive_momentum": case(adaptive(smod.prox_linear), HUBER, phase, momentum=0.5),
    "reduced": case(reduced(smod.prox_linear), HUBER, linear, DATA, 0.5),
    "reduced_subgradient": case(
        reduced(smod.subgradient), HUBER, network, DATA, 0.05, start=NETWORK, regularizer=L1
    ),
}
FITS = {
    "squared": (losses.squared(), lambda x, s: jnp.tanh(s["a"] @ x / 4) - s["b"] / 4, None),
    "quantile": (losses.quantile(0.3), linear, None),
    "huber_l1": (HUBER, linear, regularizers.l1(0.03)),
    "logistic": (losses.logistic(), linear, regularizers.box(-0.3, 0.4)),
}
QUICK = {"subgradient", "prox_linear", "tall", "lookups", "adaptive", "reduced", "squared"}


def marked(names):
    return [pytest.param(x, marks=() if x in QUICK else pytest.mark.thorough) for x in names]


def stepper(name):
    """The start of a run, and the function that takes its step of some number."""
    make, start, rows, data = STEPS[name]
    optimizer = make()

    def step(run, number):
        indices = (rows * number + np.arange(rows)) % len(B)
        batch = jax.tree.map(lambda leaf: leaf[indices], data)
        given = {"indices": indices} if name.startswith("reduced") else {"batch": batch}
        updates, state = optimizer.update(None, run["state"], run["params"], **given)
        return {"params": optax.apply_updates(run["params"], updates), "state": state}

    return {"params": start, "state": optimizer.init(start)}, step


def fit(name):
    loss, inner, regularizer = FITS[name]
    solution = smod.solve(smod.Composite(loss, inner), DATA, np.zeros(12), regularizer=regularizer)
    assert solution.converged
    return {"params": solution.params, "value": solution.value}


def sweep(out):
    problem = smod.Problem(smod.Composite(ABSOLUTE, linear), {"a": A, "b": B}, X)
    own = functools.partial(smod.prox_linear, problem.objective, momentum=0.5)
    methods = {"spl_adaptive": "spl_adaptive", "spl_vr": "spl_vr", "own": own}
    grid = {"batch_sizes": [4], "alphas": [0.5], "seeds": 2, "epochs": 1, "record": 2, "target": 0}
    return smod.sweep(
        problem, methods=methods, start=lambda seed: X + seed, out=out, progress=False, **grid
    )


def by_path(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def recorded(label):
    with np.load(FOLDER / "recorded.npz") as file:
        return {key.removeprefix(label): file[key] for key in file if key.startswith(label)}


def assert_as_recorded(tree, label, tolerance=1e-6):
    found, expected = by_path(tree), recorded(f"{label}:")
    assert list(found) == list(expected)
    for path, leaf in found.items():
        assert (leaf.shape, leaf.dtype) == (expected[path].shape, expected[path].dtype), path
        if not path.endswith(EFFORT):
            np.testing.assert_allclose(leaf, expected[path], tolerance, tolerance, err_msg=path)


@pytest.mark.parametrize("name", marked(STEPS))
def test_a_run_takes_the_recorded_steps_and_resumes_from_the_recorded_state(name):
    start, step = stepper(name)
    assert str(jax.tree.structure(start)) == recorded(f"{name} tree")[""]
    assert_as_recorded(step(step(start, 0), 1), f"{name} 2")
    leaves = recorded(f"{name} 2:").values()
    assert_as_recorded(step(jax.tree.structure(start).unflatten(leaves), 2), f"{name} 3")


def test_orbax_restores_the_recorded_states():
    with ocp.StandardCheckpointer() as checkpointer:
        runs = checkpointer.restore(FOLDER / "orbax", {name: stepper(name)[0] for name in STEPS})
    for name in STEPS:
        assert_as_recorded(runs[name], f"{name} 2", tolerance=0)


@pytest.mark.parametrize("name", marked(FITS))
def test_solve_finds_the_recorded_fit(name):
    found = fit(name)
    assert_as_recorded(found, f"fit {name}", tolerance=1e-5)
    assert found["value"] == pytest.approx(recorded(f"fit {name}:")["['value']"], rel=1e-8)


@pytest.mark.thorough
def test_the_recorded_sweep_resumes_without_its_second_seed(tmp_path):
    shutil.copy(FOLDER / "sweep" / "config.json", tmp_path)
    for table in ("runs", "traces"):
        lines = (FOLDER / "sweep" / f"{table}.csv").read_text().splitlines(keepends=True)
        kept = [line for line in lines if line.split(",")[4] != "1"]
        (tmp_path / f"{table}.partial.csv").write_text("".join(kept))
    assert len(smod.load_results(tmp_path).runs) == 3
    found, expected = sweep(tmp_path), smod.load_results(FOLDER / "sweep")
    assert found.complete and [run[:7] for run in found.runs] == [run[:7] for run in expected.runs]
    np.testing.assert_allclose(found.traces["objective"], expected.traces["objective"], 1e-6)


def test_predict_applies_the_stored_model(tmp_path, python):
    """The release ran the README's `smodjax solve` and `smodjax predict` on the houses."""
    folder, out = FOLDER.parent / "solve_v1_model", tmp_path / "new.csv"
    python("-m", "smodjax", "predict", folder, "--data=examples/new_houses.csv", f"--out={out}")
    tables = (np.loadtxt(x, delimiter=",", skiprows=1) for x in (out, folder / "predictions.csv"))
    np.testing.assert_allclose(*tables, rtol=1e-12)


def record(folder):
    trees, arrays = {f"fit {name}": fit(name) for name in FITS}, {}
    for name in STEPS:
        run, step = stepper(name)
        arrays[f"{name} tree"] = str(jax.tree.structure(run))
        for number in range(3):
            run = step(run, number)
            assert all(x for path, x in by_path(run).items() if path.endswith("converged")), name
            if number:
                trees[f"{name} {number + 1}"] = run
    for label, tree in trees.items():
        arrays |= {f"{label}:{path}": leaf for path, leaf in by_path(tree).items()}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", {name: trees[f"{name} 2"] for name in STEPS})
    np.savez_compressed(folder / "recorded.npz", **arrays)
    sweep(folder / "sweep")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record(Path(sys.argv[1]).resolve())
