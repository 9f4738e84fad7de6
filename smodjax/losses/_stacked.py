"""The loss of several terms, on their residuals laid end to end as those of one sample."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smodjax.losses._base import Boxed, BoxLoss, Envelope, Loss, by_sample


def stack(tables: Iterable[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(table) for table in tables])[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked(Loss):
    """The sum of the `parts`, each on a table of residuals that has its entry of `shapes`."""

    parts: tuple[Loss, ...]
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    name = property(lambda self: " + ".join(part.name for part in self.parts))
    smooth = property(lambda self: all(part.smooth for part in self.parts))
    convex = property(lambda self: all(part.convex for part in self.parts))
    nonnegative = property(lambda self: all(part.nonnegative for part in self.parts))
    masks = property(lambda self: all(part.masks for part in self.parts))
    builtin = property(lambda self: all(part.builtin for part in self.parts))

    @property
    def box(self) -> BoxLoss | None:
        boxes = [part.box for part in self.parts]
        return None if None in boxes else self._joined(boxes)

    @property
    def kinked(self) -> np.ndarray:
        return np.repeat([not p.smooth for p in self.parts], [*map(math.prod, self.shapes)])[None]

    def split(self, table: ArrayLike) -> list[Array]:
        """Each part's share of a table, or of a number that stands for one."""
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        row = jnp.broadcast_to(jnp.ravel(table), ends[-1])
        pairs = zip(itertools.pairwise(ends), self.shapes, strict=True)
        return [row[start:end].reshape(shape) for (start, end), shape in pairs]

    def each(self, function: Callable[..., object], *tables: ArrayLike) -> list:
        """`function(part, *its shares of the tables)`, for each part."""
        return list(map(function, self.parts, *map(self.split, tables)))

    def __call__(self, residuals: Array) -> Array:
        return stack(self.each(lambda part, r: part(r), residuals))

    def staged(self, residuals: Array) -> Loss:
        parts = zip(self.parts, self.shapes, strict=True)
        return Stacked(tuple(p.staged(np.zeros(s, residuals.dtype)) for p, s in parts), self.shapes)  # type: ignore[arg-type]

    def slope(self, residuals: Array) -> Array:
        return stack(self.each(lambda part, r: part.slope(r), residuals))

    def increases(self, residuals: Array, change: Array) -> Array:
        return stack(self.each(lambda part, r, c: part.increases(r, c), residuals, change))

    def hessian_factor(self, residuals: Array) -> Array | tuple[Array, ...]:  # type: ignore[override]
        """One diagonal or, if a part couples its residuals, the factors of each part."""
        factors = self.each(lambda part, r: part.hessian_factor(r), residuals)
        return stack(factors) if all(factor.ndim == 2 for factor in factors) else tuple(factors)

    def largest(self, table: Array) -> Array:
        return stack(self.each(lambda part, x: jnp.broadcast_to(part.largest(x), x.shape), table))

    def envelope(self, duals: Array, step: ArrayLike) -> Envelope:
        return _Envelopes(self, duals, jnp.asarray(step, duals.dtype))

    def majorant(self, residuals: Array) -> Loss:
        if self.convex:
            return self
        return Stacked(tuple(self.each(lambda part, r: part.majorant(r), residuals)), self.shapes)

    def boxed(self, residuals: Array) -> Boxed | None:
        found = self.each(lambda part, r: part.boxed(r), residuals)
        if any(boxed is None for boxed in found):
            return None
        ones = self.split(jnp.ones_like(residuals))
        scales = (one if x.scales is None else x.scales for x, one in zip(found, ones, strict=True))
        return Boxed(self._joined([boxed.box for boxed in found]), stack(scales))

    def supports(self, residuals: Array, duals: Array, error: Array | float = 0.0) -> Array:
        found = self.each(lambda part, *tables: part.supports(*tables), residuals, duals, error)
        return jnp.all(jnp.stack(found))

    def _joined(self, boxes: list[BoxLoss]) -> BoxLoss:
        if not any(box.bounded for box in boxes):
            return boxes[0]
        pairs = list(zip(boxes, map(jnp.zeros, self.shapes), strict=True))
        sides = ([z + box.bounds(z)[side] for box, z in pairs] for side in (0, 1))
        lower, upper = (stack(side)[0] for side in sides)
        runs = tuple((z.size, box.curvature, box.bounded) for box, z in pairs)
        curvature = min(box.curvature for box in boxes)
        if len({run[1:] for run in runs}) == 1:
            return BoxLoss(lower, upper, curvature)
        return MixedBox(lower, upper, curvature, runs=runs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Envelopes(Envelope):
    """Each part with kinks gives way to its envelope. The smooth parts stay as they are."""

    loss: Stacked

    @property
    def _smoothed(self) -> Stacked:
        def smoothed(part: Loss, duals: Array, step: Array) -> Loss:
            return part if part.smooth else part.envelope(duals, step[:, :1])

        return Stacked(tuple(self.loss.each(smoothed, self.duals, self.step)), self.loss.shapes)

    def __call__(self, residuals: Array) -> Array:
        return self._smoothed(residuals)

    def slope(self, residuals: Array) -> Array:
        return self._smoothed.slope(residuals)

    def hessian_factor(self, residuals: Array) -> Array | tuple[Array, ...]:  # type: ignore[override]
        return self._smoothed.hessian_factor(residuals)

    def supports(self, residuals: Array, duals: Array, error: Array | float = 0.0) -> Array:
        return self._smoothed.supports(residuals, duals, error)

    def nearest(self, residuals: Array) -> Array:
        def nearest(part: Loss, r: Array) -> Array:
            return part.nearest(r) if isinstance(part, Envelope) else r

        return stack(self._smoothed.each(nearest, residuals))

    def fenchel_gap(self, residuals: Array) -> Array:
        def gap(part: Loss, r: Array) -> Array:
            return part.fenchel_gap(r) if isinstance(part, Envelope) else jnp.zeros_like(r)

        return by_sample(stack(self._smoothed.each(gap, residuals)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MixedBox(BoxLoss):
    """A box loss on rows of several kinds. `runs` has the count, curvature and boundedness of each.

    `curvature` is the least of theirs, and `bounded` says that some are.
    """

    runs: tuple[tuple[int, float, bool], ...] = dataclasses.field(
        default=(), metadata={"static": True}
    )
    name = "mixed"

    def __call__(self, residuals: Array) -> Array:
        duals = self.slope(residuals)
        return duals * (residuals - self.curvatures(residuals) * duals / 2)

    def curvatures(self, residuals: Array) -> np.ndarray:
        counts, curvatures, _ = zip(*self.runs, strict=True)
        return np.repeat(curvatures, counts).astype(residuals.dtype).reshape(residuals.shape)

    def slope(self, residuals: Array) -> Array:
        curved = self.curvatures(residuals) > 0
        lower, upper = (jnp.where(curved, 0, bound) for bound in self.bounds(residuals))
        kinked = (upper + lower) / 2 + (upper - lower) / 2 * jnp.sign(residuals)
        return jnp.where(curved, jnp.clip(residuals, *self.bounds(residuals)), kinked)

    @property
    def has_free_rows(self) -> bool:
        """Whether some rows are the squared loss's, whose duals have no bounds."""
        return not all(bounded for *_, bounded in self.runs)

    def rows(self, array: Array, bounded: bool) -> Array:
        """The bounded rows of an array, or the free ones."""
        ends = itertools.pairwise([0, *itertools.accumulate(run[0] for run in self.runs)])
        pairs = zip(ends, self.runs, strict=True)
        return jnp.concatenate([array[a:b] for (a, b), run in pairs if run[2] == bounded])

    def merged(self, free: Array, bounded: Array) -> Array:
        """The inverse of `rows`."""
        rest, pieces = [free, bounded], []
        for count, _, kind in self.runs:
            pieces.append(rest[kind][:count])
            rest[kind] = rest[kind][count:]
        return jnp.concatenate(pieces)
