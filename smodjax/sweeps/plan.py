"""The arguments of a sweep, checked, with what follows from them: starts, target and lanes."""

import contextlib
import dataclasses
import functools
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from smodjax import subproblem
from smodjax._compile import programs
from smodjax._support import checks, memory, trees
from smodjax._support.trees import Tree
from smodjax.objective import full_value
from smodjax.problems import Problem
from smodjax.schedules import experiment_rate
from smodjax.subproblem import Solver, linearize
from smodjax.sweeps import methods
from smodjax.sweeps.engine import devices
from smodjax.sweeps.engine.batches import Batches
from smodjax.sweeps.engine.lanes import Lanes, run_cells
from smodjax.sweeps.engine.path_choice import MakeRecipe, PathChoice
from smodjax.sweeps.grid import (
    Cell,
    Grid,
    Label,
    MakeSchedule,
    cells_of,
    is_number,
    sizes_of,
    takes_of,
)
from smodjax.sweeps.methods import (
    MakeOptimizer,
    Method,
    Setting,
    Variant,
    has_subproblem,
    real_form,
)
from smodjax.sweeps.recorder import Finished, Metric, Reader, Recorder

STARTS = ("random", "near_truth")
_PARAMETER_COPIES = 16  # that a step holds
_WORKER_BYTES = 2**29  # at most, for the copies of a worker's lanes


