"""A network that solves a differential equation: `adaptive` with no option against a tuned Adam.

Each equation is operator(u) = operator(solution) on the unit square, with u = 0 on the boundary.
The loss is the squared residual at random points. Adam has the rate that is best on the first
seed, and `adaptive` stops before it has used Adam's time. Times are CPU times without compilation,
so run this on one core: taskset -c 0 python -m experiments.adaptive.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import smodjax as smod
from experiments.helpers import common, curves
from smodjax._support import figures

Field = Callable[[Array], Array]

_WIDTHS, _ADAM_STEPS = (2, 32, 32, 1), 8000
_ADAM_RATES: Sequence[float] = (3e-3, 1e-2, 3e-2, 1e-1)  # each decays to a hundredth
_LABELS = {"adam": "Adam, with a tuned and decaying rate", "spl": "smodjax.adaptive, untuned"}


def _bubble(z: Array) -> Array:
    return jnp.prod(4 * z * (1 - z))


def _laplacian(u: Field, z: Array) -> Array:
    def second(e: Array) -> Array:
        return jax.jvp(lambda y: jax.jvp(u, (y,), (e,))[1], (z,), (e,))[1]

    return functools.reduce(jnp.add, map(second, jnp.eye(len(z))))


def _burgers(u: Field, z: Array) -> Array:
    return jax.jvp(u, (z,), (jnp.array([u(z), 1]),))[1] - 0.05 * _laplacian(u, z)


# name: (operator, solution)
_EQUATIONS: dict[str, tuple[Callable[[Field, Array], Array], Field]] = {
    "Poisson": (_laplacian, lambda z: jnp.sin(2 * jnp.pi * z[0]) * jnp.sin(3 * jnp.pi * z[1])),
    "Allen-Cahn": (
        lambda u, z: 0.2 * _laplacian(u, z) + u(z) - u(z) ** 3,
        lambda z: _bubble(z) * jnp.sin(9 * z[0] * z[1] + 3 * z[0]),
    ),
    "Burgers": (_burgers, lambda z: _bubble(z) * jnp.tanh(6 * (z[0] - z[1]))),
}


def _start(seed: int) -> Any:
    rng = np.random.default_rng(seed)
    shapes = itertools.pairwise(_WIDTHS)
    return [(rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in shapes]


def _network(params: Any, z: Array) -> Array:
    hidden = 2 * z - 1
    for weights, bias in params[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (hidden @ params[-1][0] + params[-1][1])[0] * _bubble(z)


def race(
    name: str, seeds: int, rates: Sequence[float], steps: int | None = None
) -> list[common.Row]:
    """`adaptive` gets Adam's time, or else so many `steps`."""
    operator, solution = _EQUATIONS[name]
    objective = smod.Composite(
        smod.losses.squared(),
        lambda params, z: operator(functools.partial(_network, params), z) - operator(solution, z),
    )
    points = jnp.asarray(np.random.default_rng(1).random((2000, 2)))
    truth, ours = jax.vmap(solution)(points), smod.adaptive(smod.prox_linear, objective)

    def adam(rate: Any) -> optax.GradientTransformation:
        return optax.adam(lambda count: rate * 0.01 ** (count / _ADAM_STEPS))

    def adam_step(settings: Any, k: Array, params: Any, state: Any) -> Any:
        batch = jax.random.uniform(jax.random.fold_in(settings[0], k), (128, 2))
        return adam(settings[1]).update(jax.grad(objective)(params, batch), state)

    def our_step(key: Array, k: Array, params: Any, state: Any) -> Any:
        batch = jax.random.uniform(jax.random.fold_in(key, k), (256, 2))
        return ours.update(None, state, params, batch=batch)

    @jax.jit
    def error(params: Any) -> Array:
        found = jax.vmap(_network, (None, 0))(params, points)
        return jnp.linalg.norm(found - truth) / jnp.linalg.norm(truth)

    run_adam = curves.follower(adam_step, error, every=100)
    run_ours = curves.follower(our_step, error, every=10)
    rows: list[common.Row] = []
    for seed in range(seeds):
        x, key = _start(seed), jax.random.key(seed)
        tried = [(r, run_adam((key, r), x, adam(r).init(x), steps=_ADAM_STEPS)) for r in rates]
        rate, best = min(tried, key=lambda pair: curves.last_error(pair[1]))
        rates = (rate,)
        limit = {"steps": steps} if steps else {"seconds": best[-1]["seconds"]}
        found = run_ours(key, x, ours.init(x), **limit)
        for method, curve in (("adam", best), ("spl", found)):
            labels = {"equation": name, "seed": seed, "adam_rate": rate, "method": method}
            rows += [labels | point for point in curve]
    return rows


def draw(rows: Sequence[common.Row], column: str) -> Figure:
    """The error against "seconds" or "steps": a panel for each equation, a line for each seed."""
    names = list(dict.fromkeys(row["equation"] for row in rows))
    figure, axes = figures.panels(len(names))
    runs = itertools.groupby(rows, lambda row: (row["equation"], row["method"], row["seed"]))
    for (name, method, _), run in runs:
        x, y = zip(*((row[column], row["error"]) for row in run), strict=True)
        ax, color = axes[names.index(name)], figures.method_style(method)["color"]
        ax.plot(x, y, label=_LABELS[method], color=color, linewidth=0.9, alpha=0.8)
        ax.set(title=f"{name} equation", xlabel=column, yscale="log")
        if column == "steps":
            ax.set_xscale("log", nonpositive="mask")
    axes[0].set_ylabel("relative error of the network")
    return figure


def main() -> None:
    settings = common.choose((common.seeds(most=5), _ADAM_RATES), (1, [3e-2], 50))
    names = common.choose(list(_EQUATIONS), ["Poisson"])
    rows = [row for name in names for row in race(name, *settings)]
    ends = {(row["equation"], row["seed"], row["method"]): row for row in rows}
    summary = [
        {key: adam[key] for key in ("equation", "seed", "adam_rate", "seconds")}
        | {"adam": adam["error"], "adaptive": ours["error"], "adaptive_steps": ours["steps"]}
        | {"times_smaller": adam["error"] / ours["error"]}
        for adam, ours in zip(list(ends.values())[::2], list(ends.values())[1::2], strict=True)
    ]
    common.show(summary)
    common.save("adaptive", rows, draw(rows, "seconds"))
    common.save("adaptive_steps", summary, draw(rows, "steps"))


if __name__ == "__main__":
    common.launch(main, __doc__)
