"""Sharded inputs give the unsharded step."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import smodjax as smod

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
W, BATCH = RNG.normal(size=(4, 2)), (RNG.normal(size=(8, 4)), RNG.normal(size=(8, 2)))
MEDIAN = smod.Composite(smod.losses.absolute(), lambda w, s: s[1] - s[0] @ w)
SMOOTH = smod.Composite(smod.losses.logistic(), lambda w, s: jnp.tanh(s[0] @ w) * s[1])
L1 = smod.regularizers.l1(0.1)


def step(optimizer):
    return lambda w, batch: optimizer.update(None, optimizer.init(w), w, batch=batch)[0]


def scanned(optimizer):
    """The carry of a scan must keep its sharding."""

    def run(w, batch):
        def advance(carry, _):
            updates, state = optimizer.update(None, carry[1], carry[0], batch=batch)
            return (carry[0] + updates, state), None

        return jax.lax.scan(advance, (w, optimizer.init(w)), length=2)[0][0]

    return jax.jit(run)


def by_hand(w, batch):
    return smod.prox(smod.linearize(MEDIAN, w, batch), w, 0.5).point


PROGRAMS = {
    "prox_linear": step(smod.prox_linear(MEDIAN, 0.5)),
    "subgradient": step(smod.subgradient(MEDIAN, jnp.array(0.5), regularizer=L1)),
    "truncated": scanned(smod.truncated(MEDIAN, 0.5, momentum="nesterov", regularizer=L1)),
    "prox_point": scanned(smod.prox_point(SMOOTH, 0.5, momentum=0.5)),
    "prox": by_hand,
    "gradient": jax.jit(jax.grad(lambda w, b: jnp.sum(PROGRAMS["prox_linear"](w, b) ** 2))),
}


def check(program, axis, weights, rows, context=True):
    expected = program(W, BATCH)
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis,))
    w, batch = (jax.device_put(x, NamedSharding(mesh, s)) for x, s in ((W, weights), (BATCH, rows)))
    with jax.set_mesh(mesh if context else None):
        found = program(w, batch)
    chex.assert_trees_all_close(np.asarray(found), np.asarray(expected), atol=1e-9)
    if axis is AxisType.Explicit:
        assert found.sharding.is_equivalent_to(w.sharding, 2)


@pytest.mark.parametrize(
    ("name", "axis", "weights", "rows"),
    [
        ("prox_linear", AxisType.Explicit, P(), P("d")),
        ("prox_linear", AxisType.Auto, P(None, "d"), P()),
        ("subgradient", AxisType.Explicit, P("d"), P("d")),
        pytest.param("truncated", AxisType.Explicit, P("d"), P("d"), marks=slow),
        pytest.param("prox_point", AxisType.Auto, P(), P("d"), marks=slow),
        pytest.param("gradient", AxisType.Explicit, P(None, "d"), P("d"), marks=slow),
    ],
)
def test_sharded_inputs_give_the_unsharded_step(name, axis, weights, rows):
    check(PROGRAMS[name], axis, weights, rows)
