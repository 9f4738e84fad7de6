"""The numbers that a sweep found: its runs, their recorded points, and their summary."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smodjax._support import checks
from smodjax.sweeps.grid import Cell, Config, Momentum, SweepSettings, axes_of, budget_of

# Every figure that may be drawn beside the numbers.
FIGURES = ("iterations.png", "speedup.png", "curves.png", "final.png")
MEASURED = ("step", "objective", "distance")
TRACE_COLUMNS = (*Cell._fields, *MEASURED)
# One run's points: a row per recorded step, with the columns MEASURED and then the metrics.
Trace = np.ndarray


class Run(NamedTuple):
    """One line of runs.csv.

    Attributes:
      momentum: Polyak's beta, or "nesterov".
      iterations: the first checked step at which the target held, or else the steps taken.
      status: "reached", "exhausted" or "diverged".
      objective: the objective at that step.
      distance: the relative distance to the truth at that step, or NaN without a truth.
      unconverged: the steps whose subproblem was not solved to tolerance.
    """

    method: str
    batch_size: int
    momentum: Momentum
    alpha0: float
    seed: int
    iterations: int
    status: str
    objective: float
    distance: float
    unconverged: int

    @property
    def cell(self) -> Cell:
        return Cell(self.method, self.batch_size, self.momentum, self.alpha0, self.seed)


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


@dataclasses.dataclass(frozen=True, eq=False)
class Outcomes:
    """A sweep's numbers. `Results` adds the figures, which are drawn from these.

    Attributes:
      config: the content of config.json.
      runs: the finished runs.
      traces: their recorded points, as a structured array with the columns of traces.csv.
    """

    config: Config = dataclasses.field(repr=False)
    runs: list[Run] = dataclasses.field(repr=False)
    traces: np.ndarray = dataclasses.field(repr=False, default_factory=lambda: trace_table({}))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Outcomes):
            return NotImplemented
        # Without a truth the distance is NaN, which differs from itself but prints the same.
        same_runs = self.runs == other.runs or repr(self.runs) == repr(other.runs)
        return self.config == other.config and same_runs and _equal(self.traces, other.traces)

    @property
    def settings(self) -> SweepSettings:
        return self.config["settings"]

    @property
    def has_target(self) -> bool:
        return self.settings.get("target", math.nan) is not None

    @property
    def metrics(self) -> list[str]:
        return self.settings.get("metrics", [])

    @property
    def planned(self) -> int:
        return math.prod(map(len, axes_of(self.settings)))

    @property
    def complete(self) -> bool:
        return len(self.runs) == self.planned

    @functools.cached_property
    def curves(self) -> dict[tuple[str, int, Momentum], Curve]:
        """A `Curve` for each (method, batch size, momentum)."""
        return {key: self._curve(runs) for key, runs in self._groups.items()}

    def best_alpha(self, method: str, batch_size: int, momentum: Momentum = 0.0) -> float:
        """The alpha0 with the fewest iterations to the target on average.

        If no run reached a target, it is the one with the lowest median final objective.
        """
        curve = self.curves[method, batch_size, momentum]
        best = curve.best if curve.reached.any() else self._lowest(method, batch_size, momentum)
        return float(curve.alphas[best])

    def finals(
        self, method: str, batch_size: int, momentum: Momentum = 0.0, column: str = "objective"
    ) -> np.ndarray:
        """Where the runs of a `Curve` ended: the objective, the distance or a metric.

        A run that diverged has an infinite value, and one that has not finished has NaN.
        """
        checks.one_of("column", column, ("objective", "distance", *self.metrics))
        curve = self.curves[method, batch_size, momentum]
        values = np.full(curve.iterations.shape, np.nan)
        for run in self._groups[method, batch_size, momentum]:
            value = (
                self._trace(run, column)[1][-1] if column in self.metrics else getattr(run, column)
            )
            index = np.searchsorted(curve.alphas, run.alpha0), run.seed
            values[index] = np.inf if run.status == "diverged" else value
        return values

    def history(
        self,
        method: str,
        batch_size: int,
        momentum: Momentum = 0.0,
        alpha0: float | None = None,
        column: str = "objective",
    ) -> tuple[np.ndarray, np.ndarray]:
        """The recorded steps at one alpha0, by default the best, and a column of values per seed.

        A run that ended early keeps its last value, which is infinite if it diverged. One that
        has not finished has NaN.
        """
        checks.one_of("column", column, ("objective", "distance", *self.metrics))
        alpha0 = self.best_alpha(method, batch_size, momentum) if alpha0 is None else alpha0
        runs = [run for run in self._groups[method, batch_size, momentum] if run.alpha0 == alpha0]
        if not runs:
            raise ValueError(f"No run of {method} at alpha0 = {alpha0} has finished.")
        recorded = [self._trace(run, column) for run in runs]
        # The run that lasted longest has every point of the others, except for their last ones.
        steps = max((own for own, _ in recorded), key=lambda own: own[-1])
        values = np.full((len(steps), self.settings["seeds"]), np.nan)
        for run, (own, measured) in zip(runs, recorded, strict=True):
            values[:, run.seed] = measured[np.searchsorted(own, steps, side="right") - 1]
            if run.status == "diverged":
                values[steps >= own[-1], run.seed] = np.inf
        return steps, values

    def speedup(self, method: str, batch_size: int, momentum: Momentum = 0.0) -> float:
        """The paper's T*_1 / T*_m, against the smallest batch size. NaN if either never reached."""
        smallest = min(self.settings["batch_sizes"])
        base, curve = (self.curves.get((method, m, momentum)) for m in (smallest, batch_size))
        if base is None or curve is None or not (base.reached.any() and curve.reached.any()):
            return math.nan
        return base.mean.min() / curve.mean.min() if curve.mean.min() else math.nan

    def summary(self) -> str:
        """A table with a line per curve, at its best step size, and any caveats."""
        if self.has_target:
            head = ["iterations", "speedup", "alpha0 that work", "distance"]
        else:
            head = ["final objective", "distance", *self.metrics]
        rows = [["method", "m", "momentum", "best alpha0", *head]]
        for method, m, momentum in self.curves:
            cells = (self._at_target if self.has_target else self._at_end)(method, m, momentum)
            beta = momentum if isinstance(momentum, str) else f"{momentum:g}"
            rows.append([method, str(m), beta, *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*lines, *self._caveats()])

    def _at_target(self, method: str, m: int, momentum: Momentum) -> list[str]:
        curve = self.curves[method, m, momentum]
        if not curve.reached.any():
            return ["-", "-", "-", "none", "-"]
        best = curve.best
        return [
            f"{curve.alphas[best]:.3g}",
            f"{curve.mean[best]:.0f}",
            _number(self.speedup(method, m, momentum), ".1f"),
            _ranges(curve.alphas, curve.works),
            _number(np.median(curve.distance[best, curve.reached[best]]), ".3g"),
        ]

    def _at_end(self, method: str, m: int, momentum: Momentum) -> list[str]:
        key = method, m, momentum
        best, alphas = self._lowest(*key), self.curves[key].alphas
        finals = (
            self.finals(*key, name)[best] for name in ("objective", "distance", *self.metrics)
        )
        return [f"{alphas[best]:.3g}", *(_number(_median(values), ".4g") for values in finals)]

    def _lowest(self, method: str, batch_size: int, momentum: Momentum) -> int:
        return int(np.argmin(self._median_finals(method, batch_size, momentum)))

    def _median_finals(self, method: str, batch_size: int, momentum: Momentum) -> list[float]:
        return [_median(row) for row in self.finals(method, batch_size, momentum)]

    @functools.cached_property
    def _groups(self) -> dict[tuple[str, int, Momentum], list[Run]]:
        groups = defaultdict(list)
        for run in self.runs:
            groups[run.method, run.batch_size, run.momentum].append(run)
        return dict(groups)

    @functools.cached_property
    def _traces(self) -> dict[Cell, np.ndarray]:
        return _by_run(self.traces)

    def _trace(self, run: Run, column: str) -> tuple[np.ndarray, np.ndarray]:
        if run.cell not in self._traces:
            raise ValueError(
                f"The run {tuple(run.cell)} has no trace: sweep with record= (--record)."
            )
        rows = self._traces[run.cell]
        return rows["step"], rows[column]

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
        if not self.has_target and (cut := [key[0] for key in self.curves if self._is_cut(*key)]):
            notes.append(
                "The objective still falls at the end of the grid of step sizes "
                f"({', '.join(dict.fromkeys(cut))}), so widen alphas (--alphas)."
            )
        return notes

    def _is_cut(self, method: str, batch_size: int, momentum: Momentum) -> bool:
        """Whether the first or the last step size ends clearly lower than all the others."""
        finals = self._median_finals(method, batch_size, momentum)
        ranked = sorted(filter(math.isfinite, finals))
        if len(ranked) < 3 or ranked[0] not in (finals[0], finals[-1]):
            return False
        return bool(ranked[1] - ranked[0] > 0.01 * (np.median(ranked[2:]) - ranked[0]))

    def _curve(self, runs: list[Run]) -> Curve:
        alphas = sorted({run.alpha0 for run in runs})
        budget = budget_of(self.settings, runs[0].batch_size)
        shape = (len(alphas), self.settings["seeds"])
        iterations, distance = np.full((2, *shape), np.nan)
        reached = np.zeros(shape, bool)
        for run in runs:
            index = alphas.index(run.alpha0), run.seed
            reached[index], distance[index] = run.status == "reached", run.distance
            iterations[index] = run.iterations if reached[index] else budget
        return Curve(np.array(alphas), iterations, reached, distance)


