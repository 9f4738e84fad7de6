"""Reading off the jaxpr of one row's backward pass how a leaf's gradient is put together.

The backward pass of a lookup ends by scattering a few numbers into zeros, and that of a layer with
an outer product. So each variable is written as a sum of terms: a small source, and the moves that
carry it into place. Where that would be no cheaper, the variable is its own single term.
"""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from smodjax import sparse
from smodjax.jacobians._parts import View, cut, reshape, transpose


class Kind(enum.Enum):
    ENTRIES = enum.auto()  # the source is a variable
    OUTER = enum.auto()  # two `Factor`s
    SPARSE = enum.auto()  # the equation of a transposed product with a sparse row


class Factor(NamedTuple):
    """An operand of a matrix product, and its contracted axes."""

    variable: Any
    contracted: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """As a matrix, with one row for each outer product."""
        sizes = self.variable.aval.shape
        free = (size for axis, size in enumerate(sizes) if axis not in self.contracted)
        return math.prod(sizes[axis] for axis in self.contracted), math.prod(free)


class Term(NamedTuple):
    """`view`, and then `lookups`, pick from an array like the sum the place of each of the source's
    entries. A lookup is a move like those of a view, but it has index variables as arguments."""

    kind: Kind
    source: Any
    view: View = ()
    lookups: View = ()

    @property
    def cost(self) -> int:
        """The numbers that it holds."""
        if self.kind is Kind.ENTRIES:
            return self.source.aval.size
        return sum(math.prod(f.shape) for f in self.source) if self.kind is Kind.OUTER else 1


class Indices(NamedTuple):
    """Among a lookup's arguments, variables whose values are to be filled in."""

    variables: tuple[Any, ...]


def read(jaxpr: Any) -> list[list[Term]]:
    """The terms of each result of a flat jaxpr."""
    known: dict[Any, list[Term]] = {}

    def terms(variable: Any) -> list[Term]:
        if isinstance(variable, Literal):
            return [Term(Kind.ENTRIES, variable)] if np.any(variable.val) else []
        return known.get(variable, [Term(Kind.ENTRIES, variable)])

    for equation in jaxpr.eqns:
        if len(equation.outvars) != 1 or not _is_real(equation.outvars[0]):
            continue
        found = _expanded(equation, terms)
        # A sum of outer products may still shrink, once its terms are merged.
        if found is not None and (
            all(term.kind is not Kind.ENTRIES for term in found)
            or sum(term.cost for term in found) <= equation.outvars[0].aval.size
        ):
            known[equation.outvars[0]] = found
    return list(map(terms, jaxpr.outvars))


def _is_real(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating) and variable.aval.size > 0


def _expanded(equation: Any, terms: Any) -> list[Term] | None:
    """The terms of the equation's result, given those of other variables."""
    name, settings, operands = equation.primitive.name, equation.params, equation.invars
    result = equation.outvars[0].aval

    def moved(operand: Any, *move: Any) -> list[Term]:
        return [_moved(term, move) for term in terms(operand)]

    def scattered(base: Any, updates: Any, *lookup: Any) -> list[Term]:
        found = terms(updates)
        if any(term.kind is not Kind.ENTRIES for term in found):
            found = [Term(Kind.ENTRIES, updates)]
        lookups = [t._replace(view=(), lookups=(lookup, *t.view, *t.lookups)) for t in found]
        return terms(base) + lookups

    if name == "dot_general":
        contracted, (batched, _) = settings["dimension_numbers"]
        left, right = map(Factor, operands, map(tuple, contracted))
        shape = left.shape[1], right.shape[1]
        if batched or min(shape) == 1:
            return None
        view = () if shape == result.shape else ((reshape, shape),)
        return [Term(Kind.OUTER, (left, right), view)]
    if equation.primitive is sparse.PRODUCT:
        if not settings["transposed"] or operands[1].aval.ndim:
            return None
        return [Term(Kind.SPARSE, equation, ((reshape, (result.shape[0], -1)),))]
    if name == "add_any":
        return [term for operand in operands for term in terms(operand)]
    if name in ("convert_element_type", "copy", "reshard", "sharding_constraint"):
        return terms(operands[0]) if _is_real(operands[0]) else None
    if name in ("reshape", "squeeze", "broadcast_in_dim", "reduce_sum"):
        if not terms(operands[0]):
            return []
        reordered = name == "reshape" and settings["dimensions"] is not None
        if reordered or operands[0].aval.size != result.size:
            return None
        return moved(operands[0], reshape, operands[0].aval.shape)
    if name == "transpose":
        return moved(operands[0], transpose, tuple(np.argsort(settings["permutation"]).tolist()))
    if name == "rev":
        steps = (-1 if axis in settings["dimensions"] else 1 for axis in range(result.ndim))
        return moved(operands[0], cut, tuple((None, None, step) for step in steps))
    if name == "pad":
        padding = settings["padding_config"]
        if terms(operands[1]) or np.any(np.array(padding) < 0):
            return None
        ranges = tuple((low, -high or None, gap + 1) for low, high, gap in padding)
        return moved(operands[0], cut, ranges)
    if name in ("concatenate", "stack"):
        axis, found, end = settings.get("dimension", settings.get("axis")), [], 0
        for operand in operands:
            shape = operand.aval.shape
            start, end = end, end + (1 if name == "stack" else shape[axis])
            share = cut, (*[(None,)] * axis, (start, end))
            found += [_moved(term, share) for term in moved(operand, reshape, shape)]
        return found
    if name == "dynamic_update_slice" and not terms(operands[0]):
        starts = Indices(tuple(operands[2:]))
        return scattered(*operands[:2], _window, starts, operands[1].aval.shape)
    if name == "scatter-add":
        base, indices, updates = operands
        how = settings["dimension_numbers"], settings["mode"], updates.aval.shape
        return scattered(base, updates, _targets, Indices((indices,)), *how)
    return None


def _moved(term: Term, move: tuple[Any, ...]) -> Term:
    if term.kind is Kind.OUTER and not term.view and move == (transpose, (1, 0)):
        return term._replace(source=term.source[::-1])
    return term._replace(view=(move, *term.view))


def _window(places: Array, starts: list[Array], shape: Any) -> Array:
    return lax.dynamic_slice(places, starts, shape, allow_negative_indices=False)


def _targets(places: Array, indices: list[Array], axes: Any, mode: Any, shape: Any) -> Array:
    """The place that a scatter sends each update to, or -1 if it drops it."""
    windows = iter(shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = tuple(1 if axis in single else next(windows) for axis in range(places.ndim))
    gathered = lax.GatherDimensionNumbers(
        axes.update_window_dims,
        axes.inserted_window_dims,
        axes.scatter_dims_to_operand_dims,
        axes.operand_batching_dims,
        axes.scatter_indices_batching_dims,
    )
    mode = "clip" if mode is lax.GatherScatterMode.CLIP else "fill"
    return lax.gather(places, indices[0], gathered, sizes, mode=mode, fill_value=-1)
