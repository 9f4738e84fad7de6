"""Every kind of data through every door: the same numbers, or the same refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import smodjax as smod

N, X0, ROWS = 12, np.zeros(2), np.arange(12)
A = np.c_[np.ones(N), np.linspace(-1, 2, N)]
Y = A @ [1, 2] + np.sin(7 * ROWS)
BEST = np.linalg.lstsq(A, Y)[0]
STEP = np.linalg.solve(A.T @ A / N + np.eye(2), A.T @ Y / N)
COVARIANCE = np.linalg.inv(A.T @ A) * np.sum((A @ BEST - Y) ** 2) / (N - 2)
TABLE = pd.DataFrame({"t": A[:, 1], "y": Y})


def squared(inner, **options):
    return smod.Composite(smod.losses.squared(), inner, **options)


PAIR = squared(lambda x, s: s[0] @ x - s[1])
NAMED = squared(lambda x, s: x[0] + x[1] * s["t"] - s["y"])
WEIGHTED = squared(PAIR.inner, weight=lambda s: s[2])


def update(objective, data, method=smod.prox_linear):
    optimizer = method(objective, 1.0)
    return optimizer.update(None, optimizer.init(X0), X0, batch=data)[0]


def variance_reduced(objective, data):
    optimizer = smod.variance_reduced(smod.prox_linear, objective, data, 1.0)
    rows = {"fit": ROWS} if isinstance(objective, smod.Sum) else ROWS
    return optimizer.update(None, optimizer.init(X0), X0, indices=rows)[0]


DOORS = {
    "solve": (lambda objective, data: smod.solve(objective, data, X0).params, BEST),
    "covariance": (lambda objective, data: smod.covariance(objective, data, BEST), COVARIANCE),
    "variance_reduced": (variance_reduced, STEP),
    "Problem": (lambda f, data: f(X0, smod.Problem(f, data, X0).data), Y @ Y / (2 * N)),
    "update": (update, STEP),
    "call": (lambda objective, data: objective(X0, data), Y @ Y / (2 * N)),
}
KINDS = {
    "DataFrame and Series": (PAIR, (pd.DataFrame(A), pd.Series(Y))),
    "nullable": (PAIR, (pd.DataFrame(A).convert_dtypes(), pd.Series(Y, dtype="Float64"))),
    "lists": (PAIR, (A.tolist(), Y.tolist())),
    "list of lists": (PAIR, [A.tolist(), Y.tolist()]),
    "list of row arrays": (PAIR, (list(A), tuple(Y))),
    "list of pairs": (PAIR, list(zip(A, Y, strict=True))),
    "list of pairs of lists": (PAIR, list(zip(A.tolist(), Y.tolist(), strict=True))),
    "masked with no mask": (PAIR, (np.ma.array(A), np.ma.array(Y, mask=False))),
    "sparse": (PAIR, (scipy.sparse.coo_array(A), Y)),
    "table by name": (NAMED, TABLE),
    "table with text": (NAMED, TABLE.assign(site="north")),
    "records": (NAMED, TABLE.to_dict("records")),
    "shared": (
        squared(lambda x, s: s[0] @ x - s[2]["gain"] * s[1]),
        (A, Y / 4, smod.shared({"gain": 4, "key": jax.random.key(0)})),
    ),
}
GAP = np.where(ROWS == 7, np.nan, Y)
MASKED = np.ma.array(Y, mask=ROWS == 7)
FAULTS = {
    r"\[1\] has 1 masked": lambda: (A, MASKED),
    r"\[0\] has 2 masked": lambda: (list(np.ma.array(A, mask=np.c_[ROWS, ROWS] == 7)), Y),
    "has 1 masked": lambda: list(zip(A, MASKED, strict=True)),
    r"\[0\] holds NaN": lambda: (scipy.sparse.csr_array(A * np.nan), Y),
    "int32 cannot hold": lambda: (A, 3 * 10**9 + ROWS),
    "float32 cannot hold": lambda: (A, 1e40 * Y),
    "integers beyond 64 bits": lambda: (A, [10**30] * N),
    "datetime64": lambda: (A, pd.Series(pd.date_range("2020", periods=N))),
    "convert them to floats": lambda: (A, N * ["text"]),
    "rows of different lengths": lambda: ([*A[1:].tolist(), [1.0]], Y),
    "could be rows or columns": lambda: [Y.tolist(), Y.tolist()],
    "same, nonempty leading": lambda: (A, Y[1:]),
    r"smodjax\.shared": lambda: (A, Y, jax.random.key(0)),
    r"generator.*list\(\.\.\.\).*batch=": lambda: ((a, y) for a, y in zip(A, Y, strict=True)),
    r"\[1\] is a map": lambda: (A, map(float, Y)),
}


def in_sum(objective, data):
    return smod.Sum(fit=objective), {"fit": data}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_same_numbers(kind, door):
    function, expected = DOORS[door]
    np.testing.assert_allclose(function(*KINDS[kind]), expected, rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("kind", ["list of pairs", "sparse", "table by name", "shared"])
def test_and_so_it_does_in_a_sum(kind, door):
    function, expected = DOORS[door]
    np.testing.assert_allclose(function(*in_sum(*KINDS[kind])), expected, rtol=1e-8)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("fault", FAULTS)
def test_every_fault_gets_the_same_refusal(fault, door):
    def swept(objective, data):  # only a sweep knows its precision
        smod.sweep(smod.Problem(objective, data, X0), batch_sizes=[4], dtype=np.float32)

    function = swept if door == "Problem" and "cannot hold" in fault else DOORS[door][0]
    for arguments in ((PAIR, FAULTS[fault]()), in_sum(PAIR, FAULTS[fault]())):
        with jax.enable_x64(False), pytest.raises((ValueError, TypeError), match=fault):
            function(*arguments)


@pytest.mark.parametrize("door", ["solve", "covariance", "variance_reduced", "Problem"])
def test_a_data_set_with_nan_is_refused_by_its_row(door):
    nullable = pd.Series(GAP, dtype="Float64")
    cases = [(PAIR, (A, y)) for y in (GAP, jnp.asarray(GAP), nullable)]
    for case in (*cases, (NAMED, TABLE.assign(y=GAP)), (WEIGHTED, (A, GAP, 1.0 * (ROWS != 6)))):
        with pytest.raises(ValueError, match=r"NaN.*row 7"):
            DOORS[door][0](*case)


@pytest.mark.thorough
@pytest.mark.parametrize("door", DOORS)
def test_a_row_of_no_weight_may_hold_nan(door):
    weights, function = 1.0 * (ROWS != 7), DOORS[door][0]
    expected = function(WEIGHTED, (A, Y, weights))
    np.testing.assert_allclose(function(WEIGHTED, (A, GAP, weights)), expected, rtol=1e-9)


@pytest.mark.thorough
def test_and_so_it_may_in_a_sweep():
    def final(a):
        objective = squared(lambda x, s: s[0] @ jnp.sinh(x) - s[1], weight=lambda s: s[2])
        problem = smod.Problem(objective, (a, a @ [1, 2], 1.0 * (ROWS != 7)), X0)
        options = {"batch_sizes": [4], "alphas": [1.0], "seeds": 1, "epochs": 3, "record": 3}
        results = smod.sweep(problem, methods=["spl"], target=-np.inf, progress=False, **options)
        return results.history("spl", 4)[1]

    np.testing.assert_allclose(final(A + 0 * GAP[:, None]), final(A), rtol=1e-8, equal_nan=False)


def test_a_short_batch_in_a_list_is_columns_and_its_nan_is_not_refused():
    objective = squared(lambda x, s: x[0] + x[1] * s[0] - s[1] * s[2])
    batch = [np.array([1.0, 2]), np.array([3.0, 4]), np.array([5.0, 6])]
    assert objective(X0, batch) == (15**2 + 24**2) / 4
    assert np.isnan(update(PAIR, (A, GAP))).all()


NOISY = squared(
    lambda x, s: s[0] @ x - s[1] * s[2][0] - jax.random.normal(s[2][1]), weight=lambda s: s[2][0]
)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        *(smod.subgradient, smod.truncated, smod.prox_linear, smod.prox_point),
        lambda objective, _: smod.adaptive(smod.prox_linear, objective),
    ],
)
def test_a_shared_value_equals_its_copies_under_jit_and_vmap(method):
    def step(time, key):
        return update(NOISY, (A, Y, smod.shared((time, key))), method)

    times, keys = jnp.array([0.5, 2]), jax.random.split(jax.random.key(0))
    copies = jnp.full(N, times[1]), jnp.stack(N * [keys[1]])
    expected = update(NOISY, (A, Y, copies), method)
    np.testing.assert_allclose(jax.jit(jax.vmap(step))(times, keys)[1], expected, rtol=1e-8)


def test_a_shared_value_has_a_derivative_and_may_be_all_of_a_terms_data():
    objective = smod.Sum(fit=KINDS["shared"][0], prior=squared(lambda x, mean: x - mean))

    def value(t):
        fit = A, Y, smod.shared({"gain": t})
        return objective(X0, {"fit": fit, "prior": smod.shared(t * jnp.ones(2))})

    np.testing.assert_allclose(jax.grad(value)(3.0), 3 * (Y @ Y / N + 2))


def test_a_shared_value_beside_sharded_samples():
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))
    a, y = jax.device_put((A, Y), NamedSharding(mesh, PartitionSpec("d")))

    def value(a, y):
        return WEIGHTED(X0, (a, y, smod.shared(2.0)))

    with jax.set_mesh(mesh):
        np.testing.assert_allclose([value(a, y), jax.jit(value)(a, y)], Y @ Y / N)


def test_a_table_under_jit():
    for door in (update, variance_reduced):
        np.testing.assert_allclose(jax.jit(lambda door=door: door(NAMED, TABLE))(), STEP)
