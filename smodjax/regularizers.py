"""Convex regularizers and constraints, which the optimizers put inside each subproblem.

Weights and bounds are numbers, arrays that broadcast against every leaf, or pytrees shaped like
the parameters: `l1({"w": 0.1, "intercept": 0.0})` leaves the intercept alone. Where the parameters
have an array, a list or a pandas Series is read as an array too.

Wherever a regularizer is taken, so is a prefix of the parameters' tree that holds them:
`{"w": l1(0.1) + nonnegative(), "k": simplex()}`. Each acts on its part alone.
"""

import contextlib
import dataclasses
import functools
import itertools
import reprlib
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath, PyTreeDef
from jax.typing import ArrayLike

from smodjax._compile import placement
from smodjax._support import checks, prefixes, trees
from smodjax._support.trees import Tree

__all__ = ["ball", "box", "custom", "elastic_net", "l1", "l2_squared", "nonnegative", "simplex"]

_NEWTON_STEPS = 40  # of the projection on a ball: under 20 do for a metric that spans 30 decades
_ROUNDING = 16  # in eps


class _Role(NamedTuple):
    power: int
    neutral: float
    combine: Callable[[Array, Array], Array]


_ROLES = {
    "l1": _Role(1, 0.0, jnp.add),
    "l2": _Role(2, 0.0, jnp.add),
    "lower": _Role(-1, -np.inf, jnp.maximum),
    "upper": _Role(-1, np.inf, jnp.minimum),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regularizer:
    """A convex function g, known by its value and its proximal map.

    Attributes:
      powers: given only if g acts entry by entry: the power of the scale that each setting takes in
        `scaled`.
      quadratic: whether g is a sum of squares.
      roles: given only if g is l1 |x| + l2 x^2 / 2 on lower <= x <= upper: which of those four each
        setting is. One may come twice. A solver may then write g out, and never call its functions.
      takes_metric: whether `prox_fn` takes a step for each entry, as a pytree.
    """

    value_fn: Callable[..., ArrayLike] | None = dataclasses.field(metadata={"static": True})
    prox_fn: Callable[..., Tree] = dataclasses.field(metadata={"static": True})
    settings: tuple[Tree, ...] = ()
    powers: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    quadratic: bool = dataclasses.field(default=False, metadata={"static": True})
    roles: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    takes_metric: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def separable(self) -> bool:
        return bool(self.powers)

    @property
    def builtin(self) -> bool:
        """Whether it calls no function of a user's, so that its pytree says what it computes."""
        inside = (g.builtin for g in self.settings if isinstance(g, Regularizer))
        return bool(self.settings) and all(inside)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        """The sum, if its prox is exact: see `_sum`."""
        return _sum(self, other) if isinstance(other, Regularizer) else NotImplemented

    def value(self, params: Tree) -> Array:
        """g(params) at a feasible point, so 0 for a constraint."""
        value = 0.0 if self.value_fn is None else self.value_fn(params, *self.settings)
        return jnp.asarray(value, trees.working_dtype(trees.split(params)))

    def prox(self, params: Tree, step: Tree) -> Tree:
        """argmin over x of g(x) + |x - params|^2 / (2 step). `step` may be shaped like `params`."""
        if self.takes_metric or _is_number(step):
            return trees.cast_like(self.prox_fn(params, step, *self.settings), params)
        if not self.separable:
            raise ValueError(
                "A custom regularizer's prox is that of the Euclidean norm, so it cannot be used "
                "with a preconditioner, nor with part of an array frozen. If it can take a step "
                "for each entry, shaped like the parameters, pass takes_metric=True."
            )
        scales = jax.tree.map(lambda t: jnp.sqrt(jnp.where(t > 0, t, 1)), step)
        return trees.multiply(scales, self.scaled(scales).prox(trees.divide(params, scales), 1.0))

    def terms(self, params: Tree) -> dict[str, Tree]:
        """The settings by their `roles`, each shaped like `params`."""
        return _terms(self.roles, params, self.settings)

    def mapped(self, function: Callable[[Tree], Tree], params: Tree) -> "Regularizer":
        """A separable g on `function(params)`, which picks or rearranges entries."""
        matched = self.matched(params)
        return dataclasses.replace(matched, settings=tuple(map(function, matched.settings)))

    def raveled(
        self, structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...], x: Array
    ) -> "Regularizer":
        """g on flat vectors like x, which stand for parameters of this structure and shape."""
        unravel = functools.partial(trees.unravel, structure, shapes)
        if self.roles:
            return self.mapped(trees.flat, unravel(x))

        def prox(x: Array, step: Array) -> Array:
            return trees.flat(self.prox(unravel(x), unravel(step) if jnp.ndim(step) else step))

        metric = self.separable or self.takes_metric
        return Regularizer(lambda x: self.value(unravel(x)), prox, takes_metric=metric)

    def matched(self, params: Tree) -> "Regularizer":
        """The same g, with the weights or bounds as pytrees of arrays shaped like `params`."""
        if self.roles:
            return _entrywise(list(self.terms(params).items()), self.quadratic)
        if not self.powers:
            return self
        return dataclasses.replace(self, settings=tuple(_spread(s, params) for s in self.settings))

    def scaled(self, scales: Tree) -> "Regularizer":
        """y -> g(scales * y), for a g that has `powers`."""
        settings = tuple(
            _leafwise(lambda scale, value, power=power: value * scale**power, scales, setting)
            for setting, power in zip(self.settings, self.powers, strict=True)
        )
        return dataclasses.replace(self, settings=settings)

    def shifted(self, origin: Tree) -> "Regularizer":
        """y -> g(origin + y). The origin is its last setting."""

        def value(offset: Tree, *settings: Tree) -> Array:
            unshifted = dataclasses.replace(self, settings=settings[:-1])
            return unshifted.value(trees.add(settings[-1], 1, offset))

        def prox(offset: Tree, step: Array, *settings: Tree) -> Tree:
            unshifted, origin = dataclasses.replace(self, settings=settings[:-1]), settings[-1]
            return trees.subtract(unshifted.prox(trees.add(origin, 1, offset), step), origin)

        powers = self.powers and (*self.powers, -1)
        return Regularizer(
            value, prox, (*self.settings, origin), powers, self.quadratic, takes_metric=True
        )


