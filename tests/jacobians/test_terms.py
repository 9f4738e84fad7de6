"""Random backward rules, made of the primitives that the reader of jaxprs knows.

The reference is the rule itself, run on one cotangent.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from smodjax._compile import jaxprs, linear_form
from smodjax.jacobians import _terms, differentiate
from smodjax.jacobians._dense import DenseBlock

MODES = ["clip", "drop", "promise_in_bounds"]


def move(rng, a):
    """One linear operation on an array, with random parameters."""
    order, axis = rng.permutation(a.ndim).tolist(), int(rng.integers(a.ndim))
    size, permuted = a.shape[axis], [a.shape[i] for i in order]
    rows = rng.integers(-1, len(a) + 2, len(a))
    starts, corner = rng.integers(-2, 5, a.ndim), tuple(n // 2 + 1 for n in a.shape)
    scales = rng.uniform(1, 2, [n if rng.random() < 0.5 else 1 for n in a.shape]).astype(a.dtype)
    padding = [(*rng.integers(-(n > 4), 2, 2).tolist(), int(rng.random() < 0.2)) for n in a.shape]
    zeros, mode = jnp.zeros_like(a), rng.choice(MODES)
    moves = [
        lambda: lax.broadcast_in_dim(a, permuted, np.argsort(order).tolist()),
        lambda: lax.broadcast_in_dim(a, [1, *permuted], (1 + np.argsort(order)).tolist()).sum(0),
        lambda: lax.reshape(a, a.shape[::-1], order if rng.random() < 0.5 else None),
        lambda: jnp.expand_dims(a, axis).squeeze(axis).transpose(order),
        lambda: lax.rev(a, [axis]),
        lambda: lax.pad(a, jnp.zeros((), a.dtype), padding),
        lambda: lax.slice_in_dim(a, size // 4, size, int(rng.integers(1, 3)), axis),
        lambda: jnp.split(a, [size // 4], axis)[1],
        lambda: jnp.concatenate([zeros, a, -a][int(rng.integers(2)) :], axis),
        lambda: jnp.stack([zeros, a], axis).reshape(-1, a.shape[-1]),
        lambda: jnp.unstack(jnp.stack([a, 2 * a], axis), axis=axis)[1],
        lambda: lax.dynamic_update_slice(jnp.zeros(np.add(a.shape, 3), a.dtype), a, starts),
        lambda: lax.dynamic_update_slice(a, jnp.zeros(corner, a.dtype), starts),
        lambda: zeros.at[rows].add(a, mode=mode),
        lambda: a.at[rows[:2]].set(0, mode=mode),
        lambda: a.at[np.array([0, len(a)])].set(0, mode="drop", unique_indices=True),
        lambda: a.at[rows[:2]].multiply(2, unique_indices=False),
        lambda: lax.mul(scales, a) / scales[::-1],
        lambda: jnp.where(scales > 1.5, a, 0),
        lambda: jax.vjp(lambda x: (x, x), a)[1]((a, lax.rev(a, [axis])))[0],
    ]
    return moves[rng.integers(len(moves))]()


def rule(seed, cotangent):
    """A lookup's or a layer's gradient, moved about."""
    rng = np.random.default_rng(seed)
    if seed % 3:
        a = jnp.zeros((8, 6, 7), cotangent.dtype).at[tuple(rng.integers(6, size=3))].add(cotangent)
    else:
        left, right = (rng.normal(size=x).astype(cotangent.dtype) for x in [(1, 5, 6), (9, 1)])
        a = lax.dot_general(cotangent * left, right, (([0], [1]), ([], [])))
    for _ in range(rng.integers(1, 4)):
        a = move(rng, a)
    return a


def block_and_reference(seed):
    expected = rule(seed, jnp.ones(()))
    read = jax.custom_vjp(lambda w: w.sum())
    read.defvjp(lambda w: (w.sum(), None), lambda _, g: (rule(seed, g),))
    _, jacobian = differentiate(lambda w, _: read(w)[None], expected, jnp.zeros(1))
    return jacobian.blocks[0], expected


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(x, marks=pytest.mark.thorough) for x in (1, 2))]
)
def test_a_random_rule_gives_its_own_gradient(first):
    found = jax.jit(lambda: [block_and_reference(20 * first + i) for i in range(20)])()
    for seed, (block, expected) in enumerate(found, 20 * first):
        dense = jax.jit(lambda block: block.dense())(block).reshape(expected.shape)
        np.testing.assert_allclose(dense, expected, 1e-5, 1e-5, err_msg=f"seed {seed}")
    assert sum(not isinstance(block, DenseBlock) for block, _ in found) >= 8


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_only_a_broadcast_that_keeps_the_order_is_a_reshape(order):
    def backward(g):
        return lax.broadcast_in_dim(jnp.zeros((9, 9)).at[1, 7].add(g), (9, 9, 1), order)

    jaxpr, _ = jaxprs.opened(jax.make_jaxpr(jaxprs.flat(backward))(1.0))
    ((term,),) = _terms.read(jaxpr)
    assert term.cost == (1 if order == (0, 1) else 81)


def test_an_unknown_parameter_takes_the_general_path(monkeypatch):
    def inner(x, a):
        return a @ x[::-1]

    def backward(g):
        return jnp.zeros(9).at[1].add(g)[::-1]

    jaxpr, _ = jaxprs.opened(jax.make_jaxpr(jaxprs.flat(backward))(1.0))
    assert _terms.read(jaxpr)[0][0].cost == 1 and linear_form.find(inner, *np.ones((2, 20)))
    monkeypatch.setitem(jaxprs._UNDERSTOOD, "rev", "")
    assert _terms.read(jaxpr)[0][0].cost == 9 and not linear_form.find(inner, *np.ones((2, 20)))
