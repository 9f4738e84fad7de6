"""Batches of dual QPs: the default solver against DAQP and against tuned BoxOSQP, on one core.

The QPs are the SPL steps of phase retrieval at the sweep's ten step sizes. All solvers get the
same matrices. Ours are timed with their duality-gap check, at a relative gap of 1e-10. OSQP
is restarted every 1,000 iterations, which on these QPs is faster than its default.
"""

import dataclasses
import functools
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import numpy as np

import smodjax as smod
from experiments.helpers import common, timing
from smodjax.jacobians import Form


@dataclasses.dataclass(frozen=True)
class _GivenGram:
    """A Jacobian known only by J J^T, with points represented by their change of the residuals."""

    matrix: jax.Array
    form = Form.GRAM

    def apply(self, vector: jax.Array) -> jax.Array:
        return vector

    def pull_back(self, weights: jax.Array) -> jax.Array:
        return weights @ self.matrix

    def gram(self, weights: None = None) -> jax.Array:
        return self.matrix


@functools.partial(jax.jit, static_argnums=0)
def _ours(solver: Any, matrices: jax.Array, residuals: jax.Array) -> jax.Array:
    def one(problem: tuple[jax.Array, jax.Array]) -> Any:
        matrix, r = problem
        zero = jnp.zeros_like(r)
        model = smod.LinearizedModel(zero, r[:, None], _GivenGram(matrix), smod.losses.absolute())
        return smod.prox(model, zero, len(r), solver=solver).duals

    return jax.lax.map(one, (matrices, residuals))[..., 0]


def _daqp(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    m = residuals.shape[1]
    constraints = (np.zeros((0, m)), np.ones(m), -np.ones(m))
    return np.array(
        [
            daqp.solve(q, -r, *constraints, primal_tol=1e-10)[0]
            for q, r in zip(matrices, residuals, strict=True)
        ]
    )


def _problems(m: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    problem, rng = smod.problems.phase_retrieval.generate(), np.random.default_rng(0)
    matrices, residuals = [], []
    for alpha0 in np.repeat(np.geomspace(0.1, 100, 10), count // 10):
        rows = rng.permutation(problem.samples)[:m]
        a, b = problem.data["a"][rows], problem.data["b"][rows]
        features = a @ rng.normal(scale=0.3, size=a.shape[1])  # as large as the sweep's iterates
        jacobian = 2 * features[:, None] * a
        matrices.append(alpha0 / np.sqrt(200 * problem.samples * m) * jacobian @ jacobian.T)
        residuals.append(features**2 - b)
    return np.array(matrices), np.array(residuals)


def _worst_gap(matrices: np.ndarray, residuals: np.ndarray, duals: Any) -> float:
    duals = np.clip(np.asarray(duals), -1, 1)
    change = np.einsum("nij,nj->ni", matrices, duals)
    after = residuals - change
    return np.max(
        np.sum(abs(after) - duals * after, 1) / np.sum(abs(after) + duals * change / 2, 1)
    )


def main() -> None:
    rows, count = [], common.choose(1000, 10)
    for m in common.choose((8, 32, 64), (8,)):
        problems = _problems(m, count)
        placed = jax.device_put(problems)
        tasks = {
            "default": functools.partial(_ours, None, *placed),
            "daqp": functools.partial(_daqp, *problems),
            "osqp": functools.partial(
                _ours, smod.solvers.box_osqp(1e-10, max_iterations=1000), *placed
            ),
        }
        seconds = timing.best_seconds(tasks, common.choose(7, 1))
        rows += [
            {"m": m, "solver": name, "microseconds": 1e6 * seconds[name] / count}
            | {"times_default": seconds[name] / seconds["default"]}
            | {"worst_gap": _worst_gap(*problems, task())}
            for name, task in tasks.items()
        ]
    common.show(rows)
    common.save("benchmark_qp", rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