RegularizerLike = Regularizer | Tree  # or a prefix of the parameters' tree that holds them


@dataclasses.dataclass(frozen=True)
class _Given:
    """A function with its first argument. Unlike a `partial`, it equals another that is alike."""

    function: Callable[..., Tree]
    first: Hashable

    def __call__(self, *arguments: Tree) -> Tree:
        return self.function(self.first, *arguments)


@dataclasses.dataclass(frozen=True)
class _AsWritten:
    function: Callable[..., Tree]

    def __call__(self, *arguments: Tree) -> Tree:
        return placement.as_written(self.function, *arguments)


def _spread(setting: Tree, params: Tree) -> Tree:
    """A weight or bound for each entry of `params`."""

    def fill(path: KeyPath, x: Array, value: ArrayLike) -> Array:
        try:
            return jnp.broadcast_to(jnp.asarray(value, trees.real_dtype(x)), jnp.shape(x))
        except (TypeError, ValueError):
            raise ValueError(
                f"A regularizer's weight or bound does not fit params{jax.tree_util.keystr(path)}, "
                f"which has shape {jnp.shape(x)}: got {reprlib.repr(value)}."
            ) from None

    return jax.tree.map_with_path(fill, params, _aligned(setting, params))


def _aligned(setting: Tree, params: Tree) -> Tree:
    """`setting`, with each leaf repeated over the part of `params` that it stands for."""
    if _is_leaf(setting) or _is_leaf(params) or not jax.tree.leaves(params):
        return jax.tree.map(lambda _: setting, params)
    (values, given), (parts, node) = _children(setting), _children(params)
    if given != node:
        raise ValueError(
            "A regularizer's weight or bound must be one array, or a pytree like the parameters. "
            f"Got {jax.tree.structure(setting)} for {jax.tree.structure(params)}."
        )
    return node.unflatten(map(_aligned, values, parts))


def _is_leaf(tree: Tree) -> bool:
    return jax.tree_util.all_leaves([tree])


def _is_number(step: Tree) -> bool:
    return _is_leaf(step) and not jnp.ndim(step)


def _children(tree: Tree) -> tuple[list[Tree], PyTreeDef]:
    return jax.tree.flatten(tree, is_leaf=lambda part: part is not tree)


