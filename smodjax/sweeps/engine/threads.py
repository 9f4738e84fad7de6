"""Keeping the cores busy: some threads run programs while others compile the next ones."""

import concurrent.futures
import functools
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator

import jax

from smodjax._compile.settings import carried
from smodjax.sweeps.engine.lanes import Lanes, Report
from smodjax.sweeps.grid import Cell, kind_of

_COMPILERS = 2  # one compiles while the other traces
_LEAST_SHARES = 8  # of one program's runs, so that no worker is left long with the last program
_Task = Callable[[], Iterator[Report]]


def run(
    lanes_for: Callable[[str, int, bool | str], Lanes], cells: list[Cell], workers: int
) -> Generator[Report, None, None]:
    """Runs the cells, on the lanes for their method, batch size and kind of momentum."""
    groups = defaultdict(list)
    for cell in cells:
        groups[cell.method, cell.batch_size, kind_of(cell.momentum)].append(cell)

    @carried
    def prepare(key: tuple[str, int, bool | str]) -> Lanes:
        with choosing:
            lanes = lanes_for(*key)
        lanes.compile(lanes.width)
        return lanes

    def reports(lanes: concurrent.futures.Future[Lanes], share: list[Cell]) -> Iterator[Report]:
        return lanes.result().run(share)

    # Every share costs a few calls from Python, so many workers also spread over the programs.
    shares = min(workers, max(_LEAST_SHARES, 2 * workers // max(len(groups), 1)))
    choosing, compilers = threading.Lock(), concurrent.futures.ThreadPoolExecutor(_COMPILERS)
    try:
        prepared = {key: compilers.submit(prepare, key) for key in groups}
        tasks: list[_Task] = [
            functools.partial(reports, prepared[key], group[i::shares])
            for key, group in groups.items()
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
