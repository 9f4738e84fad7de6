"""Whole weights equal repeated rows, and a weight of zero a dropped row, whatever it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smodjax as smod
from tests.losses import cases

X = np.array([0.3, 0.2, 0.1])


def step(method, objective, batch, rate, x=X):
    optimizer = method(objective, rate)
    updates, state = optimizer.update(None, optimizer.init(x), x, batch=batch)
    return updates, state.converged


def length(x, sample):
    """It has no derivative at a row of zeros."""
    return jnp.linalg.norm(sample["a"] * x, axis=1) + jnp.log(sample["r"])


def junk():
    """Samples of no weight, each of which is harmful in its own way."""
    rows = [(np.nan, 1, 1), (1, np.inf, np.nan), (0, 1, 1), (1, -1, -1), (1e200, 1, 1), (1e4, 1, 1)]
    a, r, y = np.transpose(rows)[..., None] * np.ones(2)
    return {"a": a[..., None] * np.ones(3), "r": r, "y": y, "w": np.zeros(len(rows))}


@pytest.mark.parametrize(
    ("name", "method", "inner"),
    [
        ("absolute", smod.prox_linear, length),
        ("poisson", smod.subgradient, length),
        pytest.param(
            "poisson", smod.prox_linear, smod.MatrixFreeInner(length), marks=pytest.mark.slow
        ),
        pytest.param("huber", smod.prox_point, length, marks=pytest.mark.slow),
        pytest.param("poisson", smod.truncated, length, marks=pytest.mark.slow),
        pytest.param("norm", smod.prox_linear, length, marks=pytest.mark.slow),
        pytest.param("cauchy", smod.prox_linear, length, marks=pytest.mark.slow),
    ],
)
def test_weights_equal_repeated_and_dropped_rows(name, method, inner):
    good = cases.make_batch(4, 2, 3) | {"w": np.array([1.0, 4, 2, 3])}
    good["r"] = np.exp(good["r"])
    batch = jax.tree.map(lambda *parts: np.concatenate(parts), junk(), good)
    repeated = jax.tree.map(lambda x: np.repeat(x, good["w"].astype(int), axis=0), good)
    weighted, plain = (cases.objective(name, weight, inner) for weight in (True, False))
    evaluate = jax.jit(jax.value_and_grad(weighted))
    expected = jax.jit(jax.value_and_grad(plain))(X, repeated)
    np.testing.assert_allclose(np.hstack(evaluate(X, batch)), np.hstack(expected), rtol=1e-12)
    found, converged = step(method, weighted, batch, 0.5)
    assert converged
    np.testing.assert_allclose(found, step(method, plain, repeated, 0.5)[0], atol=1e-7)

    only_junk = jax.tree.map(lambda x: np.resize(x[:4], (10, *x.shape[1:])), junk())
    found, converged = step(method, weighted, only_junk, 0.5)
    assert converged and not found.any() and not np.hstack(evaluate(X, only_junk)).any()


def test_a_weight_of_zero_has_its_derivative_and_its_residuals():
    batch, objective = cases.make_batch(4, 2, 3), cases.objective("squared")
    residuals = cases.affine(X, batch)
    np.testing.assert_allclose(objective.residuals(X, batch), residuals)
    found = jax.grad(lambda w: objective(X, batch | {"w": w}))(np.zeros(4))
    np.testing.assert_allclose(found, np.sum(residuals**2, axis=1) / 8)


def test_an_inner_with_only_reverse_mode():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))
    objective = smod.Composite(smod.losses.squared(), lambda x, s: double(x) - s, lambda s: s > 0)
    assert jax.jit(jax.value_and_grad(objective))(1.0, np.array([np.nan, 4])) == (1, -2)


def test_bad_weights_are_explained_or_give_nan():
    batch, objective = cases.make_batch(4, 2, 3), cases.objective("poisson")
    for key, message in ("w", "A weight must be nonnegative"), ("y", "A count must be nonnegative"):
        with pytest.raises(ValueError, match=message):
            objective(X, batch | {key: -batch[key]})
        assert np.isnan(jax.jit(objective)(X, batch | {key: -batch[key]}))
    with pytest.raises(ValueError, match="one real number for a sample"):
        objective(X, batch | {"w": batch["y"]})
    with pytest.raises(TypeError, match="function of one sample"):
        smod.Composite(objective.outer, objective.inner, batch["w"])
