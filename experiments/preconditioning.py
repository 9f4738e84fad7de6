"""Robust phase retrieval whose columns are a hundredfold apart in scale, with and without a metric.

Each method runs over a grid of step sizes, at a constant rate and at one that decays. Its best
step size is chosen on half of the instances, and reported on the other half.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import optax
from matplotlib.figure import Figure

import smodjax as smod
from experiments.helpers import common
from smodjax._support import figures


class Case(NamedTuple):
    parameters: int
    outliers: float
    batch_size: int

    def __str__(self) -> str:
        return f"d = {self.parameters}, m = {self.batch_size}, {self.outliers:.0%} outliers"


Ends = dict[tuple[str, str], np.ndarray]

CASES = (Case(50, 0.0, 8), Case(20, 0.1, 64), Case(20, 0.1, 16))
SCHEDULES = ("constant", "geometric")
_SAMPLES, _EPOCHS = 400, 100
METHODS = {
    "adam": "Adam",
    "sgd_rmsprop": "RMSProp",
    "spl": "prox_linear",
    "spl_rmsprop": "prox_linear with rmsprop",
}
ALPHAS = tuple(np.geomspace(0.03, 3e3, 11).tolist())


def instance(case: Case, seed: int) -> smod.Problem:
    """The columns' scales fall geometrically from 1 to 0.01."""
    rng, d = np.random.default_rng([seed, 1]), case.parameters
    a, truth = rng.normal(size=(_SAMPLES, d)) * np.geomspace(1, 0.01, d), rng.normal(size=d)
    garbage = np.abs(rng.normal(scale=5, size=_SAMPLES))
    b = np.where(rng.random(_SAMPLES) < case.outliers, garbage, (a @ truth) ** 2)
    return smod.problems.phase_retrieval.from_arrays(a, b, truth)


def distances(case: Case, seeds: int, methods: Sequence[str], alphas: Sequence[float]) -> Ends:
    """For each method and schedule, the final relative distances by instance and step size."""
    results = [
        smod.sweep(
            instance(case, seed),
            methods={name: optax.adam if name == "adam" else name for name in methods},
            schedules=SCHEDULES,
            batch_sizes=[case.batch_size],
            alphas=alphas,
            seeds=1,
            epochs=_EPOCHS,
            target=-np.inf,
            check_every=_SAMPLES,
            progress=False,
        )
        for seed in range(seeds)
    ]

    def ends(name: str, schedule: str) -> np.ndarray:
        label = name if schedule == "constant" else f"{name}/{schedule}"
        return np.hstack([r.finals(label, case.batch_size, column="distance") for r in results]).T

    return {(name, schedule): ends(name, schedule) for name in methods for schedule in SCHEDULES}


def at_best(ends: np.ndarray) -> tuple[int, np.ndarray]:
    """The best step size of the first half of the instances, and the other half's ends there."""
    best = int(np.argmin(np.median(ends[: len(ends) // 2], axis=0)))
    return best, ends[len(ends) // 2 :, best]


def draw(found: dict[Case, Ends], alphas: Sequence[float]) -> Figure:
    figure, axes = figures.panels(len(found))
    for ax, (case, ends) in zip(axes, found.items(), strict=True):
        for (name, schedule), values in ends.items():
            look = figures.method_style(name, METHODS)
            look["linestyle"] = figures.DASHES[SCHEDULES.index(schedule)]
            label = METHODS[name] + ("" if schedule == "constant" else ", decayed")
            ax.plot(alphas, np.median(values, axis=0), label=label, linewidth=1.3, **look)
        ax.set(xscale="log", yscale="log", xlabel="step size α₀", ylim=(1e-16, 1e3), title=case)
    axes[0].set_ylabel("median distance to the signal")
    return figure


def main() -> None:
    alphas, seeds = common.choose(ALPHAS, ALPHAS[::4]), max(common.seeds(8), 2)
    cases = common.choose(CASES, CASES[:1])
    found = {case: distances(case, seeds, list(METHODS), alphas) for case in cases}
    rows = []
    for case, ends in found.items():
        for (name, schedule), values in ends.items():
            best, held_out = at_best(values)
            rows.append(
                case._asdict()
                | {"method": name, "schedule": schedule, "alpha0": alphas[best]}
                | {"median": float(np.median(held_out)), "worst": float(held_out.max())}
            )
    common.show(rows)
    common.save("preconditioning", rows, draw(found, alphas))


if __name__ == "__main__":
    common.launch(main, __doc__)