def trace_table(traces: Mapping[Cell, Trace], metrics: Sequence[str] = ()) -> np.ndarray:
    """The traces of these cells, one after another, as a structured array."""
    named_momentum = any(isinstance(Cell(*cell).momentum, str) for cell in traces)
    kinds = [object, int, object if named_momentum else float, float, int, int, float, float]
    dtype = np.dtype(
        [*zip(TRACE_COLUMNS, kinds, strict=True), *((name, float) for name in metrics)]
    )
    lengths = [len(trace) for trace in traces.values()]
    rows = np.zeros(sum(lengths), dtype)
    if traces:
        for name, values in zip(Cell._fields, zip(*traces, strict=True), strict=True):
            rows[name] = np.repeat(np.array(values, dtype[name]), lengths)
        columns = np.concatenate(list(traces.values())).T
        for name, values in zip((*MEASURED, *metrics), columns, strict=True):
            rows[name] = values
    return rows


def _by_run(rows: np.ndarray) -> dict[Cell, np.ndarray]:
    """The rows of each run of a `trace_table`."""
    if not len(rows):
        return {}
    changes = np.any([rows[name][1:] != rows[name][:-1] for name in Cell._fields], axis=0)
    parts = np.split(rows, np.flatnonzero(changes) + 1)
    return {Cell(*part[0].item()[: len(Cell._fields)]): part for part in parts}


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two tables hold the same, where NaN is the same as NaN."""
    return a.dtype.names == b.dtype.names and all(
        np.array_equal(a[name], b[name], equal_nan=a[name].dtype == b[name].dtype == float)
        for name in a.dtype.names or ()
    )


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else math.nan


def _number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _ranges(alphas: np.ndarray, works: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff([False, *works, False])).reshape(-1, 2)
    spans = [dict.fromkeys([f"{alphas[a]:.3g}", f"{alphas[b - 1]:.3g}"]) for a, b in edges]
    return ", ".join(" to ".join(span) for span in spans) or "none"
