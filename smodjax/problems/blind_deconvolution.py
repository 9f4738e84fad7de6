"""Blind deconvolution: minimize the mean of |<u, x> <v, y> - b|.

The parameters are {"x": x, "y": y}, and a sample is {"u": u, "v": v, "b": b}.
"""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from smodjax import files, losses
from smodjax._support import arrays, trees
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner
from smodjax.objective import Composite
from smodjax.problems import _problem
from smodjax.problems._problem import Problem

__all__ = ["from_arrays", "generate", "load", "objective", "spectral_start"]


def _project_on_hyperbola(s: Array, t: Array, b: Array) -> tuple[Array, Array]:
    """The point (p, q) with p q = b that is nearest to (s, t).

    In the coordinates along and across the hyperbola's axis the curve is along^2 - across^2 = |b|.
    The nearest point is the largest root of a convex function of `across`, to which Newton's
    method descends monotonically. This replaces the paper's quartic, and holds for b = 0.
    """
    flip = jnp.where(b < 0, -jnp.ones_like(b), 1)
    along, across, size = (s + flip * t) / 2, (s - flip * t) / 2, jnp.abs(b)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        root = jnp.sqrt(size + x**2)
        value = 2 * x - jnp.abs(along) * x / root - jnp.abs(across)
        new = jnp.maximum(x - value / (2 - jnp.abs(along) / root * (size / root**2)), 0)
        return jnp.where(new < x, new, x), new < x, count + 1

    start = ((jnp.abs(along) + jnp.abs(across)) / 2, jnp.ones((), bool), jnp.int32(0))
    x = lax.while_loop(lambda carry: carry[1] & (carry[2] < 100), newton, start)[0]
    along, across = jnp.copysign(jnp.sqrt(size + x**2), along), jnp.copysign(x, across)
    return along + across, flip * (along - across)


def _absolute_prox(centre: Tree, steps: Tree, sample: Tree) -> Tree:
    """The global minimizer of |p q - b| + (p - s)^2 / (2 alpha) + (q - t)^2 / (2 beta).

    If alpha beta < 1, both signs of the residual give a convex quadratic, and a minimizer at which
    the residual has that sign is the answer. Otherwise the answer lies on the curve p q = b.
    """
    s, t, alpha, beta, b = centre["x"], centre["y"], steps["x"], steps["y"], sample["b"]
    unit_x, unit_y = jnp.sqrt(alpha), jnp.sqrt(beta)
    p, q = _project_on_hyperbola(s / unit_x, t / unit_y, b / (unit_x * unit_y))
    best = {"x": unit_x * p, "y": unit_y * q}
    for sign in (1, -1):
        determinant = 1 - alpha * beta
        p, q = (s - sign * alpha * t) / determinant, (t - sign * beta * s) / determinant
        best = trees.select((determinant > 0) & (sign * (p * q - b) >= 0), {"x": p, "y": q}, best)
    return best


_INNER = LinkedInner(
    lambda sample: {"x": sample["u"], "y": sample["v"]},
    lambda features, sample: features["x"] * features["y"] - sample["b"],
    prox={"absolute": _absolute_prox},
)


def objective() -> Composite:
    """The loss, with the closed form of the proximal point step at batch size 1."""
    return Composite(losses.absolute(), _INNER)


def distance(params: Tree, truth: Tree) -> float:
    """The relative distance between the outer products x y^T, which scaling does not change."""
    x, y, norm = np.asarray(params["x"]), np.asarray(params["y"]), np.linalg.norm
    along = x @ truth["x"] / (truth["x"] @ truth["x"])
    parallel = norm(truth["x"]) * norm(along * y - truth["y"])
    orthogonal = norm(x - along * truth["x"]) * norm(y)
    return float(np.hypot(parallel, orthogonal) / (norm(truth["x"]) * norm(truth["y"])))


def from_arrays(
    u: ArrayLike,
    v: ArrayLike,
    b: ArrayLike,
    x_true: ArrayLike | None = None,
    y_true: ArrayLike | None = None,
) -> Problem:
    """The problem with one row of `u` and of `v` per measurement."""
    u, v = _problem.matrix("U", u), _problem.matrix("V", v)
    if len(u) != len(v):
        for name, matrix in (("U", u), ("V", v)):  # b tells which of the two is transposed
            arrays.vector("b", b, name, matrix.shape, 0)
    if (x_true is None) != (y_true is None):
        raise ValueError("The truth needs both x_true and y_true, and only one is given.")
    truth = None
    if x_true is not None:
        truth = {
            "x": arrays.vector("x_true", x_true, "U", u.shape, 1),
            "y": arrays.vector("y_true", y_true, "V", v.shape, 1),
        }
    data = {"u": u, "v": v, "b": arrays.vector("b", b, "U", u.shape, 0)}
    params = {"x": np.zeros(u.shape[1]), "y": np.zeros(v.shape[1])}
    return Problem(objective(), data, params, truth, distance, name="blind_deconvolution")


def load(path: files.PathLike) -> Problem:
    """Reads U, V, b and, if present, x_true and y_true (or optx and opty)."""
    stored = files.read_arrays(path, ("U", "V", "b"), ("x_true", "optx", "y_true", "opty"))
    x, y = (stored.get(f"{name}_true", stored.get(f"opt{name}")) for name in "xy")
    if x is not None and y is None and np.shape(stored["U"]) == np.shape(stored["V"]):
        warnings.warn(f"{path} has no y_true: taking it to be x_true, as the paper.", stacklevel=2)
        y = x
    return from_arrays(stored["U"], stored["V"], stored["b"], x, y)


def generate(
    n: int = 300, d: int = 100, kappa: float = 10.0, p_fail: float = 0.2, seed: int = 0
) -> Problem:
    """The paper's synthetic instance, in which both factors are the same unit vector."""
    rng = _problem.generator(seed)
    u, v = (_problem.design_matrix(rng, n, d, kappa) for _ in range(2))
    truth = _problem.unit_vector(rng, d)
    b = (u @ truth) * (v @ truth) + _problem.outliers(rng, n, p_fail)
    return from_arrays(u, v, b, truth, truth)


def spectral_start(problem: Problem) -> Tree:
    """The leading singular vectors of U^T diag(b) V, with the large entries of b clipped."""
    u, v, b = (_problem.dense(problem.data[name]) for name in "uvb")
    typical = np.median(np.abs(b))
    left, _, right = np.linalg.svd((u.T * np.clip(b, -typical, typical)) @ v, full_matrices=False)
    predicted = np.median(np.abs((u @ left[:, 0]) * (v @ right[0])))
    length = np.sqrt(typical / predicted) if predicted > 0 else 0.0
    return {"x": length * left[:, 0], "y": length * right[0]}
