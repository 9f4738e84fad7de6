"""One contract for every optimizer, then what is particular to each."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from tests import reference

FACTORIES = [smod.subgradient, smod.prox_linear, smod.prox_point, smod.truncated]
every_optimizer = pytest.mark.parametrize("factory", FACTORIES)
OBJECTIVE = smod.Composite(
    smod.losses.absolute(), lambda p, s: s["a"] @ p["w"] + jnp.tanh(p["c"][0]) - s["b"]
)


def problem(dtype=np.float64, steps=60, m=4):
    a = np.random.default_rng(0).normal(size=(steps, m, 3))
    batches = {"a": a, "b": a @ np.array([[1.0, 0], [-1, 2], [0.5, 0]]) + 0.3}
    params = {"w": np.full((3, 2), 0.1), "c": (np.zeros(2),)}
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), (params, batches))


def train(optimizer, params, batches, objective=OBJECTIVE, gradient=False, trail=False):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, batch):
        grad = jax.grad(objective)(carry[0], batch) if gradient else None
        updates, state = optimizer.update(grad, carry[1], carry[0], batch=batch, grad=grad, other=1)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    end, iterates = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return iterates if trail else end


def loss(params, batches):
    return OBJECTIVE(params, jax.tree.map(jnp.concatenate, batches))


def close(a, b, tolerance=1e-9):
    chex.assert_trees_all_close(a, b, rtol=0, atol=tolerance)


@pytest.mark.thorough
@every_optimizer
@pytest.mark.parametrize(("dtype", "momentum"), [(np.float32, 0.5), (np.float64, "nesterov")])
def test_descends_under_jit_vmap_and_scan(factory, dtype, momentum, strict):
    params, batches = problem(dtype)

    def run(rate):
        def schedule(count):
            return rate * 0.97 ** count.astype(dtype)

        return train(factory(OBJECTIVE, schedule, momentum=momentum), params, batches)

    found, state = jax.jit(jax.vmap(run))(jnp.array([0.2, 0.3], dtype))
    chex.assert_trees_all_equal_dtypes(found, params, state.memory)
    assert state.duality_gap.dtype == dtype and state.converged.all() and (state.count == 60).all()
    assert loss(jax.tree.map(lambda x: x[1], found), batches) < 0.1 * loss(params, batches)


@every_optimizer
@pytest.mark.slow
def test_wrappers_leave_the_steps_alone(factory):
    params, batches = problem(steps=8)
    optimizer = factory(OBJECTIVE, 0.3, momentum=0.5)
    expected, _ = train(optimizer, params, batches)
    injected = optax.inject_hyperparams(
        factory, static_args=("objective", "solver")[: 1 + (factory is not smod.subgradient)]
    )
    close(train(injected(OBJECTIVE, lambda _: 0.3, momentum=0.5), params, batches)[0], expected)
    guarded = optax.apply_if_finite(optax.chain(optax.identity(), optimizer), 3)
    broken = jax.tree.map(lambda x: jnp.concatenate([x[:2], jnp.nan * x[:1], x[2:]]), batches)
    close(train(guarded, params, broken, gradient=True)[0], expected)


@every_optimizer
@pytest.mark.thorough
def test_chain_members_before_and_after(factory):
    params, batches = problem(steps=1)
    optimizer, decay = factory(OBJECTIVE, 0.3), optax.add_decayed_weights(2.0)
    chain = optax.chain(decay, optimizer, optax.scale(0.5))
    found, _ = train(chain, params, batches, gradient=True)
    # The decay moves the centre by -0.3 * 2 x, as a Polyak memory of -4 x does at beta = 0.5.
    heavy = factory(OBJECTIVE, 0.3, momentum=0.5)
    state = heavy.init(params)._replace(memory=optax.tree.scale(-4, params))
    updates, _ = heavy.update(None, state, params, batch=jax.tree.map(lambda x: x[0], batches))
    close(found, optax.tree.add_scale(params, 0.5, updates))


@every_optimizer
@pytest.mark.parametrize("momentum", [0.7, "nesterov"])
@pytest.mark.slow
def test_constraints_hold_exactly_at_every_iterate(factory, momentum):
    optimizer = factory(
        OBJECTIVE, 1.0, momentum=momentum, regularizer=smod.regularizers.box(-0.3, 0.7)
    )
    iterates = train(optimizer, *problem(), trail=True)["w"]
    assert -0.3 <= iterates.min() < -0.25 and 0.65 < iterates.max() <= 0.7


@pytest.mark.thorough
@every_optimizer
def test_l1_gives_exact_zeros_and_spares_what_it_is_told_to(factory):
    regularizer = smod.regularizers.l1({"w": 4.0, "c": 0.0})
    found, state = train(factory(OBJECTIVE, 0.1, momentum=0.3, regularizer=regularizer), *problem())
    assert (found["w"] == 0).all() and (found["c"][0] != 0).all() and state.converged


@every_optimizer
def test_a_bad_batch_shows_and_is_not_remembered(factory):
    params, batches = problem(steps=1)
    batch = {"a": batches["a"][0], "b": batches["b"][0].at[1, 0].set(jnp.nan)}
    optimizer = factory(OBJECTIVE, 0.3, momentum=0.5)
    updates, state = optimizer.update(None, optimizer.init(params), params, batch=batch)
    assert np.isnan(updates["w"]).any() and not state.converged and np.isnan(state.duality_gap)
    chex.assert_tree_all_finite(state.memory)


@every_optimizer
def test_misuse_is_explained(factory):
    params, batch = problem(steps=1)
    optimizer = factory(OBJECTIVE, 0.1)
    state, hidden = optimizer.init(params), params | {"c": optax.MaskedNode()}
    for call, message in [
        (lambda: optimizer.update(params, state, params, batch=batch), r"update\(None.*grad=grad"),
        (lambda: optimizer.update(None, state, params), "needs batch="),
        (lambda: optimizer.update(None, state, batch=batch), "needs the parameters"),
        (lambda: optimizer.update(None, state, hidden, batch=batch), "all_params="),
        (lambda: optax.inject_hyperparams(factory)(OBJECTIVE, 0.1).init(params), "static_args"),
        (lambda: optimizer.init(jnp.arange(3)), "real floating-point"),
        (lambda: factory(OBJECTIVE, 0.0), "learning_rate must be positive"),
        (lambda: factory(OBJECTIVE, 0.1, momentum=1.0), r"in \[0, 1\)"),
        (lambda: factory(OBJECTIVE, 0.1, momentum="polyak"), "nesterov"),
        (lambda: factory(OBJECTIVE, 0.1, regularizer=abs), "smodjax.regularizers"),
        (lambda: factory(None, 0.1), "objective must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@every_optimizer
def test_lowers_for_accelerators(factory):
    params, batches = problem(np.float32)
    run = jax.jit(lambda *arguments: train(factory(OBJECTIVE, 0.1, momentum=0.5), *arguments)[0])
    with jax.enable_x64(False):
        text = jax.export.export(run, platforms=["tpu", "cuda"])(params, batches).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text


@pytest.mark.parametrize("rate", [0.05, optax.warmup_cosine_decay_schedule(0.0, 0.1, 5, 50)])
@pytest.mark.parametrize("before", [None, optax.clip_by_global_norm(0.1), optax.scale_by_adam()])
def test_subgradient_equals_optax_sgd(rate, before):
    ours, theirs = smod.subgradient(OBJECTIVE, rate, momentum=0.8), optax.sgd(rate, momentum=0.8)
    if before:
        ours, theirs = optax.chain(before, ours), optax.chain(before, theirs)
    expected = train(theirs, *problem(), gradient=True, trail=True)
    close(train(ours, *problem(), gradient=bool(before), trail=True), expected, 1e-12)


@pytest.mark.parametrize("momentum", [0.6, "nesterov"])
@pytest.mark.parametrize("regularizer", [None, "l1"])
def test_prox_linear_follows_the_papers_algorithms(momentum, regularizer):
    data = smod.problems.phase_retrieval.generate(30, 4).data
    batches = jax.tree.map(lambda x: x.reshape(6, 5, *x.shape[1:]), data)
    x = previous = z = np.ones(4)
    objective = smod.problems.phase_retrieval.objective()
    optimizer = smod.prox_linear(
        objective, 0.2, momentum=momentum, regularizer=reference.REGULARIZERS[regularizer][0]
    )
    for k, found in enumerate(train(optimizer, x, batches, objective, trail=True)):
        a, b, theta = batches["a"][k], batches["b"][k], 2 / (k + 2)
        if momentum == "nesterov":
            anchor, centre = (1 - theta) * x + theta * z, z
        else:
            anchor, centre = x, x + momentum * (x - previous)
        model = {"a": 2 * (a @ anchor)[:, None] * a, "r": -((a @ anchor) ** 2) - b}
        z = reference.clarabel_step("absolute", model, centre, 0.2, regularizer)
        previous, x = x, (1 - theta) * x + theta * z if momentum == "nesterov" else z
        np.testing.assert_allclose(found, x, atol=1e-6)


def test_truncated_takes_any_bounded_loss():
    def cosh(x, a):
        return jnp.cosh(a @ x)

    a, x = np.random.default_rng(0).normal(size=(6, 3)), np.ones(3)
    gradients = np.sinh(a @ x)[:, None] * a
    model = {"a": gradients, "r": np.cosh(a @ x) - 1 - gradients @ x}
    optimizer = smod.truncated(cosh, 5.0, lower_bound=1.0)
    updates, _ = optimizer.update(None, optimizer.init(x), x, batch=a)
    np.testing.assert_allclose(
        x + updates, reference.clarabel_step("hinge", model, x, 5.0), atol=1e-7
    )


def test_a_users_prox_is_inside_the_subproblem():
    soft = smod.regularizers.custom(
        lambda x, step: jnp.sign(x) * jnp.maximum(abs(x) - 0.3 * step, 0),
        lambda x: 0.3 * abs(x).sum(),
    )
    _, rate, batch, x = list(reference.awkward_batches(8, 5))[2]
    optimizer = smod.prox_linear(
        smod.Composite(smod.losses.absolute(), reference.affine), rate, regularizer=soft
    )
    updates, _ = optimizer.update(None, optimizer.init(x), x, batch=batch)
    np.testing.assert_allclose(
        x + updates, reference.clarabel_step("absolute", batch, x, rate, "l1"), atol=1e-7
    )


def test_mixed_precisions_keep_their_dtypes():
    params, batches = problem()
    params = {"w": params["w"].astype(jnp.float32), "c": (params["c"][0].astype(jnp.bfloat16),)}
    found, _ = train(smod.prox_linear(OBJECTIVE, 1.0), params, batches)
    chex.assert_trees_all_equal_dtypes(found, params)
    assert loss(found, batches) < 0.02