def _leafwise(function: Callable[..., Array], params: Tree, *settings: Tree) -> Tree:
    params = jax.tree.map(jnp.asarray, params)
    return jax.tree.map(function, params, *(_spread(setting, params) for setting in settings))


def _entrywise(terms: Sequence[tuple[str, Tree]], quadratic: bool = False) -> Regularizer:
    """The regularizer with these roles and settings."""
    roles, settings = zip(*terms, strict=True)
    value = _Given(_entrywise_value, roles) if "l1" in roles else None
    powers = tuple(_ROLES[role].power for role in roles)
    prox = _Given(_entrywise_prox, roles)
    return Regularizer(value, prox, settings, powers, quadratic, roles, takes_metric=True)


def _terms(roles: tuple[str, ...], params: Tree, settings: Sequence[Tree]) -> dict[str, Tree]:
    terms: dict[str, Tree] = {}
    for role, setting in zip(roles, settings, strict=False):
        table = _spread(setting, params)
        terms[role] = (
            jax.tree.map(_ROLES[role].combine, terms[role], table) if role in terms else table
        )
    if "lower" in terms:
        _require_real("A bound", params)
    return terms


def _require_real(name: str, params: Tree) -> None:
    if trees.has_complex(params):
        raise TypeError(
            f"{name} has no meaning for complex parameters. Name the real ones, as in "
            "regularizer={'name': ...}, or bound the norm with ball."
        )


def _entrywise_value(roles: tuple[str, ...], params: Tree, *settings: Tree) -> Array:
    def value(x: Array, l1: Array, l2: Array) -> Array:
        return jnp.sum(l1 * jnp.abs(x) + l2 * jnp.real(x * jnp.conj(x)) / 2)

    terms = _terms(roles, params, settings)
    return trees.total(jax.tree.map(value, params, terms["l1"], terms["l2"]))


def _entrywise_prox(roles: tuple[str, ...], params: Tree, step: Tree, *settings: Tree) -> Tree:
    """In one variable, the minimizer within bounds is the clipped minimizer."""
    terms = _terms(roles, params, settings)
    if "l1" in terms:
        params = _leafwise(_shrink, params, step, terms["l1"], terms["l2"])
    if "lower" in terms:
        params = _leafwise(optax.projections.projection_box, params, terms["lower"], terms["upper"])
    return params


def _shrink(x: Array, step: Array, l1: Array, l2: Array) -> Array:
    if not jnp.iscomplexobj(x):
        return jnp.where(jnp.abs(x) < step * l1, 0, x - step * l1 * jnp.sign(x)) / (1 + step * l2)
    share = jnp.where(jnp.abs(x) < step * l1, 0, 1 - trees.divide(step * l1, jnp.abs(x)))
    return x * (share / (1 + step * l2)).astype(x.dtype)


def _ball_prox(params: Tree, step: Tree, radius: Array) -> Tree:
    if trees.has_complex(params):
        parts = trees.split(params)
        step = step if _is_number(step) else jax.tree.broadcast(step, parts)
        return trees.joined(_ball_prox(parts, step, radius))
    # optax's projection has no derivative at the origin, and the steps differentiate the prox.
    squared_norm = trees.dot(params, params)
    radius = jnp.asarray(radius, squared_norm.dtype)
    outside = squared_norm > radius**2
    if not _is_number(step):
        x, unravel = ravel_pytree(params)
        return unravel(_onto_ball(x, trees.flat(step), radius, outside))
    shrink = radius / jnp.sqrt(jnp.where(outside, squared_norm, 1))
    return trees.scale(jnp.where(outside, shrink, 1), params)


def _onto_ball(x: Array, steps: Array, radius: Array, outside: Array) -> Array:
    """x / (1 + multiplier steps), by More and Sorensen's Newton method on the multiplier."""
    room = radius**2 - jnp.sum(jnp.where(steps > 0, 0, x**2))  # which the held entries leave
    solvable = outside & (room > 0) & jnp.any(steps > 0)
    free = jnp.where(solvable, jnp.where(steps > 0, x, 0), 1)
    length, steps = jnp.sqrt(jnp.where(solvable, room, 1)), trees.divide(steps, jnp.max(steps))
    moving, steps = steps > 0, jnp.where(solvable, steps, 1)

    def newton(_: int, multiplier: Array) -> Array:
        shrink = 1 / (1 + multiplier * steps)
        squares = (shrink * free) ** 2
        excess = jnp.sqrt(jnp.sum(squares)) / length - 1
        return multiplier + excess * jnp.sum(squares) / jnp.sum(squares * shrink * steps)

    root = lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(radius)))
    multiplier = jnp.where(solvable, newton(0, root), 0)  # a last step gives the derivative
    moved = jnp.where(room > 0, x / (1 + multiplier * steps), _if_feasible(room, radius**2))
    return jnp.where(moving, moved, x)


