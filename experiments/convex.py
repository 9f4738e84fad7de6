"""Plain, Polyak and Nesterov steps on convex problems, beside the bounds that the paper proves.

Each runs with its theorem's step size and is judged at its theorem's output: the random iterate
for the first two, whose expected gap is the mean along the run, and the last one for Nesterov.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import smodjax as smod
from experiments.helpers import common, training
from smodjax._support import figures
from smodjax.objective import full_value
from smodjax.problems import regression

_MOMENTA: dict[str, Any] = {"plain": 0.0, "Polyak 0.6": 0.6, "Nesterov": "nesterov"}
_PANELS = {"lasso": ("lasso", "SGD"), "least_absolute_deviations": ("absolute deviations", "SPL")}


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _values(
    problem: smod.Problem,
    method: Any,
    momentum: Any,
    m: int,
    steps: int,
    rates: jax.Array,
    keys: jax.Array,
) -> jax.Array:
    """For each key, the objective at the last iterate and its mean along the run."""
    optimizer = method(
        problem.objective, lambda k: rates[k], momentum=momentum, regularizer=problem.regularizer
    )
    value = functools.partial(full_value, problem.objective, problem.regularizer, data=problem.data)

    def one(key: jax.Array) -> jax.Array:
        last, total = training.run(
            optimizer,
            problem.params,
            problem.data,
            m,
            steps,
            key,
            lambda total, _, x: total + value(x),
            0.0,
        )
        return jnp.array([value(last), total / steps])

    return jax.lax.map(one, keys)


def _theorem(
    momentum: Any, steps: int, m: int, first_gap: float, constants: dict[str, float]
) -> tuple[Any, float]:
    """The schedule and the proven bound."""
    lipschitz, radius, tau = (constants[name] for name in ("lipschitz", "radius", "model_error"))
    noise = lipschitz * radius / np.sqrt(m * steps)
    if momentum == "nesterov":
        bound = 2 * tau * radius**2 / (steps * (steps + 1)) + 4 * np.sqrt(2 / 3) * noise
        return smod.schedules.nesterov(steps, m, **constants), bound
    bound = first_gap / steps + tau * radius**2 / (2 * (1 - momentum) * steps) + 2 * noise
    return smod.schedules.convex(steps, m, momentum, **constants), bound


def _constants(problem: smod.Problem, optimum: np.ndarray) -> dict[str, float]:
    """L is the root mean square of the samples' gradients at the start, which is zero."""
    a, b = problem.data["a"], problem.data["b"]
    smooth = problem.regularizer is not None
    return {
        "lipschitz": np.sqrt(np.mean(np.sum(a**2, axis=1) * (b**2 if smooth else 1))),
        "radius": float(np.linalg.norm(optimum)),
        "model_error": np.linalg.norm(a, 2) ** 2 / len(a) if smooth else 0.0,
    }


def draw(rows: Sequence[common.Row]) -> Figure:
    panels = list(dict.fromkeys((row["problem"], row["m"]) for row in rows))
    figure, axes = figures.panels(len(panels), columns=4, height=3.6)
    for ax, (problem, m) in zip(axes, panels, strict=True):
        title, method = _PANELS[problem]
        for name, dashes in zip(_MOMENTA, figures.DASHES, strict=False):
            curve = [r for r in rows if (r["problem"], r["m"], r["momentum"]) == (problem, m, name)]
            budgets, look = [row["K"] for row in curve], figures.method_style(method)
            common.band(ax, budgets, curve, label=f"{method}, {name}", linestyle=dashes, **look)
            bound: figures.Style = figures.GUIDE | {"linestyle": dashes, "label": f"bound, {name}"}
            ax.plot(budgets, [row["bound"] for row in curve], **bound)
        ax.set(xscale="log", yscale="log", xlabel="iterations K", title=f"{title}, m = {m:g}")
    axes[0].set_ylabel("optimality gap")
    return figure


def main() -> None:
    shape, sizes = common.choose(((500, 50), (1, 32)), ((24, 5), (1,)))
    budgets = common.choose((16, 64, 256, 1024, 4096, 16384), (16, 64))
    lasso = regression.lasso(*regression.generate_arrays(*shape, p_fail=0))
    deviations = regression.least_absolute_deviations(*regression.generate_arrays(*shape))
    cases = [(lasso, smod.subgradient), (deviations, smod.prox_linear)]
    keys, rows = jax.random.split(jax.random.key(0), common.seeds()), []
    for (problem, method), m in itertools.product(cases, sizes):
        best = smod.solve(
            problem.objective, problem.data, problem.params, regularizer=problem.regularizer
        )
        if best.status != smod.Status.CONVERGED:
            raise ValueError(f"The optimum of {problem.name} was not found: {best.status.message}")
        constants = _constants(problem, best.params)
        first_gap = float(problem.objective(problem.params, problem.data) - best.value)
        for name, momentum in _MOMENTA.items():
            curve = []
            for steps in budgets:
                schedule, bound = _theorem(momentum, steps, m, first_gap, constants)
                rates = jax.vmap(schedule)(jnp.arange(max(budgets)))
                last, along = (
                    np.asarray(_values(problem, method, momentum, m, steps, rates, keys))
                    - best.value
                ).T
                gaps = common.spread(last if momentum == "nesterov" else along)
                curve.append(
                    {
                        "problem": problem.name,
                        "m": m,
                        "momentum": name,
                        "K": steps,
                        **gaps,
                        "bound": bound,
                        "last_iterate": last.mean(),
                    }
                )
            fitted, proven = (
                np.polyfit(np.log(budgets), np.log([row[y] for row in curve]), 1)[0]
                for y in ("mean", "bound")
            )
            rows += [row | {"slope": fitted, "bound_slope": proven} for row in curve]
    common.save("convex", rows, draw(rows))


if __name__ == "__main__":
    common.launch(main, __doc__)
