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

from smodjax.jacobians._base import Block
from smodjax.jacobians._dense import DenseBlock
from smodjax.jacobians._lookup import LookupBlock
from smodjax.jacobians._outer import OuterBlock, gram_cost
from smodjax.jacobians._parts import PartsBlock, View, places_in, viewed
from smodjax.jacobians._sparse import SparseBlock
from smodjax.jacobians._terms import Factor, Indices, Kind, Term
from smodjax.sparse import SparseRows

_SMALL = 64  # a leaf with no more entries is quickest dense, whatever is read of it
_LOOKUP_COST = 8  # of a looked-up entry, in dense ones

# The value of a variable for every row, with the leading axes (samples, residuals per sample).
Values = Callable[[Any], Array]


class Layout(NamedTuple):
    """The variables of the backward pass that a block is made of, and how."""

    variables: list[Any]
    build: Callable[[Values], Block]


def layout(gradient: Any, terms: list[Term]) -> Layout:
    """The cheapest block for a leaf whose `gradient` variable is the sum of these terms."""
    shape, size = gradient.aval.shape, gradient.aval.size
    dense = Layout([gradient], lambda values: DenseBlock.of(_flat(values(gradient))))
    looked_up = [term for term in terms if term.kind is Kind.ENTRIES]
    products = defaultdict(list)
    for term in terms:
        if term.kind is not Kind.ENTRIES:
            products[term.kind, term.view].append(term.source)

    cost = _LOOKUP_COST * sum(term.cost for term in looked_up)
    if not any(kind is Kind.SPARSE for kind, _ in products) and (size <= _SMALL or cost > size):
        return dense
    if not products:
        return _lookups(looked_up, shape) if terms else dense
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


def _flat(array: Array) -> Array:
    """With one leading axis, of rows."""
    return array.reshape(math.prod(array.shape[:2]), *array.shape[2:])


def _places(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)


def _disjoint(shape: tuple[int, ...], views: list[View], shared: list[View]) -> bool:
    """Whether no entry is in two of the `views`, or in one of those and one of the `shared`."""
    if len(views) == 1 and not shared:
        return True
    own, others = ([places_in(view, shape) for view in some] for some in (views, shared))
    taken = np.bincount(np.concatenate(own), minlength=math.prod(shape))
    return taken.max() <= 1 and not any(taken[places].any() for places in others)


def _lookups(terms: list[Term], shape: tuple[int, ...]) -> Layout:
    moves = (move for term in terms for move in term.lookups)
    indices = [v for move in moves for a in move if isinstance(a, Indices) for v in a.variables]

    def places(index_values: list[Array]) -> Array:
        """Of one row's entries."""
        known = dict(zip(map(id, indices), index_values, strict=True))

        def filled(argument: Any) -> Any:
            wanted = isinstance(argument, Indices)
            return [known[id(v)] for v in argument.variables] if wanted else argument

        views = ((*t.view, *(tuple(map(filled, move)) for move in t.lookups)) for t in terms)
        return jnp.concatenate([jnp.ravel(viewed(view, _places(shape))) for view in views])

    def build(values: Values) -> Block:
        sources = [_flat(values(term.source)) for term in terms]
        entries = jnp.concatenate([source.reshape(len(source), -1) for source in sources], axis=1)
        found = jax.vmap(places, axis_size=len(entries))([_flat(values(v)) for v in indices])
        return LookupBlock(jnp.maximum(found, 0), jnp.where(found < 0, 0, entries), shape)

    return Layout([*indices, *(term.source for term in terms)], build)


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
            axes = [1 + axis for axis in factor.contracted]
            rows = jnp.moveaxis(_flat(values(factor.variable)), axes, range(1, 1 + len(axes)))
            return rows.reshape(len(rows), *factor.shape)

        sums = [functools.reduce(jnp.add, map(matrix, others)) for others in groups.values()]
        factors = [jnp.concatenate(half, axis=1) for half in ([*map(matrix, groups)], sums)]
        block = OuterBlock(factors[side], factors[1 - side])
        return block if cheaper else DenseBlock.of(block.dense())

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
        rows = SparseRows(values(numbers)[:, 0], settings["matrix"], settings["power"])
        return SparseBlock(rows, slopes.reshape(*slopes.shape[:2], -1))

    return Layout([numbers, *(equation.invars[0] for equation in equations)], build)
