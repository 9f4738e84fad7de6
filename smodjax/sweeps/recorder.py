"""Turning what the engine reports into runs, and the iterates that they kept into traces."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smodjax._compile import programs
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.objective import full_value
from smodjax.problems import Problem
from smodjax.sweeps.engine.lanes import Report
from smodjax.sweeps.engine.program import Lane
from smodjax.sweeps.grid import Cell
from smodjax.sweeps.outcomes import MEASURED, TRACE_COLUMNS, Run, Trace

Metric = Callable[[Tree], ArrayLike]
Finished = tuple[list[Run], dict[Cell, Trace]]

_BLOCK_BYTES = 2**20  # of iterates per compiled call: enough to hide the cost of the call


class Recorder:
    """Measures the objective, the distance and the metrics at stacked iterates.

    A metric that JAX can trace is compiled, and any other is called with NumPy arrays. Each point
    is measured by itself, so its numbers do not depend on which others came with it.
    """

    def __init__(self, problem: Problem, metrics: Mapping[str, Metric]) -> None:
        self._problem, self._metrics, example = problem, dict(metrics), problem.params
        for name, metric in metrics.items():
            _check(name, metric, example)
        self._traced = [name for name in metrics if _traceable(metrics[name], example)]
        size = trees.nbytes(example)
        self._block = int(np.clip(_BLOCK_BYTES // size, 1, 256))

    def finished(self, reports: Iterable[Report], target: float) -> Iterator[Finished]:
        """The runs that ended in each report, with their traces if they have any."""
        points: defaultdict[Cell, list[np.ndarray]] = defaultdict(list)
        for report in reports:
            runs = [self._outcome(cell, lane, target) for cell, lane in report.ended]
            if report.recorded:
                rows = self(report.steps, report.iterates)
                for cell, row in zip(report.recorded, rows, strict=True):
                    points[cell].append(row)
            whole = {}
            for run in runs if points else ():
                whole[run.cell] = trace = np.array(points.pop(run.cell))
                trace[-1, 1] = run.objective  # the same but for rounding, and the one judged
            yield runs, whole

    def _outcome(self, cell: Cell, lane: Lane, target: float) -> Run:
        _, steps, value, unconverged, _ = lane.progress
        status = "reached" if value <= target else "exhausted"
        if not np.isfinite(value):
            status = "diverged"
        distance = self._problem.distance_to_truth(lane.params)
        return Run(*cell, int(steps), status, float(value), distance, int(unconverged))

    def __call__(self, steps: np.ndarray, iterates: Tree, lenient: bool = False) -> Trace:
        """With `lenient`, a metric that refuses a point is NaN there."""
        rows = np.empty((len(steps), len(MEASURED) + len(self._metrics)))
        columns = {name: i for i, name in enumerate((*MEASURED, *self._metrics))}
        compiled = [columns[name] for name in ("objective", *self._traced)]
        rows[:, columns["step"]] = steps
        for first in range(0, len(steps), self._block):
            count = min(self._block, len(steps) - first)
            block = trees.take(iterates, first + np.minimum(np.arange(self._block), count - 1))
            measured = np.asarray(self._compiled(self._problem.data, block, np.int32(count)))
            rows[first : first + count, compiled] = measured[:count]
        others = {name: f for name, f in self._metrics.items() if name not in self._traced}
        with np.errstate(all="ignore"):
            for i, row in enumerate(rows):
                params = trees.take(iterates, i)
                row[columns["distance"]] = self._problem.distance_to_truth(params)
                for name, metric in others.items():
                    row[columns[name]] = _on_host(metric, params, lenient)
        return rows

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        block = jax.tree.map(lambda leaf: np.stack([leaf] * self._block), self._problem.params)
        return programs.compiled(self._measure_block, self._problem.data, block, np.int32(0))

    def _measure_block(self, data: Tree, iterates: Tree, count: Array) -> Array:
        problem, dtype = self._problem, trees.working_dtype(iterates)
        value = functools.partial(full_value, problem.objective, problem.regularizer, data=data)
        functions: list[Metric] = [value, *(self._metrics[name] for name in self._traced)]

        def measure(i: Array, rows: Array) -> Array:
            params = trees.take(iterates, i)
            return rows.at[i].set([jnp.asarray(f(params), dtype).reshape(()) for f in functions])

        return lax.fori_loop(
            jnp.int32(0), count, measure, jnp.zeros((self._block, len(functions)), dtype)
        )


def _check(name: str, metric: Metric, example: Tree) -> None:
    if not isinstance(name, str) or not name or name != name.strip():
        raise ValueError(f"A metric's name must be text without outer spaces, got {name!r}.")
    if name in TRACE_COLUMNS:
        raise ValueError(f"The metric {name!r} has the name of a column of the traces: rename it.")
    if not callable(metric):
        raise TypeError(
            f"The metric {name!r} must be a function of the parameters, got {metric!r}."
        )
    try:
        value = np.asarray(metric(example))
    except AttributeError:  # such as `.at`, which only JAX's arrays have
        value = np.asarray(metric(jax.tree.map(jnp.asarray, example)))
    if value.size != 1 or value.dtype.kind not in "fiub":
        raise ValueError(
            f"The metric {name!r} must return one real number, got {value.dtype}{value.shape}."
        )


def _traceable(metric: Metric, example: Tree) -> bool:
    try:
        jax.eval_shape(lambda params: jnp.asarray(metric(params)), example)
    except Exception:  # other libraries refuse a tracer in their own ways, and the call has worked
        return False
    return True


def _on_host(metric: Metric, params: Tree, lenient: bool) -> float:
    try:
        return float(np.asarray(metric(params)).item())
    except (ValueError, ArithmeticError):
        # SciPy and scikit-learn refuse what a diverged run ends with, which must not end the sweep.
        if lenient or not all(np.isfinite(np.square(x)).all() for x in jax.tree.leaves(params)):
            return np.nan
        raise