def _if_feasible(room: Array, size: Array) -> Array:
    """Zero, or NaN if the held entries alone break the constraint by more than rounding."""
    return jnp.where(room < -_ROUNDING * jnp.finfo(room.dtype).eps * size, jnp.nan, 0 * room)


def _onto_simplex(x: Array, steps: Array, total: Array) -> Array:
    """max(x - level steps, 0), at the level that gives the total."""
    free = steps > 0
    room = total - jnp.sum(jnp.where(free, 0, x))  # which the held entries leave
    ends = jnp.where(free, x / jnp.where(free, steps, 1), -jnp.inf)  # where each reaches zero
    order = jnp.argsort(-ends)
    sums, weights = jnp.cumsum(x[order]), jnp.cumsum(steps[order])
    level = jnp.max(jnp.where(free[order], trees.divide(sums - room, weights), -jnp.inf))
    level = jnp.where(jnp.any(free), level, 0)
    moved = jnp.where(ends > level, x - level * steps, 0)
    # What rounding took from the total is put back along the same direction.
    along = jnp.where(moved > 0, steps, 0)
    moved += lax.stop_gradient(room - jnp.sum(moved)) * trees.divide(along, jnp.sum(along))
    return jnp.where(free, jnp.where((moved > 0) & (room > 0), moved, _if_feasible(room, total)), x)


def _simplex_prox(params: Tree, step: Tree, total: Array) -> Tree:
    _require_real("A simplex", params)
    if not _is_number(step):
        x, unravel = ravel_pytree(params)
        return unravel(_onto_simplex(x, trees.flat(step), jnp.asarray(total, x.dtype)))
    # The projection ignores a common shift. Removing it keeps the sum exact for far points.
    top = jnp.max(jnp.stack([jnp.max(leaf) for leaf in jax.tree.leaves(params)]))
    shifted = jax.tree.map(lambda x: x - jax.lax.stop_gradient(top), params)
    with jax.numpy_dtype_promotion("standard"):
        return optax.projections.projection_simplex(shifted, jnp.asarray(total, top.dtype))


def elastic_net(l1_weight: Tree, l2_weight: Tree) -> Regularizer:
    """l1_weight |x|_1 + l2_weight |x|^2 / 2."""
    l1_weight, l2_weight = trees.plain((l1_weight, l2_weight))
    checks.nonnegative("The l1 weight", l1_weight)
    checks.nonnegative("The l2 weight", l2_weight)
    return _entrywise([("l1", l1_weight), ("l2", l2_weight)])


def l1(weight: Tree) -> Regularizer:
    """weight |x|_1."""
    return elastic_net(weight, 0.0)


def l2_squared(weight: Tree) -> Regularizer:
    """weight |x|^2 / 2, whose gradient is optax's weight decay."""
    return dataclasses.replace(elastic_net(0.0, weight), quadratic=True)


def box(lower: Tree, upper: Tree) -> Regularizer:
    """The constraint lower <= x <= upper. Bounds may be infinite."""
    lower, upper = trees.plain((lower, upper))
    checks.require("lower", lower, lambda x: x < np.inf, "a number below infinity")
    checks.require("upper", upper, lambda x: x > -np.inf, "a number above minus infinity")
    if _crossed(lower, upper):
        raise ValueError(f"lower must be at most upper, got {lower!r} and {upper!r}.")
    return _entrywise([("lower", lower), ("upper", upper)])


