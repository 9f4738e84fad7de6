"""One contract for every model, momentum and preconditioner, built in or a user's."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax._support.sampling import sample_indices
from smodjax.problems import blind_deconvolution, phase_retrieval
from smodjax.sweeps.engine import gram_path
from tests import reference
from tests.methods.parts import COORDINATE_FREE, METHODS, Delayed, Restarted, clipped

PROBLEM = phase_retrieval.generate(24, 4, kappa=1, p_fail=0)
OBJECTIVE, DATA = PROBLEM.objective, jax.tree.map(jnp.asarray, PROBLEM.data)
SQUARED = smod.Composite(smod.losses.squared(), OBJECTIVE.inner)
START = PROBLEM.truth + np.array([0.2, -0.2, 0.1, 0.15])
ROWS = np.random.default_rng(0).integers(24, size=(200, 3))


def every_method(quick=(), thorough=()):
    """Each case compiles a loop, so CI takes some for each test, and every part in some test."""
    marks = dict.fromkeys(thorough, pytest.mark.thorough) | dict.fromkeys(quick, ())
    cases = [pytest.param(name, marks=marks.get(name, pytest.mark.slow)) for name in METHODS]
    return pytest.mark.parametrize("name", cases)


def train(optimizer, rows, x=START, problem=PROBLEM, gradient=False):
    data = jax.tree.map(jnp.asarray, problem.data)

    def step(carry, indices):
        (x, state), batch = carry, jax.tree.map(lambda array: array[indices], data)
        grad = jax.grad(problem.objective)(x, batch) if gradient else None
        updates, state = optimizer.update(grad, state, x, batch=batch, indices=indices, grad=grad)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x, optimizer.init(x)), rows)[0]


def error(x):
    return PROBLEM.distance_to_truth(np.asarray(x)) / PROBLEM.distance_to_truth(START)


@every_method(["relative"], ["convex_concave", "restarted", "rmsprop"])
def test_the_derivative_in_the_rate_under_jit_and_vmap(name):
    def end(rate):
        return jnp.sum(train(METHODS[name](OBJECTIVE, rate), ROWS[:4])[0] ** 2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(0.03 + np.array([-1e-6, 0, 1e-6]))
    assert abs(slopes[1]) > 0.01
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-3)


@every_method(["linear"], ["delayed", "diagonal"])
def test_a_chain_adds_a_linear_term_and_a_bad_batch_is_forgotten(name):
    """The term holds the iterate far from where it would go, and a constraint holds too."""
    method = METHODS[name](OBJECTIVE, 0.05, regularizer=smod.regularizers.box(-3.0, 3.0))
    push = optax.stateless(lambda grad, _: grad + jnp.array([-1e3, 0, 0, 0]))
    optimizer = optax.chain(push, method)
    x, state = train(optimizer, ROWS[:60], gradient=True)
    assert abs(x[0] - START[0]) > 0.5 and np.abs(x).max() <= 3 and state[1].converged

    batch = {"a": DATA["a"][:3], "b": DATA["b"][:3].at[0].set(jnp.nan)}
    _, after = method.update(None, state[1], x, batch=batch)
    assert not after.converged
    chex.assert_trees_all_equal((after.memory, after[5:]), (state[1].memory, state[1][5:]))


@every_method(["clipped"], ["convex_concave", "restarted", "adagrad"])
def test_adaptive_finds_the_signal(name):
    x, state = train(smod.adaptive(METHODS[name], OBJECTIVE), ROWS)
    assert error(x) < 0.05 and state.inner_state.count == len(ROWS)


@every_method([], ["convex_concave", "polyak", "nesterov", "relative"])
def test_variance_reduction_converges_on_noisy_data(name):
    a, b = PROBLEM.data["a"], np.random.default_rng(1).normal(size=24)
    objective = smod.Composite(smod.losses.squared(), lambda x, s: s["a"] @ x - s["b"])
    best = np.linalg.lstsq(a, b)[0]
    if name == "convex_concave":  # which is a model of one loss only
        objective, b, best = OBJECTIVE, PROBLEM.data["b"], PROBLEM.truth
    problem = smod.Problem(objective, {"a": a, "b": b}, START)
    rate = 0.5 if name == "adagrad" else 0.05  # whose d shrinks
    optimizer = smod.variance_reduced(METHODS[name], objective, problem.data, rate)
    x, _ = train(optimizer, np.tile(ROWS, (10, 1)), problem=problem)
    np.testing.assert_allclose(x, best, atol=0.05 if name == "nesterov" else 1e-6)  # it averages


@every_method([], ["convex_concave", "rmsprop"])
def test_solve_explores_with_it(name):
    solution = smod.solve(OBJECTIVE, DATA, 3 * START, method=METHODS[name], batch_size=3)
    assert solution.converged and error(solution.params) < 1e-6


def swept(monkeypatch, problem, make):
    """Whether a sweep took the Gram path, after checking its run against a plain loop."""
    paths, init = [], gram_path.GramPath.init
    monkeypatch.setattr(gram_path.GramPath, "init", lambda *a: paths.append(a) or init(*a))
    start = jax.tree.map(lambda x: x + 0.2, problem.truth)
    options = {"batch_sizes": [3], "alphas": [0.1], "seeds": 1, "epochs": 2, "target": -np.inf}
    (run,) = smod.sweep(
        problem, methods={"own": make}, start=lambda _: start, progress=False, **options
    ).runs
    rows = [sample_indices("shuffle", 0, epoch, np.arange(24), 24) for epoch in range(2)]
    x, _ = train(make(0.1 / 4), np.reshape(rows, (-1, 3)), start, problem)
    assert run.objective == pytest.approx(float(problem.objective(x, problem.data)), abs=1e-7)
    return bool(paths)


@every_method(["delayed"], ["prox_linear", "exact", "clipped", "restarted"])
def test_a_sweep_takes_the_same_steps_on_the_path_that_suits(name, monkeypatch):
    make = functools.partial(METHODS[name], OBJECTIVE)
    assert swept(monkeypatch, PROBLEM, make) == (name in COORDINATE_FREE)


class Lookahead(smod.momentum.Polyak):
    """It inherits neither that it is coordinate-free nor that its anchor is the iterate."""

    def points(self, memory, params, count, rate):
        centre = jnp.clip(super().points(memory, params, count, rate)[1], -0.01, 0.01)
        return centre, centre


@smod.coordinate_free
class Stacked:
    """A delay of two, with a number and stacked leaves in its memory."""

    def init(self, params):
        return jnp.int32(0), jax.tree.map(lambda x: (jnp.stack([x, x]), x), params)

    def points(self, memory, params, count, rate):
        anchor = jax.tree.map(lambda x, past: past[0][0] - x, params, memory[1])
        return anchor, optax.tree.zeros_like(params)

    def advance(self, point, params, count, rate, memory):
        past = jax.tree.map(lambda x, past: (jnp.stack([past[1], x]), x), params, memory[1])
        return point, (memory[0] + 1, past)


BLIND = blind_deconvolution.generate(24, 4, 1, 0.1)
LINEAR = functools.partial(smod.subgradient, OBJECTIVE)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("problem", "make", "gram"),
    [
        (BLIND, functools.partial(smod.subgradient, BLIND.objective, momentum=Stacked()), True),
        (PROBLEM, lambda r: smod.truncated(phase_retrieval.objective(), r, lower_bound=0.1), True),
        (PROBLEM, functools.partial(LINEAR, momentum=Lookahead(0.9)), False),
        (PROBLEM, functools.partial(LINEAR, regularizer=smod.regularizers.l1(1.0)), False),
        (PROBLEM, functools.partial(smod.prox_linear, SQUARED), False),
    ],
    ids=["any memory", "an equal objective", "a subclass", "a regularizer", "another objective"],
)
def test_only_what_is_valid_on_gram_matrices_runs_there(problem, make, gram, monkeypatch):
    assert swept(monkeypatch, problem, make) == gram


def test_the_delayed_method_follows_its_formula():
    iterates = [START] * 3
    for rows in ROWS[:6]:
        old, (a, b) = iterates[-3], (PROBLEM.data[key][rows] for key in "ab")
        model = {"a": 2 * (a @ old)[:, None] * a, "r": -((a @ old) ** 2) - b}
        iterates.append(reference.clarabel_step("absolute", model, iterates[-1], 0.2))
    x, _ = train(smod.prox_linear(OBJECTIVE, 0.2, momentum=Delayed(2)), ROWS[:6])
    np.testing.assert_allclose(x, iterates[-1], atol=1e-6)


def test_a_part_may_close_over_what_is_differentiated_or_changed():
    def second_step(beta):
        optimizer = LINEAR(0.01, momentum=Restarted(beta))
        state = optimizer.init(START)._replace(memory=jnp.ones(4))
        return optimizer.update(None, state, START, batch=DATA)[0].sum()

    assert jax.grad(second_step)(0.5) == pytest.approx(4)

    slope = np.ones(4)
    optimizer = smod.model_based(OBJECTIVE, 1.0, lambda *a: smod.models.Tangent.of(*a, slope))
    for value in (1, 2):
        slope[:] = value
        updates, _ = optimizer.update(None, optimizer.init(START), START, batch=DATA)
        np.testing.assert_allclose(updates, -value)


def test_misuse_is_explained():
    def step(optimizer):
        return optimizer.update(None, optimizer.init(START), START, batch=DATA)

    for call, message in [
        (lambda: smod.model_based(OBJECTIVE, 0.1, "linear"), r"function of \(minibatch, anchor"),
        (
            lambda: step(smod.model_based(OBJECTIVE, 0.1, lambda m, a: m(a))),
            "must return a Tangent",
        ),
        (lambda: LINEAR(0.1, momentum=Restarted), "init, points and advance.*Call it first"),
        (lambda: LINEAR(0.1, momentum=optax.trace(0.9)), "init, points and advance"),
        (lambda: smod.adaptive(lambda *a: optax.chain(smod.subgradient(*a)), OBJECTIVE), "method"),
        (lambda: smod.momentum_point(START, LINEAR(0.1).init(START), Delayed(1)), "no method z"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


def test_a_wrapper_of_a_marked_model_is_not_marked():
    def is_free(model):
        return smod.model_based(OBJECTIVE, 0.1, model).recipe.coordinate_free

    assert is_free(clipped) and is_free(functools.partial(clipped))
    assert not is_free(functools.wraps(clipped)(lambda *a: clipped(*a)))
