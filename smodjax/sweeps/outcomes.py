"""The numbers that a sweep found: its runs, their recorded points, and their summary."""

import collections
import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from smodjax._support import checks
from smodjax._support.trees import Tree
from smodjax.sweeps.grid import (
    KEYS,
    Cell,
    Config,
    Label,
    Momentum,
    SweepSettings,
    axes_of,
    budget_of,
    count_of,
    is_number,
    options_of,
    takes_of,
)

if TYPE_CHECKING:
    import pandas

# Every figure that may be drawn beside the numbers.
FIGURES = ("iterations.png", "speedup.png", "curves.png", "final.png", "options.png")
MEASURED = ("step", "objective", "distance")
TRACE_COLUMNS = (*KEYS, *MEASURED)
# One run's points: a row per recorded step, with the columns MEASURED and then the metrics.
Trace = np.ndarray
Key = tuple[str, int, Momentum]  # of a curve: its method, batch size and momentum
_CONFIDENCE = 0.95


class Run(NamedTuple):
    """One line of runs.csv. Each option of the sweep is one more field, None if it is not taken.

    Attributes:
      momentum: Polyak's beta, "nesterov", or the name of a user's.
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
        own = len(Run._fields)
        return Cell(*self[:5], options_of(self._fields[own:], self[own:]))


def run_of(cell: Cell, options: Iterable[str], outcome: Sequence[object]) -> Run:
    """The run with these options as its last fields. `outcome` is the fields after the seed."""
    names, labels = tuple(options), dict(cell.options)
    return _run_type(names)._make((*cell[: len(KEYS)], *outcome, *map(labels.get, names)))


def outcome_of(run: Run) -> Sequence[object]:
    return run[len(KEYS) : len(Run._fields)]


@functools.cache
def _run_type(options: tuple[str, ...]) -> type[Run]:
    def reduce(run: Run) -> tuple[object, ...]:
        return run_of, (run.cell, options, outcome_of(run))

    fields = collections.namedtuple("fields", (*Run._fields, *options))  # type: ignore[misc]
    return type("Run", (fields, Run), {"__slots__": (), "__reduce__": reduce}) if options else Run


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

    A method is shown at its best options, unless they are chosen by name.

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
    def options(self) -> dict[str, list[Label]]:
        return self.settings.get("options", {})

    @property
    def planned(self) -> int:
        return count_of(self.settings)

    @property
    def complete(self) -> bool:
        return len(self.runs) == self.planned

    @functools.cached_property
    def curves(self) -> dict[Key, Curve]:
        """A `Curve` for each (method, batch size, momentum)."""
        return {key: self._curve(runs) for key, runs in self._tuned.items()}

    def where(self, **options: Label) -> Self:
        """The runs with these values of options or of `momentum`, and those that take none."""
        axes = self.options | {"momentum": self.settings["momentums"]}
        for name, label in options.items():
            checks.one_of("option", name, axes)
            _check_among(name, label, axes[name])
            axes[name] = [x for x in axes[name] if x == label]
        if not options:
            return self

        def is_kept(cell: Cell) -> bool:
            own, takes = _columns(cell), takes_of(self.settings, cell.method)
            return all(own[name] == label for name, label in options.items() if name in takes)

        settings = self.settings | {"momentums": axes.pop("momentum"), "options": axes}
        traces = [rows for cell, rows in self._traces.items() if is_kept(cell)]
        return dataclasses.replace(
            self,
            config=self.config | {"settings": settings},
            runs=[run for run in self.runs if is_kept(run.cell)],
            traces=np.concatenate([self.traces[:0], *traces]),
        )

    def to_frame(self, table: str = "runs") -> "pandas.DataFrame":
        """The "runs", or the recorded points of their "curves", as a DataFrame."""
        checks.one_of("table", table, ("runs", "curves"))
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install 'smodjax[tables]'.") from None
        if table == "runs":
            return pandas.DataFrame(self.runs, columns=[*Run._fields, *self.options])
        if not self.settings.get("record"):
            raise ValueError("This sweep has no curves: sweep with record= (--record).")
        return pandas.DataFrame(self.traces).infer_objects()

    def best_alpha(
        self, method: str, batch_size: Tree, momentum: Momentum = 0.0, **options: Label
    ) -> float:
        """The alpha0 with the fewest iterations to the target on average.

        If no run reached a target, it is the one with the lowest median final objective.
        """
        chosen = self.where(**options)
        return chosen._best[chosen._key(method, batch_size, momentum)].alpha0

    def best_options(
        self, method: str, batch_size: Tree, momentum: Momentum = 0.0
    ) -> dict[str, Label]:
        """The options that go with `best_alpha`."""
        return dict(self._best[self._key(method, batch_size, momentum)].options)

    def scores(self, method: str, batch_size: Tree, option: str) -> tuple[np.ndarray, str]:
        """What `best_alpha` minimizes, by an option's value and alpha0, and the name of that.

        Any other option, and the momentum, is at its best. `option` may be "momentum".
        """
        _check_among("method", method, self.settings["methods"])
        axes, alphas = axes_of(self.settings, method), sorted(self.settings["alphas"])
        _check_among(f"option of {method}", option, list(axes)[1:-2])
        m = self._total(batch_size)
        runs = [run for run in self.runs if run[:2] == (method, m)]
        table = np.full((len(axes[option]), len(alphas)), np.nan)
        for cell, score in self._scores(runs).items():
            index = axes[option].index(_columns(cell)[option]), alphas.index(cell.alpha0)
            table[index] = np.fmin(table[index], score)
        return table, "iterations" if _any_reached(runs) else "objective"

    def interval(
        self,
        method: str,
        batch_size: Tree,
        momentum: Momentum = 0.0,
        column: str = "objective",
        **options: Label,
    ) -> tuple[float, float]:
        """A 95% confidence interval over the seeds, at the best alpha0. One seed gives NaN.

        For the mean "iterations" it is Student's. For the median of a final value it is a pair of
        order statistics, or with fewer than six seeds their range, which covers less.
        """
        from scipy import special  # which takes a tenth of a second to import

        checks.one_of("column", column, ("iterations", "objective", "distance", *self.metrics))
        chosen = self.where(**options)
        key = chosen._key(method, batch_size, momentum)
        curve = chosen.curves[key]
        table = curve.iterations if column == "iterations" else chosen.finals(*key, column)
        values = table[np.searchsorted(curve.alphas, chosen.best_alpha(*key))]
        values = np.sort(values[~np.isnan(values)])
        if (n := len(values)) < 2:
            return math.nan, math.nan
        if column == "iterations":
            half = special.stdtrit(n - 1, (1 + _CONFIDENCE) / 2) * values.std(ddof=1) / n**0.5
            ends = np.clip(
                values.mean() + np.array([-half, half]), 0, budget_of(self.settings, key[1])
            )
            return float(ends[0]), float(ends[1])
        dropped = max(0, np.sum(special.bdtr(np.arange(n), n, 0.5) <= (1 - _CONFIDENCE) / 2) - 1)
        return float(values[dropped]), float(values[-1 - dropped])

    def finals(
        self,
        method: str,
        batch_size: Tree,
        momentum: Momentum = 0.0,
        column: str = "objective",
        **options: Label,
    ) -> np.ndarray:
        """Where the runs of a `Curve` ended: the objective, the distance or a metric.

        A run that diverged has an infinite value, and one that has not finished has NaN.
        """
        if options:
            return self.where(**options).finals(method, batch_size, momentum, column)
        checks.one_of("column", column, ("objective", "distance", *self.metrics))
        key = self._key(method, batch_size, momentum)
        curve = self.curves[key]
        values = np.full(curve.iterations.shape, np.nan)
        for run in self._tuned[key]:
            value = (
                self._trace(run, column)[1][-1] if column in self.metrics else getattr(run, column)
            )
            index = np.searchsorted(curve.alphas, run.alpha0), run.seed
            values[index] = np.inf if run.status == "diverged" else value
        return values

    def history(
        self,
        method: str,
        batch_size: Tree,
        momentum: Momentum = 0.0,
        alpha0: float | None = None,
        column: str = "objective",
        **options: Label,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The recorded steps at one alpha0, by default the best, and a column of values per seed.

        A run that ended early keeps its last value, which is infinite if it diverged. One that
        has not finished has NaN.
        """
        if options:
            return self.where(**options).history(method, batch_size, momentum, alpha0, column)
        checks.one_of("column", column, ("objective", "distance", *self.metrics))
        key = self._key(method, batch_size, momentum)
        alpha0 = self.best_alpha(*key) if alpha0 is None else alpha0
        _check_among(f"alpha0 of {method}", alpha0, self.curves[key].alphas.tolist())
        runs = [run for run in self._tuned[key] if run.alpha0 == alpha0]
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

    def summary(self, **options: Label) -> str:
        """A table with a line per curve, at its best step size and options, and any caveats."""
        if options:
            return self.where(**options).summary()
        if self.has_target:
            head = ["iterations", "speedup", "alpha0 that work", "distance"]
        else:
            head = ["final objective", "distance", *self.metrics]
        spread = [f"{_CONFIDENCE:.0%} interval of {head[0]}"] * (self.settings["seeds"] > 1)
        rows = [["method", "m", "momentum", *self.options, "best alpha0", *head, *spread]]
        for key, best in self._best.items():
            labels = [best.momentum, *(dict(best.options).get(x, "-") for x in self.options)]
            has_rate = "alpha0" in takes_of(self.settings, best.method)
            alpha0, *cells = (self._at_target if self.has_target else self._at_end)(*key)
            row = [best.method, str(best.batch_size), *map(shown, labels)]
            rows.append([*row, alpha0 if has_rate else "any", *cells][: len(rows[0])])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*lines, *self._caveats()])

    def _at_target(self, method: str, m: int, momentum: Momentum) -> list[str]:
        curve = self.curves[method, m, momentum]
        if not curve.reached.any():
            return ["-", "-", "-", "none", "-", "-"]
        best = curve.best
        return [
            f"{curve.alphas[best]:.3g}",
            f"{curve.mean[best]:.0f}",
            _number(self.speedup(method, m, momentum), ".1f"),
            _ranges(curve.alphas, curve.works),
            _number(np.median(curve.distance[best, curve.reached[best]]), ".3g"),
            " to ".join(
                _number(x, ".0f") for x in self.interval(method, m, momentum, "iterations")
            ),
        ]

    def _at_end(self, method: str, m: int, momentum: Momentum) -> list[str]:
        key = method, m, momentum
        alpha0 = self.best_alpha(*key)
        best = np.searchsorted(self.curves[key].alphas, alpha0)
        finals = (
            self.finals(*key, name)[best] for name in ("objective", "distance", *self.metrics)
        )
        return [
            f"{alpha0:.3g}",
            *(_number(_median(values), ".4g") for values in finals),
            " to ".join(_number(x, ".4g") for x in self.interval(*key)),
        ]

    def _key(self, method: str, batch_size: Tree, momentum: Momentum) -> Key:
        """That of a curve, or an error that lists what there is."""
        keys, m = self._groups, self._total(batch_size)
        _check_among("method", method, [key[0] for key in keys])
        _check_among(f"batch size of {method}", m, [key[1] for key in keys if key[0] == method])
        momentums = [key[2] for key in keys if key[:2] == (method, m)]
        _check_among(f"momentum of {method}", momentum, momentums)
        return method, m, momentum

    def _total(self, batch_size: Tree) -> int:
        """What the runs call a batch size, which may be given for each term."""
        if not isinstance(batch_size, Mapping):
            return batch_size
        batches = self.settings.get("batches", {})
        _check_among("batch size", batch_size, list(batches.values()))
        return next(int(m) for m, sizes in batches.items() if sizes == batch_size)

    def _scores(self, runs: Sequence[Run]) -> dict[Cell, float]:
        """The seeds' mean iterations, or if no run reached a target their median objective."""
        values, counted = defaultdict(list), _any_reached(runs)
        for run in sorted(runs, key=lambda run: run.alpha0):
            if counted:
                budget = budget_of(self.settings, run.batch_size)
                value: float = run.iterations if run.status == "reached" else budget
            else:
                value = math.inf if run.status == "diverged" else run.objective
            values[run.cell._replace(seed=0)].append(value)
        return {cell: float((np.mean if counted else np.median)(x)) for cell, x in values.items()}

    @functools.cached_property
    def _groups(self) -> dict[Key, list[Run]]:
        groups = defaultdict(list)
        for run in self.runs:
            groups[run.method, run.batch_size, run.momentum].append(run)
        return dict(groups)

    @functools.cached_property
    def _best(self) -> dict[Key, Cell]:
        scores = {key: self._scores(runs) for key, runs in self._groups.items()}
        return {key: min(own, key=own.__getitem__) for key, own in scores.items()}

    @functools.cached_property
    def _tuned(self) -> dict[Key, list[Run]]:
        """The runs of each curve at its best options."""
        return {
            key: [run for run in runs if run.cell.options == self._best[key].options]
            for key, runs in self._groups.items()
        }

    @functools.cached_property
    def _traces(self) -> dict[Cell, np.ndarray]:
        return _by_run(self.traces, self.options)

    def _trace(self, run: Run, column: str) -> tuple[np.ndarray, np.ndarray]:
        if run.cell not in self._traces:
            raise ValueError(f"The run {run[:5]} has no trace: sweep with record= (--record).")
        rows = self._traces[run.cell]
        return rows["step"], rows[column]

    def _caveats(self) -> list[str]:
        notes = []
        if not self.complete:
            notes.append(f"Incomplete: {len(self.runs)} of {self.planned} runs have finished.")
        first = self.settings["alphas"][0]  # which stands for all, if a method takes no rate
        made = [
            run
            for run in self.runs
            if run.alpha0 == first or "alpha0" in takes_of(self.settings, run.method)
        ]
        if inexact := [run for run in made if run.unconverged]:
            count, steps = sum(r.unconverged for r in inexact), sum(r.iterations for r in made)
            methods = ", ".join(dict.fromkeys(run.method for run in inexact))
            notes.append(
                f"{count:,} of {steps:,} solves did not converge, in {len(inexact)} runs "
                f"({methods}; alpha0 >= {min(run.alpha0 for run in inexact):.3g})."
            )
        cut = defaultdict(list)
        for (method, *_), runs in self._groups.items():
            scores = self._scores(runs)
            for name in ("alpha0", *dict(runs[0].cell.options)):
                if _is_cut(scores, name):
                    cut[name].append(method)
        for name, names in cut.items():
            flag = "alphas (--alphas)" if name == "alpha0" else "its values (--options)"
            notes.append(
                f"The best {name} lies at the edge of its grid "
                f"({', '.join(dict.fromkeys(names))}), so widen {flag}."
            )
        if not self.has_target and 2 ** -(seeds := self.settings["seeds"]) > (1 - _CONFIDENCE) / 2:
            notes += [
                f"With {seeds} seeds an interval is their range, whose confidence is only "
                f"{1 - 2 / 2**seeds:.0%}."
            ] * (seeds > 1)
        batches = self.settings.get("batches", {})
        return notes + [f"m = {m} is {sizes}." for m, sizes in batches.items()]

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


