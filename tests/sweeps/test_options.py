"""Any argument of a method is an axis, any optimizer can enter, and its state can be measured."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest

import smodjax as smod
from smodjax._support.sampling import sample_indices
from smodjax.problems import phase_retrieval
from smodjax.sweeps.engine.gram_path import GramPath
from smodjax.sweeps.plan import Plan

PROBLEM = phase_retrieval.generate(50, 6, 1, 0.1)
GRID = {"batch_sizes": [5], "alphas": [0.1, 1.0], "seeds": 2, "epochs": 3, "target": -np.inf}
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def sweep(problem=PROBLEM, **options):
    return smod.sweep(problem, progress=False, **GRID | options)


def plain_loop(make, run):
    """The iterate and the state after each step of a public optimizer."""
    optimizer = make(run.alpha0 / np.sqrt(3 * 50 / 5))
    orders = jax.vmap(lambda e: sample_indices("shuffle", run.seed, e, np.arange(50), 50))

    def step(carry, rows):
        (x, state), batch = carry, jax.tree.map(lambda a: jnp.asarray(a)[rows], PROBLEM.data)
        loss = functools.partial(PROBLEM.objective, batch=batch)
        value, grad = jax.value_and_grad(loss)(x)
        extras = {"batch": batch, "value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad, state, x, **extras)
        return (x + updates, state), (x + updates, state)

    x = jnp.asarray(PROBLEM.random_params(run.seed))
    return jax.lax.scan(step, (x, optimizer.init(x)), orders(np.arange(3)).reshape(-1, 5))[1]


def final(make, run):
    return pytest.approx(float(PROBLEM.objective(plain_loop(make, run)[0][-1], PROBLEM.data)))


@pytest.fixture
def programs(monkeypatch):
    """The method and the path of each program that is made."""
    made, lanes = [], Plan.lanes

    def noted(plan, cell, runs):
        found = lanes(plan, cell, runs)
        made.append((cell.method, isinstance(found.program.path, GramPath)))
        return found

    monkeypatch.setattr(Plan, "lanes", noted)
    return made


@pytest.mark.thorough
def test_momenta_race_beside_adam_in_one_program_each(programs, tmp_path):
    results = sweep(
        methods={"spl": "spl", "adam": lambda rate, b1: optax.adam(rate, b1)},
        momentums=[0.3, 0.6],
        options={"b1": [0, 0.5, 0.9]},
        record=3,
        out=tmp_path,
    )
    assert sorted(programs) == [("adam", False), ("spl", True)]
    table = results.to_frame()
    pandas.testing.assert_frame_equal(table, pandas.read_csv(tmp_path / "runs.csv"))
    curves = pandas.read_csv(tmp_path / "traces.csv")
    pandas.testing.assert_frame_equal(results.to_frame("curves"), curves)
    assert table.groupby("method").size().to_dict() == {"adam": 12, "spl": 8}
    assert table.b1[:8].isna().all() and set(table.momentum[8:]) == {0}
    assert smod.load_results(tmp_path) == results == pickle.loads(pickle.dumps(results))
    spl, adam = results.runs[7], results.runs[15]
    assert (spl.momentum, spl.b1, adam.b1) == (0.6, None, 0.5)
    assert adam.objective == final(lambda rate: optax.adam(rate, 0.5), adam)
    own = functools.partial(smod.prox_linear, PROBLEM.objective, momentum=0.6)
    assert spl.objective == final(own, spl)

    assert results.history("adam", 5, alpha0=1.0, b1=0.5)[1][-1, 1] == adam.objective
    medians = table[8:].groupby(["b1", "alpha0"]).objective.median()
    assert (
        results.best_options("adam", 5)["b1"],
        results.best_alpha("adam", 5),
    ) == medians.idxmin()
    np.testing.assert_allclose(results.scores("adam", 5, "b1")[0], medians.unstack())
    chosen = results.summary(b1=0.9, momentum=0.3).splitlines()
    assert [line.split()[:4] for line in chosen[1:3]] == [
        ["spl", "5", "0.3", "-"],
        ["adam", "5", "0", "0.9"],
    ]
    assert results.where(b1=0.9).complete and len(results.where(b1=0.9).traces) == 12 * 4
    for arguments, options, known in [
        (("adamw", 5), {}, "spl, adam"),
        (("adam", 4), {}, "have 5"),
        (("spl", 5), {}, "0.3, 0.6"),
        (("adam", 5), {"alpha0": 2}, "0.1, 1.0"),
        (("adam", 5), {"b1": 0.2}, "0.0, 0.5, 0.9"),
        (("adam", 5), {"b2": 0.2}, "b1, momentum"),
        (("adam", 5), {"column": "loss"}, "objective, distance"),
    ]:
        with pytest.raises(ValueError, match=f"Unknown .*{known}"):
            results.history(*arguments, **options)


def test_what_cannot_be_traced_gets_a_program_for_each_value(programs, tmp_path):
    def mine(rate, *, halvings, scale, rule):
        return optax.chain(*[optax.scale(0.5)] * halvings, rule(rate * 10**-scale))

    rules = {"plain, (1, 2)": optax.sgd}
    options = {"halvings": [1, 2], "scale": [0, 1], "rule": rules}
    results = sweep(methods=[mine], options=options, out=tmp_path)
    assert len(programs) == 2 and results.runs[-1][-3:] == (2, 1, "plain, (1, 2)")
    assert results.runs[-1].objective == final(lambda rate: optax.sgd(rate / 40), results.runs[-1])
    assert smod.load_results(tmp_path) == results
    with pytest.raises(ValueError, match=r"mine with rule=plain, \(1, 2\) computes something else"):
        sweep(
            methods=[mine],
            options=options | {"rule": dict.fromkeys(rules, optax.adam)},
            out=tmp_path,
        )


@smod.coordinate_free
@dataclasses.dataclass(frozen=True)
class Heavy(smod.momentum.Polyak):
    pass


@pytest.mark.thorough
def test_a_users_momentum_with_an_option_takes_the_fast_path(programs):
    def mine(rate, beta):
        return smod.prox_linear(PROBLEM.objective, rate, momentum=Heavy(beta))

    momentums = {"heavy": Heavy(0.6)}
    runs = sweep(methods=[mine, "spl"], options={"beta": [0.3, 0.6]}, momentums=momentums).runs
    assert sorted(programs) == [("mine", True), ("spl", True)] and runs[-1].momentum == "heavy"
    np.testing.assert_allclose([x.objective for x in runs[4:8]], [x.objective for x in runs[8:]])


@pytest.mark.thorough
def test_a_line_search_enters_and_an_optimizer_with_no_rate_runs_once(monkeypatch):
    begun, setting = set(), Plan.setting
    monkeypatch.setattr(Plan, "setting", lambda plan, x: begun.add(x) or setting(plan, x))
    results = sweep(methods={"lbfgs": optax.lbfgs, "fixed": optax.sgd(0.01)}, alphas=[2.0, 3.0])
    assert results.runs[3].objective == final(optax.lbfgs, results.runs[3])
    assert results.runs[7].objective == final(lambda _: optax.sgd(0.01), results.runs[7])
    assert [run[4:] for run in results.runs[4:6]] == [run[4:] for run in results.runs[6:]]
    assert len([x for x in begun if x.method == "fixed" and x.seed == 1]) == 1
    assert results.summary().splitlines()[2].split()[3] == "any"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    [
        optax.contrib.sophia,
        lambda rate: optax.contrib.sam(optax.sgd(rate), optax.sgd(0.01), opaque_mode=True),
        lambda rate: optax.chain(optax.sgd(rate), optax.scale_by_backtracking_linesearch(9)),
    ],
)
def test_rivals_that_ask_for_a_function_descend(make):
    results = sweep(methods={"rival": make}, alphas=[0.1], record=1)
    assert np.all(np.diff(results.history("rival", 5)[1], axis=0) < 0)


@pytest.mark.parametrize("vectorize", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_metric_reads_the_state_of_the_methods_that_have_it(vectorize, tmp_path):
    def run(factor):
        metrics = {"size": jnp.linalg.norm, "rate": lambda x, state: factor * state.learning_rate}
        options = {"alphas": [1.0], "target": 1.5, "record": 30, "vectorize": vectorize}
        return sweep(methods={"a": mine, "sgd": "sgd"}, metrics=metrics, out=tmp_path, **options)

    def mine(cap):
        return smod.adaptive(smod.subgradient, PROBLEM.objective, max_learning_rate=cap)

    results = run(1)
    first = results.runs[0]
    assert first.status == "reached" and 1 < first.iterations < 30
    rates = [1e-3, *plain_loop(mine, first)[1].learning_rate[: first.iterations]]
    np.testing.assert_allclose(results.traces["rate"][: first.iterations + 1], rates)
    assert np.isnan(results.history("sgd", 5, column="rate")[1]).all()
    with pytest.raises(ValueError, match="the metric rate of the method a computes something"):
        run(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"options": {"b1": [0.5]}, "methods": ["sgd", "spl_adaptive"]}, "No method takes .* b1"),
        ({"options": {"b1": [0.5]}, "methods": [functools.partial(optax.adam, b1=0)]}, "No method"),
        ({"options": {"b1": []}}, "one or more distinct"),
        ({"options": {"b1": [0, 0.0]}}, "one or more distinct"),
        ({"options": {"b1": [np.nan]}}, "must not be NaN"),
        ({"options": {"b1": [object()]}}, "Give its values as a dict"),
        ({"options": {"seed": [1]}}, "a name that the results use"),
        ({"options": {"b 1": [1]}}, "that of an argument"),
        ({"options": ["b1"]}, "must map names"),
        ({"options": {"momentum": [0.5]}, "momentums": [0.9]}, "not as both"),
        ({"options": {"max_iterations": [5, 0]}, "methods": ["spp"]}, "max_iterations must be"),
        ({"methods": [optax.adam(0.1)]}, "has no name"),
        ({"record": 2, "metrics": {"r": lambda x, state: state.rate}}, "'r' gives no number.*rate"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(**{"methods": ["adam"]} | options)
