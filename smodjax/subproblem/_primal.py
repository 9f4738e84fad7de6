"""The primal way, for few enough parameters to factor: a `Program` in the move from the anchor.

Its cost is linear in the rows. Its proximal term is any quadratic, however weak, so it can follow
the units of the parameters and the curvature of inner. Weights and bounds that act entry by entry
become rows of the program, and any other regularizer gets a method of multipliers.
Here the loss is summed over the samples.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from smodjax import jacobians
from smodjax._compile import linalg, precision, ranking
from smodjax._support import trees
from smodjax.jacobians import TreeJacobian, WeightedJacobian
from smodjax.losses import BoxLoss, MixedBox
from smodjax.subproblem._interior_point import Accuracy, Minimum, Program, Rows, minimize
from smodjax.subproblem._models import LinearizedModel
from smodjax.subproblem._problem import Goal, Step, Subproblem, Trial, column_scales, poisoned
from smodjax.subproblem._solvers import gap_tolerance, rounding_floor

# In eps. An interior point is off by about the root of its gap, and its last iterations each gain
# two digits, so in float64 it aims well below the tolerance.
_AIM = 100
_MULTIPLIER_STEPS = 100  # it needs about 10, and 3 more for each decade between the columns' norms
_BISECTIONS = 40  # leave twelve digits
_LEAST_ROWS = 20_000  # with fewer, modelling all of them exactly is quick enough
_EDGE_SAMPLE = 8192  # places the edge of the kept residuals to within a few per cent
_SHELLS, _SHELL_RATIO = 4, 16  # classes of distance, which keep outliers out of the others' bundles
_BUNDLES = 4  # for each parameter, side and shell. Enough to hold an exact fit in all directions


class _Slopes(NamedTuple):
    """The loss's slope in each parameter: typically, and at most. `scales` are J's column norms."""

    typical: Array
    most: Array
    scales: Array


def _plus_loss(
    program: Program, outer: BoxLoss, matrix: Array, residuals: Array, unit: Array
) -> Program:
    """With a bounded box loss added. Those of its rows that have no bounds join the squares."""
    rows = Rows.of(outer, matrix, jnp.ravel(residuals), unit)
    if not (isinstance(outer, MixedBox) and outer.has_free_rows):
        return program.plus_rows(rows)
    program = program.plus_squares(*(outer.rows(x, bounded=False) for x in rows[:2]))
    return program.plus_rows(Rows(*(outer.rows(x, bounded=True) for x in rows)))


def _duals(outer: BoxLoss, found: Array, residuals: Array) -> Array:
    """The duals of all that loss's rows, from those `found` and the residuals at the solution."""
    if isinstance(outer, MixedBox) and outer.has_free_rows:
        found = outer.merged(outer.rows(jnp.ravel(residuals), bounded=False), found)
    return found.reshape(residuals.shape)


def compressed(model: LinearizedModel) -> LinearizedModel:
    """A squared-loss model with the same values and only d + 1 rows, by a QR factorization."""
    triangle = jnp.linalg.qr(_beside(model.matrix(), model.residuals), mode="r")
    triangle /= model.batch_size**0.5
    rows = jax.vmap(ravel_pytree(model.anchor)[1])(triangle[:, :-1])
    return LinearizedModel(model.anchor, triangle[None, :, -1], TreeJacobian.of(rows), model.outer)


