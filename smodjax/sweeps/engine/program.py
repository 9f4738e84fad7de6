"""The compiled program that advances many runs of one method and batch size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from smodjax._compile import kernel, xla
from smodjax._support.sampling import sample_indices
from smodjax._support.trees import Tree
from smodjax.sweeps.engine import devices, shuffles
from smodjax.sweeps.engine.path import Limits, Path, Progress, stops
from smodjax.sweeps.methods import Setting


class Shared(NamedTuple):
    """What all runs read: the path's arrays and, if there is one, the table of `shuffles`."""

    arrays: Tree
    shuffles: Array | None


class Kept(NamedTuple):
    """The first `count` entries are iterates to record. A run pauses when it has no room left."""

    count: Array  # type: ignore[assignment]
    steps: Array
    params: Tree

    def offered(self, steps: Array, params: Tree, due: Array) -> "Kept":
        def write(slots: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(slots, value, self.count, 0)

        written = jax.tree.map(write, (self.steps, self.params), (steps, params))
        return Kept(self.count + due.astype(jnp.int32), *written)


class Lane(NamedTuple):
    """One run. Before its first step only `params` is read of its iterate."""

    seed: Array
    setting: Setting
    params: Tree
    progress: Progress
    running: Array
    kept: Kept | None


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
    sampling: str
    vectorize: bool

    @property
    def chunk(self) -> int:
        """The steps in a chunk. Chunks split an epoch evenly, and never cross its end."""
        per_epoch = self.samples // self.batch_size
        return -(-per_epoch // -(-per_epoch // self.path.longest_chunk))

    @property
    def compiler_options(self) -> dict[str, Any] | None:
        return xla.SINGLE_KERNEL_OPTIONS if self.path.single_kernel else None

    def sharded(self, mesh: Mesh) -> Callable[..., Lane]:
        """The function (shared, limits, work, lanes) -> lanes, with the lanes split over `mesh`."""

        def advance(shared: Shared, limits: Limits, work: Array, lanes: Lane) -> Lane:
            one = functools.partial(self.advance, shared, limits)
            if self.vectorize:
                return jax.vmap(one, (None, 0))(work, lanes)[1]
            return lax.scan(one, work, lanes)[1]

        return jax.shard_map(
            self.path.fused(advance),
            mesh=mesh,
            in_specs=(*[PartitionSpec()] * 3, devices.RUNS),
            out_specs=devices.RUNS,
            check_vma=False,
        )

    def _drawn(self, seed: Array, epoch: Array, first: Array) -> Array:
        positions = first + jnp.arange(self.chunk * self.batch_size, dtype=jnp.int32)
        positions = jnp.minimum(positions, self.samples - 1)
        return sample_indices(self.sampling, seed, epoch, positions, self.samples)

    def advance(self, given: Shared, limits: Limits, work: Array, lane: Lane) -> tuple[Array, Lane]:
        """The work that is left, and the lane."""
        path, shared, m = self.path, given.arrays, self.batch_size
        per_epoch = self.samples // m

        def sample(epoch: Array, first: Array) -> Array:
            if given.shuffles is not None:
                row = lane.seed * (limits.budget // per_epoch) + epoch
                return shuffles.read(given.shuffles, row * self.samples + first, self.chunk * m)
            if path.single_kernel and not kernel.is_tracing():
                return kernel.where_possible(self._drawn)(lane.seed, epoch, first)
            return self._drawn(lane.seed, epoch, first)

        def begin() -> Progress:
            state = path.init(shared, lane.params, lane.setting)
            return lane.progress._replace(state=state, value=path.value(shared, state))

        def running(now: Progress) -> Array:
            return lane.running & (now.steps < limits.budget) & ~stops(now.value, limits)

        def run_chunk(now: Progress) -> Progress:
            epoch, done = jnp.divmod(now.steps, per_epoch)
            length = jnp.minimum(self.chunk, per_epoch - done)
            if lane.kept is not None:
                length = jnp.minimum(length, limits.stride - now.steps % limits.stride)
            batches = sample(epoch, done * m).reshape(-1, m)
            later = path.run(shared, now, lane.setting, batches, now.steps + length, limits)
            # Lanes that move together must also run out of work together.
            return later._replace(work=now.work + length) if self.vectorize else later

        def record_chunk(carry: tuple[Progress, Kept | None]) -> tuple[Progress, Kept | None]:
            now, kept = run_chunk(carry[0]), carry[1]
            if kept is not None:  # the first and the last iterate are in the lane anyway
                due = (now.steps % limits.stride == 0) & running(now)
                kept = kept.offered(now.steps, path.params(now.state), due)
            return now, kept

        def continues(carry: tuple[Progress, Kept | None]) -> Array:
            now, kept = carry
            has_room = True if kept is None else kept.count < len(kept.steps)
            return running(now) & (now.work < work) & has_room

        def go() -> Lane:
            start = lax.cond(lane.progress.steps == 0, begin, lambda: lane.progress)
            end, kept = lax.while_loop(continues, record_chunk, (start, lane.kept))
            return Lane(lane.seed, lane.setting, path.params(end.state), end, running(end), kept)

        lane = lane._replace(progress=lane.progress._replace(work=jnp.int32(0)))
        after = go() if self.vectorize else lax.cond(lane.running & (work > 0), go, lambda: lane)
        return work - after.progress.work, after
