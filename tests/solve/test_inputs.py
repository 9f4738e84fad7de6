"""Data and parameters as people hold them."""

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

import smodjax as smod
from smodjax.regularizers import l2_squared


def test_a_start_that_is_a_list_or_a_series(plane, highs):
    for start in ([0.0, 0.0, 0.0], [0, 0.0, 0], pd.Series([0.0, 0, 0])):
        fit = smod.solve(plane.median, (plane.a, plane.y), start)
        np.testing.assert_allclose(fit.params, highs(plane.a, plane.y), atol=1e-9)


def test_columns_by_name(decay):
    def inner(x, row):
        return decay.squared.inner(x, (row["t"], row["y"]))

    table = pd.DataFrame({"t": decay.t, "site": "north", "y": decay.y})
    expected = smod.solve(decay.squared, (decay.t, decay.y), np.ones(3)).params
    for data in (table, table[["y", "t"]], table[["t", "y"]].to_dict("records")):
        fit = smod.solve(smod.Composite(smod.losses.squared(), inner), data, np.ones(3))
        np.testing.assert_allclose(fit.params, expected, rtol=1e-9)


@pytest.mark.thorough
def test_random_keys_in_the_data():
    def inner(x, s):
        return x - s[0] - jax.random.normal(s[1])

    keys = jax.random.split(jax.random.key(0), 5)
    fit = smod.solve(smod.Composite(smod.losses.squared(), inner), (np.arange(5.0), keys), 0.0)
    np.testing.assert_allclose(fit.params, 2 + jax.vmap(jax.random.normal)(keys).mean(), atol=1e-9)


@pytest.mark.thorough
def test_a_changed_variable_is_never_stale():
    weights, y = np.ones(2), np.arange(4.0)

    def inner(x, y):
        return function(factor * x) * jnp.sum(weights) - y

    objective = smod.Composite(smod.losses.squared(), inner)
    function, factor = jnp.positive, 1.0
    assert smod.solve(objective, y, 0.0).params == pytest.approx(0.75)
    weights[0] = 2
    assert smod.solve(objective, y, 0.0).params == pytest.approx(0.5)
    factor = 2.0
    assert smod.solve(objective, y, 0.0).params == pytest.approx(0.25)
    function = jnp.negative
    assert smod.solve(objective, y, 0.0).params == pytest.approx(-0.25)


@pytest.mark.thorough
def test_a_gradient_that_is_nan_names_its_sample(decay):
    objective = smod.Composite(smod.losses.squared(), lambda x, s: jnp.sqrt(x * s[0]) - s[1])
    with pytest.raises(ValueError, match=r"gradient of inner.*1 of 60 samples, first at sample 59"):
        smod.solve(objective, (decay.t[::-1], decay.y), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["equinox", "linen", "nnx"])
def test_models(plane, library):
    key, a = jax.random.key(0), plane.a[:, 1:]
    if library == "equinox":
        model, apply = eqx.nn.MLP(2, 1, 1, depth=0, key=key), lambda model, row: model(row)
    elif library == "linen":
        layer = flax.linen.Dense(1, param_dtype=float)
        model, apply = layer.init(key, a[0]), layer.apply
    else:
        model, apply = nnx.Linear(2, 1, param_dtype=float, rngs=nnx.Rngs(0)), lambda m, row: m(row)
    objective = smod.Composite(smod.losses.squared(), lambda m, s: apply(m, s[0]) - s[1])
    fit = smod.solve(objective, (a, plane.y), model)
    assert type(fit.params) is type(model) and fit.converged
    expected = plane.a @ np.linalg.lstsq(plane.a, plane.y)[0]
    np.testing.assert_allclose([apply(fit.params, row)[0] for row in a[:5]], expected[:5], 1e-8)


@pytest.mark.parametrize("name", ["squared", pytest.param("absolute", marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_other_lengths_compile_nothing_and_padding_changes_no_answer(name, caplog):
    def inner(x, s):  # which is NaN at a sample of zeros
        return x[0] * jnp.log(s[0]) + x[1] / s[0] - s[1]

    objective, ridge = smod.Composite(getattr(smod.losses, name)(), inner), l2_squared(0.01)

    def fit(n, **options):
        t = np.linspace(1, 5, n)
        data = t, 2 * np.log(t) + 3 / t + np.sin(9 * t) / 5
        found = smod.solve(objective, data, np.ones(2), regularizer=ridge, **options)
        assert found.converged
        if name == "absolute" or options:
            return found
        a = np.c_[np.log(t), 1 / t]
        expected = (
            np.linalg.inv(a.T @ a) * np.sum((a @ np.asarray(found.params) - data[1]) ** 2) / (n - 2)
        )
        np.testing.assert_allclose(smod.covariance(objective, data, found.params), expected)
        return found

    fit(70)
    with jax.log_compiles():
        padded = [fit(n) for n in (256, 131)][1]
    assert [line[:80] for line in caplog.messages if line.startswith("Compiling")] == []
    plain = fit(131, batch_size=1)
    np.testing.assert_allclose([*padded.params, padded.value], [*plain.params, plain.value], 1e-8)