def primal_step(problem: Subproblem) -> Step:
    """The exact step for a bounded box loss and no regularizer, in units of the scales."""
    model, (x, unravel) = problem.linearized, ravel_pytree(problem.centre)
    m, at_centre, outer = model.batch_size, model.residuals_at(problem.centre), model.outer.box
    scales = jnp.ones_like(x) if problem.scales is None else trees.flat(problem.scales)
    matrix = model.matrix() * scales[None]
    eps, value = precision.limits(x.dtype).eps, jnp.sum(outer(at_centre))
    unit = jnp.where(value > 0, value / at_centre.size, 1)
    root = jnp.sqrt(m / problem.rate) * jnp.eye(len(x), dtype=x.dtype)
    program = _plus_loss(
        Program(None, root, jnp.zeros_like(x), jnp.zeros_like(x)), outer, matrix, at_centre, unit
    )
    tolerance = gap_tolerance(x.dtype)
    aim = min(tolerance, _AIM * eps)
    # Relative to the objective at the answer, which is that at the centre less the reduction.
    best = minimize(program, Accuracy(unit, (aim + eps) * value, -aim, 8 * eps))
    after = at_centre + trees.matmul(matrix, best.move).reshape(at_centre.shape)
    reached = jnp.sum(outer(after)) + jnp.sum(trees.matmul(root, best.move) ** 2) / 2
    zero, duals = jnp.zeros(after.size, x.dtype), _duals(outer, best.duals, after)
    floor = rounding_floor(outer, zero, zero, jnp.abs(at_centre).ravel() + model.magnitudes())
    solved = best.solved | (best.gap <= tolerance * reached + eps * value + floor)
    # With no loss at the centre it is the answer, which an interior point would only approach.
    move, duals, gap = (jnp.where(value == 0, 0, a) for a in (best.move, duals, best.gap))
    total = value + jnp.sum(0 * matrix)
    converged = (solved | (value == 0)) & jnp.isfinite(total)
    point = poisoned(unravel(x + scales * move), total)
    return Step(point, duals, gap / m, best.iterations, converged)


def primal_trial(problem: Subproblem, goal: Goal) -> Trial:
    """A step as exact as the goal asks. A smooth loss that is no box gets Newton's model."""
    model = problem.linearized
    x, m, rows = model.anchor, model.batch_size, model.residuals.size
    slopes = model.outer.slope(model.residuals)
    program, slots = _program(model, goal, slopes)
    if problem.curvature is not None:
        program = program.plus_squares(problem.curvature)
    stiffness = jnp.sqrt(m / problem.rate) / problem.scales
    damped = program.plus_squares(jnp.diag(stiffness), stiffness * (x - problem.centre))

    unit = goal.sizes.unit * (goal.kept or rows) / rows  # the kept residuals are the smallest
    eps = float(precision.limits(x.dtype).eps)
    accuracy = Accuracy(unit, goal.absolute, goal.relative / 100, eps**0.5)
    if problem.regularizer is None:
        found = minimize(damped, accuracy)
        new, move = x + found.move, found.move  # no model can be blamed for rounding that sum
    else:
        regularized = _regularized if problem.regularizer.roles else _by_its_prox
        new, found = regularized(damped, problem, _slopes(model, goal, slopes), accuracy)
        move = new - x
    predicted = program.reduction(move) + m * problem.penalty(x) - m * problem.penalty(new)
    change = model.change(new - x)
    if slots is not None and not model.outer.smooth:
        slopes = found.duals[slots].reshape(slopes.shape)
    elif not model.outer.smooth:
        slopes = _duals(model.outer.box, found.duals, model.residuals + change)
    duals = goal.start._replace(loss=slopes)
    intended = model.change(move) if problem.regularizer is None else change
    return Trial(new, change, intended, predicted, found.gap, duals, found.solved, jnp.int32(0))


def _program(model: LinearizedModel, goal: Goal, slopes: Array) -> tuple[Program, Array | None]:
    """The loss's model and, if residuals share rows in it, the row of each."""
    residuals, zero, loss = model.residuals, jnp.zeros_like(model.anchor), model.loss
    nothing = Program(None, jnp.diag(zero)[:0], zero[:0], zero)
    if model.piecewise:
        if goal.kept is None:
            return _plus_loss(nothing, loss.box, model.matrix(), residuals, goal.sizes.unit), None
        rows = Rows.of(loss.box, zero[None], jnp.ravel(residuals), goal.sizes.unit)
        return _reduced(model, goal, rows, nothing)
    if model.outer.box is not None:  # least squares
        both = jacobians.squares(model.jacobian, _beside, residuals)
        return nothing.plus_squares(both[:, :-1], both[:, -1]), None
    root = weighted_root(model, loss.hessian_factor(residuals))
    return nothing.plus_squares(root)._replace(linear=model.pull_back(slopes)), None


def _beside(matrix: Array, residuals: Array) -> Array:
    return jnp.concatenate([matrix, residuals.reshape(-1, 1)], axis=1)


def weighted_root(model: LinearizedModel, factors: Array) -> Array:
    """A matrix with the Gram matrix of L^T J, for the `factors` L of a `WeightedJacobian`."""

    def rows(matrix: Array, factors: Array) -> Array:
        return WeightedJacobian(factors, TreeJacobian.of(matrix)).dense()

    return jacobians.squares(model.jacobian, rows, factors)


