"""Reading off the jaxpr of one row's backward pass how a leaf's gradient is put together.

The backward pass of a lookup ends by scattering a few numbers into zeros, and that of a layer with
an outer product. So each variable is written as a sum of terms: a small source, and the moves that
carry it into place. Where that would be no cheaper, the variable is its own single term.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from smodjax import sparse
from smodjax._compile.jaxprs import Atom, aval, understood
from smodjax.jacobians._parts import View, cut, reshape, transpose


class Kind(enum.Enum):
    ENTRIES = enum.auto()  # the source is a variable
    OUTER = enum.auto()  # two `Factor`s
    SPARSE = enum.auto()  # the equation of a transposed product with a sparse row


class Factor(NamedTuple):
    """An operand of a matrix product, and its contracted axes."""

    variable: Atom
    contracted: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """As a matrix, with one row for each outer product."""
        sizes = aval(self.variable).shape
        free = (size for axis, size in enumerate(sizes) if axis not in self.contracted)
        return math.prod(sizes[axis] for axis in self.contracted), math.prod(free)


class Term(NamedTuple):
    """`view`, and then `lookups`, pick from an array like the sum the place of each of the source's
    entries, or -1 for one that is dropped. Unlike a view's moves, a lookup may read variables."""

    kind: Kind
    source: Any  # as its kind says
    view: View = ()
    lookups: View = ()
    scalings: tuple["Scaling", ...] = ()

    @property
    def cost(self) -> int:
        """The numbers that it holds."""
        if self.kind is Kind.ENTRIES:
            return aval(self.source).size
        return sum(math.prod(f.shape) for f in self.source) if self.kind is Kind.OUTER else 1


class Scaling(NamedTuple):
    """An entrywise operation that a term went through, as its operand at this position."""

    equation: JaxprEqn
    position: int
    moves: View  # which pick the term's entries from an array like that operand

    @property
    def others(self) -> list[Atom]:
        return [v for i, v in enumerate(self.equation.invars) if i != self.position]


class Variables(NamedTuple):
    """Among a lookup's arguments, variables whose values are to be filled in."""

    variables: list[Atom]


# Operations that keep some entries of their first operand, if their other real ones are zero.
_DROPPING = ("slice", "split", "unstack", "pad", "scatter", "dynamic_update_slice")
# Entrywise operations, and the operands in each of which they are linear.
_SCALING = {"neg": slice(1), "mul": slice(2), "div": slice(1), "select_n": slice(1, None)}


def read(jaxpr: Jaxpr) -> list[list[Term]]:
    """The terms of each result of a flat jaxpr."""
    known: dict[Var, list[Term]] = {}

    def terms(variable: Atom) -> list[Term]:
        if isinstance(variable, Literal):
            return [Term(Kind.ENTRIES, variable)] if np.any(variable.val) else []
        return known.get(variable, [Term(Kind.ENTRIES, variable)])

    for equation in jaxpr.eqns:
        for result in filter(_is_real, equation.outvars):
            found = _expanded(equation, terms)
            found = _followed(equation, result, terms) if found is None else found
            # A sum of outer products may still shrink, once its terms are merged.
            if found is not None and (
                all(term.kind is not Kind.ENTRIES for term in found)
                or sum(term.cost for term in found) <= aval(result).size
            ):
                known[result] = found
    return list(map(terms, jaxpr.outvars))


def _is_real(variable: Atom) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating) and aval(variable).size > 0


def _expanded(equation: JaxprEqn, terms: Callable[[Atom], list[Term]]) -> list[Term] | None:
    """The terms of the equation's result, given those of other variables."""
    name, settings, operands = understood(equation), equation.params, equation.invars
    result = aval(equation.outvars[0])

    def moved(operand: Atom, *move: object) -> list[Term]:
        return [_moved(term, move) for term in terms(operand)]

    def scattered(base: Atom, updates: Atom, *lookup: object) -> list[Term]:
        found = terms(updates)
        if any(term.kind is not Kind.ENTRIES for term in found):
            found = [Term(Kind.ENTRIES, updates)]
        return terms(base) + [_looked_up(term, lookup) for term in found]

    if name == "dot_general":
        contracted, (batched, _) = settings["dimension_numbers"]
        left, right = map(Factor, operands, map(tuple, contracted))
        shape = left.shape[1], right.shape[1]
        if batched or min(shape) == 1 or not all(map(_is_real, operands)):
            return None
        view = () if shape == result.shape else ((reshape, shape),)
        return [Term(Kind.OUTER, (left, right), view)]
    if equation.primitive is sparse.PRODUCT:
        if not settings["transposed"] or aval(operands[1]).ndim:
            return None
        return [Term(Kind.SPARSE, equation, ((reshape, (result.shape[0], -1)),))]
    if name == "add_any":
        return [term for operand in operands for term in terms(operand)]
    if name in ("convert_element_type", "copy", "reshard", "sharding_constraint"):
        return terms(operands[0]) if _is_real(operands[0]) else None
    if name in ("reshape", "squeeze", "broadcast_in_dim", "reduce_sum"):
        if not terms(operands[0]):
            return []
        # A reshape may permute its operand's axes first, and a broadcast as it goes.
        order = settings.get("dimensions" if name == "reshape" else "broadcast_dimensions") or ()
        if list(order) != sorted(order) or aval(operands[0]).size != result.size:
            return None
        return moved(operands[0], reshape, aval(operands[0]).shape)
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
        axis, found, end = settings["axis" if name == "stack" else "dimension"], [], 0
        for operand in operands:
            shape = aval(operand).shape
            start, end = end, end + (1 if name == "stack" else shape[axis])
            share = cut, (*[(None,)] * axis, (start, end))
            found += [_moved(term, share) for term in moved(operand, reshape, shape)]
        return found
    if name == "dynamic_update_slice" and not terms(operands[0]):
        starts = Variables(operands[2:])
        return scattered(*operands[:2], _window, starts, aval(operands[1]).shape)
    if name == "scatter-add":
        base, indices, updates = operands
        how = settings["dimension_numbers"], settings["mode"], aval(updates).shape
        return scattered(base, updates, _targets, Variables([indices]), *how)
    return None


