"""Robust phase retrieval: minimize the mean of ||a @ x|^2 - b|. A sample is {"a": a, "b": b}.

With a complex matrix the signal is complex too, and the parameters are its real part followed by
its imaginary part.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from smodjax import files, losses, sparse
from smodjax._support import arrays
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner
from smodjax.objective import Composite
from smodjax.problems import _problem
from smodjax.problems._problem import Problem

__all__ = ["from_arrays", "generate", "load", "objective", "spectral_start", "to_signal"]


def _absolute_prox(centre: Array, step: Array, sample: Tree) -> Array:
    """The global minimizer of |t^2 - b| + (t - centre)^2 / (2 step).

    The function is the maximum of two quadratics. If the minimizer of one lies where that one is
    the larger, it is the answer. Otherwise the answer is the nearer kink.
    """
    b = sample["b"]
    above, below = centre / (1 + 2 * step), centre / (1 - 2 * step)
    kink = jnp.where(centre < 0, -jnp.sqrt(b), jnp.sqrt(b))
    return jnp.where(above**2 >= b, above, jnp.where((2 * step < 1) & (below**2 <= b), below, kink))


_INNER = LinkedInner(
    lambda sample: sample["a"],
    lambda t, sample: t**2 - sample["b"],
    prox={"absolute": _absolute_prox},
)


def objective() -> Composite:
    """The loss, with the closed form of the proximal point step at batch size 1."""
    return Composite(losses.absolute(), _INNER)


def distance(params: np.ndarray, truth: np.ndarray) -> float:
    """The relative distance up to sign."""
    return min(_problem.relative_distance(sign * params, truth) for sign in (1, -1))


def _complex_rows(sample: Tree) -> Array:
    """The two real rows that give the real and the imaginary part of a @ x."""
    real, imaginary = jnp.real(sample["a"]), jnp.imag(sample["a"])
    return jnp.stack([jnp.concatenate([real, -imaginary]), jnp.concatenate([imaginary, real])])


def _complex_prox(centre: Array, steps: Array, sample: Tree) -> Array:
    """The two rows are orthogonal and equally long, so the step changes the modulus alone."""
    modulus = jnp.linalg.norm(centre)
    phase = jnp.where(modulus > 0, centre / modulus, jnp.array([1, 0], centre.dtype))
    return _absolute_prox(modulus, steps[0, 0], sample) * phase


_COMPLEX_INNER = LinkedInner(
    _complex_rows, lambda t, sample: jnp.sum(t**2) - sample["b"], _complex_prox
)


def _split(signal: np.ndarray) -> np.ndarray:
    return np.concatenate([signal.real, signal.imag])


def to_signal(params: ArrayLike, like: ArrayLike | None = None) -> np.ndarray:
    """The signal of a complex problem, with the global phase closest to the parameters `like`."""
    real, imaginary = np.reshape(np.asarray(params), (2, -1))
    signal = real + 1j * imaginary
    return signal if like is None else _problem.phase_aligned(signal, to_signal(like))


def _complex_distance(params: np.ndarray, truth: np.ndarray) -> float:
    return _problem.relative_distance(_split(to_signal(params, truth)), truth)


def from_arrays(a: ArrayLike, b: ArrayLike, truth: ArrayLike | None = None) -> Problem:
    """The problem with one row of `a`, real or complex, per measurement."""
    data, params, truth = _problem.linear_data(a, b, truth, arrays.numbers)
    if sparse.is_rows(data["a"]) or np.isrealobj(data["a"]):
        return Problem(objective(), data, params, truth, distance, name="phase_retrieval")
    truth = None if truth is None else _split(truth)
    loss = Composite(losses.absolute(), _COMPLEX_INNER)
    return Problem(loss, data, _split(params), truth, _complex_distance, name="phase_retrieval")


def load(path: files.PathLike, **options: Any) -> Problem:
    """The problem in any file that `files.read` takes, with that function's options."""
    found = files.read(path, **options)
    return from_arrays(found.a, found.b, found.truth)


def generate(
    n: int = 300, d: int = 100, kappa: float = 10.0, p_fail: float = 0.2, seed: int = 0
) -> Problem:
    """The paper's synthetic instance. As in the authors' data, b is clipped at zero."""
    rng = _problem.generator(seed)
    a, truth = _problem.design_matrix(rng, n, d, kappa), _problem.unit_vector(rng, d)
    return from_arrays(
        a, np.maximum((a @ truth) ** 2 + _problem.outliers(rng, n, p_fail), 0), truth
    )


def spectral_start(problem: Problem) -> np.ndarray:
    """An estimate of the signal that uses only the ranks of b, so outliers cannot dominate it."""
    a, b = _problem.dense(problem.data["a"]), problem.data["b"]
    weights = _problem.rank_weights(b)
    # The leading direction relative to A^H A, which undoes correlated or badly scaled columns.
    scales = np.linalg.norm(a, axis=0)
    a = a / np.where(scales > 0, scales, 1)
    values, vectors = np.linalg.eigh(a.conj().T @ a)
    kept = values > 1e-12 * values[-1]
    if not kept.any():
        raise ValueError("A is zero, so b says nothing about the signal.")
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    weighted = whiten.conj().T @ (a.conj().T * weights) @ a @ whiten
    direction = whiten @ np.linalg.eigh(weighted)[1][:, -1]
    length = _problem.spectral_length(np.abs(a @ direction) ** 2, b)
    signal = length * direction / np.where(scales > 0, scales, 1)
    return _split(signal) if np.iscomplexobj(a) else signal
