"""Convex regularizers and constraints, which the optimizers put inside each subproblem.

Weights and bounds are numbers, arrays that broadcast against every leaf, or pytrees shaped like
the parameters: `l1({"w": 0.1, "intercept": 0.0})` leaves the intercept alone. Where the parameters
have an array, a list or a pandas Series is read as an array too.
"""

import contextlib
import dataclasses
import functools
import itertools
import reprlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath, PyTreeDef
from jax.typing import ArrayLike

from smodjax._compile import placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree

__all__ = ["ball", "box", "custom", "elastic_net", "l1", "l2_squared", "nonnegative", "simplex"]

_NEWTON_STEPS = 40  # of the projection on a ball: under 20 do for a metric that spans 30 decades


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regularizer:
    """A convex function g, known by its value and its proximal map.

    Attributes:
      powers: given only if g acts entry by entry: the power of the scale that each setting takes in
        `scaled`.
      quadratic: whether g is a sum of squares.
      roles: given only if g is l1 |x| + l2 x^2 / 2 on lower <= x <= upper: which of those four each
        setting is. A solver may then write g out, and never call its functions.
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

    def value(self, params: Tree) -> Array:
        """g(params) at a feasible point, so 0 for a constraint."""
        value = 0.0 if self.value_fn is None else self.value_fn(params, *self.settings)
        return jnp.asarray(value, trees.working_dtype(params))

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
        return dict(zip(self.roles, self.matched(params).settings, strict=False))

    def mapped(self, function: Callable[[Tree], Tree], params: Tree) -> "Regularizer":
        """A separable g on `function(params)`, which picks or rearranges entries."""
        settings = tuple(map(function, self.matched(params).settings))
        return dataclasses.replace(self, settings=settings)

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


@dataclasses.dataclass(frozen=True)
class _AsWritten:
    function: Callable[..., Tree]

    def __call__(self, *arguments: Tree) -> Tree:
        return placement.as_written(self.function, *arguments)


def _spread(setting: Tree, params: Tree) -> Tree:
    """A weight or bound for each entry of `params`."""

    def fill(path: KeyPath, x: Array, value: ArrayLike) -> Array:
        try:
            return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(x)), jnp.shape(x))
        except (TypeError, ValueError):
            raise ValueError(
                f"A regularizer's weight or bound does not fit params{jax.tree_util.keystr(path)}, "
                f"which has shape {jnp.shape(x)}: got {reprlib.repr(value)}."
            ) from None

    return jax.tree.map_with_path(fill, params, _aligned(setting, params))


def _aligned(setting: Tree, params: Tree) -> Tree:
    """`setting`, with each leaf repeated over the part of `params` that it stands for."""
    if _is_leaf(setting) or _is_leaf(params):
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


def _elastic_value(params: Tree, *weights: Tree) -> Array:
    def value(x: Array, l1: Array, l2: Array) -> Array:
        return jnp.sum(l1 * jnp.abs(x) + l2 * x**2 / 2)

    return trees.total(_leafwise(value, params, *weights))


def _elastic_prox(params: Tree, step: Array, *weights: Tree) -> Tree:
    def shrink(x: Array, step: Array, l1: Array, l2: Array) -> Array:
        return jnp.where(jnp.abs(x) < step * l1, 0, x - step * l1 * jnp.sign(x)) / (1 + step * l2)

    return _leafwise(shrink, params, step, *weights)


def _box_prox(params: Tree, _: Array, lower: Tree, upper: Tree) -> Tree:
    return _leafwise(optax.projections.projection_box, params, lower, upper)


def _ball_prox(params: Tree, step: Tree, radius: Array) -> Tree:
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
    solvable = outside & (room > 0)
    free = jnp.where(solvable, jnp.where(steps > 0, x, 0), 1)
    length, steps = jnp.sqrt(jnp.where(solvable, room, 1)), steps / jnp.max(steps)

    def newton(_: int, multiplier: Array) -> Array:
        shrink = 1 / (1 + multiplier * steps)
        squares = (shrink * free) ** 2
        excess = jnp.sqrt(jnp.sum(squares)) / length - 1
        return multiplier + excess * jnp.sum(squares) / jnp.sum(squares * shrink * steps)

    root = lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(radius)))
    multiplier = jnp.where(solvable, newton(0, root), 0)  # a last step gives the derivative
    return jnp.where(
        room < 0, jnp.nan, jnp.where((room == 0) & (steps > 0), 0, x / (1 + multiplier * steps))
    )


def _onto_simplex(x: Array, steps: Array, total: Array) -> Array:
    """max(x - level steps, 0), at the level that gives the total."""
    free = steps > 0
    room = total - jnp.sum(jnp.where(free, 0, x))  # which the held entries leave
    ends = jnp.where(free, x / jnp.where(free, steps, 1), -jnp.inf)  # where each reaches zero
    order = jnp.argsort(-ends)
    sums, weights = jnp.cumsum(x[order]), jnp.cumsum(steps[order])
    level = jnp.max(jnp.where(free[order], (sums - room) / weights, -jnp.inf))
    moved = jnp.where(ends > level, x - level * steps, 0)
    # What rounding took from the total is put back along the same direction.
    along = jnp.where(moved > 0, steps, 0)
    moved += lax.stop_gradient(room - jnp.sum(moved)) * trees.divide(along, jnp.sum(along))
    return jnp.where(free, jnp.where(room < 0, jnp.nan, jnp.where(moved > 0, moved, 0)), x)


def _simplex_prox(params: Tree, step: Tree, total: Array) -> Tree:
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
    return Regularizer(
        _elastic_value,
        _elastic_prox,
        (l1_weight, l2_weight),
        (1, 2),
        roles=("l1", "l2"),
        takes_metric=True,
    )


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
    return Regularizer(
        None, _box_prox, (lower, upper), (-1, -1), roles=("lower", "upper"), takes_metric=True
    )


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
