"""The robust fitting tasks on which `solve` is compared and tested."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import smodjax as smod
from smodjax._support.trees import Tree


class Fit(NamedTuple):
    objective: smod.Composite
    data: Tree
    start: Tree
    error: Callable[[Tree], float]


def _recovery(problem: smod.Problem, seed: int) -> Fit:
    assert isinstance(problem.objective, smod.Composite)
    return Fit(
        problem.objective, problem.data, problem.random_params(seed), problem.distance_to_truth
    )


def phase_retrieval(seed: int, scale: float = 1.0, kappa: float = 1.0) -> Fit:
    """n = 8 d with 30% outliers, from a random start. A and b are both multiplied by `scale`."""
    made = smod.problems.phase_retrieval.generate(800, 100, kappa, 0.3, seed)
    arrays = (scale * made.data["a"], scale * made.data["b"], made.truth / scale**0.5)
    return _recovery(smod.problems.phase_retrieval.from_arrays(*arrays), seed)


def blind_deconvolution(seed: int) -> Fit:
    return _recovery(smod.problems.blind_deconvolution.generate(800, 50, 1, 0.3, seed), seed)


def _linear(x: Any, sample: Any) -> Any:
    return sample[1] - sample[0] @ x


def quantile_regression(a: np.ndarray, b: np.ndarray, q: float) -> Fit:
    """The error is the objective's relative excess over the optimum that HiGHS finds."""
    program = scipy.optimize.linprog(
        -b, A_eq=a.T, b_eq=np.zeros(a.shape[1]), bounds=(q - 1, q), method="highs-ipm"
    )

    def error(x: Any) -> float:
        residuals = b - a @ np.asarray(x)
        return abs(np.maximum(q * residuals, (q - 1) * residuals).sum() / -program.fun - 1)

    return Fit(
        smod.Composite(smod.losses.quantile(q), _linear), (a, b), np.zeros(a.shape[1]), error
    )


def diabetes(seed: int, q: float = 0.5) -> Fit:
    """scikit-learn's diabetes data, unscaled, with an intercept. The seed orders the rows."""
    from sklearn.datasets import load_diabetes

    a, b = load_diabetes(return_X_y=True, scaled=False)
    order = np.random.default_rng(seed).permutation(len(b))
    return quantile_regression(np.c_[a, np.ones(len(b))][order], b[order], q)


def scaled_columns(seed: int, n: int = 2000, q: float = 0.5) -> Fit:
    """Correlated columns whose scales differ by 1e4, with heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, 10)) + 1
    b = a @ rng.normal(size=10) + rng.standard_t(1.5, size=n)
    return quantile_regression(a * np.geomspace(1e-2, 1e2, 10), b, q)


def _exponentials(x: Any, sample: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * sample[0]) + x[2] * jnp.exp(-x[3] * sample[0]) - sample[1]


def _peaks(x: Any, sample: Any) -> Any:
    bumps = (x[i] * jnp.exp(-(((sample[0] - x[i + 1]) / x[i + 2]) ** 2) / 2) for i in (0, 3))
    return sum(bumps, x[6]) - sample[1]


def _curve(
    inner: Any, truth: list[float], start: list[float], t: np.ndarray, noise: float, seed: int
) -> Fit:
    """20% of the points are off by ten times the curve's height. The error is the curve's."""
    rng, clean = np.random.default_rng(seed), np.asarray(inner(np.array(truth), (t, 0)))
    sizes = np.where(rng.random(len(t)) < 0.2, 10, noise) * clean.max()

    def error(x: Any) -> float:
        return float(np.linalg.norm(inner(x, (t, clean))) / np.linalg.norm(clean))

    data = (t, clean + sizes * rng.normal(size=len(t)))
    return Fit(smod.Composite(smod.losses.absolute(), inner), data, np.array(start), error)


def exponentials(seed: int, noise: float = 0.0) -> Fit:
    return _curve(
        _exponentials, [3, 2, 1, 0.2], [1, 1, 1, 0.1], np.linspace(0, 10, 200), noise, seed
    )


def peaks(seed: int, noise: float = 0.0) -> Fit:
    truth, start = [5, 30, 4, 3, 60, 8, 1.0], [3, 35, 8, 3, 55, 8, 0.5]
    return _curve(_peaks, truth, start, np.linspace(0, 100, 300), noise, seed)
