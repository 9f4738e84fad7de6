"""The paper's plain momentum and its point z, against the formulas in NumPy."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod

OBJECTIVE = smod.Composite(smod.losses.squared(), lambda x, b: x - b)
TARGETS = np.random.default_rng(0).normal(size=(6, 1, 3))


def rate(count):
    return 2.0 / (1 + count)


@pytest.mark.parametrize("rescale", [True, False])
def test_polyak_momentum_and_z_under_a_schedule(rescale):
    options = {"momentum": 0.6, "rescale_momentum": rescale}
    optimizer = optax.chain(optax.identity(), smod.prox_linear(OBJECTIVE, rate, **options))
    x = previous = np.ones(3)
    state = optimizer.init(x)
    for k, batch in enumerate(TARGETS):
        ratio = rate(k) / rate(k - 1) if rescale and k else 1
        centre = x + 0.6 * ratio * (x - previous)
        updates, state = optimizer.update(None, state, x, batch=batch)
        previous, x = x, (centre + rate(k) * batch[0]) / (1 + rate(k))
        np.testing.assert_allclose(previous + updates, x, atol=1e-12)
        z = smod.momentum_point(x, state, learning_rate=rate, **options)
        np.testing.assert_allclose(z, x + 0.6 / 0.4 * (x - previous), atol=1e-12)


def test_nesterovs_z_has_the_exact_zeros():
    l1 = smod.regularizers.l1(0.5)
    optimizer = smod.subgradient(OBJECTIVE, 0.5, momentum="nesterov", regularizer=l1)
    x = jnp.array([3.0, 3.0])
    state = optimizer.init(x)
    for _ in range(10):
        updates, state = optimizer.update(None, state, x, batch=np.array([[0.1, 2.0]]))
        x += updates
    z = smod.momentum_point(x, state, "nesterov")
    assert z[0] == 0 and x[0] != 0 and abs(z[1] - 1.5) < 0.2


def test_z_says_what_it_lacks():
    with pytest.raises(ValueError, match="needs the optimizer's learning_rate"):
        smod.momentum_point(1.0, smod.subgradient(OBJECTIVE, 1.0).init(1.0), 0.5)
    with pytest.raises(ValueError, match="one smodjax optimizer"):
        smod.momentum_point(1.0, optax.adam(1.0).init(1.0), 0.5, 1.0)
