"""The arguments of a sweep, checked, with what follows from them: starts, target and lanes."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Generator, Mapping

import jax
import numpy as np

from smodjax import subproblem
from smodjax._compile import programs
from smodjax._support import checks, memory, trees
from smodjax._support.trees import Tree
from smodjax.objective import full_value
from smodjax.problems import Problem
from smodjax.subproblem import Solver, linearize
from smodjax.sweeps import methods
from smodjax.sweeps.engine import devices
from smodjax.sweeps.engine.lanes import Lanes, run_cells
from smodjax.sweeps.engine.path_choice import PathChoice
from smodjax.sweeps.grid import Cell, Grid, MakeSchedule, MomentumKind, kind_of
from smodjax.sweeps.methods import Method, Variant, has_subproblem
from smodjax.sweeps.recorder import Finished, Metric, Recorder

STARTS = ("random", "near_truth")
_PARAMETER_COPIES = 16  # that a step holds
_WORKER_BYTES = 2**29  # at most, for the copies of a worker's lanes


@dataclasses.dataclass(eq=False)
class Plan:
    """Everything that decides a sweep's results. Making one checks it, and compiles nothing.

    Attributes:
      given_target: the user's, if any. `target` is the one in force.
      working_problem: `problem` with its start and its data in `dtype`. All that is traced sees it.
    """

    problem: Problem
    grid: Grid
    methods: Mapping[str, Method]
    start: str | Callable[[int], Tree]
    given_target: float | None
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
        if problem.truth is None and self.given_target is None and not self.grid.record:
            raise ValueError(
                "The data has no truth (x_true or optx), so set a target (--target), or record "
                "curves over the whole budget (--record)."
            )
        if self.given_target is not None:
            rule = "finite, or -inf for none"
            checks.require("The target", self.given_target, lambda x: x < np.inf, rule)
        start = self.start_for(0)
        checks.finite("The start", start)
        size = trees.nbytes(problem.data) * self.dtype.itemsize / 8
        memory.require("The sweep's copy of the data", size)
        data = devices.replicate(problem.data, self.dtype)
        self.working_problem = dataclasses.replace(problem, data=devices.local(data), params=start)
        for name, method in self.methods.items():
            methods.check(name, method, self.grid, start, self.working_problem.data)
            variant = self.variant(name, self.grid.batch_sizes[0], False)
            methods.check_schedule(name, variant, self.dtype)
        residuals = jax.eval_shape(problem.objective.residuals, start, self.working_problem.data)
        self._residuals_per_sample = residuals.shape[1]
        self._step_bytes = self._checked_step_bytes()
        self.recorder = Recorder(self.working_problem, self.metrics)
        self._path_choice = PathChoice(
            self.working_problem,
            self.grid,
            data,
            self._residuals_per_sample,
            self.solver,
            self.vectorize,
        )

    def _checked_step_bytes(self) -> int:
        """The memory of the largest step. Raises if its subproblem does not fit."""
        problem, per_sample = self.working_problem, self._residuals_per_sample
        m, d = max(self.grid.batch_sizes), trees.size(problem.params)
        step_bytes = self.dtype.itemsize * (problem.samples * per_sample + _PARAMETER_COPIES * d)
        if not any(map(has_subproblem, self.methods.values())):
            return step_bytes
        rows, row_length = m * per_sample, d
        if not problem.objective.matrix_free:  # the rows of a sparse Jacobian are short
            batch = trees.take(problem.data, slice(m))
            linear = functools.partial(linearize, problem.objective)
            jacobian = jax.eval_shape(linear, problem.params, batch).jacobian
            row_length = min(d, -(-jacobian.entries // rows))
        entries = subproblem.entries_held(problem.objective, problem.regularizer, rows, row_length)
        size = self.dtype.itemsize * entries
        memory.require(f"A subproblem at batch size {m}", jax.local_device_count() * size)
        return step_bytes + size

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
        if self.given_target is not None:
            return float(self.given_target)
        return (
            -np.inf if self.problem.truth is None else 1.5 * self.objective_at(self.problem.truth)
        )

    def warn_about_target(self) -> None:
        if self.target == -np.inf:
            return
        at_zero = self.objective_at(jax.tree.map(np.zeros_like, self.problem.params))
        if at_zero <= self.target:
            message = (
                f"The zero vector already meets the target ({at_zero:.4g} <= {self.target:.4g}), "
                "so reaching it does not mean recovery: look at the distance."
            )
        elif self.given_target is None and self.target < 1e3 * np.finfo(self.dtype).eps * at_zero:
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
        with contextlib.closing(run_cells(self.lanes, cells, self.workers)) as reports:
            yield from self.recorder.finished(reports, self.dtype.type(self.target))

    def lanes(self, name: str, batch_size: int, kind: MomentumKind) -> Lanes:
        """Those for this method and batch size, for the runs with this kind of momentum."""
        grid, variant = self.grid, self.variant(name, batch_size, kind)
        program, shared = self._path_choice.program(self.methods[name], batch_size, variant)
        momentums = sum(kind_of(value) == kind for value in grid.momentums)
        runs_per_worker = -(-momentums * len(grid.alphas) * grid.seeds // self.workers)
        return Lanes(
            program, grid, shared, self.start_for, self.target, self.dtype, runs_per_worker
        )

    def variant(self, name: str, batch_size: int, kind: MomentumKind) -> Variant:
        schedule = self.schedules.get(name)
        return Variant(kind, schedule, self.grid.budget(batch_size) if schedule else 0)

    def objective_at(self, params: Tree) -> float:
        return float(
            self._compiled_objective(trees.cast(params, self.dtype), self.working_problem.data)
        )

    @functools.cached_property
    def _compiled_objective(self) -> Callable[[Tree, Tree], jax.Array]:
        value = functools.partial(full_value, self.problem.objective, self.problem.regularizer)
        return programs.compiled(value, self.working_problem.params, self.working_problem.data)
