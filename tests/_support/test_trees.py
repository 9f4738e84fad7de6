import jax
import numpy as np
import pytest

from smodjax._support import trees


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((3,), (3,)),
        ((2, 3), (3,)),
        ((3,), (3, 2)),
        ((4, 2, 3), (3,)),
        ((3,), (4, 3, 2)),
        ((2, 0), (0,)),
    ],
)
def test_the_product_for_a_tpu_is_numpys(left, right, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    a, b = (np.random.default_rng(len(shape)).normal(size=shape) for shape in (left, right))
    np.testing.assert_allclose(trees.matmul(a, b), a @ b, rtol=1e-13, strict=True)
