"""An objective together with its data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smodjax import sparse
from smodjax._support import arrays, checks, memory
from smodjax._support.trees import Tree
from smodjax.objective import Composite
from smodjax.optimizers import check_problem
from smodjax.regularizers import Regularizer


def relative_distance(params: Tree, truth: Tree) -> float:
    """|params - truth| / |truth|."""
    x, y = (np.concatenate([np.ravel(v) for v in jax.tree.leaves(t)]) for t in (params, truth))
    return float(np.linalg.norm(x - y) / np.linalg.norm(y))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What a sweep runs on.

    Attributes:
      objective: the loss.
      data: all samples, as a pytree with a leading sample axis. SciPy's sparse matrices in it
        become `sparse_rows`.
      params: any parameters of the right shapes. Random starts are shaped like them.
      truth: the parameters that made the data, if known.
      distance: `distance(params, truth)`, relative and up to the problem's symmetry.
      regularizer: added to the objective, if given.
      name: a label for results and figures.
    """

    objective: Composite
    data: Tree = dataclasses.field(repr=False)
    params: Tree = dataclasses.field(repr=False)
    truth: Tree = dataclasses.field(default=None, repr=False)
    distance: Callable[[Tree, Tree], float] = relative_distance
    regularizer: Regularizer | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        check_problem(self.objective, self.regularizer)
        object.__setattr__(self, "data", sparse.converted(self.data))
        checks.sample_count(self.data)
        checks.finite("data", self.data)
        if self.truth is not None:
            checks.finite("truth", self.truth)
            found, wanted = (jax.tree.map(np.shape, tree) for tree in (self.truth, self.params))
            if found != wanted:
                raise ValueError(f"The truth has shape {found} and the parameters {wanted}.")

    @property
    def samples(self) -> int:
        return checks.sample_count(self.data)

    def random_params(self, seed: int) -> Tree:
        """Parameters drawn from N(0, I)."""
        rng = np.random.default_rng(seed)
        return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), self.params)

    def distance_to_truth(self, params: Tree) -> float:
        """The relative distance, or NaN if the truth is not known."""
        if self.truth is None:
            return float("nan")
        with np.errstate(all="ignore"):
            return float(self.distance(params, self.truth))


def matrix(name: str, a: Any, kind: Any = arrays.real) -> Any:
    """A checked array, or sparse rows."""
    return sparse.checked(name, a) if sparse.is_sparse(a) else arrays.matrix(name, a, kind)


def linear_data(
    a: Any, b: Any, truth: Any, kind: Any = arrays.real
) -> tuple[dict[str, Any], np.ndarray, Any]:
    """The checked data, zero parameters and truth of a problem with one matrix."""
    a = matrix("A", a, kind)
    data = {"a": a, "b": arrays.vector("b", b, "A", a.shape, 0)}
    if truth is not None:
        real = sparse.is_rows(a) or np.isrealobj(a)
        truth = arrays.vector("x_true", truth, "A", a.shape, 1, arrays.real if real else kind)
    return data, np.zeros(a.shape[1]), truth


def generator(seed: int) -> np.random.Generator:
    """The stream of a generated instance, independent of the random start with the same seed."""
    checks.count("seed", seed, least=0)
    return np.random.default_rng([seed, 1])


def check_fraction(p_fail: float) -> None:
    checks.require("p_fail", p_fail, lambda p: (p >= 0) & (p <= 1), "in [0, 1]")


def design_matrix(rng: np.random.Generator, n: int, d: int, kappa: float) -> np.ndarray:
    """The paper's Q D: Gaussian, with column scales evenly spaced in [1 / kappa, 1]."""
    checks.count("n", n)
    checks.count("d", d)
    checks.require("kappa", kappa, lambda k: (k >= 1) & np.isfinite(k), "at least 1")
    memory.require(f"A {n} x {d} matrix", 8 * n * d)
    matrix = rng.normal(size=(n, d))
    matrix *= np.linspace(1, 1 / kappa, d)
    return matrix


def unit_vector(rng: np.random.Generator, d: int) -> np.ndarray:
    vector = rng.normal(size=d)
    return vector / np.linalg.norm(vector)


def outliers(rng: np.random.Generator, n: int, p_fail: float) -> np.ndarray:
    """The paper's corruption: N(0, 25) with probability `p_fail`, else 0."""
    check_fraction(p_fail)
    return (rng.random(n) < p_fail) * rng.normal(scale=5, size=n)