def _slopes(model: LinearizedModel, goal: Goal, slopes: Array) -> _Slopes:
    typical, scales = 2 * goal.sizes.unit / goal.sizes.residual, column_scales(goal.norms)
    steepest = jnp.maximum(jnp.max(jnp.abs(slopes)), typical)
    if model.piecewise:
        bounds = jnp.abs(jnp.stack(model.outer.box.bounds(slopes)))  # a sum's squares have none
        steepest = jnp.maximum(steepest, jnp.max(jnp.where(bounds < jnp.inf, bounds, 0)))
    return _Slopes(typical * scales, steepest * scales * slopes.size**0.5, scales)


def _regularized(
    program: Program, problem: Subproblem, slopes: _Slopes, accuracy: Accuracy
) -> tuple[Array, Minimum]:
    """The point, which is feasible and has its zeros exactly, and the solver's report."""
    assert problem.regularizer is not None
    x, m = problem.linearized.anchor, problem.linearized.batch_size
    terms, identity = problem.regularizer.terms(x), jnp.eye(len(x), dtype=x.dtype)
    count, zero = program.row_count, jnp.zeros_like(x)
    kinks = []  # each with the slopes on its two sides, and the size of its typical dual
    if "l2" in terms:
        ridge = jnp.sqrt(m * terms["l2"])
        program = program.plus_squares(ridge * identity, ridge * x)
    if "l1" in terms:
        weight = m * terms["l1"]
        kinks += [(jnp.where(weight > 0, 0, jnp.inf), -weight, weight, zero + jnp.inf)]
    if "lower" in terms:  # a penalty on the violation is exact once it is steeper than the rest
        steep = 10 * slopes.most
        if (
            "l1" in terms
        ):  # which add their slopes, and may leave residuals as large as they are worth
            edges = (jnp.where(jnp.isfinite(terms[k]), terms[k], 0) for k in ("lower", "upper"))
            slope = terms["l1"] + terms["l2"] * jnp.maximum(*map(jnp.abs, edges))
            steep += 10 * (m * slope + slopes.scales * jnp.sqrt(2 * m * problem.penalty(x)))
        kinks += [(terms["lower"], -steep, zero, slopes.typical)]
        kinks += [(terms["upper"], zero, steep, slopes.typical)]
    for kink, lower, upper, typical in kinks:
        real = jnp.isfinite(kink)  # the other rows are zero, with bounds that do no harm
        bounds = jnp.where(real, lower, -slopes.typical), jnp.where(real, upper, slopes.typical)
        affine = jnp.where(real, identity, 0), jnp.where(real, x - kink, 0)
        program = program.plus_rows(Rows(*affine, *bounds, zero, typical, jnp.ones_like(x)))

    found = minimize(program, accuracy)
    point = x + found.move
    # An interior point stays off a kink by about the gap, and off anything else by far more.
    share = found.gap / (accuracy.unit * program.row_count)
    share = jnp.clip(share, precision.limits(x.dtype).eps, 1e-6)
    close = jnp.sqrt(share) * accuracy.unit / slopes.typical
    for kink, *_ in kinks:
        point = jnp.where(jnp.abs(point - kink) <= close, kink, point)
    if "lower" in terms:
        point = jnp.clip(point, terms["lower"], terms["upper"])
    return point, found._replace(duals=found.duals[:count])


class _Multiplier(NamedTuple):
    found: Minimum
    point: Array  # the prox at which `multiplier` is a subgradient
    multiplier: Array
    step: Array
    rounds: Array


