"""Sparse, wide and many-parameter fits, each with the solver that a user would pick instead."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve
from sklearn import datasets, linear_model, svm

import smodjax as smod
from smodjax import losses, regularizers
from smodjax._support.trees import Tree

Random = np.random.Generator


class Case(NamedTuple):
    """`peer()` returns parameters."""

    objective: smod.Composite
    data: Tree
    x0: Tree
    regularizer: Any
    peer: Callable[[], Tree]

    def solve(self, **options: Any) -> smod.Solution:
        return smod.solve(*self[:3], regularizer=self.regularizer, progress=False, **options)

    def value(self, x: Tree) -> float:
        penalty = 0.0 if self.regularizer is None else self.regularizer.value(x)
        return float(self.objective(x, self.data) + penalty)


def sparse_fit(a: Any, y: np.ndarray, kind: str, weight: float = 1e-4) -> Case:
    """Logistic regression with `l2` or `l1`, a `hinge` classifier, or a `lasso`."""
    a = sparse.csr_array((a.data, a.indices.astype("i4"), a.indptr.astype("i4")), shape=a.shape)
    options: dict[str, Any] = {
        "C": 1 / (weight * len(y)),
        "fit_intercept": False,
        "max_iter": 10**6,
    }
    penalty = (regularizers.l1 if kind in ("l1", "lasso") else regularizers.l2_squared)(weight)
    if kind == "hinge":
        objective = smod.Composite(losses.hinge(), lambda x, s: 1 - s[1] * (s[0] @ x))
        model = svm.LinearSVC(loss="hinge", tol=1e-6, **options)
    elif kind == "lasso":
        objective = smod.Composite(losses.squared(), lambda x, s: s[0] @ x - s[1])
        model = linear_model.Lasso(weight, fit_intercept=False, tol=1e-10, max_iter=10**6)
    else:
        objective = smod.Composite(losses.logistic(), lambda x, s: -s[1] * (s[0] @ x))
        options |= {"l1_ratio": float(kind == "l1"), "solver": "liblinear", "tol": 1e-8}
        model = linear_model.LogisticRegression(**options)
    return Case(
        objective, (a, y), np.zeros(a.shape[1]), penalty, lambda: model.fit(a, y).coef_.ravel()
    )


def softmax() -> Case:
    a, y = datasets.load_digits(return_X_y=True)
    objective = smod.Composite(
        losses.softmax_cross_entropy(), lambda w, s: s[0] @ w - (s[0] @ w)[s[1]]
    )
    model = linear_model.LogisticRegression(
        C=1 / (1e-3 * len(y)), fit_intercept=False, tol=1e-10, max_iter=10**4
    )
    penalty, peer = regularizers.l2_squared(1e-3), lambda: model.fit(a / 16, y).coef_.T
    return Case(objective, (a / 16, y), np.zeros((64, 10)), penalty, peer)


def wide_quantile(rng: Random, n: int = 100, d: int = 10_000, weight: float = 0.05) -> Case:
    a = rng.normal(size=(n, d))
    b = a[:, :10] @ rng.normal(size=10) + rng.standard_t(2, n)

    def peer() -> np.ndarray:
        limits = np.full(2 * d, n * weight)
        dual = optimize.linprog(-b, np.r_[a.T, -a.T], limits, bounds=(-0.5, 0.5))
        return np.array([-1, 1]) @ dual.ineqlin.marginals.reshape(2, d)

    objective = smod.Composite(losses.quantile(0.5), lambda x, s: s[1] - s[0] @ x)
    return Case(objective, (a, b), np.zeros(d), regularizers.l1(weight), peer)


def _least_squares(inner: Any, data: Tree, x0: Tree, touched: np.ndarray) -> Case:
    """The peer is SciPy with a sparse Jacobian. `touched` has each sample's flat parameters."""
    objective, (flat, unravel) = smod.Composite(losses.squared(), inner), ravel_pytree(x0)
    residuals = jax.jit(lambda x: objective.residuals(unravel(x), data).ravel())
    columns = np.repeat(touched, len(residuals(flat)) // len(touched), axis=0)
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns.ravel())))
    options = {"jac_sparsity": pattern, "x_scale": "jac", "ftol": 1e-10, "max_nfev": 100}

    def peer() -> Tree:
        return unravel(optimize.least_squares(residuals, flat, **options).x)

    return Case(objective, data, x0, None, peer)


