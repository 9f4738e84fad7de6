"""The subproblem by products with J: the method of multipliers, with semismooth Newton steps.

A loss or a regularizer with kinks is replaced by its Moreau envelope, shifted by the duals. That is
the augmented Lagrangian. In each *round* truncated Newton steps minimize it, its slopes become the
next duals, and the envelopes stiffen. If everything is smooth, only the Newton steps are left. Li,
Sun and Toh use this method for the lasso.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax._compile import linalg
from smodjax._support.trees import matmul, select
from smodjax.losses import Loss
from smodjax.solve import _jacobian
from smodjax.solve._point import ROUNDING, Point
from smodjax.solve._task import Task
from smodjax.solve.subproblem import _newton
from smodjax.solve.subproblem._base import Duals, Request, Step
from smodjax.solve.subproblem._splitting import Split, split

_ROUNDS, _NEWTON_STEPS = 60, 12  # the most of a subproblem, and of one round
_PRODUCTS, _ALL_PRODUCTS = 5000, 100_000  # the most pairs of a subproblem, and of a descent
_OVERHEAD = 100  # what a step counts as, besides those
_FORCING = 0.3  # conjugate gradients end when they gain less than this share: Nash and Sofer's test
_CENTRED = 0.3  # a round ends when Newton's decrement is this share of the drift of the duals
# The stiffness grows by a factor after a round of few steps that left this share of the drift.
_STIFFENING, _EASY, _SLOW = 2.0, 5, 0.15
_FINEST = 1e-4  # the least gap asked of a step that is not the last, as a share of its gain
_SHIFT = 1e-2  # the first that is added to Newton's matrix, since envelopes have flat directions


class _State(NamedTuple):
    """`move` and its `change` J move minimize the augmented Lagrangian so far.

    Attributes:
      decrement: that of the last Newton step, and `drift` how far the duals would move after it.
      shift: Levenberg's, as a share of the loss's typical curvature.
      patience: as in `_newton.patiently`.
    """

    move: Array
    change: Array
    decrement: Array
    drift: Array
    shift: Array
    patience: Array
    steps: Array
    products: Array


class _Rounds(NamedTuple):
    """The `step` so far, and the `duals` of the next round."""

    state: _State
    step: Step
    duals: Duals
    number: Array


@dataclasses.dataclass(frozen=True)
class _Lagrangian:
    """The augmented Lagrangian at these `duals`, as a function of the move."""

    task: Task
    point: Point
    request: Request
    jacobian: _jacobian.Products
    penalty: Split
    duals: Duals

    @property
    def has_kinks(self) -> bool:
        return self.task.piecewise or not self.task.loss.smooth

    @property
    def loss(self) -> Loss:
        return self.task.loss.majorant(self.point.residuals)

    @property
    def loss_step(self) -> Array:
        return 1 / self.duals.stiffness

    @property
    def stiffness(self) -> Array:
        """That of the envelopes, over the loss's typical curvature."""
        return self.duals.stiffness / self.point.sizes.weight

    @property
    def curvatures(self) -> Array:
        """That of the loss's envelope along each parameter."""
        return self.duals.stiffness * self.point.scales**2

    @property
    def steps(self) -> Array:
        return self.penalty.steps(self.curvatures)

    @property
    def convexity(self) -> Array:
        """The diagonal that makes the subproblem strongly convex."""
        return self.penalty.ridge + self.request.metric.damping * self.request.metric.scales**2

    def envelope(self, move: Array) -> tuple[Array, Array]:
        return self.penalty.envelope(self.point.x + move, self.duals.regularizer, self.steps)

    def pull(self, move: Array) -> Array:
        """The gradient of all terms but the loss."""
        x, (centre, metric, root, *_) = self.point.x, self.request
        pull = self.envelope(move)[0] + self.penalty.ridge * (x + move)
        pull += metric.damping * metric.scales**2 * (x - centre + move)
        return pull if root is None else pull + matmul(matmul(root, move), root)

    def slopes(self, change: Array) -> Array:
        residuals = self.point.residuals + change
        if not self.has_kinks:
            return self.loss.slope(residuals)
        duals, step = self.duals.loss, self.loss_step
        if not self.task.piecewise:
            return self.loss.envelope(duals, step).slope(residuals)
        box = self.loss.box  # which has a form that does not cancel, however large an outlier is
        return jnp.clip((residuals + step * duals) / (step + box.curvature), *box.bounds(residuals))

    def drift(self, move: Array, change: Array) -> Array:
        """The squared distance from the duals to the slopes, in units of the objective."""
        drift = jnp.sum(self.steps * (self.envelope(move)[0] - self.duals.regularizer) ** 2)
        if not self.has_kinks:
            return drift
        return drift + self.loss_step * jnp.sum((self.slopes(change) - self.duals.loss) ** 2)

    def imbalance(self, now: _State, apart: Array) -> Array:
        """What the gradient could still gain, by strong convexity. Its rounding is left out."""
        slopes, (pulls, nearest) = self.slopes(now.change), self.envelope(now.move)
        gradient = self.jacobian.pull_back(slopes) + self.pull(now.move) + self.convexity * apart
        typical = linalg.norm(jnp.ravel(slopes)) / self.task.rows**0.5
        if self.has_kinks:  # an envelope magnifies the rounding of what it is given
            typical *= 1 if self.task.piecewise else jnp.maximum(self.stiffness, 1)
            typical += linalg.norm(jnp.ravel(now.change)) / self.task.rows**0.5 / self.loss_step
        terms = typical * self.point.norms + jnp.where(pulls == 0, 0, jnp.abs(nearest) / self.steps)
        excess = jnp.maximum(jnp.abs(gradient) - ROUNDING * self.task.eps * terms, 0)
        return jnp.sum(excess**2 / self.convexity) / 2