def _by_its_prox(
    program: Program, problem: Subproblem, slopes: _Slopes, accuracy: Accuracy
) -> tuple[Array, Minimum]:
    """Newton's method on the regularizer's Moreau envelope, which a multiplier shifts.

    The envelope has gradient (v - prox(v)) / step and Hessian (I - prox'(v)) / step, so its
    quadratic model is one more term of the program. The loss keeps its kinks. `_products` would
    smooth both, and then stalls on a ball where the columns' sizes differ.
    """
    x, regularizer, m = (
        problem.linearized.anchor,
        problem.regularizer,
        problem.linearized.batch_size,
    )
    assert regularizer is not None
    eps, identity = precision.limits(x.dtype).eps, jnp.eye(len(x), dtype=x.dtype)
    # The envelope starts as soft as the loss's least curvature, where Newton's method crosses its
    # kinks with ease. At the last step its gradient still has half its digits.
    softness = accuracy.unit / slopes.typical / slopes.typical
    last_step = eps**0.4 * jnp.min(softness)
    first_step = jnp.minimum(jnp.max(softness), last_step / eps**2)

    def iterate(last: _Multiplier) -> _Multiplier:
        def envelope(move: Array) -> tuple[Array, Array]:
            shifted = x + move + last.step * last.multiplier
            point = regularizer.prox(shifted, m * last.step)
            return point, (shifted - point) / last.step

        start = last.found.move
        derivative = jnp.nan_to_num(jax.jacfwd(lambda move: envelope(move)[0])(start))
        values, vectors = jnp.linalg.eigh(identity - derivative)
        root = jnp.sqrt(jnp.where(values > 16 * eps, values, 0) / last.step)[:, None] * vectors.T
        model = program.centred_at(start).plus_squares(root)
        model = model._replace(linear=program.linear + envelope(start)[1])
        found = minimize(model, accuracy._replace(relative=0.0))
        direction, predicted = found.move, jnp.abs(model.reduction(found.move))

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            move = start + middle * direction
            rising = _slope(program, move, direction) + jnp.sum(envelope(move)[1] * direction) > 0
            return jnp.where(rising, bracket[0], middle), jnp.where(rising, middle, bracket[1])

        # The slope jumps at the loss's kinks, so it need not get small, as `line_search` asks.
        one = jnp.ones((), x.dtype)
        length = lax.fori_loop(0, _BISECTIONS, bisect, (0 * one, one))[1]
        length = jnp.where(predicted <= accuracy.absolute, 1, length)
        move = start + length * direction
        point, multiplier = envelope(move)

        apart = jnp.abs(x + move - point)
        apart = jnp.maximum(apart - 4 * eps * linalg.norm(jnp.abs(point) + apart), 0)
        infeasible = jnp.sum((jnp.abs(multiplier) + slopes.typical) * apart)
        # Past a kink of the envelope, its gradient is not the one that the model foresaw.
        foreseen = envelope(start)[1] + linalg.pull_back(root, linalg.apply(root, move - start))
        rounding = 16 * eps * (linalg.norm(point) / last.step + linalg.norm(multiplier))
        surprise = jnp.maximum(jnp.abs(multiplier - foreseen) - rounding, 0)
        surprise = jnp.sum(softness * surprise**2)
        gap = jnp.nan_to_num(
            found.gap + predicted + infeasible + surprise, nan=jnp.inf, posinf=jnp.inf
        )
        solved = gap <= 3 * accuracy.absolute + accuracy.relative * program.reduction(move)
        left = jnp.where(length > 0.9, jnp.minimum(predicted, surprise), predicted + surprise)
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

    zero, duals = jnp.zeros_like(x), jnp.zeros(program.row_count, x.dtype)
    nothing = Minimum(
        zero, duals, jnp.full_like(first_step, jnp.inf), jnp.zeros((), bool), jnp.int32(0)
    )
    start = _Multiplier(nothing, x, zero, first_step, jnp.int32(0))
    end = lax.while_loop(unfinished, iterate, start)
    return trees.select(trees.all_finite(end.point), end.point, x), end.found


def _slope(program: Program, move: Array, direction: Array) -> Array:
    squares = linalg.apply(program.root, move) + program.offset
    slope = jnp.sum(squares * linalg.apply(program.root, direction)) + jnp.sum(
        program.linear * direction
    )
    if (rows := program.rows) is not None:
        duals = rows.slope(rows.residuals + linalg.apply(rows.matrix, move))
        slope += jnp.sum(duals * linalg.apply(rows.matrix, direction))
    return slope


def rows_to_keep(rows: int, d: int) -> int | None:
    """Portnoy and Koenker's size, both of the subsample and of the residuals left uncertain."""
    kept = math.ceil((rows * (d + 1)) ** (2 / 3))
    return kept if rows >= max(_LEAST_ROWS, 4 * kept) else None


