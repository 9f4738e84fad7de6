"""Fresh batches from a sampler, and a batch for each term of a Sum."""

import dataclasses
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax.sweeps.engine.batches import Batches

EXAMPLE = Path(__file__).parents[2] / "examples" / "race_on_an_equation.py"
RNG, TRUTH = np.random.default_rng(0), np.arange(3.0)
A = RNG.normal(size=(24, 3))
FIT = smod.Composite(smod.losses.squared(), smod.LinkedInner(lambda s: s[0], lambda t, s: t - s[1]))
PRIOR = smod.Composite(smod.losses.squared(), lambda x: x)
DATA = {"many": (A, A @ TRUTH), "few": (A[:6] + 1, np.ones(6))}
SUM = smod.Problem(smod.Sum(many=FIT, few=3 * FIT, prior=0.5 * PRIOR), DATA, TRUTH)
GRID = {"methods": ["sgd"], "alphas": [0.1], "seeds": 2, "epochs": 3, "target": -np.inf}


def sweep(problem, **options):
    return smod.sweep(problem, progress=False, **GRID | options)


def draw(key, m):
    a = jax.random.normal(key, (m, 3))
    return a, a @ TRUTH


FRESH = smod.Problem(FIT, DATA["many"], TRUTH, sampler=draw)


def descent(problem, run, batches):
    """The last objective of plain gradient steps on these batches."""
    x, rate = problem.random_params(run.seed), 0.1 / np.sqrt(3 * problem.samples / run.batch_size)
    gradient = jax.jit(jax.grad(problem.objective))
    for batch in batches:
        x = x - rate * gradient(x, batch)
    return pytest.approx(float(problem.objective(x, problem.data)))


@pytest.mark.parametrize(("m", "steps"), [(4, 18), pytest.param(40, 3, marks=pytest.mark.thorough)])
def test_a_sampler_gets_a_key_for_each_seed_and_step(m, steps, tmp_path):
    for run in sweep(FRESH, batch_sizes=[m], out=tmp_path).runs:
        keys = (jax.random.fold_in(jax.random.key(run.seed), step) for step in range(steps))
        assert run.objective == descent(FRESH, run, (draw(key, m) for key in keys))
    other = dataclasses.replace(FRESH, sampler=lambda key, m: draw(jax.random.split(key)[0], m))
    with pytest.raises(ValueError, match="the sampler computes something else"):
        sweep(other, batch_sizes=[m], out=tmp_path)


@pytest.mark.parametrize(
    ("given", "sizes", "vectorize"),
    [
        ({"many": 8, "few": 2}, {"many": 8, "few": 2}, False),
        pytest.param(8, {"many": 8, "few": 6}, True, marks=pytest.mark.thorough),
    ],
)
@pytest.mark.thorough
def test_each_term_goes_through_its_own_samples(given, sizes, vectorize, tmp_path):
    options = {
        "methods": {"sgd": "sgd", "optax": optax.sgd},
        "batch_sizes": [given],
        "out": tmp_path,
    }
    results = sweep(SUM, vectorize=vectorize, **options)
    for run in results.runs[1::2]:
        rows = Batches(SUM, given, "shuffle").draws(jnp.int32(1), jnp.arange(9, dtype=jnp.int32))
        for name, n in (("many", 24), ("few", 6)):
            assert rows[name].shape == (9, sizes[name])
            assert (np.sort(rows[name].reshape(-1, n)) == np.arange(n)).all()
        batches = [{k: tuple(x[rows[k][i]] for x in DATA[k]) for k in DATA} for i in range(9)]
        assert run.iterations == 9 and run.objective == descent(SUM, run, batches)
    assert results.finals("sgd", given)[0, 1] == results.runs[1].objective
    other = smod.Sum(many=FIT, few=3 * FIT, prior=0.6 * PRIOR)
    with pytest.raises(ValueError, match="the loss computes something else"):
        sweep(dataclasses.replace(SUM, objective=other), **options)
    with pytest.raises(ValueError, match="must keep batch_size"):
        sweep(SUM, **options | {"batch_sizes": [{"many": run.batch_size - 1, "few": 1}]})


