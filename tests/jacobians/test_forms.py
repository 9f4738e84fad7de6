"""Every form of a block against the rows that `jax.jacrev` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.flatten_util import ravel_pytree

import smodjax as smod
from smodjax.jacobians import differentiate
from smodjax.sparse import sparse_rows

M, N, R = 9, 60, 3
rng = np.random.default_rng(0)
TABLE, VECTOR, WIDE = rng.normal(size=(N, R)), rng.normal(size=N * R), rng.normal(size=(N, 40)) / 5
A = scipy.sparse.random_array((40, N), density=0.2, rng=rng).tolil()
A[1], A[2] = 0, rng.normal(size=N)
BATCH = {
    "i": np.array([0, 5, 5, -1, N - 1, -N, 7, 8, 5]),
    "j": np.array([0, 5, 6, N - 1, -1, 0, 8, 7, -3]),
    "many": rng.integers(-6, 6, (M, 4)),
    "far": np.array([N, -N - 1, 3, 10**6, 0, 1, 2, N + 1, 3]),
    "z": rng.normal(size=(M, N)) / 5,
    "row": sparse_rows(A)[np.array([0, 1, 2, 3, 3, 39, 8, 9, 2])],
    "other": sparse_rows(A)[np.arange(M)],
}


@jax.custom_vjp
def own_lookup(x, i):
    return x[i]


own_lookup.defvjp(lambda x, i: (x[i], i), lambda i, g: (jnp.zeros((N, R)).at[i].add(g), None))


def linen_embed(x, i):
    return pytest.importorskip("flax.linen").Embed(N, R).apply({"params": {"embedding": x}}, i)


def nnx_embed(x, i):
    nnx = pytest.importorskip("flax.nnx")
    return nnx.Embed(N, R, embedding_init=lambda *_: x, rngs=nnx.Rngs(0))(i)


def layer(w, z):
    return jnp.sum(jnp.tanh(z @ w) ** 2)


def second(w, z, e):
    return jax.jvp(lambda y: jax.jvp(lambda v: layer(w, v), (y,), (e,))[1], (z,), (e,))[1]


def split(x, s):
    u, v = ravel_pytree((TABLE[:20], TABLE[20:]))[1](x)
    return u[s["i"] % 20] @ v[s["j"] % 40]


def flat_network(x, s):
    w, b = x[:150].reshape(15, 10), x[150:160]
    return jnp.tanh(s["z"][:15] @ w + b)[:2]


# name: (the forms, the parameters, inner)
CASES = {
    "two tables": ("Lookup Lookup", (TABLE, -TABLE), lambda x, s: x[0][s["i"]] @ x[1][s["j"]]),
    "twice": ("Lookup", TABLE, lambda x, s: x[s["i"]] @ x[s["j"]]),
    "difference": ("Lookup", VECTOR, lambda x, s: x[s["i"]] - x[s["j"]]),
    "entry": ("Lookup", TABLE, lambda x, s: x[s["i"], s["j"] % R] ** 2),
    "chained": ("Lookup", TABLE, lambda x, s: x[s["i"]][s["j"] % R] ** 2),
    "column": ("Lookup", TABLE.T, lambda x, s: x[:, s["i"]] * x.T[s["j"]]),
    "indices": ("Lookup", TABLE, lambda x, s: jnp.sin(x[s["many"]]).sum(axis=0)),
    "long": ("Lookup", WIDE, lambda x, s: jnp.sin(x[s["many"]]).sum()),
    "take": ("Lookup", TABLE, lambda x, s: jnp.take(x, s["many"], axis=0).prod()),
    "along": ("Lookup", TABLE, lambda x, s: jnp.take_along_axis(x, s["many"][None, :R], 0) ** 2),
    "slice": ("Lookup", TABLE, lambda x, s: lax.dynamic_slice(x, (s["far"], 1), (2, 2)).prod()),
    "clamped": ("Lookup", TABLE, lambda x, s: x[s["far"]].prod() + x[s["far"][None]].prod()),
    "filled": ("Lookup", TABLE, lambda x, s: x.at[s["far"]].get(mode="fill", fill_value=2).prod()),
    "clipped": ("Lookup", TABLE, lambda x, s: jnp.take(x, s["far"], 0, mode="clip").prod()),
    "views": ("Lookup", VECTOR, lambda x, s: x[::-1][3::2][s["i"]] * x.reshape(R, N)[1, s["j"]]),
    "shared rate": ("Lookup", VECTOR, lambda x, s: x[s["i"]] * jnp.exp(x[-1])),
    "wrapped": ("Lookup", TABLE, lambda x, s: jnp.take(x, s["far"], 0, mode="wrap").prod()),
    "linen": ("Lookup", TABLE, lambda x, s: linen_embed(x, s["many"]).prod()),
    "nnx": ("Lookup", TABLE, lambda x, s: nnx_embed(x, s["many"]).prod()),
    "unraveled": ("Lookup", VECTOR, split),
    "unstacked": ("Lookup", TABLE, lambda x, s: jnp.unstack(x, axis=1)[1][s["i"]] ** 2),
    "by value": ("Lookup", VECTOR, lambda x, s: x[jnp.argmax(s["z"] * x[:N])] ** 2),
    "own rule": ("Lookup", TABLE, lambda x, s: own_lookup(x, s["i"]).prod()),
    "mixed": (
        "Lookup Outer Dense",
        (WIDE, WIDE.T, 2.0),
        lambda x, s: layer(x[1], x[0][s["i"]]) * x[2],
    ),
    "also summed": ("Dense", TABLE, lambda x, s: x[s["i"]].prod() + jnp.sum(x**2)),
    "scaled first": ("Lookup", TABLE, lambda x, s: (1 - jnp.tanh(abs(x)) / TABLE[:1])[s["i"]]),
    "masked": ("Lookup", VECTOR, lambda x, s: jnp.where(VECTOR > 0, x**3, 1)[s["many"]].prod()),
    "overwritten": ("Lookup", VECTOR, lambda x, s: x.at[s["i"]].set(0).at[7].set(1)[s["j"]] ** 2),
    "pinned": ("Lookup", TABLE, lambda x, s: jnp.vstack([TABLE[:1], 2 * x])[s["i"]].prod()),
    "padded": ("Lookup", VECTOR, lambda x, s: lax.pad(x, 1.0, [(1, -2, 1)])[s["many"]].prod()),
    "joined": ("Lookup Lookup", (TABLE, -TABLE), lambda x, s: jnp.stack(x)[s["j"] % 2, s["i"]]),
    "frozen": ("Lookup Lookup", (TABLE, TABLE), lambda x, s: lax.stop_gradient(x[0])[0] @ x[1][5]),
    "normalized": ("Dense", TABLE, lambda x, s: (x / jnp.linalg.norm(x))[s["i"]]),
    "in a loop": ("Dense", TABLE, lambda x, s: lax.map(lambda i: x[i], s["many"]).prod()),
    "tied": ("Dense", WIDE, lambda x, s: jnp.sum(jnp.tanh(x @ x[s["i"]]))),
    "layer": ("Outer", WIDE, lambda w, s: jnp.tanh(s["z"] @ w)[:2]),
    "layer transposed": ("Outer", WIDE.T, lambda w, s: jnp.tanh(w @ s["z"]).sum()),
    "shared layer": ("Outer", WIDE, lambda w, s: jnp.sin(w @ jnp.tanh(s["z"] @ w)).sum()),
    "sequence": ("Outer", WIDE, lambda w, s: layer(w, jnp.stack([s["z"], s["z"] ** 2]))),
    "long sequence": ("Dense", WIDE, lambda w, s: layer(w, jnp.outer(s["z"][:9], s["z"]))),
    "heads": ("Parts", WIDE.reshape(N, 4, 10), lambda w, s: jnp.tensordot(s["z"], w, 1).prod(1)),
    "second derivative": ("Outer", WIDE, lambda w, s: second(w, s["z"], jnp.ones(N))),
    "many terms": ("Dense", WIDE, lambda w, s: sum(second(w, s["z"], e) for e in WIDE.T[:5])),
    "flat network": ("Parts", VECTOR, flat_network),
    "row": ("Parts", VECTOR[:N], lambda x, s: jnp.sin(s["row"] @ x)),
    "row reversed": ("Parts", TABLE.T, lambda x, s: jnp.sin(x @ s["row"])),
    "classes": ("Parts", TABLE, lambda w, s: s["row"] @ w - (s["row"] @ w)[s["i"] % R]),
    "intercept": ("Parts", VECTOR[: N + 1], lambda x, s: (s["row"] @ x[:-1] + x[-1]) ** 2),
    "two columns": ("Parts", TABLE, lambda w, s: (s["row"] @ w[:, 0]) * (s["other"] @ w[:, 2])),
    "two rows": ("Dense", VECTOR[:N], lambda x, s: s["row"] @ x - s["other"] @ x),
    "row and entry": ("Dense", VECTOR[:N], lambda x, s: s["row"] @ x * x[s["i"]]),
    "row of a task": ("Lookup", WIDE, lambda w, s: s["row"] @ w[:, s["i"] % 40]),
    "row of squares": ("Dense", VECTOR[:N], lambda x, s: s["row"] @ x**2),
}


def flat(tree):
    return ravel_pytree(tree)[0]


@pytest.mark.parametrize("name", CASES)
def test_a_block_has_its_form_and_equals_the_dense_one(name):
    forms, params, inner = CASES[name]
    params = jax.tree.map(jnp.asarray, params)
    x, unravel = ravel_pytree(params)
    function = smod.Composite(smod.losses.squared(), inner).sample_residuals
    v, scales = np.cos(np.arange(x.size)), 1.0 + np.arange(x.size) % 3

    def both(params, batch):
        residuals, j = differentiate(function, params, batch)
        assert [type(block).__name__ for block in j.blocks] == [f + "Block" for f in forms.split()]
        rows = jax.vmap(lambda s: jax.jacrev(lambda x: function(unravel(x), s))(x))(batch)
        rows = rows.reshape(residuals.size, -1)
        u = 2 + np.sin(np.arange(len(rows)))
        pairs = [
            (residuals, jax.vmap(function, (None, 0))(params, batch)),
            (jax.vmap(flat)(j.dense()), rows),
            (j.apply(unravel(v)), rows @ v),
            (flat(j.pull_back(u)), u @ rows),
            (j.gram(), rows @ rows.T),
            (j.gram(unravel(scales)), rows * scales[None] @ rows.T),
            (j.gram_diagonal(), jnp.sum(rows**2, axis=1)),
            (flat(j.column_norms(u)), u @ rows**2),
        ]
        return j, pairs, jax.vmap(flat)(j.absolute().dense()) - jnp.abs(rows)

    quickly = {"xla_backend_optimization_level": 0}
    j, pairs, excess = jax.device_get(jax.jit(both, compiler_options=quickly)(params, BATCH))
    with jax.transfer_guard("disallow"):  # which any JAX operation would need
        pairs.append((j.tocsr().toarray(), pairs[1][1]))
    assert np.any(pairs[1][1]) and np.min(excess) > -1e-12
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-11)
