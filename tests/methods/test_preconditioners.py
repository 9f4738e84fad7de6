"""The preconditioners against optax, and steps in their metrics against Clarabel."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax import preconditioners
from tests import reference
from tests.methods.test_optimizers import OBJECTIVE, close, every_optimizer, problem, train

SCHEDULE = optax.linear_schedule(0.1, 0.01, 50)


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (preconditioners.adagrad(), optax.adagrad(SCHEDULE), {}),
        (preconditioners.rmsprop(), optax.rmsprop(SCHEDULE), {}),
        (  # optax's momentum comes after the rate here, so it is not rescaled
            preconditioners.rmsprop(0.99, 1e-3, 0.5),
            optax.rmsprop(SCHEDULE, 0.99, 1e-3, 0.5, momentum=0.8),
            {"momentum": 0.8, "rescale_momentum": False},
        ),
    ],
)
@pytest.mark.parametrize("before", [None, optax.add_decayed_weights(0.3)])
def test_subgradient_equals_optax(ours, theirs, options, before):
    ours = smod.subgradient(OBJECTIVE, SCHEDULE, preconditioner=ours, **options)
    if before:
        ours, theirs = optax.chain(before, ours), optax.chain(before, theirs)
    expected = train(theirs, *problem(), gradient=True, trail=True)
    close(train(ours, *problem(), gradient=bool(before), trail=True), expected, 1e-10)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("factory", "loss", "regularizer"),
    [
        (smod.prox_linear, "absolute", None),
        (smod.prox_linear, "huber", "elastic_net"),
        pytest.param(smod.prox_point, "absolute", "box", marks=pytest.mark.thorough),
        pytest.param(smod.truncated, "hinge", "l1", marks=pytest.mark.thorough),
        slow(smod.prox_linear, "squared", "nonnegative"),
        slow(smod.prox_linear, "quantile", "l2_squared"),
        slow(smod.prox_point, "squared", "l1"),
        slow(smod.prox_linear, "absolute", "simplex"),
        slow(smod.prox_linear, "huber", "ball"),
    ],
)
def test_the_step_is_exact_in_the_metric(factory, loss, regularizer):
    objective = smod.Composite(reference.LOSSES[loss][0], reference.affine)
    options = {"regularizer": reference.REGULARIZERS[regularizer][0]}

    @jax.jit
    def step(x, batch, rate, d):
        optimizer = factory(objective, rate, preconditioner=preconditioners.diagonal(d), **options)
        updates, state = optimizer.update(None, optimizer.init(x), x, batch=batch)
        return x + updates, state.converged

    rng = np.random.default_rng(0)
    for kind, rate, batch, x in reference.awkward_batches(6, 5):
        if factory is smod.truncated:  # whose model is the hinge loss where that is positive
            batch["r"] = np.abs(batch["r"]) + 0.1 - batch["a"] @ x
        d = 10 ** rng.uniform(-2, 2, 5)
        found, converged = step(x, batch, rate, d)
        if regularizer == "simplex" and rate == 1e4 and not converged:  # and it says so
            continue
        best = reference.clarabel_step(loss, batch, x, rate * d, regularizer)
        ours, theirs = (
            reference.subproblem_value(y, loss, batch, x, rate * d, regularizer)
            for y in (found, best)
        )
        assert converged and reference.violation(found, regularizer) < 1e-12, (kind, rate)
        assert ours <= theirs + 1e-7 * (1 + abs(theirs)), (kind, rate)


@every_optimizer
@pytest.mark.thorough
def test_a_prefix_with_a_zero_holds_its_leaves_still_in_float32(factory, strict):
    params, batches = problem(np.float32, steps=3)
    metric = preconditioners.diagonal({"w": np.array([2.0, 1.0]), "c": 0.0})
    found, state = train(
        factory(OBJECTIVE, 0.1, momentum=0.5, preconditioner=metric), params, batches
    )
    chex.assert_trees_all_equal_dtypes(found, params)
    assert (found["c"][0] == 0).all() and (found["w"] != params["w"]).all() and state.converged


def test_states_keep_their_trees_and_optax_finds_the_parameters_in_them():
    params, batches = problem(steps=1)
    data, options = optax.tree.cast(jax.tree.map(lambda x: x[0], batches), float), {}
    assert type(smod.prox_linear(OBJECTIVE, 0.1).init(params)) is smod.ModelBasedState
    options["preconditioner"] = preconditioners.adagrad()
    for optimizer in (
        smod.prox_linear(OBJECTIVE, 0.1, **options),
        smod.adaptive(smod.prox_linear, OBJECTIVE, **options),
        smod.variance_reduced(smod.prox_linear, OBJECTIVE, data, 0.1, **options),
    ):
        state = optax.tree_utils.tree_map_params(optimizer, lambda _: "x", optimizer.init(params))
        state = getattr(state, "inner_state", state)
        assert state.preconditioner == state.memory == {"w": "x", "c": ("x",)} and state.count == 0


def test_misuse_is_explained():
    params, batches = problem(steps=1)

    def run(rate=0.1, **options):
        return train(smod.prox_linear(OBJECTIVE, rate, **options), params, batches)

    custom, rmsprop = smod.regularizers.custom(lambda x, step: x), preconditioners.rmsprop()
    plain, batch = smod.subgradient(OBJECTIVE, 0.1), jax.tree.map(lambda x: x[0], batches)
    other = smod.subgradient(OBJECTIVE, 0.1, preconditioner=rmsprop)
    for call, message in [
        (lambda: run(np.ones(2)), "preconditioners.diagonal"),
        (lambda: run({"w": 1.0, "c": 2.0}), "preconditioners.diagonal"),
        (lambda: run(lambda count: jnp.ones(2)), "preconditioners.diagonal"),
        (lambda: run(preconditioner=preconditioners.rmsprop), "Call it first"),
        (lambda: run(preconditioner=optax.scale_by_rms()), "returns a direction"),
        (lambda: run(preconditioner=preconditioners.diagonal({"v": 1.0})), "prefix"),
        (lambda: run(preconditioner=preconditioners.diagonal(np.ones(7))), "broadcast"),
        (lambda: run(preconditioner=rmsprop, regularizer=custom), "takes_metric"),
        (lambda: other.update(None, plain.init(params), params, batch=batch), "call init again"),
        (lambda: preconditioners.diagonal(-1.0), "nonnegative"),
        (lambda: preconditioners.rmsprop(1.0), r"decay must be in \[0, 1\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.thorough
def test_a_sweep_knows_them_by_name():
    swept = smod.problems.phase_retrieval.generate(24, 4)
    methods = {"ours": "sgd_rmsprop", "theirs": optax.rmsprop}
    options = {"batch_sizes": [4], "alphas": [0.1], "seeds": 1, "epochs": 3, "target": -np.inf}
    ours, theirs = smod.sweep(swept, methods=methods, progress=False, **options).runs
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
