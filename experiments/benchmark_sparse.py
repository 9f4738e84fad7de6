"""Steps on looked-up parameters and epochs on a sparse matrix, against the subgradient method.

Times are of compiled loops of steps. Memory is what XLA plans for such a loop, its data included.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import smodjax as smod
from experiments.helpers import common, documents, timing
from smodjax._support import trees
from smodjax.objective import full_value

_RANK, _L2 = 10, 1e-4
_METHODS = {"subgradient": smod.subgradient, "prox_linear": smod.prox_linear}
_RATES = {"subgradient": 10.0, "prox_linear": 10.0}  # of an epoch


def _embed(table: Any, i: jax.Array) -> Any:
    import flax.linen

    return flax.linen.Embed(*table.shape).apply({"params": {"embedding": table}}, i)


_SPELLINGS: dict[str, Callable[[Any, Any], Any]] = {
    "x[i]": lambda x, i: x[i],
    "x[i, j]": lambda x, i: x[i, jnp.arange(_RANK)],
    "x[indices]": lambda x, i: x[jnp.stack([i, i - 1])].mean(axis=0),
    "jnp.take": lambda x, i: jnp.take(x, i, axis=0),
    "dynamic_slice": lambda x, i: lax.dynamic_slice_in_dim(x, i, 1)[0],
    "Flax's Embed": _embed,
}


def _loop(optimizer: Any, params: Any, data: Any, batches: Any) -> tuple[Callable[[], Any], float]:
    """A compiled run over these rows of the data, and the bytes that it holds."""

    def run(params: Any, data: Any, batches: Any) -> Any:
        def step(carry: Any, rows: jax.Array) -> Any:
            params, state = carry
            updates, state = optimizer.update(None, state, params, batch=trees.take(data, rows))
            return (optax.apply_updates(params, updates), state), state.converged

        (params, _), converged = lax.scan(step, (params, optimizer.init(params)), batches)
        return params, converged.all()

    arguments = jax.device_put((params, data, batches))
    traced = jax.jit(run).trace(*arguments)
    compiled = traced.lower().compile()
    plan: Any = compiled.memory_analysis()
    given = {id(a): a.nbytes for a in jax.tree.leaves((arguments, traced.jaxpr.consts))}
    held = plan.temp_size_in_bytes + plan.output_size_in_bytes + sum(given.values())
    return functools.partial(compiled, *arguments), held


def _race(work: str, loops: dict[str, Any], size: int, steps: int) -> list[dict[str, Any]]:
    seconds = timing.best_seconds({name: run for name, (run, _) in loops.items()}, 3)
    return [
        {
            "work": work,
            "method": name,
            "seconds": seconds[name],
            "microseconds_a_step": 1e6 * seconds[name] / steps,
            "times_subgradient": seconds[name] / seconds["subgradient"],
            "megabytes": held / 1e6,
            "times_parameters": held / (8 * size),
        }
        for name, (_, held) in loops.items()
    ]


def _lookups(work: str, look_up: Callable[[Any, Any], Any], size: int) -> list[dict[str, Any]]:
    rng, steps, n = np.random.default_rng(0), common.choose(100, 2), size // (2 * _RANK)
    params = tuple(rng.normal(size=(2, n, _RANK)))
    data = *rng.integers(n, size=(2, 64 * steps)), rng.normal(size=64 * steps)
    objective = smod.Composite(
        smod.losses.absolute(), lambda x, s: look_up(x[0], s[0]) @ look_up(x[1], s[1]) - s[2]
    )
    batches = np.arange(64 * steps).reshape(steps, 64)
    loops = {name: _loop(m(objective, 10.0), params, data, batches) for name, m in _METHODS.items()}
    return [row | {"objective": ""} for row in _race(work, loops, size, steps)]


def _epoch(work: str, a: Any, y: np.ndarray) -> list[dict[str, Any]]:
    from sklearn.linear_model import SGDClassifier

    problem, (n, d) = smod.problems.regression.logistic(a, y, l2=_L2), a.shape
    objective, regularizer = problem.objective, problem.regularizer
    batches = np.random.default_rng(0).permutation(n)[: n // 32 * 32].reshape(-1, 32)
    loops = {
        name: _loop(
            method(objective, _RATES[name], regularizer=regularizer),
            problem.params,
            problem.data,
            batches,
        )
        for name, method in _METHODS.items()
    }
    peer = SGDClassifier(
        "log_loss", alpha=_L2, fit_intercept=False, max_iter=1, tol=None, random_state=0
    )
    loops["SGDClassifier"] = lambda: (peer.fit(a, y).coef_[0], True), np.nan
    rows = _race(work, loops, d, len(batches))
    for row, (run, _) in zip(rows, loops.values(), strict=True):
        params, converged = run()
        if not converged:
            raise ValueError(f"A step of {row['method']} was not solved, in: {work}.")
        row["objective"] = float(full_value(objective, regularizer, params, problem.data))
    return rows


def main() -> None:
    size, rows = common.choose(200_000, 2000), []
    for name in common.choose(list(_SPELLINGS), ["x[i]"]):
        rows += _lookups(name, _SPELLINGS[name], size)
    rng, (n, d) = (
        np.random.default_rng(0),
        common.choose((documents.ROWS, documents.COLUMNS), (200, 500)),
    )
    a, y = documents.generate(rng, n, d)
    rows += _epoch("epoch", a, y)
    if not common.FLAGS.quick:
        rows += _lookups("x[i], ten times the parameters", _SPELLINGS["x[i]"], 10 * size)
        rows += _epoch("epoch, one row full", *documents.generate(rng, n, d, full_row=True))
        rows += _epoch("epoch, ten times the rows", *documents.generate(rng, 10 * n, d))
        rows += _epoch("epoch, ten times the columns", *documents.generate(rng, n, 10 * d))
    common.show(rows)
    common.save("benchmark_sparse", rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
