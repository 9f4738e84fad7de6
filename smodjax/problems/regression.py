"""Convex linear models: regression and classification. A sample is {"a": a, "b": b}.

Each minimizes the mean loss plus l1 |x|_1 + l2 |x|^2 / 2. With `intercept`, the matrix gains a last
column of ones, whose coefficient is not penalized. The matrix may be one of SciPy's sparse ones.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from smodjax import files, losses, regularizers, sparse
from smodjax._support import checks, memory
from smodjax.inners import LinkedInner
from smodjax.objective import Composite
from smodjax.problems import _problem
from smodjax.problems._problem import Problem

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import csr_array

__all__ = [
    "generate_arrays",
    "hinge",
    "huber",
    "lasso",
    "least_absolute_deviations",
    "logistic",
    "quantile",
    "read_arrays",
    "softmax",
]

_RESIDUAL = LinkedInner(lambda sample: sample["a"], lambda t, sample: sample["b"] - t)
_SHORTFALL = LinkedInner(lambda sample: sample["a"], lambda t, sample: 1 - sample["b"] * t)
_NEGATIVE_MARGIN = LinkedInner(lambda sample: sample["a"], lambda t, sample: -sample["b"] * t)
_SCORE_GAPS = LinkedInner(lambda sample: sample["a"], lambda t, sample: t - t[sample["b"]])


def _linear_model(
    name: str,
    objective: Composite,
    arrays: tuple[ArrayLike, ArrayLike, ArrayLike | None],
    l1: float | np.ndarray,
    l2: float | np.ndarray,
    intercept: bool,
) -> Problem:
    data, params, truth = _problem.linear_data(*arrays)
    checks.nonnegative("The l1 weight", l1)
    checks.nonnegative("The l2 weight", l2)
    penalized = name == "lasso" or np.any(l1) or np.any(l2)
    if intercept:
        l1, l2 = (np.append(np.broadcast_to(weight, params.shape), 0.0) for weight in (l1, l2))
        data["a"] = _with_ones(data["a"])
        params, truth = np.append(params, 0), None if truth is None else np.append(truth, 0)
    penalty = None
    if penalized:
        penalty = regularizers.elastic_net(l1, l2) if np.any(l1) else regularizers.l2_squared(l2)
    return Problem(objective, data, params, truth, regularizer=penalty, name=name)


def _with_ones(a: _problem.Matrix) -> "np.ndarray | csr_array":
    ones = np.ones((len(a), 1))
    if not isinstance(a, sparse.SparseRows):
        return np.hstack([a, ones])
    import scipy.sparse

    return scipy.sparse.hstack([a.tocsr(), scipy.sparse.csr_array(ones)], format="csr")


def _direction_distance(params: np.ndarray, truth: np.ndarray) -> float:
    """Labels say nothing of the truth's length, so only the directions are compared."""
    unit, true_unit = (x / (np.linalg.norm(x) or 1) for x in (params, truth))
    return _problem.relative_distance(unit, true_unit)


def _classifier(problem: Problem) -> Problem:
    """Makes the smaller of two labels -1, and the larger 1."""
    labels = np.unique(problem.data["b"])
    if len(labels) != 2:
        shown = checks.listed([f"{label:g}" for label in labels[:6]])
        raise ValueError(
            f"A {problem.name} fit needs two labels, such as 0 and 1 or -1 and 1, and the response "
            f"has {len(labels)}: {shown}."
        )
    data = problem.data | {"b": np.where(problem.data["b"] == labels[1], 1.0, -1.0)}
    return dataclasses.replace(problem, data=data, distance=_direction_distance)


def least_absolute_deviations(
    a: ArrayLike, b: ArrayLike, truth: ArrayLike | None = None, *, intercept: bool = False
) -> Problem:
    """The loss |b - <a, x>|. For a penalty, use `quantile`, whose loss at q = 0.5 is half this."""
    objective = Composite(losses.absolute(), _RESIDUAL)
    return _linear_model("least_absolute_deviations", objective, (a, b, truth), 0, 0, intercept)


