"""The `sweep` function: it checks its arguments, resumes a folder and runs what is missing."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import tqdm
from jax.typing import DTypeLike

from smodjax._support import checks, trees
from smodjax._support.sampling import SAMPLINGS
from smodjax._support.trees import Tree
from smodjax._support.version import __version__
from smodjax.problems import Problem
from smodjax.solvers import Solver
from smodjax.sweeps import axes, storage
from smodjax.sweeps.engine import devices
from smodjax.sweeps.grid import (
    FRESH,
    Cell,
    Config,
    Grid,
    Schedules,
    SweepSettings,
    method_label,
    resolve_schedule,
    steps_per_epoch,
)
from smodjax.sweeps.methods import Method, entered
from smodjax.sweeps.outcomes import Trace, outcome_of, run_of, trace_table
from smodjax.sweeps.plan import Plan
from smodjax.sweeps.recorder import Metric
from smodjax.sweeps.results import Results, Run
from smodjax.sweeps.storage import fingerprints

_DTYPES = ("float64", "float32")
_CHEAP_CHECK = 2**16  # samples times parameters
_ALPHAS = tuple(np.geomspace(0.1, 100, 10).tolist())


def sweep(
    problem: Problem,
    *,
    methods: Sequence[Method] | Mapping[str, Method] = ("sgd", "spl", "spp"),
    batch_sizes: Iterable[Tree] = (1, 8, 32),
    alphas: Iterable[float] = _ALPHAS,
    momentums: axes.Values = (0.0,),
    options: Mapping[str, axes.Values] | None = None,
    schedules: Schedules = ("constant",),
    seeds: int = 20,
    epochs: int = 200,
    start: str | Callable[[int], Tree] = "random",
    sampling: str = "shuffle",
    target: float | None = None,
    check_every: int | None = None,
    record: int | None = None,
    metrics: Mapping[str, Metric] | None = None,
    solver: Solver | None = None,
    dtype: DTypeLike | None = None,
    vectorize: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    notes: Mapping[str, object] | None = None,
) -> Results:
    """Runs every method x schedule x batch size x momentum x option x alpha0 x seed.

    A run ends when it meets the target, diverges or has used its budget.

    Args:
      problem: the objective and its data.
      methods: names from `smodjax.sweeps.METHOD_NAMES`, or functions from a learning rate to an
        optax optimizer. A mapping names them. The optimizer gets the gradient as updates, with
        `batch=`, `indices=`, `grad=`, `value=`, `value_fn=`, `obj_fn=` and `grad_fn=`. An
        optimizer itself, or a function with no rate, runs once for all step sizes.
      batch_sizes: the values of m. For a `Sum` each may be a dict by the terms' names, and m is
        then its total. A number is the size of every term's batch.
      alphas: the values of alpha0. The learning rate is alpha0 / sqrt(epochs n / m).
      momentums: the values of the option `momentum`, which is not passed where it is 0: Polyak's
        beta, "nesterov" for the accelerated algorithm, or a `smodjax.momentum.Momentum`.
      options: more axes. Each is passed by name to the methods that take it, and the others run
        once. Its values are a sequence, or a mapping that names them.
      schedules: "constant", "inverse_sqrt", "linear", "cosine" and "geometric", or functions from
        the learning rate and the budget in steps to an optax schedule. A mapping names them. In
        the results, "spl" under the cosine schedule is the method "spl/cosine".
      seeds: how many seeds, counted from 0. A seed fixes the start and the order of the samples.
      epochs: the budget of each run, in passes over the data.
      start: "random" for N(0, I), "near_truth" for the truth plus that, or a function from the
        seed to parameters.
      sampling: "shuffle" for a new order each epoch, or "iid".
      target: a run ends when its objective is at most this. By default 1.5 times the truth's.
        With -inf, or with `record` and no truth, there is none.
      check_every: the steps between checks of the objective. By default 1, but a large problem
        with no target is checked once in an epoch of the largest batch size.
      record: the least number of points to keep over a run's budget, for `Results.traces`. The
        start and the run's last step are among them.
      metrics: by name, more functions to measure at those points: of the parameters, or of the
        parameters and the optimizer's state.
      solver: the solver of the built-in methods' subproblems.
      dtype: "float64" or "float32", whatever JAX's global setting. By default that of the sweep
        in `out`, or else float64 on a CPU and float32 on an accelerator.
      vectorize: whether a device's runs move together under `vmap` or take turns. By default
        they take turns on a CPU only.
      out: a folder in which to save runs as they finish. The same call resumes from it, and one
        with a larger grid runs only what is missing.
      overwrite: whether to discard a sweep that `out` already holds.
      progress: whether to show a progress bar.
      notes: anything else to record in config.json.

    Returns:
      The `Results`, in every process.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a smodjax.Problem, got {type(problem).__name__}.")
    if not isinstance(metrics, Mapping | None):
        raise TypeError(f"metrics must map names to functions of the parameters, got {metrics!r}.")
    checks.one_of("sampling", sampling, SAMPLINGS)
    values = axes.options(momentums, options or {}, metrics or ())
    entrants = {
        name: entered(method, problem, solver, axes.examples(values))
        for name, method in axes.named("methods", methods)
    }
    axes.check_taken(values, {name: takes for name, (_, takes) in entrants.items()})
    shapes = axes.named("schedules", schedules)
    named = [
        (method_label(name, shape), method, takes, resolve_schedule(schedule))
        for name, (method, takes) in entrants.items()
        for shape, schedule in (shapes if "alpha0" in takes else [("constant", "constant")])
    ]
    sizes = axes.batch_sizes(batch_sizes, problem)
    grid = Grid(
        tuple(name for name, *_ in named),
        tuple(sizes),
        tuple(values["momentum"]),
        tuple(map(float, axes.listed(alphas))),
        seeds=np.asarray(seeds).tolist(),
        epochs=np.asarray(epochs).tolist(),
        samples=problem.samples,
        sampling=sampling if problem.sampler is None else FRESH,
        check_every=1 if check_every is None else np.asarray(check_every).tolist(),
        record=np.asarray(record).tolist(),
        metrics=tuple(metrics or ()),
        options={name: list(axis) for name, axis in values.items() if name != "momentum"},
        takes={name: takes for name, _, takes, _ in named},
        batches={str(m): each for m, each in sizes.items() if isinstance(each, dict)},
    )
    if vectorize is None:
        vectorize = jax.default_backend() != "cpu"

    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.set_mesh(None))  # the runs are spread over a mesh of their own
        stack.enter_context(jax.disable_jit(False))
        stack.enter_context(_advice_on_loss(out))
        resumed = None if out is None or overwrite else Path(out)
        before = devices.on_leader(lambda: storage.saved_settings(resumed) if resumed else {})
        dtype = _dtype(dtype, before.get("dtype"), progress)
        stack.enter_context(jax.enable_x64(dtype == np.float64))
        problem.objective.read(problem.data)  # which refuses what this precision cannot hold
        if check_every is None and (
            target == -np.inf or (target is None and problem.truth is None)
        ):
            every = before.get("check_every") or _steps_between_checks(problem, grid)
            grid = dataclasses.replace(grid, check_every=every)
        plan = Plan(
            problem,
            grid,
            {name: method for name, method, *_ in named},
            start,
            target,
            solver,
            dtype,
            vectorize,
            {name: schedule for name, *_, schedule in named},
            dict(metrics or {}),
            values,
        )
        config: Config = {
            "format_version": storage.FORMAT_VERSION,
            "settings": fingerprints.settings_of(plan, before),
            "versions": {"smodjax": __version__, "jax": jax.__version__},
            "notes": dict(notes or {}),
        }
        devices.require_same(
            {k: v for k, v in config["settings"].items() if k not in storage.COMPUTED}
        )
        if out is not None or jax.process_count() > 1:
            config["fingerprints"] = fingerprints.functions_of(plan, config["settings"])
            leaders = devices.on_leader(lambda: config["fingerprints"])
            devices.require_same(
                fingerprints.differing(leaders, config["fingerprints"], plan.dtype)
            )
        folder = None if out is None else storage.Folder(Path(out))
        done: dict[Cell, Run] = {}
        recorded: dict[Cell, Trace] = {}
        if folder:
            stack.callback(folder.close)
            done, recorded = _opened(folder, plan, config, before, overwrite)
        plan.warn_about_target()

        hidden = not (progress and devices.is_leader())
        bar = tqdm.tqdm(total=len(grid), initial=len(done), unit="run", disable=hidden)
        stack.enter_context(bar)
        finishing = plan.run([cell for cell in grid if cell not in done])
        for runs, new_traces in stack.enter_context(contextlib.closing(finishing)):
            done.update((run.cell, run) for run in runs)
            recorded.update(new_traces)
            bar.update(len(runs))
            if folder:
                devices.on_leader(functools.partial(folder.add, runs, new_traces))
        ordered = {cell: recorded[cell] for cell in grid} if grid.record else {}
        table = trace_table(ordered, grid.metrics, grid.options)
        results = Results(config, [done[cell] for cell in grid], table)
        if folder:
            devices.on_leader(lambda: folder.finish(results.runs))
    return results


