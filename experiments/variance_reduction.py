"""Variance reduction against a decaying rate, on the logistic and the hinge loss with l2 = 1e-4.

Every method runs for 20 shuffled epochs at each rate, on batches of 32. At its best rate SAGA,
whose steps are cheaper, also gets the time that prox_linear took. Times are CPU times without
compilation, so run this on one core: taskset -c 0 python -m experiments.variance_reduction.
"""

import itertools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags
from jax import Array
from matplotlib.figure import Figure

import smodjax as smod
from experiments.helpers import common, curves
from smodjax._support import figures, trees

flags.DEFINE_string("data", None, "A file with two labels: generated data if unset.", **common.IN)

_BATCH_SIZE, _EPOCHS, _L2 = 32, 20, 1e-4
_MOST_EPOCHS = 400  # of SAGA, when it runs against the clock
_FLOOR = 1e-15  # the rounding of the objective
# name: (method, whether its variance is reduced). If not, the rate decays to a thousandth.
_METHODS = {
    "subgradient, decayed": (smod.subgradient, False),
    "prox_linear, decayed": (smod.prox_linear, False),
    "variance_reduced(subgradient): SAGA": (smod.subgradient, True),
    "variance_reduced(prox_linear)": (smod.prox_linear, True),
}


def _arrays() -> tuple[Any, Any]:
    """Generated rows are like a9a's: a few categories each, of which some are rare."""
    if common.FLAGS.data:
        found = smod.files.read(common.FLAGS.data)
        return found.a, found.b
    rng, (n, d) = np.random.default_rng(0), common.choose((32000, 120), (3200, 20))
    a = 1.0 * (rng.random((n, d)) < np.geomspace(0.8, 1 / d**1.5, d))
    return a, a @ rng.normal(size=d) + rng.logistic(size=n) > 0


def _runner(problem: smod.Problem, least: float, name: str) -> Callable[..., list[curves.Point]]:
    (method, reduced), objective, penalty = _METHODS[name], problem.objective, problem.regularizer
    assert penalty is not None
    data, n = jax.tree.map(jnp.asarray, problem.data), len(problem.data["b"])
    per_epoch = n // _BATCH_SIZE

    def optimizer(data: Any, rate: Any) -> Any:
        if reduced:
            return smod.variance_reduced(method, objective, data, rate, penalty)
        steps = _EPOCHS * per_epoch
        return method(objective, lambda k: rate * 1e-3 ** (k / steps), regularizer=penalty)

    def update(settings: Any, k: Array, params: Array, state: Any) -> Any:
        data, rate, batches = settings
        rows = batches[k]
        extras = {"indices": rows, "batch": trees.take(data, rows)}
        return optimizer(data, rate).update(None, state, params, **extras)

    excess = jax.jit(lambda x, data: objective(x, data) + penalty.value(x) - least)
    follow = curves.follower(update, lambda x: jnp.maximum(excess(x, data), _FLOOR), per_epoch)

    def run(rate: float, seed: int, epochs: int = _EPOCHS, **limit: float) -> list[curves.Point]:
        rng, x = np.random.default_rng(seed), jnp.zeros_like(problem.params)
        orders = [rng.permutation(n)[: per_epoch * _BATCH_SIZE] for _ in range(epochs)]
        settings = data, rate, jnp.asarray(np.reshape(orders, (-1, _BATCH_SIZE)), jnp.int32)
        points = follow(settings, x, optimizer(data, rate).init(x), epochs * per_epoch, **limit)
        return [{"epochs": point["steps"] // per_epoch} | point for point in points]

    return run


def _compare(problem: smod.Problem) -> tuple[list[common.Row], list[common.Row]]:
    """The last error at each rate, and the curves at each method's best rate."""
    solution = smod.solve(
        problem.objective, problem.data, problem.params, regularizer=problem.regularizer
    )
    if not solution.converged:
        raise ValueError(f"The optimum of the {problem.name} loss was not found: {solution}")
    seeds, rates = (
        range(common.seeds(most=3)),
        common.choose([0.1, 0.3, 1, 3, 10, 30, 100], [1, 10]),
    )
    ends: list[common.Row] = []
    rows: list[common.Row] = []
    longest = 0.0
    for name in reversed(_METHODS):
        run, labels = _runner(problem, float(solution.value), name), {"loss": problem.name}
        runs = {rate: [run(1.0 * rate, seed) for seed in seeds] for rate in rates}
        errors = {rate: [curves.last_error(points) for points in runs[rate]] for rate in rates}
        ends += [
            labels | {"method": name, "rate": rate, "median": np.median(found), "worst": max(found)}
            for rate, found in errors.items()
        ]
        rate = min(zip(map(np.median, errors.values()), rates, strict=True))[1]
        longest = max(longest, *(points[-1]["seconds"] for points in runs[rate]))
        if "SAGA" in name:
            runs[rate] = [run(1.0 * rate, seed, _MOST_EPOCHS, seconds=longest) for seed in seeds]
        for seed, points in enumerate(runs[rate]):
            rows += [labels | {"method": name, "rate": rate, "seed": seed} | p for p in points]
    return ends, rows


def _style(name: str) -> dict[str, Any]:
    method, reduced = _METHODS[name]
    dashes = figures.DASHES[0 if reduced else 1]
    return figures.method_style(method.__name__) | {"linestyle": dashes, "label": name}


def draw(ends: Sequence[common.Row], rows: Sequence[common.Row]) -> Figure:
    """A row for each loss. The curves have a line for each seed, and the rates their median."""
    losses = list(dict.fromkeys(row["loss"] for row in rows))
    figure, axes = figures.panels(3 * len(losses), height=3.0)
    panels = {loss: axes[3 * i : 3 * i + 3] for i, loss in enumerate(losses)}
    for (loss, name, _), run in itertools.groupby(rows, itemgetter("loss", "method", "seed")):
        curve = list(run)
        style: figures.Style = _style(name) | {"marker": "", "linewidth": 1}
        early = [row for row in curve if row["epochs"] <= _EPOCHS]
        for ax, column, shown in zip(panels[loss], ("epochs", "seconds"), (early, curve)):  # noqa: B905
            ax.plot(*zip(*map(itemgetter(column, "error"), shown), strict=True), **style)
    for (loss, name), group in itertools.groupby(ends, itemgetter("loss", "method")):
        points = map(itemgetter("rate", "median"), group)
        panels[loss][2].plot(*zip(*points, strict=True), **_style(name))
    for loss, (by_epoch, by_time, by_rate) in panels.items():
        best, label = f"{loss}, at the best rate", "objective above the optimum"
        by_epoch.set(title=best, xlabel="epochs", ylabel=label, xticks=range(0, _EPOCHS + 1, 5))
        by_time.set(title=best, xlabel="CPU seconds")
        by_rate.set(title=f"{loss}, after {_EPOCHS} epochs", xlabel="learning rate", xscale="log")
        lowest = min(row["error"] for row in rows if row["loss"] == loss)
        for ax in panels[loss]:
            ax.set(yscale="log", ylim=(lowest / 3, 10))
    return figure


def main() -> None:
    arrays, regression = _arrays(), smod.problems.regression
    losses = common.choose([regression.logistic, regression.hinge], [regression.logistic])
    found = [_compare(make(*arrays, l2=_L2)) for make in losses]
    ends, rows = (list(itertools.chain(*parts)) for parts in zip(*found, strict=True))
    common.show(ends)
    common.save("variance_reduction", rows, draw(ends, rows))
    common.save("variance_reduction_rates", ends)


if __name__ == "__main__":
    common.launch(main, __doc__)
