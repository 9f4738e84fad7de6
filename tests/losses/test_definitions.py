import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from tests.reference import LOSSES

R = np.r_[np.linspace(-3, 3, 40), 0.0]


@pytest.mark.parametrize("name", LOSSES)
def test_value_slope_and_gap(name):
    loss, plain = LOSSES[name]
    np.testing.assert_allclose(loss(R), plain(R), atol=1e-15)
    np.testing.assert_allclose(loss.slope(R), jax.vmap(jax.grad(loss))(R), atol=1e-15)
    u = np.clip(np.cos(7 * R), loss.lower, loss.upper)
    expected = plain(R) + loss.curvature * u**2 / 2 - u * R
    np.testing.assert_allclose(loss.fenchel_gap(R, u), expected, atol=1e-14)


def test_scaled_as_in_optax():
    np.testing.assert_allclose(smod.losses.huber(0.7)(R), optax.huber_loss(R, delta=0.7))
    np.testing.assert_allclose(smod.losses.squared()(R), optax.l2_loss(R))
    np.testing.assert_allclose(smod.losses.logistic()(-R), optax.sigmoid_binary_cross_entropy(R, 1))
    logits, labels = R[:40].reshape(8, 5), np.arange(8) % 5
    relative = logits - logits[np.arange(8), labels, None]
    np.testing.assert_allclose(
        smod.losses.softmax_cross_entropy()(relative),
        optax.softmax_cross_entropy_with_integer_labels(logits, labels),
    )


@pytest.mark.parametrize("loss", [smod.losses.logistic(), smod.losses.softmax_cross_entropy()])
def test_smooth_derivatives(loss):
    r = jnp.array([0.0, -1.5, 2.0, 2.0])
    factor = loss.hessian_factor(r[None])[0]
    np.testing.assert_allclose(loss.slope(r), jax.grad(lambda r: loss(r).sum())(r))
    np.testing.assert_allclose(
        factor @ factor.T, jax.hessian(lambda r: loss(r).sum())(r), atol=1e-15
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smod.losses.quantile(1.5), "q must be"),
        (lambda: smod.losses.huber(0), "delta must be"),
        (lambda: smod.losses.softmax_cross_entropy()(jnp.ones((3, 1))), "one entry per class"),
        (lambda: smod.Composite(smod.losses.absolute, abs), "with the parentheses"),
        (lambda: smod.Composite(smod.losses.absolute(), 3), "inner must be a function"),
        (lambda: smod.regularizers.l1(-1), "l1 weight"),
        (lambda: smod.regularizers.box(1, 0), "lower must be at most"),
        (lambda: smod.regularizers.ball(0), "radius"),
        (lambda: smod.regularizers.custom(None), "takes functions"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
