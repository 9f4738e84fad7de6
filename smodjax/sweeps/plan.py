"""The arguments of a sweep, checked, with what follows from them: starts, target and lanes."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Generator, Mapping

import jax
import numpy as np

from smodjax import steps
from smodjax._compile import programs
from smodjax._support import checks, memory, trees
from smodjax._support.trees import Tree
from smodjax.models import linearize
from smodjax.objective import full_value
from smodjax.problems import Problem
from smodjax.solvers import Solver
from smodjax.sweeps import methods
from smodjax.sweeps.decay import MakeSchedule
from smodjax.sweeps.engine import devices, threads
from smodjax.sweeps.engine.lanes import Lanes
from smodjax.sweeps.engine.path_choice import PathChoice
from smodjax.sweeps.grid import Cell, Grid, kind_of
from smodjax.sweeps.methods import Method, Variant, has_subproblem
from smodjax.sweeps.recorder import Finished, Metric, Recorder

STARTS = ("random", "near_truth")
_COPIES = 16  # of the parameters, in a step
_WORKER_BYTES = 2**29  # at most, for the copies of a worker's lanes


@dataclasses.dataclass(eq=False)
class Plan:
    """Everything that decides a sweep's results. Making one checks it, and compiles nothing."""

    problem: Problem
    grid: Grid
    methods: Mapping[str, Method]
    start: str | Callable[[int], Tree]
    asked_target: float | None
    solver: Solver | None
    dtype: np.dtype
    vectorize: bool
    schedules: Mapping[str, MakeSchedule | None] = dataclasses.field(default_factory=dict)
    metrics: Mapping[str, Metric] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        problem = self.problem
        if not callable(self.start):
            checks.one_of("start", self.start, STARTS)
        if problem.truth is None and self.start == "near_truth":
            raise ValueError("The start near_truth needs the truth, x_true, which the data lacks.")
        if problem.truth is None and self.asked_target is None and not self.grid.record:
            raise ValueError(
                "The data has no truth (x_true or optx), so set a target (--target), or record "
                "curves over the whole budget (--record)."
            )
        if self.asked_target is not None:
            rule = "finite, or -inf for none"
            checks.require("The target", self.asked_target, lambda x: x < np.inf, rule)
        start = self.start_for(0)
        checks.finite("The start", start)
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem.data))
        memory.require("The sweep's copy of the data", size * self.dtype.itemsize / 8)
        data = devices.replicate(problem.data, self.dtype)
        # All that is traced sees this one, whose parameters and data are in the sweep's dtype.
        self.cast = dataclasses.replace(problem, data=devices.local(data), params=start)
        for name, method in self.methods.items():
            methods.check(name, method, self.grid, start, self.cast.data)
            variant = self.variant(name, self.grid.batch_sizes[0], False)
            methods.check_schedule(name, variant, self.dtype)
        self._check_memory()
        self.recorder = Recorder(self.cast, self.metrics)
        self._paths = PathChoice(
            self.cast, self.grid, data, self._residuals, self.solver, self.vectorize
        )

    def _check_memory(self) -> None:
        problem = self.cast
        shape = jax.eval_shape(problem.objective.residuals, problem.params, problem.data).shape
        m, self._residuals = max(self.grid.batch_sizes), shape[1]
        d = trees.size(problem.params)
        self._step_bytes = self.dtype.itemsize * (problem.samples * shape[1] + _COPIES * d)
        if any(map(has_subproblem, self.methods.values())):
            rows = m * shape[1]
            if not problem.objective.matrix_free:  # the rows of a sparse Jacobian are short
                batch = trees.take(problem.data, slice(m))
                linear = functools.partial(linearize, problem.objective)
                d = min(
                    d, -(-jax.eval_shape(linear, problem.params, batch).jacobian.entries // rows)
                )
            entries = steps.entries_held(problem.objective, problem.regularizer, rows, d)
            size = self.dtype.itemsize * entries
            memory.require(f"A subproblem at batch size {m}", jax.local_device_count() * size)
            self._step_bytes += size

    def start_for(self, seed: int) -> Tree:
        if callable(self.start):
            params = self.start(seed)
        else:
            params = self.problem.random_params(seed)
            if self.start == "near_truth":
                params = trees.add(params, 1, self.problem.truth)
        if self.problem.regularizer is not None:  # a step of 0 projects, and shrinks nothing
            params = self.problem.regularizer.prox(params, 0.0)
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), params)

    @functools.cached_property
    def target(self) -> float:
        """The objective that ends a run, which is -inf if there is none."""
        if self.asked_target is not None:
            return float(self.asked_target)
        return -np.inf if self.problem.truth is None else 1.5 * self.value(self.problem.truth)

    def warn_about_target(self) -> None:
        if self.target == -np.inf:
            return
        at_zero = self.value(jax.tree.map(np.zeros_like, self.problem.params))
        if at_zero <= self.target:
            message = (
                f"The zero vector already meets the target ({at_zero:.4g} <= {self.target:.4g}), "
                "so reaching it does not mean recovery: look at the distance."
            )
        elif self.asked_target is None and self.target < 1e3 * np.finfo(self.dtype).eps * at_zero:
            message = "The truth fits exactly, so the target is about 0: set one (--target)."
        else:
            return
        warnings.warn(message, stacklevel=3)

    @functools.cached_property
    def workers(self) -> int:
        """The threads that run programs: one per core that JAX's devices would leave idle."""
        if self.vectorize or jax.default_backend() != "cpu" or jax.process_count() > 1:
            return 1
        fitting = int(memory.available() // (2 * self._step_bytes + _WORKER_BYTES))
        return max(1, min(devices.cores() // jax.device_count(), fitting))

    def run(self, cells: list[Cell]) -> Generator[Finished, None, None]:
        """Yields runs and their traces as they finish."""
        with contextlib.closing(threads.run(self.lanes, cells, self.workers)) as reports:
            yield from self.recorder.finished(reports, self.dtype.type(self.target))

    def lanes(self, name: str, batch_size: int, momentum: bool | str) -> Lanes:
        """Those for this method and batch size, for the runs with this kind of momentum."""
        grid, variant = self.grid, self.variant(name, batch_size, momentum)
        program, shared = self._paths.program(self.methods[name], batch_size, variant)
        momentums = sum(kind_of(value) == momentum for value in grid.momentums)
        runs = -(-momentums * len(grid.alphas) * grid.seeds // self.workers)
        return Lanes(program, grid, shared, self.start_for, self.target, self.dtype, runs)

    def variant(self, name: str, batch_size: int, momentum: bool | str) -> Variant:
        schedule = self.schedules.get(name)
        return Variant(momentum, schedule, self.grid.budget(batch_size) if schedule else 0)

    def value(self, params: Tree) -> float:
        return float(self._value(trees.cast(params, self.dtype), self.cast.data))

    @functools.cached_property
    def _value(self) -> Callable[[Tree, Tree], jax.Array]:
        value = functools.partial(full_value, self.problem.objective, self.problem.regularizer)
        return programs.compiled(value, self.cast.params, self.cast.data)
