"""The `sweep` function: it checks its arguments, resumes a folder and runs what is missing."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar, cast

import jax
import numpy as np
import tqdm
from jax.typing import DTypeLike

from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax._support.version import __version__
from smodjax.problems import Problem
from smodjax.solvers import Solver
from smodjax.sweeps import storage
from smodjax.sweeps.engine import devices
from smodjax.sweeps.grid import (
    Cell,
    Config,
    Grid,
    Momentum,
    Schedules,
    method_label,
    resolve_schedule,
)
from smodjax.sweeps.methods import MakeOptimizer
from smodjax.sweeps.outcomes import Trace, trace_table
from smodjax.sweeps.plan import Plan
from smodjax.sweeps.recorder import Metric
from smodjax.sweeps.results import Results, Run
from smodjax.sweeps.storage import fingerprints

_Item = TypeVar("_Item")
_DTYPES = ("float64", "float32")
_CHEAP_CHECK = 2**16  # samples times parameters
_ALPHAS = tuple(np.geomspace(0.1, 100, 10).tolist())


def sweep(
    problem: Problem,
    *,
    methods: Sequence[str | MakeOptimizer] | Mapping[str, str | MakeOptimizer] = (
        "sgd",
        "spl",
        "spp",
    ),
    batch_sizes: Iterable[int] = (1, 8, 32),
    alphas: Iterable[float] = _ALPHAS,
    momentums: Iterable[Momentum] = (0.0,),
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
    """Runs every method x schedule x batch size x momentum x alpha0 x seed.

    A run ends when it meets the target, diverges or has used its budget.

    Args:
      problem: the objective and its data.
      methods: "sgd", "spl", "spp", "truncated", "spl_adaptive", "sgd_vr", "spl_vr" and "spp_vr",
        the first four with "_adagrad" or "_rmsprop" appended for that preconditioner, or
        functions from a learning rate to an optax optimizer. A mapping names them. A function
        gets `momentum=` where that is not 0, and its optimizer gets the gradient as updates, with
        `batch=`, `indices=`, `grad=` and `value=`. The rate of "spl_adaptive" is its cap.
      batch_sizes: the values of m.
      alphas: the values of alpha0. The learning rate is alpha0 / sqrt(epochs n / m).
      momentums: the values of Polyak's beta, and "nesterov" for the accelerated algorithm.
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
      metrics: by name, more functions of the parameters to measure at those points.
      solver: the solver of the built-in methods' subproblems.
      dtype: "float64" or "float32", whatever JAX's global setting. By default that of the sweep
        in `out`, or else float64 on a CPU and float32 on an accelerator.
      vectorize: whether a device's runs move together under `vmap` or take turns. By default
        they take turns on a CPU only.
      out: a folder in which to save runs as they finish. The same call resumes from it.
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
    named = [
        (method_label(name, shape), method, resolve_schedule(schedule))
        for name, method in _named("methods", methods)
        for shape, schedule in _named("schedules", schedules)
    ]
    grid = Grid(
        tuple(name for name, _, _ in named),
        tuple(_listed(batch_sizes)),
        tuple(map(_momentum, _listed(momentums))),
        tuple(map(float, _listed(alphas))),
        seeds=np.asarray(seeds).tolist(),
        epochs=np.asarray(epochs).tolist(),
        samples=problem.samples,
        sampling=sampling,
        check_every=1 if check_every is None else np.asarray(check_every).tolist(),
        record=np.asarray(record).tolist(),
        metrics=tuple(metrics or ()),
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
            {name: method for name, method, _ in named},
            start,
            target,
            solver,
            dtype,
            vectorize,
            {name: schedule for name, _, schedule in named},
            dict(metrics or {}),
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
            config["fingerprints"] = fingerprints.functions_of(plan)
            leaders = devices.on_leader(lambda: config["fingerprints"])
            devices.require_same(
                fingerprints.differing(leaders, config["fingerprints"], plan.dtype)
            )
        done: dict[Cell, Run] = {}
        recorded: dict[Cell, Trace] = {}
        folder = None if out is None else storage.Folder(Path(out))
        if folder:
            stack.callback(folder.close)
            saved = devices.on_leader(lambda: folder.open(config, overwrite))
            done = {run.cell: run for run in map(Run._make, saved)}
        if folder and grid.record:
            points = devices.on_leader(lambda: [folder.traces[cell].tolist() for cell in done])
            recorded = dict(zip(done, map(np.array, points), strict=True))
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
        results = Results(config, [done[cell] for cell in grid], trace_table(ordered, grid.metrics))
        if folder:
            devices.on_leader(lambda: folder.finish(results.runs))
    return results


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
    return 1 if cheap else problem.samples // max(grid.batch_sizes)


@contextlib.contextmanager
def _advice_on_loss(out: str | os.PathLike[str] | None) -> Iterator[None]:
    try:
        yield
    except devices.ProcessLost as error:
        advice = "Nothing was saved: give out= to make a sweep that can resume."
        if out is not None:
            advice = f"Finished runs are saved in {out}: to resume, start the same command again."
        raise devices.ProcessLost(f"{error} {advice}") from error.__cause__


def _listed(values: Iterable[_Item]) -> list[_Item]:
    """One value or several, as Python's own numbers and strings."""
    items = values if np.iterable(values) and not isinstance(values, str) else [values]
    return [np.asarray(item).tolist() for item in items]


def _momentum(value: Momentum) -> Momentum:
    try:
        return float(value)
    except ValueError:
        return value


def _named(what: str, items: Mapping[str, _Item] | Sequence[_Item]) -> list[tuple[str, _Item]]:
    """Names and functions, given alone, in a sequence or in a mapping, each with its label."""
    if isinstance(items, Mapping):
        named = list(items.items())
    else:
        alone = isinstance(items, str) or callable(items)
        listed = [cast(_Item, items)] if alone else list(items)
        functions = [getattr(item, "func", item) for item in listed]
        named = list(zip((getattr(f, "__name__", str(f)) for f in functions), listed, strict=True))
    checks.distinct(what, [name for name, _ in named])
    return named
