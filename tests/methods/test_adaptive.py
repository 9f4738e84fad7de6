"""The rule of `adaptive`. test_wrappers.py has what it shares with `variance_reduced`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax._support import trees

LINEAR = smod.Composite(smod.losses.squared(), lambda x, s: s[0] @ x - s[1])


def train(optimizer, params, data, rows):
    """The iterates and the states after each step."""

    def step(carry, indices):
        updates, state = optimizer.update(None, *carry[::-1], batch=trees.take(data, indices))
        return 2 * ((optax.apply_updates(carry[0], updates), state),)

    data = jax.tree.map(jnp.asarray, data)
    return jax.lax.scan(step, (params, optimizer.init(params)), rows)[1]


def regression(seed=0, noise=0.0, steps=200):
    rng = np.random.default_rng(seed)
    a, truth = rng.normal(size=(100, 5)), rng.normal(size=5)
    return (a, a @ truth + noise * rng.normal(size=100)), rng.integers(100, size=(steps, 3))


def test_follows_the_rule_written_in_numpy():
    rng = np.random.default_rng(0)
    a, rows = 3 * rng.normal(size=(50, 6)), rng.integers(50, size=(60, 4))
    b, x, rate, seen = np.sin(a @ rng.normal(size=6)), np.zeros(6), 1e-3, set()
    objective = smod.Composite(smod.losses.squared(), lambda x, s: jnp.sin(s[0] @ x) - s[1])
    iterates, states = train(smod.adaptive(smod.prox_linear, objective), x, (a, b), rows)
    for k, i in enumerate(rows):

        def residuals(d, i=i, x=x):
            return np.sin(a[i] @ (x + d)) - b[i]

        def value(d, rate=np.inf):
            return np.mean(residuals(d) ** 2) / 2 + d @ d / (2 * rate)

        r, jacobian = residuals(0), np.cos(a[i] @ x)[:, None] * a[i]
        inverse = np.linalg.solve(jacobian.T @ jacobian + 4 / rate * np.eye(6), jacobian.T)
        d = -inverse @ r
        promised = value(0 * d) - np.mean((r + jacobian @ d) ** 2) / 2
        correction = -inverse @ (residuals(d) - r - jacobian @ d)
        small = np.linalg.norm(correction) <= 0.1 * np.linalg.norm(d)
        corrected = small and value(d + correction, rate) < value(d, rate)
        d = d + corrected * correction
        ratio = (value(0 * d) - value(d)) / promised
        factor = 2 if ratio > 0.99 else 1.2 if ratio > 0.75 else 0.9 if ratio > 0.25 else 0.5
        x, rate = x + (ratio >= 0.1) * d, rate * factor
        seen |= {factor, ("corrected", corrected), ("accepted", ratio >= 0.1)}
        np.testing.assert_allclose(iterates[k], x, atol=1e-7)
        np.testing.assert_allclose(states.learning_rate[k], rate)
        np.testing.assert_allclose(states.ratio[k], ratio, atol=1e-6)
        assert states.accepted[k] == (ratio >= 0.1)
        x = np.asarray(iterates[k])  # the iteration is chaotic, and would amplify rounding
    assert len(seen) == 8


def test_the_tangent_of_a_parabola_keeps_what_calculus_says():
    data, rows = (np.full((1, 1), 3.0), np.ones(1)), np.zeros((12, 1), int)
    _, states = train(smod.adaptive(smod.subgradient, LINEAR), np.zeros(1), data, rows)
    np.testing.assert_allclose(states.ratio[1:], 1 - 9 * states.learning_rate[:-1] / 2)


def test_under_its_cap_it_is_the_plain_method():
    def cap(count):  # it starts at zero, as a warm-up does
        return jnp.where(count > 0, 1e-3 / (1 + count), 0)

    arguments = np.zeros(5), *regression(noise=1.0)
    capped = smod.adaptive(smod.prox_linear, LINEAR, max_learning_rate=cap, momentum=0.5)
    expected, _ = train(smod.prox_linear(LINEAR, cap, momentum=0.5), *arguments)
    np.testing.assert_allclose(train(capped, *arguments)[0], expected, atol=1e-12)


@pytest.mark.thorough
def test_noise_needs_a_cap():
    def errors(**cap):
        optimizer = smod.adaptive(smod.prox_linear, LINEAR, **cap)
        run = jax.jit(lambda *problem: train(optimizer, np.zeros(5), *problem)[0][-1])
        for seed in range(20):
            data, rows = regression(seed, noise=1.0, steps=1000)
            yield np.linalg.norm(run(data, rows) - np.linalg.lstsq(*data)[0])

    decay = optax.exponential_decay(1.0, 1000, 1e-3)
    assert np.median(list(errors())) > 1 and max(errors(max_learning_rate=decay)) < 0.2


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.thorough
def test_the_rate_survives_a_long_rest_at_the_solution_in_any_units(loss):
    """In float32 it neither overflows on an exact model nor dies of rounding."""
    objective = smod.Composite(getattr(smod.losses, loss)(), LINEAR.inner)
    optimizer = smod.adaptive(smod.prox_linear, objective)
    (a, b), rows = regression(steps=2000)
    rows[1500:] += 100  # where the solution has changed its sign
    run = jax.jit(lambda data: train(optimizer, np.zeros(5, np.float32), data, rows)[0])
    for unit in (1e-5, 1, 1e5):
        iterates = run(trees.cast((unit * np.r_[a, a], unit * np.r_[b, -b]), np.float32))
        np.testing.assert_allclose(a @ iterates[1499], b, atol=1e-4)
        np.testing.assert_allclose(a @ iterates[-1], -b, atol=1e-4)


def test_a_step_out_of_the_domain_is_refused_with_its_momentum():
    objective = smod.Composite(smod.losses.squared(), lambda x, b: 100 * (jnp.log(x) - b))
    optimizer = smod.adaptive(smod.prox_linear, objective, momentum=0.3)
    iterates, states = train(optimizer, 1.0, np.array([-9.0]), np.zeros((200, 1), int))
    assert not states.accepted[0] and iterates[0] == 1 and states.inner_state.memory[0] == 0
    assert iterates.min() > 0 and np.log(iterates[-1]) == pytest.approx(-9)


@pytest.mark.thorough
def test_a_start_outside_the_constraints_is_left_at_once():
    objective = smod.Composite(smod.losses.squared(), lambda x, b: x**2 - b)
    optimizer = smod.adaptive(smod.prox_linear, objective, regularizer=smod.regularizers.box(0, 2))
    iterates, _ = train(optimizer, 3.0, np.array([9.0]), np.zeros((5, 1), int))
    np.testing.assert_allclose(iterates, 2)


def phase_retrieval(rng):
    problem = smod.problems.phase_retrieval.generate(p_fail=0.0, seed=rng.integers(1000))
    return rng.normal(size=100), (problem.data["a"], problem.data["b"]), problem.truth


def sensing(rng):
    (left, right), (p, q) = rng.normal(size=(2, 20, 2)), rng.normal(size=(2, 600, 20))
    matrix = left @ right.T
    return tuple(rng.normal(size=(2, 20, 2))), (p, q, np.sum(p @ matrix * q, axis=1)), matrix


def completion(rng):
    (left, right), (i, j) = rng.normal(size=(2, 30, 2)), np.divmod(rng.permutation(900)[:500], 30)
    matrix = left @ right.T
    return tuple(rng.normal(size=(2, 30, 2))), (i, j, matrix[i, j]), matrix


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize(
    ("draw", "inner", "steps"),
    [
        (phase_retrieval, lambda x, s: (s[0] @ x) ** 2 - s[1], 4000),
        (sensing, lambda x, s: (s[0] @ x[0]) @ (s[1] @ x[1]) - s[2], 300),
        (completion, lambda x, s: x[0][s[0]] @ x[1][s[1]] - s[2], 1000),
    ],
    ids=["phase retrieval", "sensing", "completion"],
)
@pytest.mark.slow
def test_recovers_noise_free_signals_from_random_starts(draw, inner, steps, loss):
    optimizer = smod.adaptive(smod.prox_linear, smod.Composite(getattr(smod.losses, loss)(), inner))
    run, errors = jax.jit(lambda *arguments: trees.take(train(optimizer, *arguments)[0], -1)), []
    for rng in map(np.random.default_rng, range(10)):
        start, data, truth = draw(rng)
        x = run(start, data, rng.integers(len(data[0]), size=(steps, 32)))
        found = x[0] @ x[1].T if isinstance(x, tuple) else x * np.sign(x @ truth)
        errors.append(np.linalg.norm(found - truth) / np.linalg.norm(truth))
    assert max(errors) < 1e-6, errors
