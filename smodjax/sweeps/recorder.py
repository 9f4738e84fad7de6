"""Turning what the engine reports into runs, and the iterates that they kept into traces."""

import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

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
from smodjax.sweeps.methods import precision_of
from smodjax.sweeps.outcomes import MEASURED, TRACE_COLUMNS, Run, Trace, run_of

Metric = Callable[..., ArrayLike]  # of the parameters, or of those and the optimizer's state
Reader = Callable[[Tree, Tree], Array]  # all of the second kind
Finished = tuple[list[Run], dict[Cell, Trace]]

_BLOCK_BYTES = 2**20  # of iterates per compiled call: enough to hide the cost of the call


class Recorder:
    """Measures the objective, the distance and the metrics at stacked iterates.

    A metric that JAX can trace is compiled, and any other is called with NumPy arrays. Each point
    is measured by itself, so its numbers do not depend on which others came with it. A metric that
    reads the optimizer's state is measured in the runs' own program, by a `reader`.
    """

    def __init__(self, problem: Problem, metrics: Mapping[str, Metric]) -> None:
        self._problem, self._metrics, example = problem, dict(metrics), problem.params
        for name, metric in metrics.items():
            _check(name, metric, example)
        self.of_state = [name for name in metrics if _reads_state(metrics[name])]
        plain = [name for name in metrics if name not in self.of_state]
        self._traced = [name for name in plain if _traceable(metrics[name], example)]
        self._on_host = [name for name in plain if name not in self._traced]
        size = trees.nbytes(example)
        self._block = int(np.clip(_BLOCK_BYTES // size, 1, 256))

    def reader(self, state: Tree) -> Reader | None:
        """For a state like this, if any metric applies to it. The others give NaN."""
        applying = [name for name in self.of_state if self._refusal(name, state) is None]
        dtype = precision_of(self._problem.params)

        def read(params: Tree, state: Tree) -> Array:
            found = (
                self._metrics[x](params, state) if x in applying else np.nan for x in self.of_state
            )
            return jnp.stack([jnp.asarray(value, dtype).reshape(()) for value in found])

        return read if applying else None

    def check_read(self, states: Sequence[Tree]) -> None:
        for name in self.of_state:
            if all(errors := [self._refusal(name, state) for state in states]):
                raise ValueError(
                    f"The metric {name!r} gives no number, in JAX, for the state of any method: "
                    f"{errors[0]}"
                ) from errors[0]

    def _refusal(self, name: str, state: Tree) -> Exception | None:
        def number(params: Tree, state: Tree) -> Array:
            return jnp.asarray(self._metrics[name](params, state)).reshape(())

        try:
            jax.eval_shape(number, self._problem.params, state)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            return error
        return None

    def finished(
        self, reports: Iterable[Report], target: float, options: tuple[str, ...]
    ) -> Iterator[Finished]:
        """The runs that ended in each report, with their traces if they have any."""
        points: defaultdict[Cell, list[np.ndarray]] = defaultdict(list)
        read = [len(MEASURED) + list(self._metrics).index(name) for name in self.of_state]
        for report in reports:
            runs = [run_of(x, options, self._outcome(lane, target)) for x, lane in report.ended]
            if report.recorded:
                rows = self(report.steps, report.iterates)
                if report.readings is not None:
                    rows[:, read] = report.readings
                for cell, row in zip(report.recorded, rows, strict=True):
                    points[cell].append(row)
            whole = {}
            for cell, lane in report.ended if points else ():
                whole[cell] = trace = np.array(points.pop(cell))
                trace[-1, 1] = lane.progress.value  # the same but for rounding, and the one judged
                if report.readings is not None:
                    trace[0, read] = lane.readings[0]
            yield runs, whole

    def _outcome(self, lane: Lane, target: float) -> tuple[int, str, float, float, int]:
        _, steps, value, unconverged, _ = lane.progress
        status = "reached" if value <= target else "exhausted"
        if not np.isfinite(value):
            status = "diverged"
        distance = self._problem.distance_to_truth(lane.params)
        return int(steps), status, float(value), distance, int(unconverged)

    def __call__(self, steps: np.ndarray, iterates: Tree, lenient: bool = False) -> Trace:
        """With `lenient`, a metric that refuses a point is NaN there."""
        rows = np.full((len(steps), len(MEASURED) + len(self._metrics)), np.nan)
        columns = {name: i for i, name in enumerate((*MEASURED, *self._metrics))}
        compiled = [columns[name] for name in ("objective", *self._traced)]
        rows[:, columns["step"]] = steps
        for first in range(0, len(steps), self._block):
            count = min(self._block, len(steps) - first)
            block = trees.take(iterates, first + np.minimum(np.arange(self._block), count - 1))
            measured = np.asarray(self._compiled(self._problem.data, block, np.int32(count)))
            rows[first : first + count, compiled] = measured[:count]
        with np.errstate(all="ignore"):
            for i, row in enumerate(rows):
                params = trees.take(iterates, i)
                row[columns["distance"]] = self._problem.distance_to_truth(params)
                for name in self._on_host:
                    row[columns[name]] = _on_host(self._metrics[name], params, lenient)
        return rows

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        block = jax.tree.map(lambda leaf: np.stack([leaf] * self._block), self._problem.params)
        return programs.compiled(self._measure_block, self._problem.data, block, np.int32(0))

    def _measure_block(self, data: Tree, iterates: Tree, count: Array) -> Array:
        problem, dtype = self._problem, precision_of(iterates)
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
    if _reads_state(metric):
        return
    try:
        value = np.asarray(metric(example))
    except AttributeError:  # such as `.at`, which only JAX's arrays have
        value = np.asarray(metric(jax.tree.map(jnp.asarray, example)))
    if value.size != 1 or value.dtype.kind not in "fiub":
        raise ValueError(
            f"The metric {name!r} must return one real number, got {value.dtype}{value.shape}."
        )


def _reads_state(metric: Metric) -> bool:
    """Whether it needs a second argument."""
    try:
        parameters = inspect.signature(metric).parameters.values()
    except ValueError:  # a built-in function may have no signature
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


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
