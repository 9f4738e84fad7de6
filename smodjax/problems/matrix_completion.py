"""Robust matrix completion: minimize the mean of |<u[i], v[j]> - b| over the observed entries.

The parameters are {"u": u, "v": v}, and a sample is {"i": i, "j": j, "b": b}. The inner is a plain
function: a step finds by itself that a sample touches one row of each factor.
"""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from smodjax import losses
from smodjax._support import arrays, checks, memory
from smodjax._support.trees import Tree
from smodjax.objective import Composite
from smodjax.problems import _problem
from smodjax.problems._problem import Problem

if TYPE_CHECKING:  # importing it is slow
    from scipy.sparse import sparray

__all__ = ["from_entries", "generate", "objective", "spectral_start"]


def _inner(params: Tree, sample: Tree) -> Array:
    return (params["u"][sample["i"]] * params["v"][sample["j"]]).sum() - sample["b"]


def objective() -> Composite:
    """The loss."""
    return Composite(losses.absolute(), _inner)


def _norm(u: np.ndarray, v: np.ndarray) -> float:
    """The Frobenius norm of u v^T, which is never formed."""
    return float(np.linalg.norm(np.inner(np.linalg.qr(u, "r"), np.linalg.qr(v, "r"))))


def distance(params: Tree, truth: Tree) -> float:
    """The relative distance between the matrices u v^T, observed or not."""
    u, v = np.hstack([params["u"], -truth["u"]]), np.hstack([params["v"], truth["v"]])
    return _norm(u, v) / _norm(truth["u"], truth["v"])


def from_entries(matrix: "sparray", rank: int, truth: Tree = None) -> Problem:
    """The problem whose observations are the stored entries of a SciPy sparse matrix.

    A stored zero is an observation, and so is each of the repeated entries of a `coo_array`.
    `truth` is the pair of factors (u, v), if known.
    """
    import scipy.sparse

    if not scipy.sparse.issparse(matrix) or matrix.ndim != 2:
        raise TypeError(
            "from_entries takes a SciPy sparse matrix, such as scipy.sparse.coo_array((b, (i, j)), "
            f"shape), got {type(matrix).__name__} of shape {np.shape(matrix)}."
        )
    checks.count("rank", rank)
    memory.require(f"Factors of rank {rank} for {matrix.shape}", 8 * rank * sum(matrix.shape))
    entries = matrix.tocoo()
    data = {"i": entries.row, "j": entries.col, "b": arrays.real("The matrix", entries.data)}
    params = {name: np.zeros((size, rank)) for name, size in zip("uv", matrix.shape, strict=True)}
    if truth is not None:
        u, v = (truth["u"], truth["v"]) if isinstance(truth, dict) else truth
        truth = {"u": arrays.real("The true u", u), "v": arrays.real("The true v", v)}
    return Problem(objective(), data, params, truth, distance, name="matrix_completion")


def generate(
    rows: int = 200,
    columns: int = 200,
    rank: int = 3,
    n: int | None = None,
    p_fail: float = 0.1,
    seed: int = 0,
) -> Problem:
    """Gaussian factors, and `n` entries drawn with replacement, some with the paper's outliers.

    By default there are ten entries for each parameter.
    """
    import scipy.sparse

    for name, value in (("rows", rows), ("columns", columns), ("rank", rank)):
        checks.count(name, value)
    n = 10 * rank * (rows + columns) if n is None else n
    checks.count("n", n)
    memory.require(f"{n} entries of rank {rank}", 8 * (3 * n + rows + columns) * (rank + 1))
    rng = _problem.generator(seed)
    u, v = rng.normal(size=(rows, rank)), rng.normal(size=(columns, rank))
    i, j = rng.integers(rows, size=n), rng.integers(columns, size=n)
    b = np.sum(u[i] * v[j], axis=1) + _problem.outliers(rng, n, p_fail)
    return from_entries(scipy.sparse.coo_array((b, (i, j)), (rows, columns)), rank, (u, v))


def spectral_start(problem: Problem) -> Tree:
    """The leading singular vectors of the observed matrix, with its large entries clipped."""
    import scipy.sparse.linalg

    i, j, b = (problem.data[name] for name in "ijb")
    (rows, rank), columns = problem.params["u"].shape, len(problem.params["v"])
    if not b.any():
        return problem.params
    limit = 3 * np.median(np.abs(b[b != 0]))
    # The padding lets the iteration find as many vectors as the matrix has rows or columns.
    shape = max(rows, rank) + 1, max(columns, rank) + 1
    observed = scipy.sparse.csr_array((np.clip(b, -limit, limit), (i, j)), shape)
    start = np.random.default_rng(0).normal(size=min(shape))
    left, values, right = scipy.sparse.linalg.svds(observed, rank, v0=start)
    lengths = np.sqrt(values * rows * columns / len(b))
    return {"u": left[:rows] * lengths, "v": right.T[:columns] * lengths}
