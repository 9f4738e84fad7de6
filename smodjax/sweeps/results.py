"""The results of a sweep, and their summary."""

import dataclasses
import functools
import math
import os
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Run(NamedTuple):
    """One line of runs.csv.

    Attributes:
      iterations: the first checked step at which the target held, or else the steps taken.
      status: "reached", "exhausted" or "diverged".
      objective: the objective at that step.
      distance: the relative distance to the truth at that step, or NaN without a truth.
      unconverged: the steps whose subproblem was not solved to tolerance.
    """

    method: str
    batch_size: int
    momentum: float
    alpha0: float
    seed: int
    iterations: int
    status: str
    objective: float
    distance: float
    unconverged: int


class Curve(NamedTuple):
    """The runs of one method, batch size and momentum, as arrays of shape (alphas, seeds).

    As in the paper, `iterations` counts a failed run as the whole budget. Runs that have not
    finished are NaN there.
    """

    alphas: np.ndarray
    iterations: np.ndarray
    reached: np.ndarray
    distance: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.nanmean(self.iterations, axis=1)

    @property
    def best(self) -> int:
        """The index of the step size with the fewest iterations on average."""
        return int(np.argmin(self.mean))

    @property
    def works(self) -> np.ndarray:
        """For each step size, whether at least 90% of its runs reached the target."""
        return self.reached.sum(axis=1) >= 0.9 * np.isfinite(self.iterations).sum(axis=1)


@dataclasses.dataclass(frozen=True)
class Results:
    """A sweep's settings, as in config.json, and its finished runs."""

    config: dict[str, Any] = dataclasses.field(repr=False)
    runs: list[Run] = dataclasses.field(repr=False)

    @property
    def settings(self) -> dict[str, Any]:
        return self.config["settings"]

    @property
    def planned(self) -> int:
        axes = ("methods", "batch_sizes", "momentums", "alphas")
        return math.prod(len(self.settings[axis]) for axis in axes) * self.settings["seeds"]

    @property
    def complete(self) -> bool:
        return len(self.runs) == self.planned

    @functools.cached_property
    def curves(self) -> dict[tuple[str, int, float], Curve]:
        """A `Curve` for each (method, batch size, momentum)."""
        groups = defaultdict(list)
        for run in self.runs:
            groups[run.method, run.batch_size, run.momentum].append(run)
        return {key: self._curve(runs) for key, runs in groups.items()}

    def speedup(self, method: str, batch_size: int, momentum: float = 0.0) -> float:
        """The paper's T*_1 / T*_m, against the smallest batch size. NaN if either never reached."""
        smallest = min(self.settings["batch_sizes"])
        base, curve = (self.curves.get((method, m, momentum)) for m in (smallest, batch_size))
        if base is None or curve is None or not (base.reached.any() and curve.reached.any()):
            return math.nan
        return base.mean.min() / curve.mean.min() if curve.mean.min() else math.nan

    def summary(self) -> str:
        """A table with a line per curve, at its best step size, and any caveats."""
        head = "method m momentum best_alpha0 iterations speedup alpha0_that_work distance"
        rows = [[name.replace("_", " ") for name in head.split()]]
        for (method, m, momentum), curve in self.curves.items():
            cells = ["-", "-", "-", "none", "-"]
            if curve.reached.any():
                best = curve.best
                cells = [
                    f"{curve.alphas[best]:.3g}",
                    f"{curve.mean[best]:.0f}",
                    _number(self.speedup(method, m, momentum), ".1f"),
                    _ranges(curve.alphas, curve.works),
                    _number(np.median(curve.distance[best, curve.reached[best]]), ".3g"),
                ]
            rows.append([method, str(m), f"{momentum:g}", *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*lines, *self._caveats()])

    def plot(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Draws iterations.png and speedup.png in `folder`, and returns their paths."""
        from smodjax.sweeps import plots

        return plots.save_sweep_figures(self, Path(folder))

    def _caveats(self) -> list[str]:
        notes = []
        if not self.complete:
            notes.append(f"Incomplete: {len(self.runs)} of {self.planned} runs have finished.")
        inexact = [run for run in self.runs if run.unconverged]
        if inexact:
            count, steps = sum(r.unconverged for r in inexact), sum(r.iterations for r in self.runs)
            methods = ", ".join(dict.fromkeys(run.method for run in inexact))
            notes.append(
                f"{count:,} of {steps:,} solves did not converge, in {len(inexact)} runs "
                f"({methods}; alpha0 >= {min(run.alpha0 for run in inexact):.3g})."
            )
        return notes

    def _curve(self, runs: list[Run]) -> Curve:
        alphas = sorted({run.alpha0 for run in runs})
        budget = self.settings["epochs"] * (self.settings["samples"] // runs[0].batch_size)
        shape = (len(alphas), self.settings["seeds"])
        iterations, distance = np.full((2, *shape), np.nan)
        reached = np.zeros(shape, bool)
        for run in runs:
            index = alphas.index(run.alpha0), run.seed
            reached[index], distance[index] = run.status == "reached", run.distance
            iterations[index] = run.iterations if reached[index] else budget
        return Curve(np.array(alphas), iterations, reached, distance)


def _number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _ranges(alphas: np.ndarray, works: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff([False, *works, False])).reshape(-1, 2)
    spans = [dict.fromkeys([f"{alphas[a]:.3g}", f"{alphas[b - 1]:.3g}"]) for a, b in edges]
    return ", ".join(" to ".join(span) for span in spans) or "none"
