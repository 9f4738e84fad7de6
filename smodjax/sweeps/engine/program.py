"""The compiled program that advances many runs of one method and batch size.

A run occupies a `Lane`. A call is given an amount of `work`, counted in steps and inner iterations
as a stand-in for time, and returns when that is spent.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from smodjax._compile import kernel, programs, staging
from smodjax._support import trees
from smodjax._support.sampling import sample_indices
from smodjax._support.trees import Tree
from smodjax.sweeps.engine import devices
from smodjax.sweeps.engine.batches import Batches
from smodjax.sweeps.engine.path import Limits, Path, Progress, stops
from smodjax.sweeps.grid import Grid, steps_per_epoch
from smodjax.sweeps.methods import Setting

# Of every table of shuffles, so that grids with other seeds or epochs share their programs.
_TABLE_ENTRIES = 2**22
_LEAST_RUNS = 32  # of one seed, for the table to repay its own compilation


class Shared(NamedTuple):
    """What all runs read: the data as the path holds it and, if there is one, a `shuffle_table`."""

    data: Tree
    shuffles: Array | None


class Snapshots(NamedTuple):
    """The first `filled` entries are iterates to record. A run pauses when it has no room left."""

    filled: Array
    steps: Array
    params: Tree
    readings: Array | None

    def append_if(self, due: Array, *point: Tree) -> "Snapshots":
        def write(slots: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(slots, value, self.filled, 0)

        return Snapshots(self.filled + due.astype(jnp.int32), *jax.tree.map(write, self[1:], point))


class Lane(NamedTuple):
    """One run. Before its first step only `params` is read of its iterate.

    `readings` are the path's, at the start and now.
    """

    seed: Array
    setting: Setting
    params: Tree
    progress: Progress
    running: Array
    snapshots: Snapshots | None
    readings: tuple[Array | None, Array | None]


_Carry = tuple[Progress, Snapshots | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Advances the lanes, in chunks of steps, until each device has done a given amount of work.

    With `vectorize` the lanes of a device move together under `vmap`, as accelerators need.
    Without it they take turns under `lax.scan`: on a CPU each then stays in cache, and none waits
    for another's inner loop.
    """

    path: Path
    batch_size: int
    samples: int
    batches: Batches
    vectorize: bool

    @property
    def chunk(self) -> int:
        """The steps in a chunk. Chunks split an epoch evenly, and never cross its end."""
        per_epoch = steps_per_epoch(self.samples, self.batch_size)
        return -(-per_epoch // -(-per_epoch // self.path.longest_chunk))

    def sharded(self, mesh: Mesh) -> Callable[..., Lane]:
        """The function (shared, limits, work, lanes) -> lanes, with the lanes split over `mesh`."""

        def advance(shared: Shared, limits: Limits, work: Array, lanes: Lane) -> Lane:
            advance_lane = staging.without_refs(
                functools.partial(self._advance_lane, shared, limits)
            )
            if self.vectorize:
                return jax.vmap(advance_lane, (None, 0))(work, lanes)[1]
            return lax.scan(advance_lane, work, lanes)[1]

        return jax.shard_map(
            self.path.fused(advance),
            mesh=mesh,
            in_specs=(*[PartitionSpec()] * 3, devices.RUNS),
            out_specs=devices.RUNS,
            check_vma=False,
        )

    def _draw_indices(self, seed: Array, epoch: Array, first: Array) -> Array:
        positions = first + jnp.arange(self.chunk * self.batch_size, dtype=jnp.int32)
        positions = jnp.minimum(positions, self.samples - 1)
        return sample_indices(self.batches.sampling, seed, epoch, positions, self.samples)

    def _advance_lane(
        self, shared: Shared, limits: Limits, work: Array, lane: Lane
    ) -> tuple[Array, Lane]:
        """Returns the work that is left for the other lanes, and this one."""
        path, data, m = self.path, shared.data, self.batch_size
        per_epoch = steps_per_epoch(self.samples, m)

        def chunk_indices(epoch: Array, first: Array) -> Array:
            if shared.shuffles is not None:
                start = (lane.seed * (limits.budget // per_epoch) + epoch) * self.samples + first
                return lax.dynamic_slice(
                    shared.shuffles, (start,), (self.chunk * m,), allow_negative_indices=False
                )
            if path.single_kernel and not kernel.is_tracing():
                return kernel.where_possible(self._draw_indices)(lane.seed, epoch, first)
            return self._draw_indices(lane.seed, epoch, first)

        def chunk_draws(steps: Array) -> Tree:
            if not self.batches.of_one_table:
                return self.batches.draws(
                    lane.seed, steps + jnp.arange(self.chunk, dtype=jnp.int32)
                )
            epoch, done = jnp.divmod(steps, per_epoch)
            return chunk_indices(epoch, done * m).reshape(-1, m)

        def read(now: Progress) -> Array | None:
            return path.readings(data, now.state, lane.setting)

        def initial_progress() -> Progress:
            state = path.init(data, lane.params, lane.setting)
            return lane.progress._replace(state=state, value=path.value(data, state))

        def is_running(now: Progress) -> Array:
            return lane.running & (now.steps < limits.budget) & ~stops(now.value, limits)

        def run_chunk(now: Progress) -> Progress:
            length = jnp.minimum(self.chunk, per_epoch - now.steps % per_epoch)
            if lane.snapshots is not None:
                length = jnp.minimum(length, limits.stride - now.steps % limits.stride)
            draws = chunk_draws(now.steps)
            later = path.run(data, now, lane.setting, draws, now.steps + length, limits)
            # Lanes that move together must also run out of work together.
            return later._replace(work=now.work + length) if self.vectorize else later

        def run_and_record(carry: _Carry) -> _Carry:
            now, snapshots = run_chunk(carry[0]), carry[1]
            if snapshots is not None:  # the first and the last iterate are in the lane anyway
                due = (now.steps % limits.stride == 0) & is_running(now)
                snapshots = snapshots.append_if(due, now.steps, path.params(now.state), read(now))
            return now, snapshots

        def may_continue(carry: _Carry) -> Array:
            now, snapshots = carry
            has_room = True if snapshots is None else snapshots.filled < len(snapshots.steps)
            return is_running(now) & (now.work < work) & has_room

        def run_until_paused() -> Lane:
            start = lax.cond(lane.progress.steps == 0, initial_progress, lambda: lane.progress)
            end, snapshots = lax.while_loop(may_continue, run_and_record, (start, lane.snapshots))
            params = path.params(end.state)
            readings = trees.select(start.steps == 0, read(start), lane.readings[0]), read(end)
            return Lane(lane.seed, lane.setting, params, end, is_running(end), snapshots, readings)

        lane = lane._replace(progress=lane.progress._replace(work=jnp.int32(0)))
        if self.vectorize:
            after = run_until_paused()
        else:
            after = lax.cond(lane.running & (work > 0), run_until_paused, lambda: lane)
        return work - after.progress.work, after


def shuffle_table(grid: Grid) -> np.ndarray | None:
    """The samples' orders end to end, by seed and then by epoch, or None if that would not pay.

    The runs of one seed share them. Drawing them in each run takes a quarter of the time of the
    cheapest methods.
    """
    used = grid.seeds * grid.epochs * grid.samples
    fits = used + 2 * grid.samples <= _TABLE_ENTRIES  # the last chunk may read past its epoch
    if grid.sampling != "shuffle" or len(grid) < _LEAST_RUNS * grid.seeds or not fits:
        return None
    orders = np.zeros(_TABLE_ENTRIES, np.int32)
    rows = np.arange(grid.seeds * grid.epochs, dtype=np.uint32)
    draw = programs.compiled(functools.partial(_orders, grid.epochs, grid.samples), rows)
    orders[:used] = np.asarray(draw(rows)).ravel()
    return orders


def _orders(epochs: int, n: int, rows: Array) -> Array:
    def order(row: Array) -> Array:
        return sample_indices(
            "shuffle", row // epochs, row % epochs, jnp.arange(n, dtype=jnp.int32), n
        )

    return kernel.single_kernel(functools.partial(lax.map, order))(rows)