def lasso(
    a: ArrayLike,
    b: ArrayLike,
    truth: ArrayLike | None = None,
    weight: float = 0.01,
    *,
    l2: float = 0.0,
    intercept: bool = False,
) -> Problem:
    """The loss (b - <a, x>)^2 / 2, with `weight` as l1."""
    objective = Composite(losses.squared(), _RESIDUAL)
    return _linear_model("lasso", objective, (a, b, truth), weight, l2, intercept)


def quantile(
    a: ArrayLike,
    b: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    q: float = 0.5,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
) -> Problem:
    """The loss max(q r, (q - 1) r) of r = b - <a, x>, which fits the q-quantile of b."""
    checks.require("The quantile", q, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    objective = Composite(losses.quantile(q), _RESIDUAL)
    return _linear_model("quantile", objective, (a, b, truth), l1, l2, intercept)


def huber(
    a: ArrayLike,
    b: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    delta: float = 1.0,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
) -> Problem:
    """Huber's loss of b - <a, x>: quadratic up to `delta`, in the units of b, and then linear."""
    objective = Composite(losses.huber(delta), _RESIDUAL)
    return _linear_model("huber", objective, (a, b, truth), l1, l2, intercept)


def hinge(
    a: ArrayLike,
    b: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
) -> Problem:
    """The loss max(0, 1 - y <a, x>), where y is 1 for the larger of b's two labels, else -1."""
    objective = Composite(losses.hinge(), _SHORTFALL)
    return _classifier(_linear_model("hinge", objective, (a, b, truth), l1, l2, intercept))


def logistic(
    a: ArrayLike,
    b: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
) -> Problem:
    """The loss log(1 + exp(-y <a, x>)), where y is 1 for the larger of b's two labels, else -1."""
    objective = Composite(losses.logistic(), _NEGATIVE_MARGIN)
    return _classifier(_linear_model("logistic", objective, (a, b, truth), l1, l2, intercept))


def softmax(
    a: ArrayLike,
    b: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
) -> Problem:
    """The cross entropy of the scores a @ x, where x has a column for each of b's sorted labels.

    A sample's "b" is the place of its label among them. A truth is ignored.
    """
    objective = Composite(losses.softmax_cross_entropy(), _SCORE_GAPS)
    problem = _linear_model("softmax", objective, (a, b, None), l1, l2, intercept)
    labels, places = np.unique(problem.data["b"], return_inverse=True)
    if len(labels) < 2:
        raise ValueError(f"A softmax fit needs at least two labels, and all are {labels[0]:g}.")
    shape, penalty = (len(problem.params), len(labels)), problem.regularizer
    memory.require(
        f"A softmax fit of {shape[0]} columns and {shape[1]} labels", 8 * math.prod(shape)
    )
    if penalty is not None:
        columns = tuple(np.reshape(weight, (-1, 1)) for weight in penalty.settings)
        penalty = dataclasses.replace(penalty, settings=columns)
    data = problem.data | {"b": places}
    return dataclasses.replace(problem, data=data, params=np.zeros(shape), regularizer=penalty)


def read_arrays(
    path: files.PathLike, **options: Any
) -> tuple["np.ndarray | csr_array", np.ndarray, np.ndarray | None]:
    """A, b and the truth or None, as stored in any file that `files.read` takes."""
    options.setdefault("check", False)
    found = files.read(path, **options)
    return found.a, found.b, found.truth


def generate_arrays(
    n: int = 300, d: int = 100, kappa: float = 10.0, p_fail: float = 0.2, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and a truth with every fifth entry nonzero. b has noise of size 0.1, and outliers."""
    rng = _problem.generator(seed)
    a, truth = _problem.design_matrix(rng, n, d, kappa), np.zeros(d)
    truth[::5] = _problem.unit_vector(rng, len(truth[::5]))
    return a, a @ truth + rng.normal(scale=0.1, size=n) + _problem.outliers(rng, n, p_fail), truth