def minimize(task: Task, point: Point, request: Request) -> Step:
    jacobian = _jacobian.products(task, point.x, point.matrix)
    lagrangian = functools.partial(_Lagrangian, task, point, request, jacobian, split(task))

    def one_round(carry: _Rounds) -> _Rounds:
        augmented, now = lagrangian(carry.duals), carry.state
        change = jacobian.apply(now.move)  # a sum of many steps has gathered rounding
        now = lax.while_loop(
            _off_centre,
            functools.partial(_newton_step, augmented),
            now._replace(change=change, steps=0 * now.steps),
        )
        return _Rounds(now, *_assessed(augmented, now, carry.state.drift), carry.number + 1)

    def unfinished(carry: _Rounds) -> Array:
        within = (carry.number < _ROUNDS) & (carry.state.products < _PRODUCTS)
        return ~carry.step.solved & within & (carry.state.decrement >= 0)

    zero, count, table = jnp.zeros_like(point.value), jnp.int32(0), jnp.zeros_like(point.residuals)
    move, patience = jnp.zeros_like(point.x), request.duals.patience
    start = _State(move, table, point.sizes.scale, zero, zero + _SHIFT, patience, count, count)
    duals = request.duals._replace(stiffness=_first_stiffness(task, point, request.duals))
    nothing = Step(point.x, table, table, zero, zero + jnp.inf, duals, jnp.zeros((), bool), zero)
    return lax.while_loop(unfinished, one_round, _Rounds(start, nothing, duals, count)).step


def _first_stiffness(task: Task, point: Point, duals: Duals) -> Array:
    """An affine inner keeps its subproblem. Any other has a new one, which starts softly.

    As the residuals of an exact fit vanish it stays as soft, so that they lie inside the envelope's
    parabola and Newton's method meets no kink.
    """
    last, typical = duals.stiffness / _STIFFENING, point.sizes.weight
    return jnp.where(last > 0, last if task.affine else jnp.minimum(last, typical), typical)


def _off_centre(now: _State) -> Array:
    far = (now.drift > 0) & (now.decrement > _CENTRED * now.drift)
    return (now.steps == 0) | (far & (now.steps < _NEWTON_STEPS) & (now.products < _PRODUCTS))


