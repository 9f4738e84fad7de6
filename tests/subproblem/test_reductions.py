"""Steps with a sparse Jacobian against the same steps with a dense one, and no reduction."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import smodjax as smod
from smodjax import losses, regularizers
from smodjax._compile import jaxprs

M, D = 8, 150
rng = np.random.default_rng(0)
A = rng.normal(size=(40, D)) * (rng.random((40, D)) < 0.05)
A[1], A[2] = 0, rng.normal(size=D)
ROWS, PICKED = smod.sparse_rows(scipy.sparse.csr_array(A)), np.array([0, 1, 2, 3, 3, 4, 5, 6])
X = rng.normal(size=(D, 2)), np.ones(())
BATCH = {
    "i": np.array([0, 0, 3, 3, -1, D - 1, 7, 8]),
    "j": np.array([0, 1, 4, 4, 2, 5, 8, 7]),
    "b": rng.normal(size=M),
    "w": rng.random(M),
}
thorough, slow = pytest.mark.thorough, pytest.mark.slow
jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def completion(x, s):
    return x[0][s["i"]] @ x[0][s["j"]] + x[1] - s["b"]


def linear(x, s):
    return s["a"] @ x[0] + x[1] - s["b"]


def posed(kind, loss, regularizer, plain):
    """The objective, the batch and the regularizer. If `plain`, they show no structure."""
    if plain and regularizer:
        regularizer = dataclasses.replace(regularizer, powers=(), quadratic=False)
    if kind == "lookup":
        hidden = jax.lax.optimization_barrier if plain else lambda x: x
        return smod.Composite(loss, lambda x, s: completion(hidden(x), s)), BATCH, regularizer
    rows = A if plain or kind == "dense" else ROWS
    return smod.Composite(loss, linear, lambda s: s["w"]), BATCH | {"a": rows[PICKED]}, regularizer


def close(found, wanted, tolerance=1e-7):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=tolerance), found, wanted)


def two_steps(optimizer, x, batch):
    def step(carry, _):
        updates, state = optimizer.update(None, carry[1], carry[0], batch=batch)
        return (optax.apply_updates(carry[0], updates), state), state.converged

    (x, _), converged = jit(lambda x: jax.lax.scan(step, (x, optimizer.init(x)), length=2))(x)
    assert converged.all()
    return x


L1, BOX = regularizers.l1(0.05), regularizers.box(0.1, 1)
RIDGE = regularizers.l2_squared((rng.random((D, 1)), 0.0))


def case(kind, method, loss, regularizer, momentum, marks=()):
    name = f"{kind}-{method.__name__}-{loss.name}-{momentum}"
    return pytest.param(kind, method, loss, regularizer, momentum, marks=marks, id=name)


@pytest.mark.parametrize(
    ("kind", "method", "loss", "regularizer", "momentum"),
    [
        case("lookup", smod.prox_linear, losses.absolute(), L1, 0.0),
        case("rows", smod.prox_linear, losses.logistic(), RIDGE, 0.5),
        case("lookup", smod.prox_point, losses.squared(), None, 0.5, thorough),
        case("lookup", smod.truncated, losses.absolute(), BOX, "nesterov", thorough),
        case("dense", smod.prox_linear, losses.hinge(), RIDGE, 0.0, thorough),
        case("rows", smod.prox_linear, losses.huber(), L1, 0.0, thorough),
        case("rows", smod.subgradient, losses.hinge(), BOX, 0.5, thorough),
        *(
            case(kind, method, loss, regularizer, momentum, slow)
            for kind in ("lookup", "rows")
            for method, loss, regularizer, momentum in [
                (smod.subgradient, losses.absolute(), L1, "nesterov"),
                (smod.prox_point, losses.hinge(), RIDGE, 0.0),
                (smod.truncated, losses.squared(), RIDGE, 0.5),
                (smod.prox_linear, losses.cauchy(1.0), RIDGE, 0.0),
                (smod.prox_linear, losses.norm(), RIDGE, 0.0),
                (smod.prox_linear, losses.logistic(), L1, "nesterov"),
                (smod.prox_linear, losses.hinge(), regularizers.ball(5), 0.0),
            ]
        ),
    ],
)
def test_steps_equal_the_dense_ones(kind, method, loss, regularizer, momentum):
    def run(plain):
        objective, batch, penalty = posed(kind, loss, regularizer, plain)
        return two_steps(method(objective, 3.0, regularizer=penalty, momentum=momentum), X, batch)

    close(run(False), run(True))


@thorough
@pytest.mark.parametrize("kind", ["lookup", "rows"])
def test_single_precision(kind):
    objective, batch, ridge = posed(kind, losses.logistic(), RIDGE, False)
    optimizer = smod.prox_linear(objective, 3.0, regularizer=ridge)
    with jax.enable_x64(False):
        found = two_steps(optimizer, jax.tree.map(jnp.asarray, X), batch)
    assert found[0].dtype == np.float32
    close(found, two_steps(optimizer, X, batch), 1e-3)


@thorough
@pytest.mark.parametrize(
    ("dtype", "safe", "error"), [(np.float32, 1e2, 1e-5), (np.float64, 1e6, 1e-13)]
)
def test_the_row_space_is_exact_or_says_so(dtype, safe, error):
    """Row 3 comes twice with opposite labels, so large duals cancel in the step."""
    objective = smod.Composite(losses.logistic(), lambda x, s: -s[1] * (s[0] @ x))
    x, labels = X[0][:, 0].astype(dtype), np.array([1, -1] * 4, dtype)
    rates = np.array([1e-3, 1, 1e2, 1e4, 1e6], dtype)

    @jit
    def steps(a, x):
        model = smod.linearize(objective, x, (a, labels))
        return jax.lax.map(lambda rate: smod.prox(model, x, rate), rates)

    def value(points):
        points = np.asarray(points, float)
        loss = np.logaddexp(0, -labels * (points @ A[PICKED].T)).mean(axis=1)
        return loss + np.sum((points - x) ** 2, axis=1) / (2 * rates.astype(float))

    found, wanted = steps(ROWS[PICKED], x), steps(A[PICKED], x.astype(float))
    assert found.converged[rates <= safe].all()
    assert np.all((value(found.point) - value(wanted.point))[found.converged] < error)


@pytest.mark.parametrize(
    ("kind", "loss", "penalty"),
    [
        pytest.param("lookup", losses.absolute(), regularizers.l1, marks=pytest.mark.slow),
        pytest.param("rows", losses.logistic(), regularizers.l2_squared, marks=pytest.mark.slow),
    ],
)
def test_derivatives_equal_the_dense_ones(kind, loss, penalty):
    def outcome(plain, x, b, rate, weight):
        objective, batch, regularizer = posed(kind, loss, penalty(weight), plain)
        optimizer = smod.prox_linear(objective, rate, regularizer=regularizer)
        updates, _ = optimizer.update(None, optimizer.init(x), x, batch=batch | {"b": b})
        return jnp.sum(jnp.sin(updates[0] + 1)) + updates[1]

    gradient = jit(jax.grad(outcome, range(1, 5)), static_argnums=0)
    close(*(gradient(plain, X, BATCH["b"], 3.0, 0.05) for plain in (False, True)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lookup", "rows"])
def test_sharded_steps(kind):
    objective, batch, _ = posed(kind, losses.squared(), None, False)
    optimizer = smod.prox_linear(objective, 3.0)
    wanted = optimizer.update(None, optimizer.init(X), X, batch=batch)[0]
    for axes in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("s",), (axes,))
        split = NamedSharding(mesh, PartitionSpec("s"))
        with jax.set_mesh(mesh):
            x, samples = (jax.device_put(X[0], split), X[1]), jax.device_put(batch, split)
            close(optimizer.update(None, optimizer.init(x), x, batch=samples)[0], wanted)


@pytest.mark.parametrize("kind", ["lookup", "rows"])
def test_no_array_of_a_step_is_larger_than_the_parameters(kind):
    d, m = 200_000, 64
    if kind == "lookup":
        inner, batch = (lambda x, i: jnp.exp(x)[i] - x[i + 1]), np.arange(m)
    else:
        inner, batch = (lambda x, a: a @ x), smod.sparse_rows(scipy.sparse.eye_array(500, d))[:m]
    optimizer = smod.prox_linear(smod.Composite(losses.squared(), inner), 1.0, regularizer=L1)
    step = jax.make_jaxpr(lambda x: optimizer.update(None, optimizer.init(x), x, batch=batch))
    equations = jaxprs.equations(step(jax.ShapeDtypeStruct((d,), float)).jaxpr)
    assert max(v.aval.size for equation in equations for v in equation.outvars) <= d