def spaced(count: int, most: int) -> slice | np.ndarray:
    """At most `most` indices below `count`, spread so that no period in the data aliases them."""
    if count <= most:
        return slice(None)
    offsets = np.random.default_rng(0).random(most)
    return ((np.arange(most) + offsets) * (count / most)).astype(np.int32)


def _reduced(
    model: LinearizedModel, goal: Goal, rows: Rows, nothing: Program
) -> tuple[Program, Array]:
    """Portnoy and Koenker's reduction of very many `rows`, which come with no matrix.

    The residuals nearest to a kink keep their own rows. The others stay on their piece of the loss,
    unless the step is long. Then the reduction falls short of the prediction, and the damping
    rises. For a loss with corners the reduced model is nowhere above the full one and meets it at
    the anchor, so a check of it holds for all the residuals.

    Returns the program, and each residual's row in it. One with no row has an index past the end.
    """
    assert goal.kept is not None
    kept, slopes, shape = goal.kept, model.outer.box.upper, model.residuals.shape
    distances = _distances(model, goal, rows)
    some = distances[spaced(len(distances), _EDGE_SAMPLE)]
    edge = ranking.order_statistic(some, int(0.9 * len(some) * kept / len(distances)), 8)
    ranks = jnp.cumsum(distances <= edge, dtype=jnp.int32) - 1
    far = (distances > edge) | (ranks >= kept)
    if not model.outer.smooth:
        # The loss of a sum is at most the sum of the losses, and equal while the signs agree.
        period = shape[1] if jnp.size(slopes) > 1 else 1  # alike in their bounds
        groups = period * -(-_BUNDLES * len(goal.norms) // period)
        shell = jnp.log(jnp.fmax(distances / edge, 1)) / math.log(_SHELL_RATIO)
        kind = 2 * jnp.minimum(shell, _SHELLS - 1).astype(jnp.int32) + (rows.residuals > 0)
        bundles = groups * kind + jnp.arange(len(far), dtype=jnp.int32) % groups
        slots, count = jnp.where(far, kept + bundles, ranks), kept + 2 * _SHELLS * groups
        return nothing._replace(rows=_summed(model, rows, slots, count)), slots

    slots, duals = jnp.where(far, kept, ranks), rows.slope(rows.residuals)
    inside = (far & (duals == rows.residuals)).astype(duals.dtype).reshape(shape)
    linear = model.pull_back(jnp.where(far, duals, 0))
    program = nothing._replace(rows=_summed(model, rows, slots, kept), linear=linear)
    return program.plus_squares(weighted_root(model, inside)), slots


def _distances(model: LinearizedModel, goal: Goal, rows: Rows) -> Array:
    """For each residual, the length of the shortest scaled move that takes it to a kink."""
    norms = column_scales(goal.norms)

    def visit(_: None, block: Array) -> tuple[None, Array]:
        return None, linalg.apply((block / norms[None, :]) ** 2, jnp.ones_like(norms))

    lengths = jnp.sqrt(jacobians.fold(model.jacobian, visit, None)[1])
    gaps = (jnp.abs(rows.residuals - rows.curvature * bound) for bound in (rows.lower, rows.upper))
    return jnp.where(lengths > 0, (jnp.minimum(*gaps) + jnp.ravel(goal.noise)) / lengths, jnp.inf)


def _summed(model: LinearizedModel, rows: Rows, slots: Array, count: int) -> Rows:
    """`count` rows, each the sum of those that have its slot. An empty one is zero."""

    def visit(total: Array, block: Array, slots: Array) -> tuple[Array, None]:
        return total.at[jnp.ravel(slots)].add(block, mode="drop"), None

    def chosen(field: Array) -> Array:
        if not model.outer.smooth and jnp.size(model.outer.box.upper) == 1:
            return jnp.full(count, field[0])
        return jnp.full(count, field[0]).at[slots].set(field, mode="drop")

    zero = jnp.zeros((count, len(model.anchor)), model.anchor.dtype)
    matrix = jacobians.fold(model.jacobian, visit, zero, slots.reshape(model.residuals.shape))[0]
    residuals, counts = (zero[:, 0].at[slots].add(x, mode="drop") for x in (rows.residuals, 1))
    return Rows._make([matrix, residuals, *map(chosen, rows[2:-1]), jnp.maximum(counts, 1)])
