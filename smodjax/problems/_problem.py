"""An objective with its data, and the checks, draws and starts that the built-in ones share."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from smodjax import regularizers, sparse
from smodjax._support import arrays, checks, memory
from smodjax._support.trees import Tree
from smodjax.methods import check_problem
from smodjax.objective import Objective
from smodjax.regularizers import Regularizer

Matrix = np.ndarray | sparse.SparseRows


def relative_distance(params: Tree, truth: Tree) -> float:
    """|params - truth| / |truth|."""
    x, y = (np.concatenate([np.ravel(v) for v in jax.tree.leaves(t)]) for t in (params, truth))
    return float(np.linalg.norm(x - y) / np.linalg.norm(y))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What a sweep runs on.

    Attributes:
      objective: the loss, a `Composite` or a `Sum`.
      data: all samples, in any form that `solve` takes. They are held as a pytree of arrays.
      params: any parameters of the right shapes. Random starts are shaped like them.
      truth: the parameters that made the data, if known.
      distance: `distance(params, truth)`, relative and up to the problem's symmetry.
      regularizer: added to the objective, if given. A prefix of the parameters' tree becomes one.
      name: a label for results and figures.
      sampler: `sampler(key, m)`, a fresh batch like `data` for each step, in JAX. It gets the
        batch size as the sweep was given it. Runs are still judged on `data`.
    """

    objective: Objective
    data: Tree = dataclasses.field(repr=False)
    params: Tree = dataclasses.field(repr=False)
    truth: Tree = dataclasses.field(default=None, repr=False)
    distance: Callable[[Tree, Tree], float] = relative_distance
    regularizer: Regularizer | None = None
    name: str = "custom"
    sampler: Callable[[jax.Array, Tree], Tree] | None = None

    def __post_init__(self) -> None:
        check_problem(self.objective, self.regularizer)
        object.__setattr__(self, "regularizer", regularizers.over(self.regularizer, self.params))
        for path, leaf in jax.tree.leaves_with_path(self.params):
            if np.asarray(leaf).dtype.kind in "OSU":
                raise TypeError(
                    f"params{jax.tree_util.keystr(path)} is {leaf!r}, and a problem's parameters "
                    "must be arrays. Split a model, and let inner close over the rest."
                )
        with jax.enable_x64(True):  # a sweep has its own precision, and checks the range in that
            data = self.objective.read(self.data, self.params, whole=True)
        object.__setattr__(self, "data", data)
        if not self.samples:
            raise ValueError("A problem needs data for at least one of its terms.")
        if self.sampler is not None:
            checks.function("sampler", self.sampler, "key, m")
        if self.truth is not None:
            checks.finite("truth", self.truth)
            found, wanted = (jax.tree.map(np.shape, tree) for tree in (self.truth, self.params))
            if found != wanted:
                raise ValueError(f"The truth has shape {found} and the parameters {wanted}.")

    @property
    def samples(self) -> int:
        """How many there are, in all terms together."""
        return sum(jax.tree.leaves(self.counts))

    @property
    def counts(self) -> Tree:
        return self.counts_of(self.data)

    def counts_of(self, batch: Tree) -> Tree:
        """The number of samples, or for a `Sum` that of each term, keyed as the batch is."""
        self.objective.split(batch)  # which names a key that is wrong

        def below(path: tuple[str, ...], part: Tree) -> Tree:
            if any(term.path == path for term in self.objective.terms):
                return checks.sample_count(part)
            return {k: below((*path, k), x) for k, x in (part or {}).items() if x is not None}

        return below((), batch)

    def random_params(self, seed: int) -> Tree:
        """Parameters drawn from N(0, I)."""
        rng = np.random.default_rng(seed)

        def draw(leaf: ArrayLike) -> np.ndarray:
            x = rng.normal(size=np.shape(leaf))
            return (x + 1j * rng.normal(size=x.shape)) / 2**0.5 if np.iscomplexobj(leaf) else x

        return jax.tree.map(draw, self.params)

    def distance_to_truth(self, params: Tree) -> float:
        """The relative distance, or NaN if the truth is not known."""
        if self.truth is None:
            return float("nan")
        with np.errstate(all="ignore"):
            return float(self.distance(params, self.truth))


def matrix(name: str, a: object, kind: arrays.Convert = arrays.real) -> Matrix:
    """A checked array, or sparse rows."""
    return sparse.checked(name, a) if sparse.is_sparse(a) else arrays.matrix(name, a, kind)


def linear_data(
    a: object, b: ArrayLike, truth: ArrayLike | None, kind: arrays.Convert = arrays.real
) -> tuple[Tree, np.ndarray, np.ndarray | None]:
    """The checked data, zero parameters and truth of a problem with one matrix."""
    a = matrix("A", a, kind)
    data = {"a": a, "b": arrays.vector("b", b, "A", a.shape, 0)}
    if truth is None:
        return data, np.zeros(a.shape[1]), None
    kind = arrays.real if isinstance(a, sparse.SparseRows) or np.isrealobj(a) else kind
    return data, np.zeros(a.shape[1]), arrays.vector("x_true", truth, "A", a.shape, 1, kind)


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


def dense(a: Matrix) -> np.ndarray:
    if not isinstance(a, sparse.SparseRows):
        return a
    memory.require("The spectral start of a sparse matrix", 32 * max(a.shape) * a.shape[1])
    return a.tocsr().toarray()


def rank_weights(b: np.ndarray) -> np.ndarray:
    """Weights in [-1, 0] that are lowest for the smallest measurements.

    A row with a small measurement is nearly orthogonal to the signal, so the signal is close to
    the leading eigenvector of A^H diag(weights) A. Large measurements all get weight 0, and so do
    those that are not positive, which are mostly dropouts.
    """
    positive = np.sort(b[b > 0])
    rank = np.searchsorted(positive, b) / max(len(positive), 1)
    return np.where(b > 0, -((1 - rank) ** 2), 0.0)


def spectral_length(predicted: np.ndarray, b: np.ndarray) -> float:
    """The factor on a direction that matches the median of its measurements to that of b."""
    seen = predicted[predicted > 1e-20 * predicted.max()]  # most sparse rows may miss the direction
    if not ((b > 0).any() and seen.size):
        return 0.0
    return float(np.sqrt(np.median(b[b > 0]) / np.median(seen)))


def phase_aligned(signal: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A complex signal, with the global phase that brings it closest to `like`."""
    return signal * np.exp(1j * np.angle(np.vdot(signal, like)))
