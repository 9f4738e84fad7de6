"""The fast path for a `LinkedInner`, which sees the parameters only through features A x.

Every step adds a combination of the batch's rows to the centre. So the methods can work on its m
weights and the batch's Gram matrix, never touching d, and carrying A x along with x makes the
objective cost n in place of n d. The price is the n x n table A A^T. The steps are those of the
optimizer's own `Recipe`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax import sparse
from smodjax._compile import kernel, placement
from smodjax._support import trees
from smodjax._support.trees import Tree, matmul
from smodjax.inners import LinkedInner
from smodjax.losses import mean_loss
from smodjax.methods import Recipe
from smodjax.objective import Composite
from smodjax.problems import Problem
from smodjax.subproblem import Step
from smodjax.sweeps.engine.path import Limits, Progress, checked, pick, stops
from smodjax.sweeps.engine.span import Layout, Link, Span, SpanMinibatch
from smodjax.sweeps.methods import Setting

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
    if not isinstance(problem.objective, Composite) or problem.sampler is not None:
        return None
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


class Lifted(NamedTuple):
    """A vector x as [A x, x] for each leaf. Its own type marks it in a momentum's memory."""

    leaves: list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class GramPath:
    """The state is the `Lifted` iterate and, with momentum, a memory of such vectors.

    Attributes:
      link: that of the objective.
      recipe: a run's method, on an objective with the same rows.
    """

    link: Link
    recipe: Callable[[Setting], Recipe]
    samples: int
    check_every: int
    single_kernel: bool
    longest_chunk: int = 1024

    def fused(self, advance: Callable[..., Tree]) -> Callable[..., Tree]:
        return kernel.where_possible(advance) if self.single_kernel else advance

    def init(self, shared: Tables, params: Tree, setting: Setting) -> Tree:
        pairs = zip(jax.tree.leaves(params), self.link.layouts, strict=True)
        lifted = [
            jnp.pad(x.reshape(leaf.d, leaf.c).T, ((0, 0), (self.samples * leaf.k, 0)))
            for x, leaf in pairs
        ]
        x, recipe = self._lift(shared, Lifted(lifted)), self.recipe(setting)
        return x, recipe.extrapolation(lifted[0].dtype).init(x) if recipe.has_momentum else None

    def params(self, state: Tree) -> Tree:
        pairs = zip(state[0].leaves, self.link.layouts, strict=True)
        return self.link.structure.unflatten(
            [x[:, -leaf.d :].T.reshape(leaf.leaf) for x, leaf in pairs]
        )

    def value(self, shared: Tables, state: Tree) -> Array:
        pairs = zip(state[0].leaves, shared.rows, strict=True)
        features = [x[:, : len(rows)] for x, rows in pairs]
        loss = self.link.objective.loss(shared.data)
        return mean_loss(loss, self.link.residuals(features, shared.data))

    def readings(self, shared: Tables, state: Tree, setting: Setting) -> None:
        return None

    def run(
        self,
        shared: Tables,
        progress: Progress,
        setting: Setting,
        draws: Tree,
        end: Array,
        limits: Limits,
    ) -> Progress:
        recipe = self.recipe(setting)

        def step(now: Progress) -> Progress:
            indices = pick(draws, now.steps - progress.steps)
            state, solved = self._step(shared, now.state, recipe, indices, now.steps)
            now = now.after(state, [(solved.converged, solved.iterations)])
            return checked(now, functools.partial(self.value, shared), self.check_every, limits)

        lifted = functools.partial(self._lift, shared)
        per_epoch = self.samples // draws.shape[1]  # every epoch starts a chunk
        due = progress.steps % (per_epoch * -(-_STEPS_BETWEEN_LIFTS // per_epoch)) == 0
        start = progress._replace(state=lax.cond(due, lifted, lambda same: same, progress.state))
        return lax.while_loop(
            lambda now: (now.steps < end) & ~stops(now.value, limits), step, start
        )

    def _lift(self, shared: Tables, tree: Tree) -> Tree:
        """`tree`, with each [A x, x] in it made anew from its x."""

        def lift(rows: Array, both: Array) -> Array:
            a, x = rows[:, len(rows) :], both[..., len(rows) :]
            features = jnp.sum(x[..., None, :] * a[(None,) * (x.ndim - 1)], axis=-1)
            return jnp.concatenate([features, x], axis=-1)

        def renewed(node: Tree) -> Tree:
            if not isinstance(node, Lifted):
                return node
            pairs = zip(shared.rows, node.leaves, strict=True)
            return Lifted([jax.tree.map(functools.partial(lift, rows), x) for rows, x in pairs])

        return jax.tree.map(renewed, tree, is_leaf=lambda node: isinstance(node, Lifted))

    def _step(
        self, shared: Tables, state: Tree, recipe: Recipe, indices: Array, count: Array
    ) -> tuple[Tree, Step]:
        (x, memory), dtype = state, shared.rows[0].dtype
        rate = recipe.rate(count, dtype)
        indices = indices.astype(jnp.uint32)  # which XLA clamps from one side only
        positions = [
            jnp.ravel(indices[:, None] * leaf.k + jnp.arange(leaf.k, dtype=indices.dtype)[None])
            for leaf in self.link.layouts
        ]

        def in_batch(vector: Lifted) -> list[Array]:
            return jax.tree.map(_features, vector.leaves, shared.rows, positions)

        kernels, features = jax.tree.map(_gram, shared.rows, positions), in_batch(x)
        link = dataclasses.replace(self.link, objective=recipe.objective.terms[0].composite)
        minibatch = SpanMinibatch(link, features, kernels, pick(shared.data, indices))
        zero = trees.zeros_like(features)

        def solve(anchor: list[Array], centre: list[Array]) -> Step:
            problem = recipe.subproblem(minibatch, Span(zero, anchor), Span(zero, centre), rate)
            return recipe.minimize(problem, differentiable=False)

        if not recipe.has_momentum:  # which saves all passes over x but one
            step = solve(zero, zero)
            return (self._add_rows(x, shared, positions, step.point), None), step
        anchor, centre = recipe.extrapolation(dtype).points(memory, x, count, rate)
        step = solve(in_batch(anchor), in_batch(centre))
        point = self._add_rows(centre, shared, positions, step.point)
        move, memory, _ = recipe.move(memory, x, count, point)
        return (trees.add(x, 1, move), memory), step

    def _add_rows(self, x: Lifted, shared: Tables, positions: list[Array], point: Span) -> Lifted:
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

        return Lifted(jax.tree.map(add, x.leaves, shared.rows, positions, point.weights))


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
