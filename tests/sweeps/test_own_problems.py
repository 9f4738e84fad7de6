"""A user's functions take the path that suits them, and every path equals the plain loop."""

import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax._support.sampling import sample_indices
from smodjax.sweeps import methods, plan
from smodjax.sweeps.engine import devices, gram_path
from smodjax.sweeps.grid import Cell, Grid

RNG, (N, D) = np.random.default_rng(0), (24, 20)
DATA = {"a": RNG.normal(size=(N, D)) / D**0.5, "b": RNG.normal(size=N)}
X, MASK = np.zeros(D), np.arange(D) / D
ABSOLUTE, EPOCHS = smod.losses.absolute(), 8
EXAMPLE = Path(__file__).parent.parent.parent / "examples" / "matrix_sensing.py"


def case(name, inner, method, m, gram, kernel, params=X, outer=ABSOLUTE, slow=True):
    problem = smod.Problem(smod.Composite(outer, inner), DATA, params)
    marks = [pytest.mark.slow] if slow else []
    return pytest.param(problem, method, m, gram, kernel, id=name, marks=marks)


def bent(x, sample):
    return sample["a"] @ jnp.tanh(x * MASK) - sample["b"]


def ordered(x, sample):
    return sample["a"] @ jnp.sort(x) - sample["b"]


def with_intercept(params, sample):
    return jnp.sum(jnp.sin(sample["a"] @ params[0])) + params[1] - sample["b"]


def ordered_link(x, sample):
    return jnp.sort(jnp.stack([sample["a"], sample["a"] ** 2]) @ x) - sample["b"]


def with_empty_leaf(params, sample):
    return sample["a"] @ params[0] - sample["b"]


def layered(x, sample):
    """A product of two matrices in a kernel, which must then not be handed to the library."""
    return jnp.tanh(sample["a"].reshape(2, 10) @ jnp.sin(x).reshape(10, 2)).sum() - sample["b"]


CASES = [
    case("a product of matrices", layered, "sgd", 4, False, True, slow=False),
    case("a constant that starts with 0", bent, "spl", 1, False, True, slow=False),
    case("adam", bent, optax.adam, 1, False, True, slow=False),
    case("a sort", ordered, "sgd", 3, False, False, slow=False),
    case(
        "a matrix and a number", with_intercept, "truncated", 1, True, True, (np.zeros((D, 2)), 0.0)
    ),
    case("a sort in the link", ordered_link, "sgd", 2, True, False),
    case("an empty leaf", with_empty_leaf, "sgd", 2, False, False, (X, np.zeros(0))),
    case("huber", bent, "spp", 4, False, True, outer=smod.losses.huber()),
    case("squares", bent, "spl", 12, False, True, outer=smod.losses.squared()),
]


def plain_loop(problem, method, m):
    """The objective after each step of the public optimizer."""
    objective, rate = problem.objective, 3 / np.sqrt(EPOCHS * N / m)
    optimizer = optax.with_extra_args_support(methods.optimizer(method, problem, None, DATA)(rate))

    def step(carry, rows):
        (x, state), batch = carry, jax.tree.map(lambda array: jnp.asarray(array)[rows], DATA)
        gradient = jax.grad(objective)(x, batch) if callable(method) else None
        updates, state = optimizer.update(gradient, state, x, batch=batch)
        x = optax.apply_updates(x, updates)
        return (x, state), objective(x, DATA)

    @jax.jit
    def run(x):
        orders = jax.vmap(lambda e: sample_indices("shuffle", 0, e, np.arange(N), N))
        return jax.lax.scan(step, (x, optimizer.init(x)), orders(np.arange(EPOCHS)).reshape(-1, m))

    return np.asarray(run(problem.random_params(0))[1])


