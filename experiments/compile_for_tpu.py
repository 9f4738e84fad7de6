"""Compiles smodjax with the real TPU compiler, on a machine that has no TPU. Nothing is run.

`make tpu` runs this with libtpu in a folder of its own. Keep libtpu out of the environment in which
anything else runs: JAX loads it wherever it can, and it then looks for a cloud's metadata server
unless the settings below are made first.
"""

import os

os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_NUM_CPU_DEVICES="4",
    JAX_ENABLE_COMPILATION_CACHE="false",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
    ALLOW_MULTIPLE_LIBTPU_LOAD="1",
)

import contextlib
import importlib.util
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from absl import flags
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import smodjax as smod
from experiments.helpers import common, step_cases
from smodjax._compile import programs
from smodjax.problems import phase_retrieval
from smodjax.sweeps.grid import Cell
from smodjax.sweeps.plan import Plan

flags.DEFINE_string("only", "", "A regular expression for the names to compile.", **common.IN)
_LINE = "{:<32}{:>9}{:>11}{:>7}{:>9}"


class Job(NamedTuple):
    """A function, and the shapes and places of its arguments."""

    name: str
    function: Callable[..., Any]
    arguments: Any


def _placed(arguments: Any, place: Callable[[Any], Any]) -> Any:
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place(x)), arguments
    )


def _on_one(name: str, function: Callable[..., Any], arguments: Any, devices: list[Any]) -> Job:
    return Job(name, function, _placed(arguments, lambda _: SingleDeviceSharding(devices[0])))


def sweep_jobs(devices: list[Any]) -> Iterator[Job]:
    """All that the default sweep compiles. It is set up on CPU devices, and stopped at its runs."""
    with (
        tempfile.TemporaryDirectory() as out,
        mock.patch.object(Plan, "run", autospec=True, side_effect=InterruptedError) as run,
        mock.patch.object(programs, "compiled", wraps=programs.compiled) as checks,
        contextlib.suppress(InterruptedError),
    ):
        smod.sweep(phase_retrieval.generate(), out=out, progress=False)
    plan, mesh = run.call_args.args[0], Mesh(np.array(devices), ("runs",))

    def place(array: Any) -> NamedSharding:
        return NamedSharding(mesh, getattr(getattr(array, "sharding", 0), "spec", PartitionSpec()))

    with jax.enable_x64(plan.dtype == np.float64):
        for number, call in enumerate(checks.call_args_list, 1):
            yield _on_one(f"sweep, check {number}", call.args[0], call.args[1:], devices)
        for method in plan.grid.methods:
            for m in plan.grid.batch_sizes:
                lanes = plan.lanes(
                    Cell(method, m, 0.0, 1.0, 0), len(plan.grid.alphas) * plan.grid.seeds
                )
                arguments = _placed(lanes.arguments(lanes.width), place)
                yield Job(f"sweep, {method}, m = {m}", lanes.program.sharded(mesh), arguments)


def step_jobs(devices: list[Any]) -> Iterator[Job]:
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            for name, (function, arguments) in step_cases.cases(dtype).items():
                yield _on_one(f"{name}, {dtype}", function, arguments, devices)


def measured(job: Job) -> common.Row | None:
    """The compiler's figures, or None if it refuses the program."""
    began = time.perf_counter()
    try:
        compiled = jax.jit(job.function).lower(*job.arguments).compile()
    except jax.errors.JaxRuntimeError as error:
        print(f"{job.name}: refused: {str(error)[:400]}", flush=True)
        return None
    text = compiled.as_text() or ""
    memory: Any = compiled.memory_analysis()
    row = {
        "program": job.name,
        "seconds": round(time.perf_counter() - began, 1),
        "memory_MB": round((memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6, 2),
        "loops": text.count(" while("),
        "gathers": text.count(" gather("),
    }
    print(_LINE.format(*row.values()), flush=True)
    jax.clear_caches()
    return row


def main() -> None:
    if importlib.util.find_spec("libtpu") is None:
        raise ImportError("This needs libtpu, the TPU compiler. Run it with `make tpu`.")
    devices = list(topologies.get_topology_desc("v5e:2x2", "tpu").devices)
    only = common.choose(common.FLAGS.only, "subgradient")
    print(_LINE.format("program", "seconds", "memory, MB", "loops", "gathers"), flush=True)
    with mock.patch("jax.default_backend", lambda: "tpu"):
        jobs = (job for make in (sweep_jobs, step_jobs) for job in make(devices))
        rows = [measured(job) for job in jobs if re.search(only, job.name)]
    if not rows:
        raise ValueError(f"No program's name matches {only!r}.")
    accepted = [row for row in rows if row]
    print(f"{len(accepted)} of {len(rows)} programs compile for a TPU. None was run.")
    if len(accepted) < len(rows):
        sys.exit(1)
    common.save("compile_for_tpu", accepted)


if __name__ == "__main__":
    common.launch(main, __doc__)