@dataclasses.dataclass(eq=False)
class Plan:
    """Everything that decides a sweep's results. Making one checks it, and compiles nothing.

    Attributes:
      given_target: the user's, if any. `target` is the one in force.
      values: for the momentum and each option, what its labels that are text stand for.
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
    values: Mapping[str, Mapping[Label, object]] = dataclasses.field(default_factory=dict)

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
        self.recorder = Recorder(self.working_problem, self.metrics)
        self._paths = PathChoice(self.working_problem, self.grid, data, self.solver, self.vectorize)
        self._traced: dict[Hashable, frozenset[str]] = {}
        self._recipes: dict[Hashable, MakeRecipe | None] = {}
        self._readers: dict[Hashable, Reader | None] = {}
        self._step_bytes = self._checked_step_bytes()
        self._check_methods()

    def _check_methods(self) -> None:
        """Refuses now what would fail when its turn comes. Traced options pass every check."""
        grid = self.grid
        one_each = {"batch_sizes": grid.batch_sizes[:1], "alphas": grid.alphas[:1], "seeds": 1}
        cells = list(cells_of(vars(grid) | one_each))
        for cell in cells:
            variant, rate = self.variant(cell), jnp.asarray(self.setting(cell).learning_rate)
            methods.check_schedule(cell.method, variant, self.dtype)
            if cell.options:
                self.make(cell.method, self.working_problem.data)(rate, **self._arguments(cell))
        if self.recorder.of_state:
            self.recorder.check_read([self.state_of(cell) for cell in cells])

    def _checked_step_bytes(self) -> int:
        """The memory of the largest step. Raises if its subproblem does not fit."""
        problem, m = self.working_problem, max(self.grid.batch_sizes)
        d = trees.size(problem.params)
        residuals = jax.eval_shape(problem.objective.residuals, problem.params, problem.data)
        step_bytes = self.dtype.itemsize * (residuals.size + _PARAMETER_COPIES * d)
        batch, _ = jax.eval_shape(self.batches(m).first, problem.data)
        if not any(map(has_subproblem, self.methods.values())):
            return step_bytes
        objective, params = real_form(problem)
        rows = jax.eval_shape(objective.residuals, params, batch).size
        row_length = d
        if not problem.objective.matrix_free:  # the rows of a sparse Jacobian are short
            linear = functools.partial(linearize, objective)
            jacobian = jax.eval_shape(linear, params, batch).jacobian
            row_length = min(d, -(-jacobian.entries // rows))
        entries = subproblem.entries_held(objective, problem.regularizer, rows, row_length)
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
        return self._cast(params)

    def _cast(self, params: Tree) -> Tree:
        """In the sweep's precision, and complex where they or the problem's parameters are."""

        def cast(leaf: Tree, like: Tree) -> np.ndarray:
            whole = np.iscomplexobj(leaf) or np.iscomplexobj(like)
            return np.asarray(
                leaf, np.result_type(self.dtype, np.complex64) if whole else self.dtype
            )

        like = self.problem.params if trees.has_complex(self.problem.params) else params
        return jax.tree.map(cast, params, like)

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
        """Yields runs and their traces as they finish.

        A method that takes no rate runs once, and that run stands for all step sizes.
        """
        alike: defaultdict[Cell, list[Cell]] = defaultdict(list)
        for cell in cells:
            has_rate = "alpha0" in takes_of(vars(self.grid), cell.method)
            alike[cell if has_rate else cell._replace(alpha0=1.0)].append(cell)
        groups, on_gram = defaultdict(list), functools.cache(self._on_gram)
        for cell in alike:
            groups[self.program_key(cell), on_gram(cell._replace(seed=0)) is None].append(cell)
        counts = {group[0]: len(group) for group in groups.values()}

        def lanes(cell: Cell) -> Lanes:
            return self.lanes(cell, counts[cell])

        target = self.dtype.type(self.target)
        with contextlib.closing(run_cells(lanes, list(groups.values()), self.workers)) as reports:
            for runs, traces in self.recorder.finished(reports, target, tuple(self.grid.options)):
                yield (
                    [run._replace(alpha0=x.alpha0) for run in runs for x in alike[run.cell]],
                    {x: trace for cell, trace in traces.items() for x in alike[cell]},
                )

    def lanes(self, cell: Cell, runs: int) -> Lanes:
        """Those for so many runs that share this one's program."""
        m, method, paths = cell.batch_size, self.methods[cell.method], self._paths
        if recipe := self._on_gram(cell):
            program, shared = paths.gram_program(recipe, self.batches(m), m)
        else:
            how = method, self.variant(cell), self._reader(cell)
            program, shared = paths.general_program(*how, self.batches(m), m)
        each = self.start_for, self.setting, cell
        runs_per_worker = -(-runs // self.workers)
        return Lanes(program, self.grid, shared, *each, self.target, self.dtype, runs_per_worker)

    def batches(self, batch_size: int, sizes: Tree = None) -> Batches:
        sizes = sizes or sizes_of(vars(self.grid), batch_size)
        return Batches(self.working_problem, sizes, self.grid.sampling)

    def make(self, name: str, data: Tree) -> MakeOptimizer:
        return methods.optimizer(self.methods[name], self.problem, self.solver, data)

    def variant(self, cell: Cell) -> Variant:
        schedule, traced = self.schedules.get(cell.method), self._traced_in(cell)
        fixed = {name: x for name, x in self._arguments(cell).items() if name not in traced}
        return Variant(fixed, schedule, self.grid.budget(cell.batch_size) if schedule else 0)

    def setting(self, cell: Cell) -> Setting:
        rate = experiment_rate(cell.alpha0, self.grid.epochs * self.grid.samples, cell.batch_size)
        number: Callable[[object], Tree] = functools.partial(np.asarray, dtype=self.dtype)
        return Setting(number(rate), {x: number(cell.arguments[x]) for x in self._traced_in(cell)})

    def state_of(self, cell: Cell) -> Tree:
        """The shapes of its optimizer's state."""

        def init(setting: Setting, params: Tree, data: Tree) -> Tree:
            return self.variant(cell).optimizer(self.make(cell.method, data), setting).init(params)

        problem = self.working_problem
        return jax.eval_shape(init, self.setting(cell), problem.params, problem.data)

    def _arguments(self, cell: Cell) -> dict[str, object]:
        return {name: self.values.get(name, {}).get(x, x) for name, x in cell.arguments.items()}

    def _traced_in(self, cell: Cell) -> frozenset[str]:
        """The arguments that are in its setting, where runs of one program may differ."""
        arguments, problem = cell.arguments, self.working_problem
        numbers = frozenset(name for name, x in arguments.items() if is_number(x))
        if not arguments or (not cell.options and isinstance(self.methods[cell.method], str)):
            return numbers

        def step(variant: Variant, setting: Setting) -> Tree:
            optimizer = variant.optimizer(self.make(cell.method, problem.data), setting)
            batch = self.batches(self.grid.batch_sizes[0]).first(problem.data)
            x = jax.tree.map(jnp.asarray, problem.params)
            return methods.update(optimizer, problem.objective, x, optimizer.init(x), *batch)

        key = _key(cell, numbers)
        if key not in self._traced:
            one = jnp.ones((), self.dtype)
            self._traced[key] = methods.check(
                cell.method, step, self._arguments(cell), numbers, one
            )
        return self._traced[key]

    def program_key(self, cell: Cell) -> Hashable:
        return cell.batch_size, _key(cell, self._traced_in(cell))

    def _reader(self, cell: Cell) -> Reader | None:
        key = _key(cell, self._traced_in(cell))
        if self.recorder.of_state and key not in self._readers:
            self._readers[key] = self.recorder.reader(self.state_of(cell))
        return self._readers.get(key)

    def _on_gram(self, cell: Cell) -> MakeRecipe | None:
        """Its recipe, if it takes the path on Gram matrices, which has no optimizer's state."""
        key, setting = self.program_key(cell), self.setting(cell)
        if key not in self._recipes:
            how = self.methods[cell.method], self.variant(cell), setting, cell.batch_size
            self._recipes[key] = None if self._reader(cell) else self._paths.gram_recipe(*how)
        recipe = self._recipes[key]
        return recipe if recipe and self._paths.rounds_well(recipe, setting) else None

    def objective_at(self, params: Tree) -> float:
        return float(self._compiled_objective(self._cast(params), self.working_problem.data))

    @functools.cached_property
    def _compiled_objective(self) -> Callable[[Tree, Tree], jax.Array]:
        value = functools.partial(full_value, self.problem.objective, self.problem.regularizer)
        return programs.compiled(value, self.working_problem.params, self.working_problem.data)


def _key(cell: Cell, ignored: frozenset[str]) -> Hashable:
    """Equal for runs of one method whose arguments differ only in the values of those `ignored`."""
    return cell.method, *((k, None if k in ignored else x) for k, x in cell.arguments.items())