def trace_table(
    traces: Mapping[Cell, Trace], metrics: Sequence[str] = (), options: Iterable[str] = ()
) -> np.ndarray:
    """The traces of these cells, one after another, as a structured array."""
    cells, options = [Cell(*cell) for cell in traces], list(options)
    named_momentum = any(isinstance(cell.momentum, str) for cell in cells)
    kinds = [object, int, object if named_momentum else float, float, int, int, float, float]
    kinds += [float] * len(metrics) + [object] * len(options)
    dtype = np.dtype(list(zip((*TRACE_COLUMNS, *metrics, *options), kinds, strict=True)))
    lengths = [len(trace) for trace in traces.values()]
    rows = np.zeros(sum(lengths), dtype)
    if traces:
        keys = list(map(_columns, cells))
        for name in (*KEYS, *options):
            rows[name] = np.repeat(np.array([x.get(name) for x in keys], dtype[name]), lengths)
        columns = np.concatenate(list(traces.values())).T
        for name, values in zip((*MEASURED, *metrics), columns, strict=True):
            rows[name] = values
    return rows


def shown(label: Label) -> str:
    return f"{label:g}" if is_number(label) else str(label)


def _columns(cell: Cell) -> dict[str, Any]:
    return dict((*zip(KEYS, cell, strict=False), *cell.options))


