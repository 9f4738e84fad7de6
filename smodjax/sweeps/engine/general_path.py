"""The general way of advancing a run: any objective, any optax optimizer."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smodjax._compile import kernel
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.methods import Optimizer, states_in
from smodjax.objective import full_value
from smodjax.problems import Problem
from smodjax.subproblem import Solver
from smodjax.sweeps import methods
from smodjax.sweeps.engine.batches import Batches
from smodjax.sweeps.engine.path import Limits, Progress, checked, is_due, pick, stops
from smodjax.sweeps.methods import Method, Setting, Variant

_RARE_CHECKS = 16  # with more steps than this between checks, joining them gains little
_JOINT_CHECKS = 64  # enough for a matrix product to reach its full speed
_LONGEST_CHUNK = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class GeneralPath:
    """Runs an optax optimizer on the parameters themselves. The state is (params, its state).

    Small steps want a single kernel, and the objective on all the data wants the libraries that a
    kernel cannot call. So a chunk's steps are taken first, and the iterates that are due are then
    checked together, which also turns matrix-vector products into one matrix product.

    Attributes:
      most_checks: how many iterates may be checked together, for their memory.
      read: the metrics of (params, the optimizer's state), if any applies to it.
    """

    problem: Problem
    method: Method
    solver: Solver | None
    variant: Variant
    batches: Batches
    read: Callable[[Tree, Tree], Array] | None
    check_every: int
    most_checks: int
    single_kernel: bool

    @property
    def longest_chunk(self) -> int:
        checks = min(self.most_checks, _JOINT_CHECKS) if self._checks_jointly else 1
        return min(checks * self.check_every, _LONGEST_CHUNK)

    def fused(self, advance: Callable[..., Tree]) -> Callable[..., Tree]:
        return advance

    def init(self, shared: Tree, params: Tree, setting: Setting) -> Tree:
        return params, _pack(self._optimizer(shared, setting).init(params))

    def params(self, state: Tree) -> Tree:
        return state[0]

    def value(self, shared: Tree, state: Tree) -> Array:
        return full_value(self.problem.objective, self.problem.regularizer, state[0], shared)

    def readings(self, shared: Tree, state: Tree, setting: Setting) -> Array | None:
        if self.read is None:
            return None
        template = jax.eval_shape(self._optimizer(shared, setting).init, state[0])
        return self.read(state[0], _unpack(state[1], template))

    def run(
        self,
        shared: Tree,
        progress: Progress,
        setting: Setting,
        draws: Tree,
        end: Array,
        limits: Limits,
    ) -> Progress:
        value, every = functools.partial(self.value, shared), self.check_every
        take_steps = kernel.where_possible(self._steps) if self.single_kernel else self._steps
        if not self._checks_jointly:
            end = jnp.minimum(end, progress.steps + every - progress.steps % every)
            last, _ = take_steps(shared, progress, setting, draws, end)
            return checked(last, value, every, limits)

        last, (params, steps, unconverged) = take_steps(shared, progress, setting, draws, end)
        due = (steps > progress.steps) & is_due(steps, every, limits)
        latest = jnp.argmax(jnp.where(due, steps, 0))

        values = jax.vmap(value)((params,))
        stopped = due & stops(values, limits)
        first = jnp.argmax(stopped)
        state = (trees.take(params, first), last.state[1])
        at_stop = Progress(state, steps[first], values[first], unconverged[first], last.work)
        last = last._replace(value=jnp.where(due.any(), values[latest], last.value))
        return trees.select(stopped.any(), at_stop, last)

    def _optimizer(self, data: Tree, setting: Setting) -> Optimizer:
        make = methods.optimizer(self.method, self.problem, self.solver, data)
        return self.variant.optimizer(make, setting)

    @property
    def _checks_jointly(self) -> bool:
        """A run may then stop at an iterate whose state is gone, so nothing may read that."""
        return self.check_every <= _RARE_CHECKS and self.most_checks > 1 and self.read is None

    def _steps(
        self, shared: Tree, start: Progress, setting: Setting, draws: Tree, end: Array
    ) -> tuple[Progress, Tree]:
        """The progress at `end`, and the last (params, steps, unconverged) up to each check."""
        optimizer, every = self._optimizer(shared, setting), self.check_every
        template = jax.eval_shape(optimizer.init, start.state[0])

        def noted(now: Progress) -> Tree:
            return (now.state[0], now.steps, now.unconverged) if self._checks_jointly else ()

        def step(carry: tuple[Progress, Tree]) -> tuple[Progress, Tree]:
            now, trail = carry
            params, opt_state = now.state[0], _unpack(now.state[1], template)
            batch, rows = self.batches.take(shared, pick(draws, now.steps - start.steps))
            objective = self.problem.objective
            if methods.needs_gradient(self.method):
                updates, opt_state = methods.update(
                    optimizer, objective, params, opt_state, batch, rows
                )
            else:
                updates, opt_state = optimizer.update(
                    None, opt_state, params, batch=batch, indices=rows
                )
            state = (optax.apply_updates(params, updates), _pack(opt_state))
            later = now.after(trees.cast_like(state, now.state), _reports(opt_state))
            slot = now.steps // every - start.steps // every
            write = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
            return later, jax.tree.map(write, trail, noted(later))

        slots = -(-(len(jax.tree.leaves(draws)[0]) - 1) // every) + 1
        trail = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), noted(start))
        return lax.while_loop(lambda carry: carry[0].steps < end, step, (start, trail))


def _reports(opt_state: Tree) -> list[tuple[Array, Array]]:
    return [(state.converged, state.inner_iterations) for state in states_in(opt_state)]


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _pack(opt_state: Tree) -> Tree:
    """Between calls the state is held by NumPy, which has no type for random keys."""
    arrays = jax.tree.map(jnp.asarray, opt_state)
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, arrays)


def _unpack(packed: Tree, template: Tree) -> Tree:
    return jax.tree.map(
        lambda x, like: jax.random.wrap_key_data(x) if _is_key(like) else x, packed, template
    )
