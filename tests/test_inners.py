import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smodjax as smod

RNG = np.random.default_rng(0)


def step(optimizer, x, batch):
    return optimizer.update(None, optimizer.init(x), x, batch=batch)


def test_features_of_vectors_matrices_and_numbers():
    a, rows, w, x = (RNG.normal(size=shape) for shape in (3, (2, 3), (3, 4), 3))
    inner = smod.LinkedInner(lambda s: {"w": s[0], "x": s[1], "c": 1}, lambda t, s: t)
    features = inner({"w": w, "x": x, "c": 0.5}, (a, rows))
    for name, expected in {"w": a @ w, "x": rows @ x, "c": 0.5}.items():
        np.testing.assert_allclose(features[name], expected)
    shared = smod.LinkedInner(lambda s: s, lambda t, s: t[0] @ t[1])
    assert shared((w, 2 * w), a) == pytest.approx(2 * np.sum((a @ w) ** 2))


def _ridge(t, steps, sample):
    if steps.ndim:
        return jnp.linalg.solve(jnp.eye(2) + steps, t + steps @ sample["b"])
    return (t + steps * sample["b"]) / (1 + steps)


def _pinball(t, step, sample, q):
    return t - step * jnp.clip((t - sample["b"]) / step, q - 1, q)


@pytest.mark.parametrize(
    ("outer", "rows", "leaf"),
    [
        (smod.losses.squared(), (3,), (3, 2)),
        (smod.losses.squared(), (2, 3), (3,)),
        (smod.losses.quantile(0.2), (), (2,)),
    ],
)
def test_a_closed_form_equals_the_general_step(outer, rows, leaf):
    forms = {"squared": _ridge, "quantile": _pinball}
    inner = smod.LinkedInner(lambda s: s["a"], lambda t, s: t - s["b"], prox=forms)
    x, batch = RNG.normal(size=leaf), {"a": RNG.normal(size=(1, *rows)), "b": np.ones((1, 2))}
    batch["key"] = jax.random.split(jax.random.key(0), 1)
    objective = smod.Composite(outer, inner)
    closed, state = step(smod.prox_point(objective, 0.7), x, batch)
    assert state.converged and state.inner_iterations == 0
    np.testing.assert_allclose(closed, step(smod.prox_linear(objective, 0.7), x, batch)[0])


def test_a_closed_form_holds_for_its_own_loss_only():
    from smodjax.objective import LinkedInner, has_closed_prox

    inner = LinkedInner(lambda s: s, lambda t, s: t, lambda t, step, s: t)
    assert has_closed_prox(smod.Composite(smod.losses.absolute(), inner))
    for outer in (smod.losses.hinge(), smod.losses.huber(), smod.losses.logistic()):
        assert not has_closed_prox(smod.Composite(outer, inner))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": np.ones(3)}, "rows must be a function of"),
        ({"link": None}, "link must be a function of"),
        ({"prox": abs}, "map the name of a loss"),
        ({"prox": {"l1": abs}}, "Unknown loss 'l1'"),
        ({"rows": lambda s: {"w": s}}, "pytree like the parameters"),
        ({"rows": lambda s: s[:2]}, r"has shape \(3,\) and its rows have shape \(2,\)"),
        ({"prox": {"absolute": lambda t, step, s: s}}, r"features of shape \(\), got \(3,\)"),
    ],
)
def test_bad_linked_inners(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        inner = smod.LinkedInner(**{"rows": lambda s: s, "link": lambda t, s: t, **arguments})
        objective = smod.Composite(smod.losses.absolute(), inner)
        step(smod.prox_point(objective, 1.0), np.ones(3), np.ones((1, 3)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("outer", "regularizer"),
    [
        (smod.losses.absolute(), smod.regularizers.l1(0.3)),
        (smod.losses.squared(), None),
        (smod.losses.logistic(), smod.regularizers.ball(0.5)),
    ],
)
def test_a_matrix_free_step_equals_the_one_with_the_matrix(outer, regularizer):
    def inner(x, b):
        return jnp.arange(1.0, 7) * jnp.sin(x + jnp.roll(x, 1) / 2) - b

    x, batch = RNG.normal(size=6), RNG.normal(size=(2, 6))
    (free, state), (formed, _) = (
        step(smod.prox_linear(smod.Composite(outer, f), 0.5, regularizer=regularizer), x, batch)
        for f in (smod.MatrixFreeInner(inner), inner)
    )
    assert state.converged
    np.testing.assert_allclose(free, formed, atol=1e-5)
