"""The fast path for a `LinkedInner`, which sees the parameters only through features A x.

Every step adds a combination of the batch's rows to the centre. So the methods can work on its m
weights and the batch's Gram matrix, never touching d, and carrying A x along with x makes the
objective cost n in place of n d. The price is the n x n table A A^T. The methods themselves are
those of `smodjax.steps`, unchanged.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax import sparse
from smodjax._compile import kernel, placement, precision
from smodjax._support import trees
from smodjax._support.trees import Tree, matmul
from smodjax.inners import LinkedInner
from smodjax.losses import mean_loss
from smodjax.models import truncate
from smodjax.momentum import Nesterov, Polyak
from smodjax.problems import Problem
from smodjax.steps import Method, Step
from smodjax.sweeps.engine.path import Limits, Progress, checked, pick, stops
from smodjax.sweeps.engine.span import Layout, Link, Span, SpanMinibatch
from smodjax.sweeps.methods import Setting, Variant

_LARGEST_TABLE = 2**25  # entries
_GENERAL_OVERHEAD = 30_000  # the fixed cost of a step on the general path, in multiply-adds
# Beyond this many residuals in a batch, and twice the parameters, a step is cheaper in d x d form.
_MOST_RESIDUALS = 512
# Rounding lets the carried features drift from A x, so they are made anew after about this many
# steps, which takes a few percent of their time.
_STEPS_BETWEEN_LIFTS = 1024


def link_of(problem: Problem) -> Link | None:
    """The problem's link, if its leaves and rows are dense and at most matrices, none empty."""
    inner = problem.objective.linked
    if inner is None or sparse.found_in(problem.data):
        return None
    rows = jax.eval_shape(functools.partial(_rows, inner), problem.params, problem.data)
    leaves, structure = jax.tree.flatten(problem.params)
    layouts = [Layout(np.shape(x), a.shape[1:]) for x, a in zip(leaves, rows, strict=True)]
    if any((x.rows and max(len(x.rows), len(x.leaf)) > 2) or 0 in x.leaf for x in layouts):
        return None
    real = not any(jnp.iscomplexobj(a) for a in rows)
    return Link(problem.objective, tuple(layouts), structure) if real else None


def suits(problem: Problem, batch_size: int, check_every: int) -> bool:
    """Whether the problem has the structure, and its tables are small enough and save work."""
    link = link_of(problem) if problem.regularizer is None else None
    if link is None:
        return False
    n, m, d = problem.samples, batch_size, trees.size(problem.params)
    p = jax.eval_shape(problem.objective.residuals, problem.params, problem.data).shape[1]
    entries = sum(n * x.k * (n * x.k + x.d) for x in link.layouts)
    cost = sum(m * x.k * x.c * n * x.k for x in link.layouts)
    one_pass = sum(x.k * x.d * x.c for x in link.layouts)
    general_cost = n * one_pass / check_every + (m * p) ** 2 * d + _GENERAL_OVERHEAD
    return (
        entries <= _LARGEST_TABLE and cost <= general_cost and m * p <= max(_MOST_RESIDUALS, 2 * d)
    )


def truncated(link: Link) -> Link:
    """The link whose prox-linear model is the truncated model of this one."""
    inner = link.objective.linked
    assert inner is not None
    on_features = truncate(dataclasses.replace(link.objective, inner=inner.link), 0.0)
    objective = dataclasses.replace(on_features, inner=LinkedInner(inner.rows, on_features.inner))
    return dataclasses.replace(link, objective=objective)


def _rows(inner: LinkedInner, params: Tree, data: Tree) -> list[Array]:
    return jax.tree.leaves(jax.vmap(functools.partial(inner.leaf_rows, params))(data))


def stacked_rows(problem: Problem) -> list[np.ndarray]:
    """For each leaf the matrix A of all samples' rows."""
    link, inner = link_of(problem), problem.objective.linked
    assert link is not None and inner is not None
    rows = _rows(inner, problem.params, jax.tree.map(jnp.asarray, problem.data))
    return [np.asarray(a, float).reshape(-1, x.d) for a, x in zip(rows, link.layouts, strict=True)]


def tables(problem: Problem) -> list[np.ndarray]:
    """Per leaf the matrix [A A^T, A], whose row i is what a step along a_i adds to [A x, x]."""
    return [np.concatenate([a @ a.T, a], axis=1) for a in stacked_rows(problem)]


class Tables(NamedTuple):
    rows: list[Array]  # the `tables`
    data: Tree