def _crossed(lower: Tree, upper: Tree) -> bool:
    """Whether a lower bound is above its upper one. Traced bounds cannot be checked."""
    if _is_leaf(lower) and _is_leaf(upper):
        traced = any(isinstance(bound, jax.core.Tracer) for bound in (lower, upper))
        return not traced and bool(np.any(np.asarray(lower) > np.asarray(upper)))
    with contextlib.suppress(TypeError, ValueError):  # a list may stand for an array
        if np.all(np.asarray(lower, float) <= np.asarray(upper, float)):
            return False
    sides = (itertools.repeat(x) if _is_leaf(x) else _children(x)[0] for x in (lower, upper))
    return any(map(_crossed, *sides))


def nonnegative() -> Regularizer:
    """The constraint x >= 0."""
    return box(0.0, np.inf)


def ball(radius: ArrayLike = 1.0) -> Regularizer:
    """The constraint |x| <= radius, in the Euclidean norm over all leaves."""
    checks.positive("radius", radius)
    return Regularizer(None, _ball_prox, (radius,), takes_metric=True)


def simplex(total: ArrayLike = 1.0) -> Regularizer:
    """The constraint that x >= 0 and that its entries, over all leaves, sum to `total`."""
    checks.positive("total", total)
    return Regularizer(None, _simplex_prox, (total,), takes_metric=True)


def custom(
    prox: Callable[[Tree, Array], Tree],
    value: Callable[[Tree], ArrayLike] | None = None,
    *,
    takes_metric: bool = False,
) -> Regularizer:
    """Your own convex regularizer g.

    Args:
      prox: `prox(x, step)` returns argmin over y of g(y) + |y - x|^2 / (2 step). `jax.jvp` must
        be able to differentiate it.
      value: `value(x)` returns g(x). Leave it out only if g is a constraint.
      takes_metric: whether `step` may also be a pytree like x, with a step for each entry. A
        preconditioner needs that.
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise TypeError("custom takes functions: prox(x, step) and, optionally, value(x).")
    return Regularizer(value and _AsWritten(value), _AsWritten(prox), takes_metric=takes_metric)


def _sum(first: Regularizer, second: Regularizer) -> Regularizer:
    """Weights and bounds add freely. At most one other regularizer may join them.

    With one l2 weight for all entries, that may be any. A ball or a simplex also takes l1, and
    bounds that only fix signs, since those commute with its projection.
    """
    pieces = [x for g in (first, second) for x in (g.settings if g.prox_fn is _sum_prox else [g])]
    plain, others = [g for g in pieces if g.roles], [g for g in pieces if not g.roles]
    terms = [term for g in plain for term in zip(g.roles, g.settings, strict=True)]
    lower, upper, ridge = ([x for r, x in terms if r == role] for role in ("lower", "upper", "l2"))
    if any(itertools.starmap(_crossed, itertools.product(lower, upper))):
        raise ValueError(f"No point is within all these bounds: lower {lower}, upper {upper}.")
    quadratic = all(g.quadratic for g in plain)
    if not others:
        return _entrywise(terms, quadratic)

    def among(bounds: list[Tree], *values: float) -> bool:
        leaves = jax.tree.leaves(bounds)
        return all(not isinstance(x, jax.core.Tracer) and np.isin(x, values).all() for x in leaves)

    other, signs = others[0], among(lower, -np.inf, 0)
    exact = {
        _ball_prox: signs and among(upper, 0, np.inf),
        _simplex_prox: signs and among(upper, np.inf),
    }.get(other.prox_fn, quadratic)
    if len(others) > 1 or not exact or not all(map(_is_number, ridge)):
        raise ValueError(
            "This sum of regularizers has no exact prox here. l1, l2_squared, elastic_net and "
            "bounds add freely. One ball or simplex takes l1, nonnegative() and "
            "l2_squared(number), and one custom regularizer takes the last. Give them different "
            "parameters, as in {'w': first, 'k': second}, make a penalty a term of a smodjax.Sum, "
            "or write the sum's prox with regularizers.custom."
        )
    settings, metric = (_entrywise(terms, quadratic), other), other.takes_metric or other.separable
    return Regularizer(_sum_value, _sum_prox, settings, takes_metric=metric)


def _sum_value(params: Tree, plain: Regularizer, other: Regularizer) -> Array:
    return plain.value(params) + other.value(params)


def _sum_prox(params: Tree, step: Tree, plain: Regularizer, other: Regularizer) -> Tree:
    """The l2 term shortens the other's step. On a simplex, l1 is linear and the bounds hold."""
    ridge = sum(x for role, x in zip(plain.roles, plain.settings, strict=True) if role == "l2")
    terms, moved = plain.terms(params), params
    if other.prox_fn is not _simplex_prox:
        moved = plain.prox(params, step)
    elif "l1" in terms:
        moved = _leafwise(
            lambda x, t, l1: (x - t * l1) / (1 + t * ridge), params, step, terms["l1"]
        )
    if not _is_number(step):  # a bound does not move an entry that is held
        moved = jax.tree.map(lambda t, x, y: jnp.where(t > 0, y, x), step, params, moved)
    return other.prox(moved, jax.tree.map(lambda t: t / (1 + t * ridge), step))


