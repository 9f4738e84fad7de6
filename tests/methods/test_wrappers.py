"""One contract for `adaptive` and `variance_reduced`, around every method."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import scipy.sparse
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import smodjax as smod
from smodjax._support import trees
from tests.losses import cases
from tests.methods.test_optimizers import OBJECTIVE, close, problem

PARAMS, BATCHES = problem(steps=6)
DATA = jax.tree.map(jnp.concatenate, BATCHES)
ROWS = np.random.default_rng(0).integers(24, size=(100, 4))
SQUARED = smod.Composite(smod.losses.squared(), OBJECTIVE.inner)


def adaptive(method, objective, data, rate, **options):
    return smod.adaptive(method, objective, max_learning_rate=rate, **options)


both = pytest.mark.parametrize("wrap", [adaptive, smod.variance_reduced])


def train(optimizer, params=PARAMS, data=DATA, rows=ROWS, state=None, gradient_of=None):
    def step(carry, indices):
        batch = trees.take(data, indices)
        grad = gradient_of and jax.grad(gradient_of)(carry[0], batch)
        updates, state = optimizer.update(
            grad, carry[1], carry[0], batch=batch, indices=indices, grad=grad
        )
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, state or optimizer.init(params)), rows)[0]


@both
@pytest.mark.parametrize(
    ("method", "momentum"),
    [
        (smod.subgradient, 0.3),
        pytest.param(smod.prox_linear, "nesterov", marks=pytest.mark.slow),
        pytest.param(smod.prox_point, 0.0, marks=pytest.mark.slow),
        pytest.param(smod.truncated, 0.0, marks=pytest.mark.slow),
    ],
)
def test_descends_in_float32_under_jit_vmap_and_scan(wrap, method, momentum, strict):
    params, data = trees.cast((PARAMS, DATA), np.float32)

    def run(rate):
        return train(wrap(method, SQUARED, data, rate, momentum=momentum), params, data)

    found, state = jax.jit(jax.vmap(run))(np.float32([0.1, 0.2]))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32", "bool"}
    assert state.inner_state.converged.all() and (state.inner_state.count == 100).all()
    assert SQUARED(trees.take(found, 1), data) < 0.01 * SQUARED(params, data)


@both
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.thorough if name == "poisson" else pytest.mark.slow)
        for name in cases.CASES
    ],
)
def test_every_loss_with_weights_reaches_its_optimum(wrap, name):
    """On all the data at once for `adaptive`, where there is no noise."""
    data, weight = cases.make_batch(24, 2, 3), 0.3
    ridge, objective = smod.regularizers.l2_squared(weight), cases.objective(name)
    rows = np.tile(np.arange(24), (100, 1)) if wrap is adaptive else np.tile(ROWS, (8, 1))
    optimizer = wrap(
        smod.prox_linear, objective, data, 1e3 if wrap is adaptive else 0.2, regularizer=ridge
    )
    found, state = train(optimizer, np.zeros(3), jax.tree.map(jnp.asarray, data), rows)

    def value(x):
        losses = cases.CASES[name].value(data["a"] @ x + data["r"], data["y"])
        return np.mean(data["w"] * losses) + weight * x @ x / 2

    options = {"xatol": 1e-10, "fatol": 1e-14, "maxfev": 5000}
    best = scipy.optimize.minimize(value, np.full(3, 0.1), method="Nelder-Mead", options=options)
    assert value(np.asarray(found)) < best.fun + 1e-7 and state.inner_state.converged


@both
@pytest.mark.slow
def test_sparse_rows_give_the_dense_steps(wrap):
    matrix = scipy.sparse.random(24, 30, 0.2, "csr", random_state=0)
    objective = smod.Composite(SQUARED.outer, lambda x, s: jnp.sin(s[0] @ x) - s[1])
    b = DATA["b"][:, 0] / 5

    def run(given, rows):
        optimizer = wrap(smod.prox_linear, objective, (given, b), 1.0)
        return train(optimizer, np.zeros(30), (rows, b), ROWS[:20])

    dense = jnp.asarray(matrix.toarray())
    close(run(matrix, jax.tree.map(jnp.asarray, smod.sparse_rows(matrix))), run(dense, dense))


@both
@pytest.mark.slow
def test_derivatives_match_differences(wrap):
    @jax.jit
    def loss(t):
        data = DATA | {"b": t * DATA["b"]}
        optimizer = wrap(smod.prox_linear, SQUARED, data, 0.02 * t)
        return SQUARED(train(optimizer, trees.scale(t, PARAMS), data, ROWS[:15])[0], DATA)

    np.testing.assert_allclose(jax.grad(loss)(1.0), (loss(1 + 1e-4) - loss(1 - 1e-4)) / 2e-4, 1e-6)


@both
@pytest.mark.thorough
def test_nnx_training_resumes_from_an_orbax_checkpoint(wrap, tmp_path):
    models = [nnx.Linear(3, 2, rngs=nnx.Rngs(seed)) for seed in range(2)]
    graph, _ = nnx.split(models[0])
    objective = smod.Composite(SQUARED.outer, lambda p, s: nnx.merge(graph, p)(s["a"]) - s["b"])
    tx = wrap(smod.prox_linear, objective, DATA, 0.5, momentum=0.3)
    first, second = ((model, nnx.Optimizer(model, tx, wrt=nnx.Param)) for model in models)

    def steps(model, optimizer, rows):
        for i in rows:
            optimizer.update(model, None, batch=trees.take(DATA, i), indices=i)

    steps(*first, ROWS[:9])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", nnx.state(first))
        checkpointer.wait_until_finished()
        nnx.update(second, checkpointer.restore(tmp_path / "saved", nnx.state(second)))
    for pair in (first, second):
        steps(*pair, ROWS[9:60])
    chex.assert_trees_all_equal(nnx.state(first), nnx.state(second))
    assert objective(nnx.state(models[1]), DATA) < 1e-3


@both
@pytest.mark.thorough
def test_chains_and_injected_hyperparameters(wrap):
    """Decayed weights before the method have the fixed point of a ridge penalty."""
    rows = np.tile(np.arange(24), (300, 1))
    injected = optax.inject_hyperparams(lambda rate: wrap(smod.prox_linear, SQUARED, DATA, rate))
    chain = optax.chain(optax.add_decayed_weights(0.5), injected(0.3))
    found, _ = train(chain, rows=rows, gradient_of=SQUARED)
    close(jax.grad(SQUARED)(found, DATA), trees.scale(-0.5, found), 1e-6)


@both
def test_a_bad_batch_shows_and_is_not_remembered(wrap):
    data = DATA | {"sign": jnp.ones(len(DATA["a"])).at[0].set(-1)}
    bad = smod.Composite(SQUARED.outer, lambda x, s: SQUARED.inner(x, s) + jnp.log(s["sign"]))
    optimizer = wrap(smod.subgradient, bad, data, 0.1, momentum=0.5)
    params, before = train(optimizer, data=data, rows=np.maximum(ROWS[:14], 1))
    found, after = train(optimizer, params, data, np.arange(4)[None], before)
    assert np.isnan(found["w"]).any() and not after.inner_state.converged
    chex.assert_tree_all_finite((params, after.inner_state.memory, after[1]))
    chex.assert_trees_all_equal(after[1], before[1])  # the rate, or the duals


@both
def test_mixed_precisions_keep_their_dtypes_and_the_state_can_be_donated(wrap):
    params = {"w": PARAMS["w"].astype(jnp.float32), "c": (PARAMS["c"][0].astype(jnp.bfloat16),)}
    optimizer, before = wrap(smod.subgradient, SQUARED, DATA, 0.2), SQUARED(params, DATA)
    run = jax.jit(lambda x, state: train(optimizer, x, state=state), donate_argnums=(0, 1))
    found, _ = run(params, optimizer.init(params))
    chex.assert_trees_all_equal_dtypes(found, params)
    assert SQUARED(found, DATA) < 0.01 * before


@both
@pytest.mark.thorough
def test_explicitly_sharded_parameters_give_the_unsharded_steps(wrap):
    optimizer = wrap(smod.subgradient, SQUARED, DATA, 0.1)
    expected, _ = train(optimizer, rows=ROWS[:9])
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))
    sharding = NamedSharding(mesh, P(None, "d"))
    with jax.set_mesh(mesh):
        params = PARAMS | {"w": jax.device_put(PARAMS["w"], sharding)}
        found, _ = jax.jit(lambda x: train(optimizer, x, rows=ROWS[:9]))(params)
    assert found["w"].sharding.is_equivalent_to(sharding, 2)
    close(jax.device_get(found), expected)


@both
def test_lowers_for_accelerators(wrap):
    def run(params, data):
        return train(wrap(smod.prox_linear, OBJECTIVE, data, 0.1), params, data)[0]

    arguments = trees.cast((PARAMS, DATA), np.float32)
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(run), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text


@both
def test_misuse_is_explained(wrap):
    optimizer = wrap(functools.partial(smod.prox_linear, momentum=0.5), SQUARED, DATA, 0.1)
    for call, message in [
        (lambda: optimizer.update(None, optimizer.init(PARAMS), PARAMS), "needs (batch|indices)="),
        (lambda: optimizer.init(jnp.arange(3)), "real floating-point"),
        (lambda: wrap(optax.adam, SQUARED, DATA, 0.1), "method must be one of"),
        (lambda: wrap(smod.prox_linear(SQUARED, 1.0), SQUARED, DATA, 0.1), "not yet called"),
        (lambda: wrap(smod.prox_linear, None, DATA, 0.1), "objective must be"),
        (lambda: wrap(smod.prox_linear, SQUARED, DATA, -1.0), "learning_rate must be positive"),
        (lambda: wrap(smod.prox_linear, SQUARED, DATA, 1.0, momentum=2), r"in \[0, 1\)"),
        (lambda: wrap(smod.subgradient, SQUARED, DATA, 1.0, solver=abs), "keyword argument"),
        (lambda: smod.adaptive(smod.prox_linear, SQUARED, learning_rate=1), "max_learning_rate"),
        (lambda: smod.variance_reduced(smod.prox_linear, SQUARED, 1.0, 1.0), "sample axis"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
