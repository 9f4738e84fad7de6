"""Runs every method x schedule x batch size x momentum x option x alpha0 x seed."""

import atexit
import contextlib
import gc
import hashlib
import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import smodjax as smod
from smodjax import sparse
from smodjax._compile import kernel
from smodjax._support import checks, memory, trees
from smodjax.cli import problem_flags, runtime
from smodjax.sweeps import METHOD_NAMES, SCHEDULES, is_leader, join_processes, saved_settings

FLAGS = flags.FlagValues()
_IN = runtime.Into(flag_values=FLAGS)
problem_flags.define(FLAGS, samples=300)
flags.DEFINE_list("methods", "sgd,spl,spp", f"Any of {', '.join(METHOD_NAMES)}.", **_IN)
flags.DEFINE_list("batch_sizes", "1,8,32", "The batch sizes m.", **_IN)
flags.DEFINE_string("alphas", "0.1:100:10", "first:last:count, log-spaced, or a list.", **_IN)
flags.DEFINE_list("momentums", "0", "Each Polyak's beta, in [0, 1), or nesterov.", **_IN)
flags.DEFINE_multi_string("options", None, "One more axis, such as b1=0,0.9. Repeatable.", **_IN)
flags.DEFINE_list("schedules", "constant", f"Any of {', '.join(SCHEDULES)}.", **_IN)
flags.DEFINE_integer("seeds", 20, "How many seeds, counted from 0.", **_IN)
flags.DEFINE_integer("epochs", 200, "The budget of each run.", **_IN)
flags.DEFINE_string("start", "random", "random or near_truth.", **_IN)
flags.DEFINE_string("sampling", "shuffle", "shuffle or iid.", **_IN)
flags.DEFINE_float(
    "target",
    None,
    "The objective to reach, or -inf for none: 1.5 times the truth's if unset.",
    **_IN,
)
flags.DEFINE_integer("check_every", None, "Steps between checks: 1, or more with no target.", **_IN)
flags.DEFINE_integer("record", None, "The least number of points in the curve of a run.", **_IN)
flags.DEFINE_string("solver", "default", "default or osqp.", **_IN)
flags.DEFINE_string("dtype", None, "float64 or float32: if unset, what suits the backend.", **_IN)
flags.DEFINE_string(
    "out", None, "The result folder: results/sweep-<hash of flags> if unset.", **_IN
)
flags.DEFINE_bool("overwrite", False, "Discard the sweep that the folder holds.", **_IN)
flags.DEFINE_bool("progress", True, "Show a progress bar.", **_IN)
flags.DEFINE_integer("cpu_devices", None, "CPU devices, in place of a thread per core.", 1, **_IN)
flags.DEFINE_string("coordinator", None, "host:port of process 0, for several processes.", **_IN)
flags.DEFINE_integer("num_processes", None, "How many processes share the sweep.", 1, **_IN)
flags.DEFINE_integer("process_id", None, "Which of them this is, from 0.", 0, **_IN)

# LLVM unrolls the loops over a small batch into scalar code, which is slower to compile and to run.
_ROLLED_LOOPS = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # tracing makes many, and Python's 700 cost 4% of a sweep
# A worker needs Python's lock dozens of times between two calls of its program. At Python's own
# interval it would wait 5 ms each time for a thread that is tracing, and its core would idle.
_SWITCH_SECONDS = 1e-4
_NO_EFFECT_ON_RESULTS = {"out", "overwrite", "progress", "cpu_devices"}
_PROCESSES = ("coordinator", "num_processes", "process_id")
# The default folder is named by these flags and by any other that is not at its default. So a new
# flag never renames the folder that a command resumes from.
_ALWAYS_HASHED = {
    *("problem", "data", "n", "d", "kappa", "p_fail", "data_seed", "digit", "image_size", "l1"),
    *("methods", "batch_sizes", "alphas", "momentums", "seeds", "epochs", "start", "sampling"),
    *("target", "check_every", "solver", "dtype"),
}
_HASHED_IF_UNSET = {"check_every": 1, "dtype": "float64"}
# Of a sparse problem, a grid of more steps times parameters than this takes many minutes.
_MOST_WORK = 1e10
_SMALL_BATCH, _FEW_SEEDS = 32, 3


def _numbers(flag: str, items: list[str], kind: Callable[[str], float]) -> list[float]:
    try:
        return [kind(item) for item in items]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"--{flag} takes {wanted}, got {','.join(items)}.") from None


def _momentum(text: str) -> float | str:
    try:
        return text if text == "nesterov" else float(text)
    except ValueError:
        raise ValueError(f"--momentums takes numbers and nesterov, got {text}.") from None


def _options(texts: list[str]) -> dict[str, list[object]]:
    def value(text: str) -> object:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)

    found: dict[str, list[object]] = {}
    for text in texts:
        name, _, values = map(str.strip, text.partition("="))
        if not values or "=" in values or name in found:
            raise ValueError(f"--options takes name=value,value,..., once for a name, got {text}.")
        found[name] = [value(item.strip()) for item in values.split(",")]
    return found


