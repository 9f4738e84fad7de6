"""Choosing the form of a leaf's block from the terms of its gradient, and filling it in."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smodjax._support import trees
from smodjax.jacobians._base import Block
from smodjax.jacobians._dense import DenseBlock
from smodjax.jacobians._lookup import LookupBlock
from smodjax.jacobians._outer import OuterBlock, gram_cost
from smodjax.jacobians._parts import PartsBlock, View, places_in, viewed
from smodjax.jacobians._sparse import SparseBlock
from smodjax.jacobians._terms import Factor, Kind, Scaling, Term, Variables
from smodjax.sparse import SparseRows

_SMALL = 64  # a leaf with no more entries is quickest dense, whatever is read of it
_LOOKUP_COST = 8  # of a looked-up entry, in dense ones

Values = Callable[[Any], Array]  # of the variables, in the backward pass of one row


class Layout(NamedTuple):
    """The variables that a block is made of, and how. `build` gives it without an axis of rows."""

    variables: list[Any]
    build: Callable[[Values], Block]


def stacked(block: Block) -> Block:
    """The block whose arrays had the two leading axes (samples, residuals per sample)."""

    def flat(node: Any) -> Any:
        if isinstance(node, SparseBlock):
            return SparseBlock(trees.take(node.rows, np.s_[:, 0]), node.slopes)
        return node.reshape(math.prod(node.shape[:2]), *node.shape[2:])

    return jax.tree.map(flat, block, is_leaf=lambda node: isinstance(node, SparseBlock))


def layout(gradient: Any, terms: list[Term]) -> Layout:
    """The cheapest block for a leaf whose `gradient` variable is the sum of these terms."""
    shape, size = gradient.aval.shape, gradient.aval.size
    dense = Layout([gradient], lambda values: DenseBlock(jnp.ravel(values(gradient)), shape))
    looked_up = [term for term in terms if term.kind is Kind.ENTRIES]
    products = defaultdict(list)
    for term in terms:
        if term.kind is not Kind.ENTRIES:
            products[term.kind, term.view].append(term.source)

    cost = _LOOKUP_COST * sum(term.cost for term in looked_up)
    if not any(kind is Kind.SPARSE for kind, _ in products) and (size <= _SMALL or cost > size):
        return dense
    if not products:
        return _lookups(looked_up, shape)
    parts = [(_outer if kind is Kind.OUTER else _sparse)(v) for (kind, _), v in products.items()]
    views = [view for _, view in products]
    if None in parts or not _disjoint(shape, views, [term.view for term in looked_up]):
        return dense
    if looked_up:
        parts, views = [*parts, _lookups(looked_up, shape)], [*views, ()]
    return _joined(parts, views, shape)


def _joined(parts: list[Any], views: list[View], shape: tuple[int, ...]) -> Layout:
    def build(values: Values) -> Block:
        return PartsBlock(tuple(part.build(values) for part in parts), tuple(views), shape)

    variables = [variable for part in parts for variable in part.variables]
    return parts[0] if views == [()] else Layout(variables, build)


def _places(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)


def _disjoint(shape: tuple[int, ...], views: list[View], shared: list[View]) -> bool:
    """Whether no entry is in two of the `views`, or in one of those and one of the `shared`."""
    if len(views) == 1 and not shared:
        return True
    own, others = ([places_in(view, shape) for view in some] for some in (views, shared))
    taken = np.bincount(np.concatenate(own), minlength=math.prod(shape))
    return int(taken.max()) <= 1 and not any(taken[places].any() for places in others)


def _lookups(terms: list[Term], shape: tuple[int, ...]) -> Layout:
    def build(values: Values) -> Block:
        def places(moves: View, shape: tuple[int, ...]) -> Array:
            def filled(argument: Any) -> Any:
                wanted = isinstance(argument, Variables)
                return list(map(values, argument.variables)) if wanted else argument

            return jnp.ravel(viewed(tuple(tuple(map(filled, m)) for m in moves), _places(shape)))

        def scaled(entries: Array, scaling: Scaling) -> Array:
            equation, result = scaling.equation, scaling.equation.outvars[0].aval
            at = places(scaling.moves, result.shape)
            operands = [
                jnp.broadcast_to(values(v), result.shape).ravel()[at] for v in scaling.others
            ]
            operands.insert(scaling.position, entries)
            return equation.primitive.bind(*operands, **equation.params).astype(entries.dtype)

        if not terms:
            return LookupBlock(jnp.zeros(1, jnp.int32), jnp.zeros(1), shape)
        found = jnp.concatenate([places(t.view + t.lookups, shape) for t in terms])
        entries = [functools.reduce(scaled, t.scalings, jnp.ravel(values(t.source))) for t in terms]
        kept = jnp.where(found < 0, 0, jnp.concatenate(entries))
        return LookupBlock(jnp.maximum(found, 0), kept, shape)

    arguments = (argument for term in terms for move in term.lookups for argument in move)
    indices = [v for a in arguments if isinstance(a, Variables) for v in a.variables]
    scales = [v for term in terms for scaling in term.scalings for v in scaling.others]
    return Layout([*indices, *scales, *(term.source for term in terms)], build)


def _outer(products: list[tuple[Factor, Factor]]) -> Layout | None:
    """Products with one factor in common count as one. Too many are multiplied out, in one go."""
    groupings = [_grouped(products, side) for side in (0, 1)]
    side = min((0, 1), key=lambda side: sum(factor.shape[0] for factor in groupings[side]))
    groups = groupings[side]
    (_, a), (_, b) = (factor.shape for factor in products[0])
    cheaper = gram_cost(sum(factor.shape[0] for factor in groups), a, b) < a * b
    if not cheaper and len(products) == 1:
        return None

    def build(values: Values) -> Block:
        def matrix(factor: Factor) -> Array:
            axes = factor.contracted
            return jnp.moveaxis(values(factor.variable), axes, range(len(axes))).reshape(
                factor.shape
            )

        sums = [functools.reduce(jnp.add, map(matrix, others)) for others in groups.values()]
        factors = [jnp.concatenate(half) for half in ([*map(matrix, groups)], sums)]
        left, right = factors[side], factors[1 - side]
        if cheaper:
            return OuterBlock(left, right)
        return DenseBlock(jnp.ravel(trees.einsum("ta,tb->ab", left, right)), (a, b))

    return Layout([factor.variable for pair in products for factor in pair], build)


def _grouped(products: list[tuple[Factor, Factor]], side: int) -> dict[Factor, list[Factor]]:
    groups = defaultdict(list)
    for pair in products:
        groups[pair[side]].append(pair[1 - side])
    return groups


def _sparse(equations: list[Any]) -> Layout | None:
    """None for products with different rows."""
    numbers, settings = equations[0].invars[1], equations[0].params
    if any(other.invars[1] is not numbers or other.params != settings for other in equations):
        return None

    def build(values: Values) -> Block:
        slopes = functools.reduce(jnp.add, (values(equation.invars[0]) for equation in equations))
        rows = SparseRows(values(numbers), settings["matrix"], settings["power"])
        return SparseBlock(rows, jnp.ravel(slopes))

    return Layout([numbers, *(equation.invars[0] for equation in equations)], build)