def _opened(
    folder: storage.Folder, plan: Plan, config: Config, before: SweepSettings, overwrite: bool
) -> tuple[dict[Cell, Run], dict[Cell, Trace]]:
    """The runs of the grid that the folder has, with their traces, in every process."""
    cells, prints = list(plan.grid), None
    if before != config["settings"] and storage.continues(before, config["settings"]):
        prints = fingerprints.functions_of(plan, before)

    def found() -> list[Tree]:
        runs = {run.cell: run for run in folder.open(config, overwrite, prints)}
        return [
            (i, outcome_of(runs[cell]), np.asarray(folder.traces.get(cell, ())).tolist())
            for i, cell in enumerate(cells)
            if cell in runs
        ]

    saved = devices.on_leader(found)
    done = {cells[i]: run_of(cells[i], plan.grid.options, outcome) for i, outcome, _ in saved}
    return done, {cells[i]: np.array(trace) for i, _, trace in saved}


def _dtype(asked: DTypeLike | None, saved: str | None, verbose: bool) -> np.dtype:
    backend = jax.default_backend()
    chosen = (saved or _DTYPES[backend != "cpu"]) if asked is None else asked
    name = chosen if isinstance(chosen, str) else np.dtype(chosen).name
    checks.one_of("dtype", name, _DTYPES)
    if name == "float64" and backend == "tpu":
        other = "a new folder (--out) in float32" if saved == name else "float32 (--dtype=float32)"
        raise ValueError(
            "A TPU only emulates float64, and its compiler does not finish a sweep in it. Use "
            f"{other}, or run on the CPU with JAX_PLATFORMS=cpu."
        )
    if asked is None and (verbose or name != "float64") and devices.is_leader():
        why = "as the sweep in the folder does" if saved else f"the default on a {backend.upper()}"
        print(f"Sweeping in {name}, {why}.", file=sys.stderr)
    return np.dtype(name)


def _steps_between_checks(problem: Problem, grid: Grid) -> int:
    """With no target, a check only finds out that a run has diverged."""
    cheap = problem.samples * trees.size(problem.params) <= _CHEAP_CHECK
    return 1 if cheap else steps_per_epoch(problem.samples, max(grid.batch_sizes))


@contextlib.contextmanager
def _advice_on_loss(out: str | os.PathLike[str] | None) -> Iterator[None]:
    try:
        yield
    except devices.ProcessLost as error:
        advice = "Nothing was saved: give out= to make a sweep that can resume."
        if out is not None:
            advice = f"Finished runs are saved in {out}: to resume, start the same command again."
        raise devices.ProcessLost(f"{error} {advice}") from error.__cause__
