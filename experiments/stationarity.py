"""The squared gradient of the Moreau envelope at the random output iterate, against m K.

The minibatch theorem bounds its mean by O(1 / K + 1 / sqrt(m K)) for SPL and SPP. The momentum
theorem, for m = 1, bounds it at z = x + beta / (1 - beta) (x - previous x), where SEPL is measured.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import smodjax as smod
from experiments.helpers import common, training
from smodjax._support import figures

_METHODS = {
    "SGD": (smod.subgradient, 0.0),
    "SPL": (smod.prox_linear, 0.0),
    "SPP": (smod.prox_point, 0.0),
    "SEPL": (smod.prox_linear, 0.5),
}
_ALPHA0 = 0.3


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _outputs(
    problem: smod.Problem, name: str, m: int, draws: int, steps: int, rate: float, key: jax.Array
) -> jax.Array:
    """Independent draws of the output from one run. It is z, which without momentum is x."""
    start_key, run_key, draw_key = jax.random.split(key, 3)
    start = jax.random.ball(start_key, problem.params.size)
    keys = jax.random.split(draw_key, draws)

    def watch(kept: jax.Array, step: jax.Array, x: jax.Array) -> jax.Array:
        return jax.vmap(smod.schedules.random_iterate, (0, None, 0, None))(keys, step, kept, x)

    method, beta = _METHODS[name]
    optimizer, kept = method(problem.objective, rate, momentum=beta), jnp.tile(start, (draws, 1))
    z = functools.partial(smod.momentum_point, momentum=beta, learning_rate=rate)
    return training.run(optimizer, start, problem.data, m, steps, run_key, watch, kept, z)[1]


def _rate(name: str, curvature: float, rho: float, steps: int, m: int) -> float:
    """The learning rate of the theorem that covers the method."""
    beta = _METHODS[name][1]
    convexity, error = (curvature, 0.0) if name == "SPP" else (0.0, curvature)
    constants = {"envelope": rho, "weak_convexity": convexity}
    if beta:
        return float(smod.schedules.momentum(1 / _ALPHA0, steps, beta, **constants)(0))
    return float(smod.schedules.minibatch(_ALPHA0, steps, m, model_error=error, **constants)(0))


def draw(rows: Sequence[common.Row]) -> Figure:
    methods, sizes = (list(dict.fromkeys(row[key] for row in rows)) for key in ("method", "m"))
    figure, axes = figures.panels(len(methods), columns=2)
    for ax, name in zip(axes, methods, strict=True):
        own = [row for row in rows if row["method"] == name]
        look = figures.method_style(name.replace("SEPL", "SPL"))  # momentum keeps the colour
        for m, dashes in zip(sizes, figures.DASHES, strict=False):
            curve = [row for row in own if row["m"] == m]
            common.band(ax, [m * row["K"] for row in curve], curve, linestyle=dashes, **look)
            ax.plot([], [], color="black", linestyle=dashes, label=f"m = {m:g}")
        x, y = np.array([(row["m"] * row["K"], row["mean"]) for row in own]).T
        slope, ends = np.polyfit(np.log(x), np.log(y), 1)[0], np.array([x.min(), x.max()])
        label = "slope -0.5 (proven, except for SGD)"
        proven: figures.Style = figures.GUIDE | {"linestyle": "-", "label": label}
        ax.plot(ends, np.max(y * np.sqrt(x)) / np.sqrt(ends), **proven)
        ax.set(xscale="log", yscale="log", xlabel="samples used, m K")
        ax.set_title(f"{name} at {own[0]['point']}: fitted slope {slope:.2f}")
        print(f"{name}: slope {slope:.2f}")
    axes[0].set_ylabel(r"mean $\|\nabla f_{1/\rho}\|^2$")
    return figure


def main() -> None:
    problem = smod.problems.phase_retrieval.generate(*common.choose((300, 20), (24, 3)), kappa=1)
    # The constants of the mean loss: the theorem's uniform ones, relaxed to their expectation.
    curvature = 2 * np.linalg.norm(problem.data["a"], 2) ** 2 / problem.samples
    rho = 2 * curvature
    sizes, budgets = common.choose(
        ((1, 4, 16), (64, 256, 1024, 4096, 16384)), ((1, 4), (64, 256, 1024))
    )
    methods, draws = common.choose((tuple(_METHODS), 10), (("SPL", "SEPL"), 2))
    rows: list[common.Row] = []
    for name in methods:
        for m in sizes[:1] if _METHODS[name][1] else sizes:
            for steps in budgets:
                rate = _rate(name, curvature, rho, steps, m)
                envelopes = [
                    smod.moreau_envelope(problem.objective, x, problem.data, rho)
                    for seed in range(common.seeds())
                    for x in _outputs(problem, name, m, draws, steps, rate, jax.random.key(seed))
                ]
                squares = np.reshape([e.gradient_norm**2 for e in envelopes], (-1, draws))
                rows.append(
                    {"method": name, "point": "z" if _METHODS[name][1] else "x", "m": m, "K": steps}
                    | common.spread(squares.mean(axis=1))
                    | {"unconverged": sum(not e.converged for e in envelopes)}
                )
    common.save("stationarity", rows, draw(rows))


if __name__ == "__main__":
    common.launch(main, __doc__)