def _newton_step(augmented: _Lagrangian, now: _State) -> _State:
    task, point, request = augmented.task, augmented.point, augmented.request
    jacobian, duals = augmented.jacobian, augmented.duals
    slopes, bend = jax.linearize(augmented.slopes, now.change)
    pull, stiffen = jax.linearize(augmented.pull, now.move)
    gradient = jacobian.pull_back(slopes) + pull

    held = augmented.penalty.held(point.x + now.move, duals.regularizer, augmented.steps)
    kinked = augmented.has_kinks | jnp.any(held)
    excess = jnp.maximum(augmented.stiffness, 1)
    shift = kinked * now.shift * augmented.curvatures / excess**2
    diagonal = augmented.convexity + shift + held / augmented.steps
    precondition = _newton.preconditioner(
        task, point, jacobian, bend, diagonal, request.curvature, now.patience
    )

    def multiply(v: Array) -> Array:
        return jacobian.pull_back(bend(jacobian.apply(v))) + stiffen(v) + shift * v

    # With no kinks to cross, a forcing term that shrinks makes the convergence superlinear.
    forcing = _FORCING * jnp.fmin(jnp.sqrt(now.decrement / point.sizes.scale), 1)
    forcing = forcing if task.affine else jnp.minimum(forcing, request.relative)
    forcing = jnp.where(kinked, _FORCING, jnp.maximum(forcing, task.eps))

    def goes_on(cg: _newton.Iterate) -> Array:
        gains = cg.count.astype(task.dtype) * cg.last >= forcing * cg.gain
        matters = jnp.sum(cg.residual**2 / augmented.convexity) > request.absolute / 2
        return gains & (matters | kinked) & (now.products + cg.count < _PRODUCTS)

    found, patience = _newton.patiently(
        jacobian, now.patience, multiply, precondition, -gradient, goes_on
    )
    direction, along = found.x, jacobian.apply(found.x)

    def slope(length: Array) -> Array:
        of_loss = jnp.vdot(augmented.slopes(now.change + length * along), along)
        return of_loss + jnp.vdot(augmented.pull(now.move + length * direction), direction)

    length = _newton.line_search(slope, -found.gain)
    move, change = now.move + length * direction, now.change + length * along
    factor = jnp.where(length == 1, 0.25, jnp.where(length < 0.25, 4, 1))
    return _State(
        move=move,
        change=change,
        decrement=found.gain,
        drift=augmented.drift(move, change),
        shift=jnp.clip(factor * now.shift, task.eps**0.5, excess),
        patience=patience,
        steps=now.steps + 1,
        products=now.products + found.count + 2,
    )


def _assessed(augmented: _Lagrangian, now: _State, last_drift: Array) -> tuple[Step, Duals]:
    """The feasible point next to the Lagrangian's minimum with its gap, and the next duals."""
    task, point, request, loss = augmented.task, augmented.point, augmented.request, augmented.loss
    slopes, (pulls, x) = augmented.slopes(now.change), augmented.envelope(now.move)
    move, apart = x - point.x, x - (point.x + now.move)
    change = lax.cond(jnp.any(apart != 0), augmented.jacobian.apply, lambda _: now.change, move)

    promised = task.penalty(point.x) - task.penalty(x) - loss.increase(point.residuals, change)
    if request.curvature is not None:
        promised -= jnp.sum(matmul(request.curvature, move) ** 2) / 2
    # The pulls are subgradients at x, and the slopes are at `nearest`.
    nearest, off = point.residuals + now.change, change - now.change
    if augmented.has_kinks:
        off += augmented.loss_step * (slopes - augmented.duals.loss)
        nearest = loss.envelope(augmented.duals.loss, augmented.loss_step).nearest(nearest)
    off -= jnp.clip(off, -point.noise, point.noise)  # no residual is known better
    fenchel = jnp.maximum(loss.increase(nearest, off) - jnp.vdot(slopes, off), 0)
    gap = jnp.nan_to_num(fenchel + augmented.imbalance(now, apart), nan=jnp.inf, posinf=jnp.inf)

    # A step that clearly gains needs no proof, so an estimate of the gap will do.
    gain, estimate = promised - request.metric.cost(move), fenchel + now.drift
    relative = request.relative if task.affine else jnp.maximum(request.relative, _FINEST)
    rough = (gain > 2 * request.absolute) & (estimate < relative * gain)
    stiffens = (now.steps <= _EASY) & (now.drift > _SLOW * last_drift)
    stiffness = jnp.where(stiffens, _STIFFENING, 1) * augmented.duals.stiffness
    stiffness = jnp.minimum(stiffness, task.eps**-0.4 * point.sizes.weight)
    duals = Duals(slopes, pulls, stiffness, now.patience)
    work = (now.products + _OVERHEAD).astype(task.dtype) / _ALL_PRODUCTS
    step = Step(x, change, change, promised, gap, duals, rough | (gap <= request.absolute), work)
    # Once the duals are good enough they stay, so that Newton's steps can remove the imbalance.
    good = fenchel <= request.absolute / 2
    return step, select(good, augmented.duals._replace(patience=now.patience), duals)