def check(regularizer: RegularizerLike) -> None:
    if not all(map(is_regularizer, jax.tree.leaves(regularizer, is_regularizer))):
        raise TypeError(
            "regularizer must come from smodjax.regularizers (use custom for your own prox), or be "
            f"a prefix of the parameters' tree that holds such and None, got {regularizer!r}."
        )


def is_regularizer(node: object) -> bool:
    return isinstance(node, Regularizer)


def named(regularizer: RegularizerLike, params: Tree) -> list[tuple[Regularizer | None, Tree]]:
    """Each part of the parameters, with the regularizer that a prefix of their tree gives it."""
    found = []
    for path, g, part in prefixes.parts("regularizer", regularizer, params, is_regularizer):
        if not (g is None or is_regularizer(g)):
            raise ValueError(
                f"params{jax.tree_util.keystr(path)} is one array, and takes one regularizer. Add "
                "regularizers with +, or give one a weight or bound for each entry."
            )
        found.append((g, part))
    return found


def over(regularizer: RegularizerLike, params: Tree) -> Regularizer | None:
    """One regularizer of all the parameters, for a prefix of their tree."""
    if regularizer is None or is_regularizer(regularizer):
        return regularizer
    return combined(named(regularizer, params), jax.tree.structure(params))


def combined(
    parts: Sequence[tuple[Regularizer | None, Tree]], structure: PyTreeDef
) -> Regularizer | None:
    """The sum of regularizers, each on a subtree. In turn, those hold the leaves of `structure`."""
    given = [g for g, _ in parts if g is not None]
    if not given:
        return None
    layout = tuple(jax.tree.structure(part) for _, part in parts)
    if layout == (structure,):
        return given[0]
    if not all(g.roles for g in given) or trees.has_complex([part for _, part in parts]):
        functions = _Given(_combined_value, layout), _Given(_combined_prox, layout)
        metric = all(g.takes_metric or g.separable for g in given)
        return Regularizer(*functions, tuple(g for g, _ in parts), takes_metric=metric)

    def setting(role: str, turn: int) -> Tree:
        leaves = []
        for (g, part), own in zip(parts, layout, strict=True):
            found = [x for r, x in zip(g.roles, g.settings, strict=True) if r == role] if g else []
            value = found[turn] if turn < len(found) else _ROLES[role].neutral
            leaves += trees.up_to(own, _aligned(value, part))
        return structure.unflatten(leaves)

    turns = [(r, turn) for r in _ROLES for turn in range(max(g.roles.count(r) for g in given))]
    terms = [(role, setting(role, turn)) for role, turn in turns]
    return _entrywise(terms, all(g.quadratic for g in given))


def _subtrees(layout: tuple[PyTreeDef, ...], tree: Tree) -> list[Tree]:
    leaves = iter(jax.tree.leaves(tree))
    return [own.unflatten(itertools.islice(leaves, own.num_leaves)) for own in layout]


def _combined_value(layout: tuple[PyTreeDef, ...], params: Tree, *own: Regularizer | None) -> Array:
    dtype = trees.working_dtype(trees.split(params))
    pairs = zip(own, _subtrees(layout, params), strict=True)
    return trees.total([g.value(x).astype(dtype) for g, x in pairs if g])


def _combined_prox(
    layout: tuple[PyTreeDef, ...], params: Tree, step: Tree, *own: Regularizer | None
) -> Tree:
    steps = [step] * len(layout) if _is_number(step) else _subtrees(layout, step)
    parts = zip(own, _subtrees(layout, params), steps, strict=True)
    moved = [g.prox(x, t) if g else x for g, x, t in parts]
    return jax.tree.unflatten(jax.tree.structure(params), jax.tree.leaves(moved))
