"""Finding the rows and the link of a `LinkedInner` in a plain function, from its traced program.

The program is cut where each leaf of the parameters has been reduced, by linear operations with
coefficients from the sample, to a few numbers. Those are its features, and what follows the cut is
the link. A vector may be reduced in any such way, and a matrix by products `rows @ leaf`. A small
leaf that is not reduced, such as an intercept, is its own feature.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from smodjax._compile import staging
from smodjax._support import trees
from smodjax._support.trees import Tree

_LARGEST_OWN_FEATURE = 16  # entries, each of which costs as much as a feature of a sample
_LINEAR_IN_ALL = {"add", "sub", "neg", "concatenate", "copy", "convert_element_type", "reduce_sum"}
_LINEAR_IN_ALL |= {"reshape", "squeeze", "transpose", "broadcast_in_dim", "slice", "split", "rev"}
_LINEAR_IN_ALL |= {"stack", "unstack"}
_LINEAR_IN_FIRST = {"div", "gather", "dynamic_slice"}
_LINEAR_IN_EITHER = {"mul", "dot_general"}


class _Program:
    """A flat jaxpr of (leaves, sample), whose parts can be evaluated."""

    def __init__(self, inner: Callable[[Tree, Tree], Array], params: Tree, sample: Tree) -> None:
        nested = jax.make_jaxpr(lambda x, s: inner(x, s))(params, sample)
        arguments = jax.tree.leaves((params, sample))
        traced = staging.traced(functools.partial(staging.inlined, nested), *arguments)
        self.jaxpr, self._constants = traced.program.jaxpr, traced.constants
        count = len(jax.tree.leaves(params))
        self.leaves: Sequence[Any] = self.jaxpr.invars[:count]
        self._sample = self.jaxpr.invars[count:]
        self.moving = set(self.leaves)  # all that depends on the parameters
        for equation in self.jaxpr.eqns:
            if self.moving.intersection(_variables(equation.invars)):
                self.moving.update(equation.outvars)

    def evaluate(self, wanted: Sequence[Any], given: dict[Any, Array], sample: Tree) -> list[Array]:
        needed, equations = set(_variables(wanted)) - set(given), []
        for equation in reversed(self.jaxpr.eqns):
            if needed.intersection(equation.outvars):
                # A result that is given is computed again in vain, under a name that nothing reads.
                renamed = [type(x)(x.aval) if x in given else x for x in equation.outvars]
                equations.append(equation.replace(outvars=renamed))
                needed.update(x for x in _variables(equation.invars) if x not in given)
        part = self.jaxpr.replace(
            invars=[*given, *self._sample],
            outvars=list(wanted),
            eqns=equations[::-1],
            debug_info=self.jaxpr.debug_info._replace(arg_names=None, result_paths=None),
        )
        return jax.core.eval_jaxpr(part, self._constants, *given.values(), *jax.tree.leaves(sample))


class _Cut(NamedTuple):
    """How a leaf enters: its rows from a sample, and the variables that its features stand for."""

    rows: Callable[[Tree], Array]
    variables: Callable[[Array], dict[Any, Array]]


def find(
    inner: Callable[[Tree, Tree], Array], params: Tree, sample: Tree
) -> tuple[Callable[[Tree], Tree], Callable[[Tree, Tree], Array]] | None:
    """The rows and the link of `inner`, for arguments shaped like these, if it has that form."""
    program, structure = _Program(inner, params, sample), jax.tree.structure(params)
    ways = {1: _vector_cut, 2: _matrix_cut}
    found = [x.aval.ndim in ways and ways[x.aval.ndim](program, x) for x in program.leaves]
    own = sum(leaf.aval.size for leaf, cut in zip(program.leaves, found, strict=True) if not cut)
    if program.jaxpr.effects or not any(found) or own > _LARGEST_OWN_FEATURE:
        return None
    one = np.ones((), trees.working_dtype(params))
    cuts = [
        cut or _Cut(lambda _: jnp.asarray(one), lambda feature, leaf=leaf: {leaf: feature})  # type: ignore[misc]
        for leaf, cut in zip(program.leaves, found, strict=True)
    ]

    def link(features: Tree, sample: Tree) -> Array:
        pairs = zip(cuts, jax.tree.leaves(features), strict=True)
        given = {x: value for cut, feature in pairs for x, value in cut.variables(feature).items()}
        return jnp.asarray(program.evaluate(program.jaxpr.outvars, given, sample)[0])

    return lambda sample: jax.tree.unflatten(structure, [cut.rows(sample) for cut in cuts]), link


def _vector_cut(program: _Program, leaf: Any) -> _Cut | None:
    # For each variable that is linear in the leaf, the smallest from which alone it follows.
    narrowest, used = {leaf: leaf}, []
    equation: Any
    for equation in program.jaxpr.eqns:
        inputs = [x for x in _variables(equation.invars) if x in narrowest]
        if inputs and _is_linear(equation, narrowest, program.moving):
            first, *others = dict.fromkeys(narrowest[x] for x in inputs)
            for x in equation.outvars:
                narrowest[x] = x if others or x.aval.size < first.aval.size else first
        else:
            used += inputs
    used += [x for x in _variables(program.jaxpr.outvars) if x in narrowest]
    cut = list(dict.fromkeys(narrowest[x] for x in used))
    sizes = [x.aval.size for x in cut]
    if not 0 < sum(sizes) < leaf.aval.size:
        return None

    def rows(sample: Tree) -> Array:
        def features(vector: Array) -> Array:
            return jnp.concatenate([*map(jnp.ravel, program.evaluate(cut, {leaf: vector}, sample))])

        return jax.jacrev(features)(jnp.zeros(leaf.aval.shape, leaf.aval.dtype))

    def variables(features: Array) -> dict[Any, Array]:
        parts = _pieces(features, sizes)
        return {x: part.reshape(x.aval.shape) for x, part in zip(cut, parts, strict=True)}

    return _Cut(rows, variables)


def _is_linear(equation: Any, linear: Iterable[Any], moving: set[Any]) -> bool:
    """Whether the results are linear in the `linear` operands, with no constant term."""
    name, operands = equation.primitive.name, equation.invars
    marks = [not isinstance(x, Literal) and x in linear for x in operands]
    others = [x for x, mark in zip(operands, marks, strict=True) if not mark]
    dtype = operands[marks.index(True)].aval.dtype
    if moving.intersection(_variables(others)):
        return False
    if any(x.aval.dtype != dtype for x in equation.outvars):
        return False
    if name == "gather" and equation.params["mode"].name == "FILL_OR_DROP":
        return False  # an index out of bounds gives a constant
    if name in _LINEAR_IN_ALL:
        return not others
    return sum(marks) == 1 and (
        name in _LINEAR_IN_EITHER or (name in _LINEAR_IN_FIRST and marks[0])
    )


def _matrix_cut(program: _Program, leaf: Any) -> _Cut | None:
    uses = [equation for equation in program.jaxpr.eqns if leaf in _variables(equation.invars)]
    products = [_product(program, leaf, equation) for equation in uses]
    if not uses or None in products or leaf in _variables(program.jaxpr.outvars):
        return None
    found = [product for product in products if product]

    def rows(sample: Tree) -> Array:
        values = program.evaluate([product.rows for product in found], {}, sample)
        moved = [jnp.moveaxis(a, p.axis, -1) for a, p in zip(values, found, strict=True)]
        return jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in moved])

    def variables(features: Array) -> dict[Any, Array]:
        parts = _pieces(features, [p.rows.aval.size // leaf.aval.shape[0] for p in found])
        return {
            p.result: (part.T if p.transposed else part).reshape(p.result.aval.shape)
            for p, part in zip(found, parts, strict=True)
        }

    return _Cut(rows, variables)


class _Product(NamedTuple):
    """`result` is `rows`, contracted over `axis`, times a leaf."""

    rows: Any
    axis: int
    result: Any
    transposed: bool  # the leaf's columns come first in the result


def _product(program: _Program, leaf: Any, equation: Any) -> _Product | None:
    if equation.primitive.name != "dot_general" or len(_variables(equation.invars)) != 2:
        return None
    side = equation.invars.index(leaf)
    rows, (result,) = equation.invars[1 - side], equation.outvars
    contracted, batched = equation.params["dimension_numbers"]
    if rows in program.moving or tuple(contracted[side]) != (0,) or batched[side]:
        return None
    if not (result.aval.size and rows.aval.dtype == result.aval.dtype == leaf.aval.dtype):
        return None
    return _Product(rows, contracted[1 - side][0], result, side == 0)


def _pieces(features: Array, lengths: list[int]) -> list[Array]:
    return jnp.split(features, np.cumsum(lengths[:-1], dtype=int))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
