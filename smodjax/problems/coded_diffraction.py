"""Complex phase retrieval from coded diffraction patterns b = |FFT(mask * x)|^2.

A sample is one whole pattern, {"mask": mask, "b": b}, and the FFT is the unitary two-dimensional
one. The parameters are the image's real and imaginary parts, stacked on a leading axis. The
measurement matrix is never formed. With masks of modulus 1 the rows of one pattern are orthogonal,
so the prox-linear step at batch size 1 is a closed form that costs a few FFTs.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from smodjax import files, losses
from smodjax._support import arrays, checks, memory
from smodjax._support.trees import Tree
from smodjax.inners import MatrixFreeInner
from smodjax.objective import Composite
from smodjax.problems import _problem
from smodjax.problems._problem import Problem

__all__ = ["from_arrays", "generate", "load", "objective", "spectral_start", "to_image"]


def _fields(masks: Array, params: Array) -> Array:
    image = lax.complex(params[0], params[1])
    return jnp.fft.fft2(masks.astype(image.dtype) * image, norm="ortho")


def _intensity(fields: Array) -> Array:
    return fields.real**2 + fields.imag**2


def _residuals(params: Array, sample: Tree) -> Array:
    return _intensity(_fields(jnp.asarray(sample["mask"]), params)) - sample["b"]


def _squared_norms(params: Array, sample: Tree) -> Array:
    mask = jnp.asarray(sample["mask"])
    return 4 * jnp.mean(_intensity(mask)).astype(params.dtype) * _intensity(_fields(mask, params))


def objective() -> Composite:
    """The sum over a pattern's pixels of the absolute misfit."""
    return Composite(losses.absolute(), MatrixFreeInner(_residuals, _squared_norms))


def _split(image: np.ndarray) -> np.ndarray:
    return np.stack([image.real, image.imag])


def to_image(params: ArrayLike, like: ArrayLike | None = None) -> np.ndarray:
    """The complex image, with the global phase that is closest to the parameters `like`."""
    real, imaginary = np.asarray(params)
    image = real + 1j * imaginary
    return image if like is None else _problem.phase_aligned(image, to_image(like))


def distance(params: np.ndarray, truth: np.ndarray) -> float:
    """The relative distance up to a global phase."""
    return _problem.relative_distance(_split(to_image(params, truth)), truth)


def _complex(name: str, value: ArrayLike) -> np.ndarray:
    return arrays.real(name, np.real(value)) + 1j * arrays.real(name, np.imag(value))


def from_arrays(masks: ArrayLike, b: ArrayLike, truth: ArrayLike | None = None) -> Problem:
    """The problem for masks and intensities of shape (patterns, height, width)."""
    masks, b = _complex("masks", masks), arrays.real("b", b)
    if masks.ndim != 3 or b.shape != masks.shape:
        raise ValueError(
            f"masks and b must both be (patterns, height, width), got {masks.shape} and {b.shape}."
        )
    if truth is not None:
        truth = _split(_complex("x_true", truth))
    params, data = np.zeros((2, *b.shape[1:])), {"mask": masks, "b": b}
    return Problem(objective(), data, params, truth, distance, name="coded_diffraction")


def load(path: files.PathLike) -> Problem:
    """Reads masks, b and, if present, the image x_true."""
    stored = files.read_arrays(path, ("masks", "b"), ("x_true",))
    return from_arrays(stored["masks"], stored["b"], stored.get("x_true"))


def generate(image: ArrayLike, patterns: int = 12, p_fail: float = 0.2, seed: int = 0) -> Problem:
    """Measures a real or complex image through masks of 1, i, -1 and -i.

    A fraction `p_fail` of the intensities is replaced by noise ten times their mean size.
    """
    image = _complex("The image", image)
    if image.ndim != 2:
        raise ValueError(f"The image must be a matrix, got shape {image.shape}.")
    checks.count("patterns", patterns)
    _problem.check_fraction(p_fail)
    memory.require(f"{patterns} patterns of {image.size} pixels", 100 * patterns * image.size)
    rng = _problem.generator(seed)
    masks = rng.choice(np.array([1, 1j, -1, -1j]), (patterns, *image.shape))
    b = np.abs(np.fft.fft2(masks * image, norm="ortho")) ** 2
    noise = rng.exponential(10 * b.mean(), b.shape)
    return from_arrays(masks, np.where(rng.random(b.shape) < p_fail, noise, b), image)


def spectral_start(problem: Problem, iterations: int = 200) -> np.ndarray:
    """An estimate of the image that uses only the ranks of b, so outliers cannot dominate it."""
    checks.count("iterations", iterations)
    masks, b = problem.data["mask"], problem.data["b"]
    weights = 1 + _problem.rank_weights(b)
    power = np.sum(np.abs(masks) ** 2, axis=0)
    image = np.random.default_rng(0).normal(size=b.shape[1:])
    for _ in range(iterations):  # the power method, relative to A^H A = diag(power)
        back = np.fft.ifft2(weights * np.fft.fft2(masks * image))
        image = np.sum(masks.conj() * back, axis=0) / np.where(power > 0, power, 1)
        image /= np.linalg.norm(image) or 1
    predicted = np.abs(np.fft.fft2(masks * image, norm="ortho")) ** 2
    return _split(_problem.spectral_length(predicted, b) * image)