@pytest.mark.parametrize(("problem", "method", "m", "gram", "kernel"), CASES)
def test_the_path_and_the_exact_step_at_the_target(problem, method, m, gram, kernel):
    values = plain_loop(problem, method, m)
    target = values[: 2 * len(values) // 3].min() * (1 + 1e-6)
    grid = Grid(("m",), (m,), (0.0,), (3.0,), 1, EPOCHS, N, "shuffle", 1)
    made = plan.Plan(problem, grid, {"m": method}, "random", target, None, np.dtype("f8"), False)
    engine = made.lanes(Cell("m", m, 0.0, 3.0, 0), 1)
    assert isinstance(engine.program.path, gram_path.GramPath) == gram
    text = jax.jit(engine.program.sharded(devices.mesh())).lower(*engine.arguments(1)).as_text()
    kernels = text.count("xla_cpu_small_call")  # unless one holds all, sampling has its own
    assert kernels == (2 if kernel and not gram else 1)

    *_, last = engine.run([Cell("m", m, 0.0, 3.0, 0)])
    progress, first = last.ended[0][1].progress, np.argmax(values <= target)
    assert progress.steps == first + 1 > 1
    assert progress.value == pytest.approx(values[first], rel=1e-6)


@pytest.mark.thorough
def test_named_regularizers_and_frozen_parameters(tmp_path):
    objective = smod.Composite(ABSOLUTE, lambda x, s: s["a"] @ x["w"] + x["c"] - s["b"] - 5)
    start = {"w": X + 1, "c": 2.0}
    problem = smod.Problem(objective, DATA, start, regularizer={"w": smod.regularizers.l1(9.0)})
    results = smod.sweep(
        problem,
        methods=["spl"],
        options={"frozen": {"nothing": None, "c": {"c": True}}},
        batch_sizes=[N],
        alphas=[50],
        seeds=1,
        epochs=30,
        start=lambda _: start,
        record=1,
        metrics={"c": lambda x: x["c"], "w": lambda x: abs(x["w"]).max()},
        out=tmp_path,
    )
    free, held = results.traces[1::2]
    assert held["c"] == 2 and free["w"] == held["w"] == 0
    assert free["objective"] == pytest.approx(np.abs(DATA["b"] - np.median(DATA["b"])).mean())
    with pytest.raises(TypeError, match=r"params\['f'\] is .* must be arrays"):
        smod.Problem(objective, DATA, start | {"f": jnp.tanh})


@pytest.mark.thorough
@pytest.mark.parametrize("truth", [np.array([1 + 2j, -1j]), np.array([1.0, -2.0])])
def test_complex_parameters_and_residuals(truth, tmp_path):
    """With real rows and a link, as Gram matrices would take if all were real."""
    a, b = DATA["a"][:, :2], (1 + 3j) * DATA["a"][:, :2] @ truth
    inner = smod.LinkedInner(lambda s: s[0], lambda t, s: (1 + 3j) * t - s[1])
    objective = smod.Composite(smod.losses.squared(), inner)
    own = functools.partial(smod.subgradient, objective)
    results = smod.sweep(
        smod.Problem(objective, (a, b), truth, truth),
        methods={"spl": "spl", "sgd": "sgd", "own": own, "optax": optax.sgd, "adam": "adam"},
        batch_sizes=[8],
        alphas=[10],
        seeds=1,
        epochs=200,
        schedules=["cosine"],
        target=-np.inf,
        record=50,
        out=tmp_path,
    )
    assert max(run.distance for run in results.runs) < 1e-4
    ours, *others = (results.history(f"{x}/cosine", 8)[1][:3] for x in ("sgd", "own", "optax"))
    np.testing.assert_allclose(others, [ours, ours])


@pytest.mark.thorough
def test_a_lambda_agrees_with_the_published_results(shared, tmp_path, python):
    arrays = np.load(shared / "paper" / "instances" / "phase_p2.npz")
    objective = smod.Composite(ABSOLUTE, lambda x, s: jnp.dot(s[0], x) ** 2 - s[1])
    problem = smod.Problem(objective, (arrays["A"], arrays["b"]), *2 * [arrays["x_true"]])
    smod.sweep(problem, methods=["sgd", "spl"], batch_sizes=[8], out=tmp_path, progress=False)
    compare = shared / "paper" / "compare.py"
    compared = python(compare, tmp_path / "runs.csv", "--instance=phase_p2", "--epochs=200")
    assert "settled cells agree" in compared.stdout


@pytest.mark.thorough
def test_the_matrix_sensing_example(tmp_path, monkeypatch):
    assert len(EXAMPLE.read_text().splitlines()) < 40
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(str(EXAMPLE))["results"]
    recovered = {}
    for method in ("sgd", "spl", "adam"):
        distances = np.median(results.finals(f"{method}/geometric", 8, column="distance"), axis=1)
        assert distances.min() < 1e-6
        recovered[method] = np.sum(distances < 0.01)
    assert recovered == {"sgd": 3, "spl": 9, "adam": 12}
    assert (tmp_path / "results" / "matrix_sensing" / "final.png").stat().st_size
