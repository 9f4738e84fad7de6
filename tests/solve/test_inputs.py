"""Data and parameters as people hold them."""

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from flax import nnx

import smodjax as smod

FORMS = {
    "DataFrame and Series": lambda a, y: (pd.DataFrame(a), pd.Series(y)),
    "nullable": lambda a, y: (pd.DataFrame(a).convert_dtypes(), pd.Series(y, dtype="Float64")),
    "list of responses": lambda a, y: (a, y.tolist()),
    "lists": lambda a, y: (a.tolist(), y.tolist()),
    "list of lists": lambda a, y: [a.tolist(), y.tolist()],
    "list of row arrays": lambda a, y: (list(a), tuple(y)),
    "list of pairs": lambda a, y: list(zip(a, y, strict=True)),
    "list of pairs of lists": lambda a, y: list(zip(a.tolist(), y.tolist(), strict=True)),
    "masked with no mask": lambda a, y: (np.ma.array(a), np.ma.array(y, mask=False)),
}


@pytest.mark.parametrize("form", FORMS)
def test_containers(plane, highs, form):
    fit = smod.solve(plane.median, FORMS[form](plane.a, plane.y), np.zeros(3))
    np.testing.assert_allclose(fit.params, highs(plane.a, plane.y), atol=1e-9)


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


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a, y: (scipy.sparse.csr_array(a * np.nan), y), r"data\[0\] holds NaN"),
        (lambda a, y: (a, np.ma.masked_greater(y, 3)), r"data\[1\] has \d+ masked entries"),
        (lambda a, y: (a, pd.Series([*y[1:], None], dtype="Float64")), "NaN"),
        (lambda a, y: (a, pd.Series(pd.date_range("2020", periods=60))), "datetime64"),
        (lambda a, y: (a, [10**30] * 60), "integers beyond 64 bits"),
        (lambda a, y: (a, 60 * ["text"]), "convert them to floats"),
        (lambda a, y: ([*a[1:].tolist(), [1.0]], y), "rows of different lengths"),
        (lambda a, y: [y.tolist(), y.tolist()], "could be rows or columns"),
    ],
)
def test_what_could_be_misread_is_refused(plane, spoil, message):
    with pytest.raises(ValueError, match=message):
        smod.solve(plane.median, spoil(plane.a, plane.y), np.zeros(3))


@pytest.mark.parametrize("values", [[2_900_000_000, 3_100_000_000], [1e40, 1.0]])
def test_numbers_beyond_the_precision_are_refused(values):
    objective = smod.Composite(smod.losses.absolute(), lambda x, b: x - b)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"cannot hold.*float64"):
        smod.solve(objective, np.array(values), 0.0)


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
