"""What a floating-point type can hold on the backend in use."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


class Limits(NamedTuple):
    eps: np.floating
    tiny: np.floating
    max: np.floating


# A TPU holds a float64 as the sum of two float32 numbers. That has 49 bits, of which its arithmetic
# keeps about 46, and only the exponents of float32.
_PAIR_OF_FLOAT32 = Limits(*np.array([2.0**-46, np.finfo("f4").tiny, np.finfo("f4").max], "f8"))


def limits(dtype: DTypeLike) -> Limits:
    """As `jnp.finfo`, which describes only the format in the host's memory."""
    found = jnp.finfo(dtype)
    if found.bits == 64 and jax.default_backend() == "tpu":
        return _PAIR_OF_FLOAT32
    return Limits(found.eps, found.tiny, found.max)