def parse_alphas(text: str) -> list[float]:
    if ":" not in text:
        return _numbers("alphas", text.split(","), float)
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal():
        raise ValueError(f"--alphas takes first:last:count or a list, got {text}.")
    first, last = _numbers("alphas", parts[:2], float)
    checks.positive("The step size alpha0", (first, last))
    memory.require(f"A grid of {parts[2]} step sizes", 1000 * int(parts[2]))
    return np.geomspace(first, last, int(parts[2])).tolist()


def _tune_process() -> None:
    """Settings that only the owner of a process may make, and only before JAX starts."""
    given = os.environ.get("XLA_FLAGS", "")
    if kernel.hints_enabled() and _ROLLED_LOOPS.partition("=")[0] not in given:
        os.environ["XLA_FLAGS"] = f"{given} {_ROLLED_LOOPS}".strip()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # collecting them all at the exit takes half a second
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow the lowering of programs


def _join_processes() -> None:
    given = [FLAGS[name].value for name in _PROCESSES]
    if given == [None] * 3:
        return
    if None in given or FLAGS.process_id >= FLAGS.num_processes:
        raise ValueError("Give all of --coordinator, --num_processes and a smaller --process_id.")
    host, _, port = FLAGS.coordinator.rpartition(":")
    if not (host and port.isdecimal()):
        raise ValueError(f"--coordinator takes host:port, got {FLAGS.coordinator}.")
    join_processes(FLAGS.coordinator, FLAGS.num_processes, FLAGS.process_id)


def _grid() -> dict[str, Any]:
    return {
        "batch_sizes": _numbers("batch_sizes", FLAGS.batch_sizes, int),
        "momentums": [_momentum(text) for text in FLAGS.momentums],
        "options": _options(FLAGS.options or []),
        "alphas": parse_alphas(FLAGS.alphas),
        **{name: FLAGS[name].value for name in ("methods", "schedules", "seeds", "epochs")},
    }


def _chosen() -> dict[str, Any]:
    changed = {name for name in FLAGS if FLAGS[name].value != FLAGS[name].default}
    names = _ALWAYS_HASHED | (changed - {*_NO_EFFECT_ON_RESULTS, *_PROCESSES})
    return {name: x for name, x in sorted(problem_flags.recorded(FLAGS).items()) if name in names}


def _folder() -> Path:
    chosen = _chosen()
    hashed = chosen | {name: chosen[name] or unset for name, unset in _HASHED_IF_UNSET.items()}
    digest = hashlib.sha256(json.dumps(hashed).encode()).hexdigest()[:8]
    return Path(FLAGS.out or f"results/sweep-{digest}")


def _is_out_of_reach(problem: smod.Problem, grid: dict[str, Any]) -> bool:
    runs = math.prod(len(grid[name]) for name in ("methods", "schedules", "momentums", "alphas"))
    runs *= math.prod(map(len, grid["options"].values()))
    steps = sum(grid["epochs"] * problem.samples / max(m, 1) for m in grid["batch_sizes"])
    is_sparse = sparse.found_in(problem.data) or problem.name == "matrix_completion"
    work = runs * grid["seeds"] * steps * trees.size(problem.params)
    return bool(is_sparse) and work > _MOST_WORK and FLAGS.coordinator is None


def _shrink(samples: int) -> None:
    """Gives the flags that were not set a small grid's values, or those of the sweep to resume."""
    saved = {} if FLAGS.overwrite else saved_settings(_folder())
    small = {"batch_sizes": min(_SMALL_BATCH, samples), "seeds": _FEW_SEEDS}
    values = {name: saved.get(name, x) for name, x in small.items() if not FLAGS[name].present}
    texts = {name: ",".join(map(str, np.ravel(x))) for name, x in values.items()}
    for name, text in texts.items():
        FLAGS[name].parse(text)
    if texts and not saved:
        shown = " ".join(f"--{name}={text}" for name, text in texts.items())
        print(f"The default grid would take long on this problem, so this sweep has {shown}.")


def main(arguments: list[str]) -> None:
    runtime.no_arguments(arguments)
    checks.one_of("solver", FLAGS.solver, ("default", "osqp"))
    grid = _grid()
    _tune_process()
    # One process does better with threads, which never wait for each other as devices do.
    runtime.configure_jax(FLAGS.cpu_devices, per_core=FLAGS.coordinator is not None)
    _join_processes()

    problem = problem_flags.build(FLAGS)
    if _is_out_of_reach(problem, grid):
        _shrink(problem.samples)
    grid, out = _grid(), _folder()
    if FLAGS.batch_sizes == FLAGS["batch_sizes"].default:
        grid["batch_sizes"] = [m for m in grid["batch_sizes"] if m <= problem.samples]
    passed = "start sampling target check_every record dtype overwrite progress"
    results = smod.sweep(
        problem,
        solver=smod.solvers.box_osqp() if FLAGS.solver == "osqp" else None,
        out=out,
        notes={"flags": _chosen()},
        **grid,
        **{name: getattr(FLAGS, name) for name in passed.split()},
    )
    if is_leader():
        print(results.summary())
        results.plot(out)
        tables = "runs.csv, traces.csv" if FLAGS.record else "runs.csv"
        print(f"Saved {tables}, config.json and the figures in {out}")
