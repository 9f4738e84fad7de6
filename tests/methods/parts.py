"""Every built-in part, those of docs/own-method.md as they stand there, and a few more."""

import dataclasses
import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import smodjax as smod

_PAGE = (Path(__file__).parents[2] / "docs" / "own-method.md").read_text()
MANUAL = {"__name__": __name__}
for _code in re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL):
    if "assert " not in _code:
        exec(_code, MANUAL)
Delayed, Restarted = MANUAL["Delayed"], MANUAL["Restarted"]


@smod.coordinate_free
def clipped(minibatch, anchor):
    slope = minibatch.subgradient(anchor)
    factor = jax.lax.rsqrt(jnp.maximum(1, minibatch.squared_norm(slope) / 9))
    return smod.models.Tangent.of(minibatch, anchor, jax.tree.map(lambda g: factor * g, slope))


@dataclasses.dataclass(frozen=True)
class Relative:
    """A preconditioner that lets large parameters move faster."""

    floor: float

    def init(self, params):
        return ()

    def update(self, grad, state, params):
        return jax.tree.map(lambda x: self.floor + jnp.tanh(x**2), params), state


def _method(model=smod.models.prox_linear, **parts):
    return functools.partial(smod.model_based, model=model, **parts)


# For phase retrieval in four parameters.
METHODS = {
    "linear": _method(smod.models.linear),
    "prox_linear": _method(),
    "exact": _method(smod.models.exact),
    "clipped": _method(clipped),
    "convex_concave": MANUAL["majorized"],
    "polyak": _method(momentum=smod.momentum.Polyak(0.3)),
    "nesterov": _method(momentum=smod.momentum.Nesterov()),
    "delayed": _method(momentum=Delayed(2)),
    "restarted": _method(momentum=Restarted(0.3)),
    "adagrad": _method(smod.models.exact, preconditioner=smod.preconditioners.adagrad()),
    "rmsprop": _method(preconditioner=smod.preconditioners.rmsprop(eps=1e-2)),
    "diagonal": _method(preconditioner=smod.preconditioners.diagonal(np.array([2, 1, 0.5, 1]))),
    "relative": _method(smod.models.linear, preconditioner=Relative(0.5)),
}
COORDINATE_FREE = {"linear", "prox_linear", "exact", "clipped", "polyak", "nesterov", "delayed"}
