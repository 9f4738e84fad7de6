"""Whether the paper's claims hold for reaching the true signal, and not only its loose target.

Phase retrieval with ten measurements an unknown, where the truth is the minimizer. The objective
is sharp there, so a run that closes all but a small share of the gap between f(0) and f(truth) is
about as close to the signal. Each row reports the distance, to show that.
"""

from typing import Any, NamedTuple

import numpy as np

import smodjax as smod
from experiments.helpers import common
from smodjax._support import figures
from smodjax.sweeps import plots


class Case(NamedTuple):
    title: str
    p_fail: float
    schedule: str
    gap: float  # the share of f(0) - f(truth) that may be left


CASES = (
    Case("no outliers, constant step", 0.0, "constant", 1e-4),
    Case("outliers, constant step, rough", 0.2, "constant", 1e-2),
    Case("outliers, constant step", 0.2, "constant", 1e-4),
    Case("outliers, geometric decay", 0.2, "geometric", 1e-4),
)
DRAWN = CASES[0], CASES[3]  # those in which the signal is recovered
_STEPS_PER_DECADE = 2


def _sweep(case: Case) -> smod.Results:
    n, d = common.choose((400, 40), (100, 10))
    problem = smod.problems.phase_retrieval.generate(n, d, p_fail=case.p_fail)
    least, at_zero = (float(problem.objective(x * problem.truth, problem.data)) for x in (1, 0))
    grid: dict[str, Any] = common.choose(
        {"methods": ("sgd", "spl", "spp"), "batch_sizes": (1, 4, 16), "momentums": (0.0, 0.6)},
        {"methods": ("sgd", "spl"), "batch_sizes": (4,)},
    )
    return smod.sweep(
        problem,
        schedules=[case.schedule],
        alphas=np.geomspace(0.01, 1e4, 6 * _STEPS_PER_DECADE + 1),
        seeds=common.seeds(10),
        target=least + case.gap * (at_zero - least),
        progress=not common.FLAGS.quick,
        **grid,
    )


def _rows(case: Case, results: smod.Results) -> list[common.Row]:
    rows: list[common.Row] = []
    for (method, m, momentum), curve in results.curves.items():
        works, best = curve.works.any(), curve.best
        without = results.curves[method, m, 0.0]
        distances = curve.distance[curve.reached] if curve.reached.any() else [np.nan]
        rows.append(
            {"case": case.title, "method": method, "m": m, "momentum": momentum}
            | {"steps_that_work": curve.works.sum()}
            | {"best_alpha0": curve.alphas[best] if works else np.nan}
            | {"epochs": curve.mean[best] / (results.settings["samples"] // m)}
            | {"speedup": results.speedup(method, m, momentum)}
            | {"gain_from_momentum": without.mean.min() / curve.mean[best]}
            | {"worst_distance_at_target": np.max(distances)}
            | {"least_final_distance": np.median(curve.distance, axis=1).min()}
        )
    return rows


def main() -> None:
    found = {case: _sweep(case) for case in CASES}
    figure, axes = figures.panels(len(DRAWN))
    for ax, case in zip(axes, DRAWN, strict=True):
        m = found[case].settings["batch_sizes"][-1]
        plots.draw_iterations(ax, found[case], m, in_epochs=True, momentums=[0.0])
        ax.set(title=f"{case.title}, m = {m}", ylabel="epochs to recovery")
    rows = [row for case, results in found.items() for row in _rows(case, results)]
    common.show(rows)
    common.save("recovery", rows, figure)


if __name__ == "__main__":
    common.launch(main, __doc__)
