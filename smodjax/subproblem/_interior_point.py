"""Minimizing a `Program`, at a cost linear in its rows.

This is Mehrotra's predictor-corrector method. Eliminating the duals leaves a d x d system. The
variables are first whitened by a QR factorization, so that this system does not square the
condition number of the rows, and the columns may have any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import linalg, precision
from smodjax._compile.linalg import apply, product, pull_back
from smodjax._support import trees
from smodjax.losses import BoxLoss

_ITERATIONS = 100  # it usually needs 8 to 25
_PATIENCE = 12  # iterations without a smaller gap, after which rounding has taken over
_WARM_UP = 40  # from a start far from feasible, the gap may take this long to fall
_MARGIN = 0.005  # of the way to the nearest bound, which a step leaves. Near the end it is less


class Rows(NamedTuple):
    """The sum over i of the max over lower <= u <= upper of u (r + A s) - curvature u^2 / 2.

    Every field has one entry per row. The bounds are finite, and the curvature is 0 or 1. The
    solver starts with no u larger in size than `typical_dual`. A row that is the sum of several
    has their `multiplicity`, and a barrier that much stronger.
    """

    matrix: Array
    residuals: Array
    lower: Array
    upper: Array
    curvature: Array
    typical_dual: Array
    multiplicity: Array

    @classmethod
    def of(cls, outer: BoxLoss, matrix: Array, residuals: Array, unit: Array) -> "Rows":
        """The rows of a bounded loss, for flat residuals."""
        lower, upper = (jnp.broadcast_to(x, residuals.shape) for x in outer.bounds(residuals))
        # Huber's duals are the residuals, which may be far inside its bounds.
        ones = jnp.ones_like(residuals)
        curvature = outer.curvatures(residuals) * ones
        typical = jnp.where(curvature > 0, jnp.abs(residuals) + jnp.sqrt(unit), upper - lower)
        return cls(matrix, residuals, lower, upper, curvature, typical, ones)

    def slope(self, residuals: Array) -> Array:
        kinked = jnp.where(residuals > 0, self.upper, self.lower)
        return jnp.where(self.curvature > 0, jnp.clip(residuals, self.lower, self.upper), kinked)

    def increase(self, change: Array) -> Array:
        """What adding `change` to the residuals adds to the sum, however large they are."""
        old, new = self.slope(self.residuals), self.slope(self.residuals + change)
        crossed = (new - old) * (self.residuals - self.curvature * (new + old) / 2)
        return jnp.sum(new * change + crossed)


class Program(NamedTuple):
    """Minimize rows(s) + |root s + offset|^2 / 2 + linear @ s. `root` has full column rank."""

    rows: Rows | None
    root: Array
    offset: Array
    linear: Array

    def plus_squares(self, root: Array, offset: Array | float = 0.0) -> "Program":
        """With |root s + offset|^2 / 2 added."""
        offset = jnp.broadcast_to(jnp.asarray(offset, root.dtype), len(root))
        return self._replace(
            root=jnp.concatenate([self.root, root]), offset=jnp.concatenate([self.offset, offset])
        )

    def plus_rows(self, rows: Rows) -> "Program":
        if self.rows is not None:
            rows = Rows(*map(jnp.concatenate, zip(self.rows, rows, strict=True)))
        return self._replace(rows=rows)

    @property
    def row_count(self) -> int:
        return 0 if self.rows is None else len(self.rows.residuals)

    def centred_at(self, move: Array) -> "Program":
        """As a function of what is added to `move`."""
        rows = self.rows
        if rows is not None:
            rows = rows._replace(residuals=rows.residuals + apply(rows.matrix, move))
        return self._replace(rows=rows, offset=self.offset + apply(self.root, move))

    def reduction(self, move: Array) -> Array:
        """The objective at zero less that at `move`."""
        change = apply(self.root, move)
        rise = jnp.sum(change * (self.offset + change / 2)) + jnp.sum(self.linear * move)
        if self.rows is not None:
            rise += self.rows.increase(apply(self.rows.matrix, move))
        return -rise


class Accuracy(NamedTuple):
    """A program is solved when its duality gap is at most absolute + relative * reduction.

    `unit` is the size of a typical row's term, from which the solver starts. Directions in which
    the quadratic has less than `flat` of the rows' weight count as having that much. The gap then
    bounds the reduction of all moves up to 1 / `flat` times the typical residual.
    """

    unit: Array
    absolute: Array
    relative: Array | float
    flat: float


class Minimum(NamedTuple):
    """`duals` has one entry per row. `solved` says whether `gap` met the accuracy."""

    move: Array
    duals: Array
    gap: Array
    solved: Array
    iterations: Array


class _Point(NamedTuple):
    """`below` is u - lower and `above` upper - u. Each has a price, its multiplier.

    They are kept beside u since a huge residual needs them to their last digit.
    """

    move: Array
    duals: Array
    below: Array
    above: Array
    below_price: Array
    above_price: Array

    def products(self) -> Array:
        return jnp.sum(self.below * self.below_price + self.above * self.above_price) / 2

    def weights(self, rows: Rows) -> Array:
        return 1 / (rows.curvature + self.below_price / self.below + self.above_price / self.above)


def minimize(program: Program, accuracy: Accuracy) -> Minimum:
    """The best point found. It is finite if the program is."""
    if program.rows is None:
        return _least_squares(program)
    rows, d = _within_range(program.rows, accuracy.unit), len(program.linear)
    start = _centred(rows, accuracy.unit * rows.multiplicity)
    weighted = jnp.sqrt(start.weights(rows))[:, None] * rows.matrix
    identity = jnp.eye(d, dtype=weighted.dtype)
    whiten = linalg.solve_upper(
        linalg.triangle(jnp.concatenate([weighted, program.root])), identity
    )
    root = product(program.root, whiten)
    found = _interior_point(
        rows,
        product(whiten.T, rows.matrix.T),
        product(root.T, root),
        pull_back(root, program.offset) + pull_back(whiten, program.linear),
        start,
        accuracy,
    )
    move = apply(whiten, found.move)
    finite = trees.all_finite(move)
    return found._replace(move=jnp.where(finite, move, 0), solved=found.solved & finite)


def _least_squares(program: Program) -> Minimum:
    d = len(program.linear)
    triangle = linalg.triangle(jnp.concatenate([program.root, program.offset[:, None]], axis=1))
    upper, projected = triangle[:d, :d], triangle[:d, d]
    projected += linalg.solve_upper(upper, program.linear, transpose=True)
    move = -linalg.solve_upper(upper, projected)
    finite, zero = trees.all_finite(move), jnp.zeros((), move.dtype)
    gap = jnp.where(finite, zero, jnp.inf)
    return Minimum(jnp.where(finite, move, 0), move[:0], gap, finite, jnp.int32(1))


def _within_range(rows: Rows, unit: Array) -> Rows:
    """Caps residuals whose squares over the last barrier would overflow.

    No move that has a digit of the other residuals left in it could reach their kinks.
    """
    limits, width = precision.limits(unit.dtype), rows.upper - rows.lower
    typical = unit / width + rows.curvature * width
    cap = limits.eps * limits.max**0.5 * jnp.sqrt(unit) / 10 + typical / limits.eps
    return rows._replace(residuals=jnp.clip(rows.residuals, -cap, cap))


def _centred(rows: Rows, barrier: Array) -> _Point:
    """No move, and each dual where a barrier of this weight holds it for its own residual."""
    half = (rows.upper - rows.lower) / 2
    ratio = half * jnp.abs(rows.residuals) / barrier
    length = jnp.sqrt(1 + jnp.minimum(ratio, 1 / precision.limits(ratio.dtype).eps) ** 2)
    length = jnp.maximum(length, ratio)
    near = half * (1 + 1 / (length + ratio)) / (1 + length)
    below = jnp.where(rows.residuals > 0, 2 * half - near, near)
    above = jnp.where(rows.residuals > 0, near, 2 * half - near)
    free = jnp.where(rows.residuals > 0, rows.upper - near, rows.lower + near)
    duals = jnp.clip(free, -rows.typical_dual, rows.typical_dual)
    below = jnp.where(duals == free, below, duals - rows.lower)
    above = jnp.where(duals == free, above, rows.upper - duals)
    move = jnp.zeros(rows.matrix.shape[1], half.dtype)
    return _Point(move, duals, below, above, barrier / below, barrier / above)


def _interior_point(
    rows: Rows, columns: Array, quadratic: Array, linear: Array, start: _Point, accuracy: Accuracy
) -> Minimum:
    """Minimizes rows(s) + s @ quadratic @ s / 2 + linear @ s.

    The rows' matrix is `columns`.T, since products are quicker along the long side.
    """
    eps, identity = precision.limits(linear.dtype).eps, jnp.eye(len(linear), dtype=linear.dtype)
    metric = linalg.cholesky(quadratic + accuracy.flat * identity)
    barriers = jnp.sum(rows.multiplicity)
    lengths = jnp.sqrt(pull_back(columns**2, jnp.ones_like(linear)))

    def iterate(carry: tuple[_Point, Minimum, Array]) -> tuple[_Point, Minimum, Array]:
        point, best, count = carry
        change, curved = pull_back(columns, point.move), apply(quadratic, point.move)
        moved, slope = rows.residuals + change, linear + curved
        imbalance = slope + apply(columns, point.duals)

        noise = 2 * eps * (jnp.abs(rows.residuals) + lengths * jnp.linalg.norm(point.move))
        gap = _fenchel_gap(rows, point, moved - jnp.clip(moved, -noise, noise))
        gap += jnp.sum(imbalance * linalg.cholesky_solve(metric, imbalance)) / 2
        reduction = -rows.increase(change) - jnp.sum(point.move * (linear + curved / 2))
        solved = gap <= accuracy.absolute + accuracy.relative * reduction
        best = trees.select(
            solved | (gap < best.gap), Minimum(point.move, point.duals, gap, solved, count), best
        )
        # The last iterate's successor is never used, and forming it costs as much as any other.
        return (
            lax.cond(solved, lambda: point, lambda: advance(point, moved, slope)),
            best,
            count + 1,
        )

    def advance(point: _Point, moved: Array, slope: Array) -> _Point:
        weights = point.weights(rows)
        matrix = linalg.gram(columns, weights) + quadratic
        factor = linalg.cholesky(matrix * (1 + 8 * eps * identity))
        gradient = moved - rows.curvature * point.duals

        over_below, over_above = 1 / point.below, 1 / point.above

        def newton(below: Array | float, above: Array | float) -> tuple[_Point, Array]:
            """The direction toward these products of room and price, and the longest step."""
            shifted = gradient + below * over_below - above * over_above
            right = slope + apply(columns, point.duals + weights * shifted)
            move = -linalg.cholesky_solve(factor, right)
            duals = weights * (shifted + pull_back(columns, move))
            low = (below - point.below_price * duals) * over_below - point.below_price
            high = (above + point.above_price * duals) * over_above - point.above_price
            rooms = jnp.maximum(-duals * over_below, duals * over_above)
            prices = jnp.maximum(-low / point.below_price, -high / point.above_price)
            worst = jnp.max(jnp.maximum(rooms, prices))
            return _Point(move, duals, duals, -duals, low, high), 1 / jnp.maximum(worst, eps)

        affine, longest = newton(0.0, 0.0)
        products = point.products()
        fall = trees.add(point, jnp.minimum(longest, 1), affine).products() / products
        target = products * fall**3 / barriers * rows.multiplicity
        direction, longest = newton(
            target - affine.below * affine.below_price, target - affine.above * affine.above_price
        )
        margin = jnp.clip(fall**2, eps**0.4, _MARGIN)
        return trees.add(point, jnp.minimum((1 - margin) * longest, 1), direction)

    def unfinished(carry: tuple[_Point, Minimum, Array]) -> Array:
        point, best, count = carry
        limit = jnp.clip(best.iterations + _PATIENCE, _WARM_UP, _ITERATIONS)
        return ~best.solved & (count <= limit) & jnp.isfinite(point.move[0])

    zero, infinite = jnp.int32(0), jnp.full((), jnp.inf, linear.dtype)
    nothing = Minimum(start.move, start.duals, infinite, jnp.zeros((), bool), zero)
    return lax.while_loop(unfinished, iterate, (start, nothing, zero))[1]


def _fenchel_gap(rows: Rows, point: _Point, residuals: Array) -> Array:
    best = rows.slope(residuals)
    short = jnp.where(best <= rows.lower, -point.below, best - point.duals)
    short = jnp.where(best >= rows.upper, point.above, short)
    return jnp.sum(short * (residuals - rows.curvature * (best + point.duals) / 2))
