import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import smodjax as smod
from smodjax import schedules

CONSTANTS = {"envelope": 10, "weak_convexity": 1, "model_error": 2}
CONVEX = {"lipschitz": 3, "radius": 2, "model_error": 2}


@pytest.mark.parametrize(
    ("schedule", "count", "gamma"),
    [
        (schedules.experiment(2, 400, 4), 5, 5),
        (schedules.minibatch(0.5, 400, 4, **CONSTANTS), 0, 21),
        (schedules.minibatch(5, 400, 4, **CONSTANTS), 0, 12),
        (schedules.momentum(2, 100, 0.5, envelope=10, weak_convexity=1), 0, 40 + 1 + 20),
        (schedules.minibatch_momentum(2, 400, 4, 0.5, **CONSTANTS), 0, 20 + 4 * 24.5 + 1),
        (schedules.convex(400, 4, 0.5, **CONVEX), 0, 60 + 8),
        (schedules.nesterov(8, 3, **CONVEX), 4, (4 + 27) / 5),
    ],
)
def test_gamma_worked_out_from_the_theorems(schedule, count, gamma):
    assert 1 / schedule(count) == pytest.approx(gamma)


def test_a_broken_assumption_is_named():
    with pytest.raises(ValueError, match=r"envelope must be above lambda \+ tau"):
        schedules.minibatch(1, 10, 1, **CONSTANTS | {"envelope": 3})


def test_random_iterate_is_uniform():
    def pick(key):
        return jax.lax.fori_loop(
            0, 7, lambda k, kept: schedules.random_iterate(key, k, kept, k), -1
        )

    picks = jax.vmap(pick)(jax.random.split(jax.random.key(0), 7000))
    assert scipy.stats.chisquare(np.bincount(picks, minlength=7)).pvalue > 0.01


def test_nesterov_is_accelerated_without_noise():
    curvatures = np.geomspace(1e-6, 1, 50)
    objective = smod.Composite(smod.losses.squared(), lambda x, c: jnp.sqrt(c) * (x - 1))
    schedule = schedules.nesterov(200, 1, lipschitz=1e-9, radius=50**0.5, model_error=1)
    optimizer, batch = smod.subgradient(objective, schedule, momentum="nesterov"), curvatures[None]
    x = jnp.zeros(50)
    state = optimizer.init(x)
    for _ in range(200):
        updates, state = optimizer.update(None, state, x, batch=batch)
        x += updates
    plain = np.sum(curvatures * (1 - curvatures) ** 400) / 2
    assert objective(x, batch) < min(2 * 50 / (200 * 201), plain / 5)
