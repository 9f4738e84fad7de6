"""The default solver: a primal active-set method on a symmetric tableau.

The free variables sit where their gradient is zero. Each iteration moves one other variable
uphill, with the free ones following so that their gradient stays zero. It stops at the top of that
line, where the variable becomes free, or at the first bound in the way.

One row of the tableau gives the direction, the curvature and the change of the gradient. A variable
with no curvature left never becomes free, so a singular matrix needs no special care. Every
iteration raises the objective or shrinks the free set, so the method cannot cycle; a cap on the
iterations guards against rounding.

That search for the first bound is most of an iteration's cost. So the method starts without it:
it exchanges whichever variable is most wrong, and lets the free ones leave the box on the way
(principal pivoting). This nearly always ends at the optimum. Where it does not, for want of
curvature or within its allowance, it returns to the box and the method above takes over.

Near an exact fit the gradient is smaller than the rounding of the matrix times the box. Three rules
keep the method from following that rounding: a gradient within its error counts as zero, a basis as
large as the rank leaves no curvature, and variables inside the box move before those on a bound.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smodjax._compile import linalg, placement, precision, ranking
from smodjax._compile.kernel import single_kernel
from smodjax._support.trees import matmul
from smodjax.subproblem._solvers import Solver, unscaled

# Rounding errors in units of eps. They are the least that kept runs past an exact fit converged.
_FLAT, _FLAT_GROWTH = 28, 4  # of a curvature: at least, and per squared length of the direction
_DRIFT = 48  # of the gradient, per length moved
# Exchanges take only pivots that lose fewer than two digits. The rest need the care of `_climb`.
_SAFE_PIVOT = 1e-2
_PENDING = 4  # with more, the pass is bound by arithmetic, and reading a row costs more


def at(array: Array, index: Array, axis: int = 0) -> Array:
    if placement.on_cpu():
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    # Under vmap that would be a gather, which an accelerator does entry by entry.
    chosen = lax.broadcasted_iota(jnp.int32, array.shape, axis) == jnp.maximum(index, 0)
    return (
        jnp.sum(array, axis, array.dtype, where=chosen)
        if array.dtype != bool
        else jnp.any(array & chosen, axis)
    )


def is_at(index: Array, like: Array) -> Array:
    return lax.iota(jnp.int32, len(like)) == index


class Basis(NamedTuple):
    """The free set and its tableau: base * keep keep^T - updates^T diag(weights) updates.

    The tableau is the matrix, scaled to a unit diagonal, with the free variables swept in (the
    sweep operator of regression). A change of the free set is a rank-one update. A pass over the
    tableau is bound by memory, so on a CPU the updates wait until one pass can apply several.
    """

    free: Array
    base: Array
    keep: Array
    updates: Array
    weights: Array
    pending: Array

    @classmethod
    def of(cls, matrix: Array, roots: Array) -> "Basis":
        """No variable free, on the matrix with its rows and columns divided by `roots`."""
        unit = 1 / roots
        return cls._settled(jnp.zeros(len(unit), bool), unit[:, None] * matrix * unit[None, :])

    @staticmethod
    def roots(diagonal: Array, first_row: Array | None = None) -> Array:
        """The scales that give a matrix a unit diagonal and, if it is given, a nonnegative row 0.

        Matrices that differ by a scaling of rows and columns, with any signs, then share a tableau.
        """
        roots = jnp.sqrt(jnp.maximum(diagonal, precision.limits(diagonal.dtype).tiny))
        return roots if first_row is None else jnp.where(first_row < 0, -roots, roots)

    def row(self, index: Array) -> Array:
        kept = at(self.base, index) * self.keep * at(self.keep, index)
        return kept - matmul(at(self.updates, index, 1) * self.weights, self.updates)

    def times(self, vector: Array) -> Array:
        kept = matmul(vector * self.keep, self.base) * self.keep
        return kept - matmul(matmul(self.updates, vector) * self.weights, self.updates)

    def with_room(self) -> "Basis":
        """The same, able to take another update."""

        def settle(basis: Basis) -> Basis:
            tableau = basis.base * basis.keep[:, None] * basis.keep[None, :]
            for k in range(len(basis.weights)):
                update = basis.updates[k]
                tableau -= (basis.weights[k] * update)[:, None] * update[None, :]
            return Basis._settled(basis.free, tableau)._replace(updates=basis.updates)

        if len(self.weights) == 1:
            return settle(self)
        # Unlike a conditional, a loop works in place, and under vmap it runs only when needed.
        return lax.while_loop(lambda basis: basis.pending == _PENDING, settle, self)

    def toggled(self, index: Array, row: Array) -> "Basis":
        """With the variable of this `row` moved in or out. The index -1 changes nothing."""
        here, one = is_at(index, row), jnp.ones((), row.dtype)
        slot = is_at(self.pending, self.weights) & (index >= 0)
        # Selecting between old and new entries would compile to masked stores, which can be slow.
        into, sign = slot.astype(row.dtype)[:, None], jnp.where(at(self.free, index), one, -one)
        return Basis(
            self.free ^ here,
            self.base,
            self.keep * (~here).astype(row.dtype),
            jnp.where(here[None, :], into * sign, (1 - into) * self.updates + into * row[None, :]),
            jnp.where(slot, 1 / at(row, index), self.weights),
            self.pending + (index >= 0).astype(jnp.int32),
        )

    @classmethod
    def _settled(cls, free: Array, tableau: Array) -> "Basis":
        none = jnp.zeros((_PENDING if placement.on_cpu() else 1, len(free)), tableau.dtype)
        return cls(free, tableau, jnp.ones_like(none[0]), none, none[:, 0], jnp.int32(0))


class _State(NamedTuple):
    basis: Basis
    point: Array
    gradient: Array
    drift: Array  # the rounding error that the updates have left in the gradient
    entering: Array  # the variable to move next, or -1 at the optimum
    iterations: Array


def _first(mask: Array) -> Array:
    """The first index at which `mask` holds, or -1. Unlike argmax, this compiles to vector code."""
    size = len(mask)
    index = jnp.min(jnp.where(mask, jnp.arange(size, dtype=jnp.int32), size))
    return jnp.where(index < size, index, -1)


def _can_gain(point: Array, gradient: Array, lower: Array, upper: Array, noise: Array) -> Array:
    beyond = jnp.where(gradient > 0, point - upper, lower - point)
    return (beyond < 0) & (jnp.abs(gradient) > noise)


def _exchange(start: _State, lower: Array, upper: Array, noise: Array, allowance: int) -> _State:
    """Principal pivoting. It ends inside the box, with the variable that `_climb` moves next."""
    eps = precision.limits(start.point.dtype).eps

    def choose(state: _State, ready: Array) -> tuple[_State, Array, Array]:
        above, below = state.point - upper, lower - state.point
        excess = jnp.where(above > below, above, below)
        outside = excess > 0  # which only free variables can be
        gains = _can_gain(state.point, state.gradient, lower, upper, noise + state.drift)
        scores = jnp.where(outside, excess, jnp.abs(state.gradient))
        index, leaves = ranking.best(scores, outside | gains, outside)
        return state._replace(entering=index), leaves, ready

    def iterate(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        (state, leaves, ready), j = carry, carry[0].entering
        basis = state.basis.with_room()
        row, value, ascent = basis.row(j), at(state.point, j), at(state.gradient, j)
        pivot, here = at(row, j), is_at(j, row)
        enters = ~leaves & (pivot > _SAFE_PIVOT)
        top = jnp.where(enters, value + ascent / pivot, value)
        new = jnp.clip(top, at(lower, j), at(upper, j))
        toggles = leaves | (enters & (new == top))
        length = jnp.where(leaves, (value - new) / pivot, new - value)
        own = jnp.where(leaves, -length, jnp.where(toggles, 0, ascent - length * pivot))
        point = jnp.where(here, new, state.point - jnp.where(basis.free, length * row, 0))
        gradient = jnp.where(here, own, jnp.where(basis.free, 0, state.gradient - length * row))
        drift = jnp.maximum(state.drift, _DRIFT * eps * jnp.abs(length))
        basis = basis.toggled(jnp.where(toggles, j, -1), row)
        state = _State(basis, point, gradient, drift, j, state.iterations + 1)
        return choose(state, ready & (leaves | enters) & (state.iterations < allowance))

    def unfinished(carry: tuple[_State, Array, Array]) -> Array:
        state, leaves, ready = carry
        return leaves | (ready & (state.entering >= 0))

    return lax.while_loop(unfinished, iterate, choose(start, jnp.bool(allowance > 0)))[0]


def _climb(start: _State, lower: Array, upper: Array, noise: Array, rank: Array | None) -> _State:
    eps = precision.limits(start.point.dtype).eps

    def steepest(point: Array, gradient: Array, drift: Array) -> Array:
        """The steepest variable inside the box or, once those are all level, on a bound."""
        gains = _can_gain(point, gradient, lower, upper, noise + drift)
        return ranking.best(jnp.abs(gradient), gains, (point < upper) & (point > lower))[0]

    def iterate(state: _State) -> _State:
        basis, j = state.basis.with_room(), state.entering
        row, ascent = basis.row(j), at(state.gradient, j)
        sign, curvature = jnp.sign(ascent), at(row, j)
        direction = sign * jnp.where(is_at(j, row), 1, jnp.where(basis.free, -row, 0))
        # With more rows than the rank, bases can be nearly singular, which magnifies rounding.
        size = 1.0 if rank is None else jnp.sum(direction**2)
        flat = eps * (_FLAT + _FLAT_GROWTH * size)
        # A full basis leaves no curvature at all, whatever rounding has put in the tableau.
        full = False if rank is None else jnp.sum(basis.free, dtype=jnp.int32) >= rank

        bound = jnp.where(direction > 0, upper, lower)
        closeness = jnp.where(direction != 0, jnp.abs(direction / (bound - state.point)), 0)
        closest = ranking.largest(closeness)
        blocker = _first(closeness == closest)
        to_top = jnp.where(full, jnp.inf, jnp.abs(ascent) / jnp.maximum(curvature, flat))
        blocked, length = 1 / closest <= to_top, jnp.minimum(1 / closest, to_top)

        stopped = is_at(jnp.where(blocked, blocker, j), row)
        point = jnp.clip(state.point + length * direction, lower, upper)
        point = jnp.where(blocked & stopped, bound, point)
        curved_length = jnp.where(full, 0, length)
        gradient = state.gradient - curved_length * sign * row
        gradient = jnp.where(basis.free | (stopped & ~blocked), 0, gradient)
        drift = jnp.maximum(state.drift, _DRIFT * eps * curved_length * size**0.5)

        leaves, enters = jnp.where(blocker == j, -1, blocker), jnp.where(curvature > flat, j, -1)
        toggled = jnp.where(blocked, leaves, enters)
        basis = basis.toggled(toggled, basis.row(toggled))
        entering = steepest(point, gradient, drift)
        return _State(basis, point, gradient, drift, entering, state.iterations + 1)

    def unfinished(state: _State) -> Array:
        return (state.entering >= 0) & (state.iterations < 10 * len(lower) + 20)

    if rank is not None:  # then there were no exchanges, and the first choice matters
        start = start._replace(entering=steepest(start.point, start.gradient, start.drift))
    return lax.while_loop(unfinished, iterate, start)


def _maximize(
    root: Array,
    problem: tuple[Array, Array, Array],
    basis: Basis,
    noise: ArrayLike,
    rank: Array | None,
    resumed: bool,
) -> tuple[Array, Array, Basis]:
    (linear, lower, upper), unit = problem, 1 / root
    lower, upper = jnp.where(root < 0, upper, lower), jnp.where(root < 0, lower, upper)
    linear, low, high = linear * unit, lower * root, upper * root
    noise = jnp.maximum(
        noise * jnp.abs(unit), 8 * precision.limits(root.dtype).eps * jnp.abs(linear)
    )
    point, gradient = jnp.zeros_like(linear), linear
    if resumed:  # the free variables move to where their gradient is zero
        change = basis.times(jnp.where(basis.free, linear, 0))
        point, gradient = (
            jnp.where(basis.free, -change, 0),
            jnp.where(basis.free, 0, linear - change),
        )
    state = _State(basis, point, gradient, jnp.zeros((), root.dtype), jnp.int32(-1), jnp.int32(0))
    if rank is None or resumed:
        # With more rows than the rank, most exchanges would be undone.
        box = jnp.minimum(low, 0), jnp.maximum(high, 0)  # which must hold the start, to end at all
        state = _exchange(state, *box, noise, 3 * len(root) if rank is None else 0)
    state = _climb(state, low, high, noise, rank)
    return unscaled(state.point, unit, (low, high), (lower, upper)), state.iterations, state.basis


@single_kernel
def _solve(
    matrix: Array, problem: tuple[Array, Array, Array], noise: ArrayLike, rank: Array | None
) -> tuple[Array, Array]:
    root = Basis.roots(linalg.diagonal(matrix))
    return _maximize(root, problem, Basis.of(matrix, root), noise, rank, resumed=False)[:2]


_resume = single_kernel(functools.partial(_maximize, resumed=True))


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """The solver. `dimension` is that of the parameters, where their points do not show it."""

    dimension: int | None = dataclasses.field(default=None, repr=False)

    def __call__(
        self,
        matrix: Array,
        linear: Array,
        lower: Array,
        upper: Array,
        noise: ArrayLike = 0.0,
        rank: int | None = None,
    ) -> tuple[Array, Array]:
        """A gradient within `noise` of zero is not followed, and `rank` bounds the matrix's."""
        return _solve(matrix, (linear, lower, upper), noise, self._limit(rank, len(linear)))

    def resume(
        self,
        roots: Array,
        linear: Array,
        lower: Array,
        upper: Array,
        basis: Basis,
        noise: ArrayLike = 0.0,
        rank: int | None = None,
    ) -> tuple[Array, Array, Basis]:
        """Solves from an earlier basis, knowing only `Basis.roots` of the new matrix.

        The answer is exact if the two matrices differ only by a scaling of rows and columns, and
        approximate if they are close to that. The caller must check it.
        """
        return _resume(roots, (linear, lower, upper), basis, noise, self._limit(rank, len(linear)))

    def _limit(self, rank: int | None, size: int) -> Array | None:
        rank = size if rank is None else min(rank, self.dimension or rank)
        return None if rank >= size else jnp.int32(rank)


def active_set() -> Solver:
    """The default solver. It is exact up to rounding and always ends."""
    return ActiveSet()