def _by_run(rows: np.ndarray, options: Iterable[str]) -> dict[Cell, np.ndarray]:
    """The rows of each run of a `trace_table`."""
    if not len(rows):
        return {}
    changes = np.any([rows[name][1:] != rows[name][:-1] for name in (*KEYS, *options)], axis=0)
    parts = np.split(rows, np.flatnonzero(changes) + 1)
    return {
        Cell._make((*x[0].item()[:5], options_of(options, (x[0][name] for name in options)))): x
        for x in parts
    }


def _check_among(name: str, value: object, known: Sequence[object]) -> None:
    if value not in known:
        listed = ", ".join(dict.fromkeys(map(str, known)))
        raise ValueError(f"Unknown {name} {value!r}: the finished runs have {listed or 'none'}.")


def _any_reached(runs: Iterable[Run]) -> bool:
    return any(run.status == "reached" for run in runs)


def _is_cut(scores: Mapping[Cell, float], name: str) -> bool:
    """Whether the least or the greatest of three or more numbers is clearly the best."""
    lowest: dict[float, float] = {}
    for cell, score in scores.items():
        if is_number(value := _columns(cell)[name]):
            lowest[value] = min(score, lowest.get(value, math.inf))
    if len(lowest) < 3:
        return False
    best, second, *rest = sorted(lowest.values())
    if best > min(scores.values()) or best not in (lowest[min(lowest)], lowest[max(lowest)]):
        return False
    usual = np.median([x for x in rest if math.isfinite(x)] or [best])
    return best < second and bool(second - best > 0.01 * (usual - best))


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
