"""The step in primal form: a `Program` in the move from x, plus a regularizer of x + move.

Here the proximal term is any quadratic, so it can follow the units of the parameters and the
curvature of inner. Weights and bounds that act entry by entry become rows of the program. Any other
regularizer is known only by its prox, and is handled by the method of multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from smodjax._compile import linalg, precision
from smodjax._compile.linalg import apply
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import BoxLoss
from smodjax.regularizers import Regularizer
from smodjax.solvers import Accuracy, Minimum, Program, Rows, minimize

_BOUNDS = (-1, -1)  # the `powers` of a box
_MULTIPLIER_STEPS = 100  # it needs about 10, and 3 more for each decade between the columns' norms
_BISECTIONS = 40  # leave the line search twelve digits


class Forces(NamedTuple):
    """How hard the loss pulls on each parameter: typically, and at most."""

    typical: Array
    most: Array


def loss_rows(outer: BoxLoss, matrix: Array, residuals: Array, unit: Array) -> Rows:
    """The rows of a bounded loss, for flat residuals."""
    lower, upper = (jnp.broadcast_to(bound, residuals.shape) for bound in outer.bounds(residuals))
    # Huber's duals are the residuals, which may be far inside its bounds.
    typical = jnp.abs(residuals) + jnp.sqrt(unit) if outer.curvature else upper - lower
    ones = jnp.ones_like(residuals)
    return Rows(matrix, residuals, lower, upper, outer.curvature * ones, typical, ones)


def dense_step(
    program: Program,
    params: Tree,
    regularizer: Regularizer | None,
    weight: float,
    forces: Forces,
    accuracy: Accuracy,
) -> tuple[Array, Minimum]:
    """Minimizes program(move) + weight regularizer(params + move).

    Returns the flat point, which is feasible and has its zeros exactly, and the solver's report.
    """
    x = ravel_pytree(params)[0]
    if regularizer is None:
        found = minimize(program, accuracy)
        return x + found.move, found
    if not regularizer.powers:
        return _multiplier_step(program, params, regularizer, weight, forces, accuracy)

    first, second = (ravel_pytree(tree)[0] for tree in regularizer.matched(params).settings)
    identity, count = jnp.eye(len(x), dtype=x.dtype), _row_count(program)
    if regularizer.powers == _BOUNDS:
        # A penalty on the violation is exact once it is steeper than the loss.
        kinks, steep, flat = [first, second], 10 * forces.most, jnp.zeros_like(x)
        slopes = [(-steep, flat), (flat, steep)]
    else:
        ridge = jnp.sqrt(weight * second)
        program = program.plus_squares(ridge * identity, ridge * x)
        kinks, slopes = [jnp.where(first > 0, 0, jnp.inf)], [(-weight * first, weight * first)]
    for kink, (lower, upper) in zip(kinks, slopes, strict=True):
        real = jnp.isfinite(kink)  # the other rows are zero, with bounds that do no harm
        rows = Rows(
            jnp.where(real, identity, 0),
            jnp.where(real, x - kink, 0),
            jnp.where(real, lower, -forces.typical),
            jnp.where(real, upper, forces.typical),
            jnp.zeros_like(x),
            jnp.where(regularizer.powers == _BOUNDS, forces.typical, jnp.inf),
            jnp.ones_like(x),
        )
        program = program.plus_rows(rows)

    found = minimize(program, accuracy)
    point = x + found.move
    # An interior point stays off a kink by about the gap, and off anything else by far more.
    share = found.gap / (accuracy.unit * _row_count(program))
    close = (
        jnp.sqrt(jnp.clip(share, precision.limits(x.dtype).eps, 1e-6))
        * accuracy.unit
        / forces.typical
    )
    for kink in kinks:
        point = jnp.where(jnp.abs(point - kink) <= close, kink, point)
    if regularizer.powers == _BOUNDS:
        point = jnp.clip(point, first, second)
    return point, found._replace(duals=found.duals[:count])


def _row_count(program: Program) -> int:
    return 0 if program.rows is None else len(program.rows.residuals)


class _Multiplier(NamedTuple):
    found: Minimum
    point: Array  # the prox at which `multiplier` is a subgradient
    multiplier: Array
    step: Array
    rounds: Array


def _multiplier_step(
    program: Program,
    params: Tree,
    regularizer: Regularizer,
    weight: float,
    forces: Forces,
    accuracy: Accuracy,
) -> tuple[Array, Minimum]:
    """Newton's method on the regularizer's Moreau envelope, which a multiplier shifts.

    The envelope has gradient (v - prox(v)) / step and Hessian (I - prox'(v)) / step, so its
    quadratic model is one more term of the program.
    """
    x, unravel = ravel_pytree(params)
    eps, identity = precision.limits(x.dtype).eps, jnp.eye(len(x), dtype=x.dtype)
    # The envelope starts as soft as the loss's least curvature, where Newton's method crosses its
    # kinks and bends with ease. At the last step its gradient still has half its digits.
    softness = accuracy.unit / forces.typical / forces.typical
    last_step = eps**0.4 * jnp.min(softness)
    first_step = jnp.minimum(jnp.max(softness), last_step / eps**2)

    def iterate(last: _Multiplier) -> _Multiplier:
        def envelope(move: Array) -> tuple[Array, Array]:
            shifted = x + move + last.step * last.multiplier
            point = ravel_pytree(regularizer.prox(unravel(shifted), weight * last.step))[0]
            return point, (shifted - point) / last.step

        start = last.found.move
        derivative = jnp.nan_to_num(jax.jacfwd(lambda move: envelope(move)[0])(start))
        values, vectors = jnp.linalg.eigh(identity - derivative)
        root = jnp.sqrt(jnp.where(values > 16 * eps, values, 0) / last.step)[:, None] * vectors.T
        model = program.centred_at(start).plus_squares(root)
        model = model._replace(linear=program.linear + envelope(start)[1])
        found = minimize(model, accuracy._replace(relative=0.0))
        direction, promised = found.move, jnp.abs(model.gain(found.move))

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            move = start + middle * direction
            rising = _slope(program, move, direction) + jnp.sum(envelope(move)[1] * direction) > 0
            return jnp.where(rising, bracket[0], middle), jnp.where(rising, middle, bracket[1])

        one = jnp.ones((), x.dtype)
        length = lax.fori_loop(0, _BISECTIONS, bisect, (0 * one, one))[1]
        length = jnp.where(promised <= accuracy.absolute, 1, length)
        move = start + length * direction
        point, multiplier = envelope(move)

        apart = jnp.abs(x + move - point)
        apart = jnp.maximum(apart - 4 * eps * linalg.norm(jnp.abs(point) + apart), 0)
        infeasible = jnp.sum((jnp.abs(multiplier) + forces.typical) * apart)
        # Past a kink of the envelope, its gradient is not the one that the model foresaw.
        foreseen = envelope(start)[1] + linalg.pull_back(root, apply(root, move - start))
        rounding = 16 * eps * (linalg.norm(point) / last.step + linalg.norm(multiplier))
        surprise = jnp.maximum(jnp.abs(multiplier - foreseen) - rounding, 0)
        surprise = jnp.sum(softness * surprise**2)
        gap = jnp.nan_to_num(
            found.gap + promised + infeasible + surprise, nan=jnp.inf, posinf=jnp.inf
        )
        solved = gap <= 3 * accuracy.absolute + accuracy.relative * program.gain(move)
        left = jnp.where(length > 0.9, jnp.minimum(promised, surprise), promised + surprise)
        settled = left <= jnp.maximum(accuracy.absolute, infeasible / 100)
        tighter = settled & (infeasible > accuracy.absolute)
        return _Multiplier(
            Minimum(move, found.duals, gap, solved, last.found.iterations + found.iterations),
            point,
            jnp.where(settled, multiplier, last.multiplier),
            jnp.maximum(jnp.where(tighter, 0.1, 1) * last.step, last_step),
            last.rounds + 1,
        )

    def unfinished(last: _Multiplier) -> Array:
        return ~last.found.solved & (last.rounds < _MULTIPLIER_STEPS)

    zero, duals = jnp.zeros_like(x), jnp.zeros(_row_count(program), x.dtype)
    nothing = Minimum(
        zero, duals, jnp.full_like(first_step, jnp.inf), jnp.zeros((), bool), jnp.int32(0)
    )
    start = _Multiplier(nothing, x, zero, first_step, jnp.int32(0))
    end = lax.while_loop(unfinished, iterate, start)
    return trees.select(trees.all_finite(end.point), end.point, x), end.found


def _slope(program: Program, move: Array, direction: Array) -> Array:
    squares = apply(program.root, move) + program.offset
    slope = jnp.sum(squares * apply(program.root, direction)) + jnp.sum(program.linear * direction)
    if (rows := program.rows) is not None:
        duals = rows.slope(rows.residuals + apply(rows.matrix, move))
        slope += jnp.sum(duals * apply(rows.matrix, direction))
    return slope