@dataclasses.dataclass(frozen=True)
class GramPath:
    """The state is [A x, x] per leaf and, with momentum, its memory in the same form.

    Attributes:
      link: that of the objective.
      modelled: the link that `method` steps on.
    """

    link: Link
    modelled: Link
    method: Method
    samples: int
    variant: Variant
    check_every: int
    single_kernel: bool
    longest_chunk: int = 1024

    def fused(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        return kernel.where_possible(advance) if self.single_kernel else advance

    def init(self, shared: Tables, params: Tree, setting: Setting) -> Tree:
        pairs = zip(jax.tree.leaves(params), self.link.layouts, strict=True)
        lifted = [
            jnp.pad(x.reshape(leaf.d, leaf.c).T, ((0, 0), (self.samples * leaf.k, 0)))
            for x, leaf in pairs
        ]
        lifted = self._lift(shared, lifted)
        return lifted, self._momentum(setting).init(lifted) if self.variant.momentum else None

    def params(self, state: Tree) -> Tree:
        pairs = zip(state[0], self.link.layouts, strict=True)
        return self.link.structure.unflatten(
            [x[:, -leaf.d :].T.reshape(leaf.leaf) for x, leaf in pairs]
        )

    def value(self, shared: Tables, state: Tree) -> Array:
        features = [x[:, : len(rows)] for x, rows in zip(state[0], shared.rows, strict=True)]
        loss = self.link.objective.loss(shared.data)
        return mean_loss(loss, self.link.residuals(features, shared.data))

    def run(
        self,
        shared: Tables,
        progress: Progress,
        setting: Setting,
        batches: Array,
        end: Array,
        limits: Limits,
    ) -> Progress:
        def step(now: Progress) -> Progress:
            indices = pick(batches, now.steps - progress.steps)
            state, solved = self._step(shared, now.state, setting, indices, now.steps)
            now = now.after(state, [(solved.converged, solved.iterations)])
            return checked(now, functools.partial(self.value, shared), self.check_every, limits)

        def lifted(state: Tree) -> Tree:
            return tuple(part and self._lift(shared, part) for part in state)

        per_epoch = self.samples // batches.shape[1]  # every epoch starts a chunk
        due = progress.steps % (per_epoch * -(-_STEPS_BETWEEN_LIFTS // per_epoch)) == 0
        start = progress._replace(state=lax.cond(due, lifted, lambda same: same, progress.state))
        return lax.while_loop(
            lambda now: (now.steps < end) & ~stops(now.value, limits), step, start
        )

    def _lift(self, shared: Tables, lifted: list[Array]) -> list[Array]:
        """[A x, x], from its x."""

        def lift(rows: Array, both: Array) -> Array:
            a, x = rows[:, len(rows) :], both[:, len(rows) :]
            return jnp.concatenate([jnp.sum(x[:, None] * a[None], axis=2), x], axis=1)

        return jax.tree.map(lift, shared.rows, lifted)

    def _momentum(self, setting: Setting) -> Polyak | Nesterov:
        return Polyak(setting.momentum) if self.variant.momentum is True else Nesterov()

    def _rate(self, setting: Setting, count: Array) -> Array:
        schedule, dtype = self.variant.learning_rate(setting), setting.learning_rate.dtype
        if not callable(schedule):
            return setting.learning_rate
        # As in the optimizers, a rate of zero moves nothing and a negative one is an error.
        asked = jnp.asarray(schedule(count), dtype)
        return jnp.where(
            asked == 0, precision.limits(dtype).eps ** 2, jnp.where(asked > 0, asked, jnp.nan)
        )

    def _step(
        self, shared: Tables, state: Tree, setting: Setting, indices: Array, count: Array
    ) -> tuple[Tree, Step]:
        (lifted, memory), rate = state, self._rate(setting, count)
        indices = indices.astype(jnp.uint32)  # which XLA clamps from one side only
        positions = [
            jnp.ravel(indices[:, None] * leaf.k + jnp.arange(leaf.k, dtype=indices.dtype)[None])
            for leaf in self.link.layouts
        ]

        def in_batch(lifted: list[Array]) -> list[Array]:
            return jax.tree.map(_features, lifted, shared.rows, positions)

        kernels, features = jax.tree.map(_gram, shared.rows, positions), in_batch(lifted)
        minibatch = SpanMinibatch(self.modelled, features, kernels, pick(shared.data, indices))
        zero = trees.zeros_like(features)
        if memory is None:
            step = self.method(minibatch, Span(zero, zero), Span(zero, zero), rate, None)
            return (self._add_rows(lifted, shared, positions, step.point), None), step
        momentum = self._momentum(setting)
        anchor, centre = momentum.points(memory, lifted, count, rate)
        near = (Span(zero, in_batch(point)) for point in (anchor, centre))
        step = self.method(minibatch, next(near), next(near), rate, None)
        point = self._add_rows(centre, shared, positions, step.point)
        move, memory = momentum.advance(point, lifted, count, rate)
        return (trees.add(lifted, 1, move), memory), step

    def _add_rows(self, lifted: Tree, shared: Tables, positions: list[Array], point: Span) -> Tree:
        def add(total: Array, rows: Array, at: Array, weights: Array) -> Array:
            if not kernel.is_tracing():
                return total + matmul(weights, pick(rows, at))
            # Row by row, the gathered m x n matrix is never written to memory.
            return lax.scan(
                lambda total, pair: (total + jnp.outer(pair[0], pick(rows, pair[1])), None),
                total,
                (weights.T, at),
                unroll=4,
            )[0]

        return jax.tree.map(add, lifted, shared.rows, positions, point.weights)


# A CPU looks entries up. An accelerator would fetch them one by one, and is better at computing
# them again from the batch's rows, which the step gathers anyway.
def _features(lifted: Array, table: Array, at: Array) -> Array:
    if placement.on_cpu():
        return pick(lifted.T, at).T
    return matmul(lifted[:, len(table) :], pick(table, at)[:, len(table) :].T)


def _gram(table: Array, at: Array) -> Array:
    def entries(index: Array) -> Array:
        return pick(pick(table, index), at)

    if not placement.on_cpu():
        rows = pick(table, at)[:, len(table) :]
        return matmul(rows, rows.T)
    # In a kernel, one gather of all entries would spend most of its time on their indices.
    return lax.map(entries, at) if kernel.is_tracing() else jax.vmap(entries)(at)