def _followed(
    equation: JaxprEqn, result: Var, terms: Callable[[Atom], list[Term]]
) -> list[Term] | None:
    """The terms where a lookup was not into the leaf itself, as in `jnp.exp(x)[i]`."""
    name, operands = understood(equation), equation.invars

    def is_thin(operand: Atom) -> bool:
        entries = all(term.kind is Kind.ENTRIES for term in terms(operand))
        return entries and 0 < sum(term.cost for term in terms(operand)) < aval(operand).size

    def is_alone(position: int) -> bool:
        return not any(map(terms, filter(_is_real, operands[:position] + operands[position + 1 :])))

    if name == "scatter" and not equation.params["unique_indices"]:
        return None  # JAX cannot transpose it
    if name in _DROPPING and is_thin(operands[0]) and is_alone(0):
        lookup = _origins, Variables(operands[1:]), equation, equation.outvars.index(result)
        return [_looked_up(term, lookup) for term in terms(operands[0])]
    for position, operand in list(enumerate(operands))[_SCALING.get(name or "", slice(0))]:
        linear = name != "select_n" or is_alone(position)
        if linear and is_thin(operand) and aval(operand).shape == aval(result).shape:
            return [
                t._replace(scalings=(*t.scalings, Scaling(equation, position, t.view + t.lookups)))
                for t in terms(operand)
            ]
    return None


def _looked_up(term: Term, lookup: tuple[object, ...]) -> Term:
    return term._replace(view=(), lookups=(lookup, *term.view, *term.lookups))


def _moved(term: Term, move: tuple[object, ...]) -> Term:
    if term.kind is Kind.OUTER and not term.view and move == (transpose, (1, 0)):
        return term._replace(source=term.source[::-1])
    return term._replace(view=(move, *term.view))


def _window(places: Array, starts: list[Array], shape: tuple[int, ...]) -> Array:
    return lax.dynamic_slice(places, starts, shape, allow_negative_indices=False)


def _targets(
    places: Array,
    indices: list[Array],
    axes: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    shape: tuple[int, ...],
) -> Array:
    """The place that a scatter sends each update to, or -1 if it drops it."""
    windows = iter(shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = tuple(1 if axis in single else next(windows) for axis in range(places.ndim))
    gathered = lax.GatherDimensionNumbers(
        tuple(axes.update_window_dims),
        tuple(axes.inserted_window_dims),
        tuple(axes.scatter_dims_to_operand_dims),
        tuple(axes.operand_batching_dims),
        tuple(axes.scatter_indices_batching_dims),
    )
    outside = "clip" if mode is lax.GatherScatterMode.CLIP else "fill"
    return lax.gather(places, indices[0], gathered, sizes, mode=outside, fill_value=-1)


def _origins(places: Array, others: list[Array], equation: JaxprEqn, number: int) -> Array:
    """The place in one of the equation's results of each entry of its first operand, or -1."""
    others = [x if jnp.issubdtype(x.dtype, jnp.integer) else x.astype(places.dtype) for x in others]

    def kept(operand: Array) -> list[Array]:
        return jax.tree.leaves(equation.primitive.bind(operand, *others, **equation.params))

    counted = [jnp.zeros(aval(result).shape, places.dtype) for result in equation.outvars]
    counted[number] = places + 1
    operand = jax.ShapeDtypeStruct(aval(equation.invars[0]).shape, places.dtype)
    return jax.linear_transpose(kept, operand)(counted)[0] - 1
