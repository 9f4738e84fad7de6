import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smodjax import LinkedInner
from smodjax._compile import linear_form

RNG = np.random.default_rng(0)
SAMPLE = {"a": RNG.normal(size=20), "rows": RNG.normal(size=(3, 20)), "b": 0.7, "i": 3}
X, LONG, MATRIX = RNG.normal(size=20), RNG.normal(size=40), RNG.normal(size=(20, 2))
SCALES = RNG.normal(size=20)


@pytest.mark.parametrize(
    ("inner", "params", "features"),
    [
        (lambda x, s: (s["a"] @ x) ** 2 - s["b"], X, ()),
        (lambda x, s: jnp.vdot(x, s["a"]) ** 2, X, ()),
        (lambda x, s: jnp.square(jnp.inner(s["a"], -x / 2)), X, ()),
        (lambda x, s: jnp.einsum("i,i,i->", s["a"], SCALES, x) ** 3, X, ()),
        (lambda x, s: jnp.tanh(jnp.mean(jnp.cos(s["a"]) * x[::-1])), X, ()),
        (jax.jit(lambda x, s: jax.nn.relu(jax.jit(jnp.dot)(s["a"], x))), X, ()),
        (lambda x, s: jnp.sin((s["a"] @ x) * jnp.arange(50.0)), X, ()),
        (lambda x, s: s["a"][1:] @ x[:-1] + x[-1] - s["b"], X, ()),
        (lambda x, s: s["a"] @ x, X, ()),
        (lambda x, s: x[s["i"]] * (s["a"] @ x), X, (2,)),
        (lambda x, s: jnp.sort(s["rows"] @ x), X, (3,)),
        (lambda x, s: (s["a"] @ x[:20]) * (s["a"] ** 2 @ x[20:]), LONG, (2,)),
        (lambda x, s: jnp.prod(jnp.stack([s["a"] @ y for y in jnp.split(x, 2)])), LONG, (2,)),
        (lambda x, s: jnp.prod(s["a"] @ x.reshape(20, 2)), LONG, (2,)),
        (lambda x, s: jnp.sum((s["a"] @ x) ** 2), MATRIX, (1, 2)),
        (lambda x, s: jnp.sin(jnp.einsum("dc,kd->ck", x, s["rows"])), MATRIX, (3, 2)),
        (lambda p, s: jnp.exp(p[1]) * (s["a"] @ p[0]) + p[2], (X, 0.5, X[:2]), ()),
    ],
)
def test_a_linked_function_is_found_however_it_is_spelled(inner, params, features):
    linked = LinkedInner(*linear_form.find(inner, params, SAMPLE))

    def all_of(x, sample):
        both = [(f(x, sample), jax.jacfwd(f)(x, sample)) for f in (linked, inner)]
        return linked.features(x, sample), *both

    found, ours, theirs = jax.jit(all_of)(params, SAMPLE)
    assert jax.tree.leaves(found)[0].shape == (features or (1,))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), ours, theirs)


@pytest.mark.parametrize(
    ("inner", "params"),
    [
        (lambda x, s: s["a"] @ x + x @ x, X),
        (lambda x, s: s["a"] @ jnp.tanh(x), X),
        (lambda x, s: s["a"] @ (x + 1), X),
        (lambda x, s: s["a"] @ (1 / x), X),
        (lambda x, s: s["a"] @ x.astype("f4"), X),
        (lambda x, s: x[jnp.argmax(x)], X),
        (lambda x, s: x.at[s["i"] + jnp.array([50])].get(mode="fill", fill_value=1), X),
        (lambda x, s: s["a"] * x, X),
        (lambda x, s: s["b"], X),
        (lambda x, s: s["a"] @ x @ x[0], MATRIX),
        (lambda p, s: jnp.tanh(s["a"] @ p[0]) * jnp.sin(p[1]), (X, X)),
        (lambda x, s: jax.debug.print("{}", s["b"]) or s["a"] @ x, X),
    ],
)
def test_any_other_is_left_alone(inner, params):
    assert linear_form.find(inner, params, SAMPLE) is None