def global_fit(rng: Random, curves: int = 1000, points: int = 20) -> Case:
    """Many decays with a height and a baseline each, and one rate."""
    t, i = np.tile(np.linspace(0, 5, points), curves), np.repeat(np.arange(curves), points)
    height, base = rng.uniform(1, 5, curves), rng.uniform(0, 1, curves)
    y = height[i] * np.exp(-0.7 * t) + base[i] + 0.05 * rng.normal(size=len(t))

    def inner(x: Tree, s: Tree) -> Any:
        return x[0][s[0]] * jnp.exp(-x[2] * s[1]) + x[1][s[0]] - s[2]

    x0 = np.ones(curves), np.ones(curves), np.ones(())
    return _least_squares(inner, (i, t, y), x0, np.c_[i, curves + i, 0 * i + 2 * curves])


def film_tracks(rng: Random, path: Path) -> Case:
    """Bundle adjustment: camera poses and points from real tracks, after a disturbance."""
    film = dict(np.load(path))
    (focal, *middle, k1, k2), camera, point = film["lens"], film["camera"], film["point"]

    def inner(x: Tree, sample: Tree) -> Any:
        c, p, rotation, pixel = sample
        pose, y = x[0][c], rotation @ x[1][p]
        turn, shift = pose[:3], pose[3:]
        y += 2 * jnp.cross(turn, y + jnp.cross(turn, y)) / (1 + turn @ turn) + shift  # Cayley
        z = y[:2] / y[2]
        return focal * z * (1 + k1 * (z @ z) + k2 * (z @ z) ** 2) + np.array(middle) - pixel

    poses = np.c_[0 * film["translations"], film["translations"]]
    x0 = tuple(v + 0.01 * rng.normal(size=v.shape) for v in (poses, film["points"]))
    touched = np.c_[6 * camera[:, None] + range(6), poses.size + 3 * point[:, None] + range(3)]
    data = camera, point, film["rotations"][camera], film["pixels"]
    return _least_squares(inner, data, x0, touched)


def pose_graph(rng: Random, poses: int = 3000) -> Case:
    """A walk in the plane with a few loop closures, started from its odometry.

    The peer is ten steps of Gauss and Newton's method with SciPy's sparse factorization.
    """

    def seen(a: Any, b: Any, xp: Any) -> Any:
        (x, y, turn), cos, sin = (b - a).T, xp.cos(a.T[2]), xp.sin(a.T[2])
        return xp.stack([cos * x + sin * y, cos * y - sin * x, turn], axis=-1)

    def walk(steps: np.ndarray) -> np.ndarray:
        angles = np.r_[0, np.cumsum(steps[:, 2])]
        places = np.r_[0, np.cumsum(np.exp(1j * angles[:-1]) * (steps[:, :2] @ [1, 1j]))]
        return np.c_[places.real, places.imag, angles]

    truth = walk(rng.normal([1, 0, 0], [0, 0, 0.5], (poses - 1, 3)))
    ends = rng.integers(poses - 100, size=poses // 20)
    i = np.r_[np.arange(poses - 1), ends]
    j = np.r_[np.arange(1, poses), ends + rng.integers(2, 100, len(ends))]
    measured = seen(truth[i], truth[j], np) + 0.01 * rng.normal(size=(len(i), 3))
    objective = smod.Composite(losses.squared(), lambda x, s: seen(x[s[0]], x[s[1]], jnp) - s[2])
    data, x0 = (i, j, measured), walk(measured[: poses - 1])
    model = jax.jit(lambda x: smod.linearize(objective, x, data))

    def peer() -> np.ndarray:
        x = x0.copy()
        for _ in range(10):
            linear = jax.tree.map(np.asarray, model(x))
            free = linear.jacobian.tocsr()[:, 3:]  # the first pose is held
            x[1:] -= spsolve(free.T @ free, free.T @ linear.residuals.ravel()).reshape(-1, 3)
        return x

    return Case(objective, data, x0, None, peer)


def completion(rng: Random, size: int = 2000, rank: int = 3) -> Case:
    """A matrix from 20 entries a row and rank, a tenth of them gross. The peer is the truth."""
    u, v = rng.normal(size=(2, size, rank))
    i, j = rng.integers(size, size=(2, 20 * size * rank))
    b = np.sum(u[i] * v[j], axis=1) + (rng.random(len(i)) < 0.1) * rng.normal(0, 10, len(i))
    objective = smod.Composite(losses.absolute(), lambda x, s: x[0][s[0]] @ x[1][s[1]] - s[2])
    x0 = tuple(0.3 * rng.normal(size=(2, size, rank)))
    return Case(objective, (i, j, b), x0, None, lambda: (u, v))
