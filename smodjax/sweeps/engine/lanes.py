"""Keeping the lanes of the compiled programs full, and the cores busy, until all runs have ended.

Between two calls of a program the finished runs leave, waiting ones take their place, and the live
ones are dealt out evenly over the devices. Some threads run programs while others compile the next
ones. A run's result depends on none of this.
"""

import concurrent.futures
import dataclasses
import functools
import itertools
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from smodjax._compile import kernel, programs, staging
from smodjax._compile.programs import carried
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.sweeps.engine import devices
from smodjax.sweeps.engine.path import Limits, Progress
from smodjax.sweeps.engine.program import Lane, Program, Shared, Snapshots
from smodjax.sweeps.grid import Cell, Grid
from smodjax.sweeps.methods import Setting

_SECONDS_PER_CALL = 0.25  # how often results are saved and Ctrl-C is heard
_LANE_MEMORY = 2**27  # bytes of lane state on one device
_IN_TURNS = 16  # lanes that take turns get this much less: all are copied in a call that runs few
_NARROWEST = 16
# A lane's room for recorded iterates, which is emptied after every call and copied in every call.
_SNAPSHOTS, _SNAPSHOT_BYTES = 32, 2**16
# Tracing holds Python's lock anyway, and with this one the first program ends first.
_TRACING = threading.Lock()
_COMPILERS = 2  # one compiles while the other traces
_LEAST_SHARES = 8  # of one program's runs, so that no worker is left long with the last program


class Report(NamedTuple):
    """What one call of a program brought.

    Attributes:
      ended: the runs that have ended.
      recorded: for each point to record, its run.
      steps: the steps of those points, which rise within a run.
      iterates: their parameters, stacked.
      readings: the path's at those points. Those of a start come with the lane, at its end.
    """

    ended: list[tuple[Cell, Lane]]
    recorded: list[Cell]
    steps: np.ndarray
    iterates: Tree
    readings: np.ndarray | None = None


_OnHost = Tree  # a `Lane` or a part of one, with NumPy arrays, which are written in place
_Task = Callable[[], Iterator[Report]]


