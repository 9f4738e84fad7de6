"""Placing arrays on all devices of all processes, and exchanging them between processes."""

import atexit
import json
import os
import queue
import sys
import threading
import time
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from smodjax._compile.programs import carried
from smodjax._support.trees import Tree

RUNS = PartitionSpec("runs")
_ALIGNMENT = 64
# A process that dies closes its connections, but a host that vanishes only falls silent. All do
# the same work, so one that is this many seconds late, plus ten times this one's longest stretch
# of work, is taken for lost.
_PATIENCE, _SLOWEST = 60.0, 10


class ProcessLost(ConnectionError):
    """Another process of the sweep has ended."""


class _Exchanges:
    """Runs the operations in which all processes take part."""

    def __init__(self) -> None:
        self._last = time.monotonic()
        self._longest = 0.0

    def __call__(self, operation: Callable[..., Tree], *args: Tree, **options: bool) -> Tree:
        self._longest = max(self._longest, time.monotonic() - self._last)
        answers: queue.SimpleQueue[Tree | Exception] = queue.SimpleQueue()

        def exchange() -> None:
            try:
                answers.put(jax.device_get(operation(*args, **options)))
            except Exception as error:
                answers.put(error)

        threading.Thread(target=carried(exchange), daemon=True).start()
        try:
            answer = answers.get(timeout=_PATIENCE + _SLOWEST * self._longest)
        except queue.Empty:
            answer = TimeoutError("It did not answer.")
        self._last = time.monotonic()
        if isinstance(answer, ValueError | RuntimeError | TimeoutError):
            atexit.register(_leave)
            raise ProcessLost("Another process of the sweep has ended.") from answer
        if isinstance(answer, Exception):
            raise answer
        return answer


_exchange = _Exchanges()


def _leave() -> None:
    """Ends this process ahead of JAX's exit handler, which would wait for the lost one."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1)


def join_processes(coordinator: str, count: int, index: int) -> None:
    """Connects to the other processes, so that this one outlives any of them.

    JAX's coordinator aborts every process when one is lost. On CPUs it is needed only to make the
    connections, so it is then dismissed.
    """
    jax.distributed.initialize(coordinator, count, index, coordinator_bind_address=coordinator)
    if jax.default_backend() == "cpu":
        require_same(on_leader(lambda: None))
        collect(distribute(np.zeros(jax.device_count())))
        jax.distributed.shutdown()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("runs",))


def _aligned(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy whose memory CPU devices can use as it is, so that all of them share it."""
    size = array.size * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -buffer.ctypes.data % _ALIGNMENT
    copy = buffer[offset : offset + size].view(dtype).reshape(array.shape)
    copy[...] = array
    return copy


def replicate(tree: Tree, dtype: DTypeLike) -> Tree:
    """Puts data on every device, with its floating-point arrays in this precision."""

    def cast(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        if np.iscomplexobj(array):
            return _aligned(array, np.result_type(dtype, np.complex64))
        return _aligned(array, dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)

    return replicate_as_is(jax.tree.map(cast, tree))


def replicate_as_is(tree: Tree) -> Tree:
    sharding = NamedSharding(mesh(), PartitionSpec())

    def place(leaf: jax.Array | np.ndarray) -> jax.Array:
        shards = [jax.device_put(leaf, device, may_alias=True) for device in jax.local_devices()]
        return jax.make_array_from_single_device_arrays(leaf.shape, sharding, shards)

    return jax.tree.map(place, tree)


def local(tree: Tree) -> Tree:
    """This process's first copy of replicated arrays."""
    return jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)


def distribute(tree: Tree) -> Tree:
    """Splits the leading axis, which every process holds whole, over the devices."""
    sharding = NamedSharding(mesh(), RUNS)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
    )


def collect(tree: Tree) -> Tree:
    """The inverse of `distribute`."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return _exchange(multihost_utils.process_allgather, jax.block_until_ready(tree), tiled=True)


def is_leader() -> bool:
    return jax.process_index() == 0


def require_same(settings: object) -> None:
    """Raises in every process unless all were given the same settings."""
    if jax.process_count() > 1:
        digest = np.uint32(zlib.crc32(json.dumps(settings).encode()))
        if np.ptp(_exchange(multihost_utils.process_allgather, digest)):
            raise ValueError("The processes of this sweep were given different settings or data.")


def on_leader(task: Callable[[], object]) -> Tree:
    """Runs `task` in the first process, and gives every process its JSON result or its error."""
    if jax.process_count() == 1:
        return task()
    result = failure = None
    if is_leader():
        try:
            result = task()
        except (ValueError, OSError) as error:
            failure = error
    message = np.frombuffer(json.dumps([result, failure and str(failure)]).encode(), np.uint8)
    size = int(_exchange(multihost_utils.broadcast_one_to_all, np.int32(len(message))))
    received = _exchange(
        multihost_utils.broadcast_one_to_all, np.resize(message, size).astype(np.int32)
    )
    result, problem = json.loads(np.asarray(received, np.uint8).tobytes())
    if problem is not None:
        raise failure or OSError(problem)
    return result