def test_terms_of_one_size_are_drawn_independently():
    problem = dataclasses.replace(SUM, data=dict.fromkeys(DATA, DATA["many"]))
    rows = Batches(problem, 24, "shuffle").draws(jnp.int32(0), jnp.arange(50, dtype=jnp.int32))
    assert np.mean(rows["many"] == rows["few"]) == pytest.approx(1 / 24, abs=0.02)


@pytest.mark.thorough
def test_no_factor_is_lost_on_the_way_to_gram_matrices():
    """Three times the loss at a rate is the loss at three times that rate."""
    plain = smod.Problem(FIT, DATA["many"], TRUTH)
    options = {"batch_sizes": [4], "methods": ["spl"]}
    expected = np.array([run.objective for run in sweep(plain, alphas=[0.3], **options).runs])
    scaled = sweep(dataclasses.replace(plain, objective=3 * FIT), **options)
    named = sweep(smod.Problem(smod.Sum(a=3 * FIT), {"a": DATA["many"]}, TRUTH), **options)
    own = sweep(plain, batch_sizes=[4], methods=[lambda rate: smod.prox_linear(3 * FIT, rate)])
    for results, factor in ((scaled, 3), (named, 3), (own, 1)):
        np.testing.assert_allclose([run.objective for run in results.runs], factor * expected)


@pytest.mark.thorough
def test_every_kind_of_method_minimizes_a_sum():
    methods = ["spl", "spp", "truncated", "spl_vr", "spl_adaptive", "spl_adagrad", "adam"]
    options = {"batch_sizes": [{"many": 8, "few": 3}], "epochs": 100, "schedules": ["cosine"]}
    results = sweep(SUM, methods=methods, alphas=[0.3, 3], **options)
    value = jax.tree_util.Partial(SUM.objective, batch=DATA)
    least = value(-np.linalg.solve(jax.hessian(value)(TRUTH), jax.grad(value)(0 * TRUTH)))
    for key in results.curves:
        assert results.finals(*key).max(axis=1).min() == pytest.approx(float(least), rel=0.02), key


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (SUM, {"batch_sizes": [{"many": 2}]}, "a dict by its terms that have data"),
        (SUM, {"batch_sizes": [{"many": 2, "few": 7}]}, "larger than the samples"),
        (SUM, {"batch_sizes": [{"many": 2, "few": 0}]}, "a whole number, at least 1"),
        (SUM, {"batch_sizes": [{"many": 2, "few": 1}, {"many": 1, "few": 2}]}, "The totals"),
        (FRESH, {"batch_sizes": [{"many": 2}]}, "A batch size is a number"),
        (FRESH, {"methods": ["spl_vr"]}, "takes no sampler"),
        (dataclasses.replace(FRESH, sampler=lambda k, m: draw(k, 3)), {}, "returned 3 samples"),
        (dataclasses.replace(FRESH, sampler=lambda k, m: draw(k, m)[0]), {}, "have shapes"),
    ],
)
def test_bad_batches_are_named(problem, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(problem, **{"batch_sizes": [2]} | options)


def test_data_is_keyed_by_the_terms():
    with pytest.raises(ValueError, match="unknown key 'more'"):
        dataclasses.replace(SUM, data=DATA | {"more": A})
    with pytest.raises(ValueError, match="at least one of its terms"):
        smod.Problem(smod.Sum(prior=PRIOR), {}, TRUTH)


@pytest.mark.thorough
def test_the_race_on_an_equation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(str(EXAMPLE))["results"]
    steps, ours = results.history("gauss_newton", 34, column="error")
    _, adams = results.history("adam/cosine", 34, column="error")
    assert steps[-1] == 2000 and "edge" not in results.summary()
    assert np.median(ours[-1]) < 1e-6 and np.median(adams[-1]) == pytest.approx(5e-3, rel=0.1)