@dataclasses.dataclass(eq=False)
class Lanes:
    """Runs cells that share a program, as the `example` does.

    Attributes:
      shared: the data, on the devices.
      start: the starting point for a seed, in the sweep's dtype.
      runs_per_worker: of the grid's runs for this program. It sets the number of lanes.
    """

    program: Program
    grid: Grid
    shared: Shared
    start: Callable[[int], Tree]
    setting: Callable[[Cell], Setting]
    example: Cell
    target: float
    dtype: np.dtype
    runs_per_worker: int

    def __post_init__(self) -> None:
        zero, count, no = (
            cast(_OnHost, np.zeros((), kind)) for kind in (self.dtype, np.int32, bool)
        )
        params, setting = self.start(0), self.setting(self.example)._replace(learning_rate=zero)
        path, data = self.program.path, self.shared.data
        state = jax.eval_shape(path.init, data, params, setting)
        shapes = state, jax.eval_shape(path.readings, data, state, setting)
        state, read = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        progress = Progress(state, count, zero, count, count)
        m, grid, snapshots = self.program.batch_size, self.grid, None
        if grid.record:
            room = _SNAPSHOT_BYTES // trees.nbytes(params)
            room = int(np.clip(room, 1, min(_SNAPSHOTS, grid.points(m))))
            snapshots = Snapshots(count, *_repeat((count, params, read), room))
        self._idle = Lane(count, setting, params, progress, no, snapshots, (read, read))
        self._limits = Limits(zero + self.target, count + grid.budget(m), count + grid.stride(m))
        self._compiled: dict[int, Callable[..., Lane]] = {}

        size = trees.nbytes(self._idle)
        if self.program.vectorize:  # then every lane has its work space at the same time
            d = trees.size(params)
            size += 8 * (3 * m * m + m * d + self.program.chunk * (d + self.grid.samples))
            most = min(4096, _LANE_MEMORY // size)
        else:
            most = min(256, _LANE_MEMORY // _IN_TURNS // size)
        self.width = min(max(most, 1), -(-self.runs_per_worker // jax.device_count()))

    def arguments(self, width: int) -> tuple[Shared, Limits, np.int32, Lane]:
        """Arguments of the program with `width` idle lanes on each device."""
        lanes = devices.distribute(self._lanes(width * jax.device_count()))
        return self.shared, self._limits, np.int32(1), lanes

    def compile(self, width: int) -> Callable[..., Lane]:
        if width not in self._compiled:
            arguments, sharded = self.arguments(width), self.program.sharded(devices.mesh())
            with _TRACING:
                traced = devices.replicate_as_is(staging.trace(sharded, *arguments, order=0))
            kernels = self.program.path.single_kernel
            options = kernel.options_for(traced.program.jaxpr) if kernels else None
            self._compiled[width] = programs.ahead_of_time(traced, arguments, options)
        return self._compiled[width]

    def run(self, cells: Sequence[Cell]) -> Iterator[Report]:
        """Yields a report after each call of the program."""
        waiting, count = iter(cells), jax.device_count()
        live: list[Cell] = []
        lanes, work = self._lanes(0), 1
        while True:
            fresh = list(itertools.islice(waiting, self.width * count - len(live)))
            live += fresh
            if not live:
                return
            begun = self._begin(fresh)
            width = self._narrowed(-(-len(live) // count))
            parts = (lanes, begun, self._lanes(width * count - len(live)))
            lanes = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

            # Neighbours differ only in their seed and cost about the same: deal them out in turn.
            order = np.arange(width * count).reshape(width, count).T.ravel()
            compiled, began = self.compile(width), time.perf_counter()
            placed = devices.distribute(trees.take(lanes, order))
            advanced = compiled(self.shared, self._limits, np.int32(work), placed)
            lanes = trees.take(devices.collect(advanced), np.argsort(order))
            done = lanes.progress.work.reshape(width, count)
            done = done.max() if self.program.vectorize else done.sum(axis=0).max()
            growth = min(_SECONDS_PER_CALL / (time.perf_counter() - began), 64)
            work = int(np.clip(done * growth, 1, 2**30))

            running = lanes.running[: len(live)]
            yield self._report(live, lanes, fresh, begun)
            live = list(itertools.compress(live, running))
            lanes = trees.take(lanes, np.flatnonzero(running))
            if lanes.snapshots is not None:
                lanes.snapshots.filled[:] = 0  # type: ignore[index]

    def _report(
        self, live: list[Cell], lanes: _OnHost, fresh: list[Cell], begun: _OnHost
    ) -> Report:
        over = np.flatnonzero(~lanes.running[: len(live)])
        ended = [(live[i], trees.take(lanes._replace(snapshots=None), i)) for i in over]
        if lanes.snapshots is None:
            return Report(ended, [], np.zeros(0), None)
        count, *slots = lanes.snapshots
        lane, slot = np.nonzero(np.arange(slots[0].shape[1]) < count[:, None])
        moved = over[lanes.progress.steps[over] > 0]
        points = jax.tree.map(
            lambda *parts: np.concatenate(parts),
            [begun.progress.steps, begun.params, begun.readings[0]],
            trees.take(slots, (lane, slot)),
            trees.take([lanes.progress.steps, lanes.params, lanes.readings[1]], moved),
        )
        return Report(ended, fresh + [live[i] for i in (*lane, *moved)], *points)

    def _narrowed(self, needed: int) -> int:
        """Under vmap an idle lane costs as much as a live one, so the width shrinks in steps."""
        width = self.width
        while self.program.vectorize and width // 4 >= max(needed, _NARROWEST):
            width //= 4
        return width

    def _lanes(self, count: int) -> Lane:
        return _repeat(self._idle, count)

    def _begin(self, cells: Sequence[Cell]) -> _OnHost:
        lanes: _OnHost = self._lanes(len(cells))
        lanes.running[:] = True
        starts = {seed: self.start(seed) for seed in {cell.seed for cell in cells}}
        for i, cell in enumerate(cells):
            own = cell.seed, self.setting(cell), starts[cell.seed]
            jax.tree.map(lambda a, x, i=i: a.__setitem__(i, x), tuple(lanes[:3]), own)
        return lanes


def _repeat(tree: Tree, count: int) -> _OnHost:
    return jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), tree)


def run_cells(
    lanes_for: Callable[[Cell], Lanes], groups: Sequence[list[Cell]], workers: int
) -> Generator[Report, None, None]:
    """Runs each group of cells, on the lanes that they share."""

    @carried
    def prepare(example: Cell) -> Lanes:
        with choosing:
            lanes = lanes_for(example)
        lanes.compile(lanes.width)
        return lanes

    def reports(lanes: concurrent.futures.Future[Lanes], share: list[Cell]) -> Iterator[Report]:
        return lanes.result().run(share)

    # Every share costs a few calls from Python, so many workers also spread over the programs.
    shares = min(workers, max(_LEAST_SHARES, 2 * workers // max(len(groups), 1)))
    choosing, compilers = threading.Lock(), concurrent.futures.ThreadPoolExecutor(_COMPILERS)
    try:
        prepared = [compilers.submit(prepare, group[0]) for group in groups]
        tasks: list[_Task] = [
            functools.partial(reports, lanes, group[i::shares])
            for lanes, group in zip(prepared, groups, strict=True)
            for i in range(min(shares, len(group)))
        ]
        if jax.process_count() > 1:  # every process must exchange its results in the same order
            for task in tasks:
                yield from task()
        else:
            yield from _in_threads(tasks, workers)
    finally:
        compilers.shutdown(cancel_futures=True)


def _in_threads(tasks: list[_Task], workers: int) -> Iterator[Report]:
    """The reports of all tasks as they come. A failure or an interrupt stops the others."""
    messages: queue.SimpleQueue[Report | concurrent.futures.Future[None]] = queue.SimpleQueue()
    room, stop = threading.Semaphore(2 * workers), threading.Event()

    @carried
    def work(task: _Task) -> None:
        for report in task():
            room.acquire()  # slow metrics must not let iterates pile up
            messages.put(report)
            if stop.is_set():
                return

    pool, left = concurrent.futures.ThreadPoolExecutor(workers), len(tasks)
    try:
        for task in tasks:
            pool.submit(work, task).add_done_callback(messages.put)
        while left:
            message = messages.get()
            if isinstance(message, Report):
                room.release()
                yield message
            else:
                message.result()
                left -= 1
    finally:
        stop.set()
        room.release(2 * workers)
        pool.shutdown(cancel_futures=True)
