import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import smodjax as smod

INNERS = {
    "dense layers": lambda p, x: jnp.tanh(x @ p["w"] + p["c"]) @ p["v"],
    "matrix on the left": lambda p, x: p["w"].T @ x + p["v"] @ x[:2],
    "batch of one": lambda p, x: (x[None] @ p["w"]) @ p["v"],
    "shared weights": lambda p, x: jnp.tanh(x @ p["w"]) * (x**2 @ p["w"]),
    "scalar": lambda p, x: jnp.sum(p["w"] ** 2) * x[0] + p["c"],
    "several rows": lambda p, x: jnp.stack([x, x**2]) @ p["w"],
    "behind jit": jax.jit(lambda p, x: jnp.sin(x @ p["w"])),
}
RNG = np.random.default_rng(0)
PARAMS = {"w": RNG.normal(size=(3, 4)), "v": RNG.normal(size=(4, 2)), "c": 0.5}
BATCH = RNG.normal(size=(5, 3))


@pytest.mark.parametrize("name", INNERS)
def test_jacobian_matches_autodiff(name):
    objective = smod.Composite(smod.losses.absolute(), INNERS[name])
    flat, unravel = ravel_pytree(PARAMS)
    v = np.cos(np.arange(flat.size))

    @jax.jit
    def both():
        model = smod.linearize(objective, PARAMS, BATCH)
        matrix = jax.jacfwd(lambda x: objective.residuals(unravel(x), BATCH).ravel())(flat)
        u, residuals = jnp.sin(jnp.arange(len(matrix))), objective.residuals(PARAMS, BATCH)
        return [
            (jax.vmap(lambda row: ravel_pytree(row)[0])(model.jacobian.dense()), matrix),
            (model.gram(), matrix @ matrix.T),
            (ravel_pytree(model.pull_back(u.astype(float)))[0], u @ matrix),
            (model(unravel(flat + v)), jnp.abs(residuals.ravel() + matrix @ v).sum() / 5),
        ]

    for found, expected in both():
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_dense_layer_is_stored_as_factors_and_the_model_is_a_pytree():
    objective = smod.Composite(
        smod.losses.absolute(), jax.jit(lambda w, x: jax.nn.relu(x @ w).sum() / 30)
    )
    model = smod.linearize(objective, np.ones((30, 40)), np.ones((5, 30)))
    assert sum(leaf.size for leaf in jax.tree.leaves(model.jacobian)) == 5 * (30 + 40)
    assert jax.jit(lambda model: model(model.anchor))(model) == pytest.approx(40)


@pytest.mark.parametrize(
    ("inner", "batch", "message"),
    [
        (lambda x, s: x, (np.ones(3), np.ones(4)), "leading sample axis"),
        (lambda x, s: x, np.ones(0), "nonempty"),
        (lambda x, s: (x, s), np.ones(3), "one real array"),
    ],
)
def test_bad_batches_and_inners(inner, batch, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smod.Composite(smod.losses.absolute(), inner)(1.0, batch)


def test_the_truncated_step_of_a_composite_stops_at_the_lower_bound():
    objective = smod.Composite(smod.losses.squared(), lambda x, b: x - b)
    optimizer = smod.truncated(objective, 100.0, lower_bound=2.0)
    updates, _ = optimizer.update(None, optimizer.init(4.0), 4.0, batch=np.zeros(1))
    assert updates == pytest.approx(-(8 - 2) / 4)  # Polyak's step, from a loss of 8 with slope 4
