"""From one start to a stationary point, by prox-linear steps on all the data.

Each pass solves one subproblem, evaluates one point, and judges it.

This is Levenberg and Marquardt's method with each parameter scaled by its column of J, and three
additions:

- *The watchdog* of Chamberlain and others. In a curved valley, or along a curved kink, a long step
  ends up the side and the next one comes back down. So a poor step is taken on credit, and judged
  with its successors. These keep its centre, so together they approach a proximal point step.
- *Restraint.* A parameter whose own move makes its column of J collapse or blow up has left the
  region that the model knows. It may gain at once, and then sit on a plateau for good. So the step
  is refused, and that parameter alone is damped more. One in which inner is affine is never blamed.
- *inner's curvature*, which the prox-linear model leaves out. It matters where large residuals meet
  a singular Jacobian, or where fewer residuals than parameters sit on a kink. There the model alone
  keeps predicting a decrease at a point that is stationary.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax import subproblem
from smodjax._compile import linalg, precision
from smodjax._compile.modes import NO_DERIVATIVE
from smodjax._support import trees
from smodjax._support.sampling import sample_indices
from smodjax._support.trees import matmul
from smodjax.jacobians import Form
from smodjax.solve import _point, _stopping
from smodjax.solve._point import Point
from smodjax.solve._result import Status
from smodjax.solve._runners import Entry, Runner, Stage, fused
from smodjax.solve._stopping import Found, Test
from smodjax.solve._task import Plan, Rule, Task
from smodjax.subproblem import Goal, Subproblem, Trial, WarmStart

_FIRST_DAMPING = 1e-3  # over the loss's typical curvature
_TAKEN, _POOR, _GOOD = 0.01, 0.25, 0.75  # ratios of the actual to the predicted decrease
_WATCHED = 3  # the most steps that are judged together
_COLLAPSE, _BLOW_UP = 0.1, 1e3  # factors on a column's norm that no single step should bring about
_ON_KINK = 1e-6  # as a share of the typical residual
_ROUGHEST = 0.1  # the largest gap of a subproblem, as a share of its gain
# inner's curvature speeds up the end of a descent, and slows its way along a valley. So a long
# descent tries it for the last passes of each period.
_PERIOD, _TRIED = 120, 20
_RESTRAINTS = 2  # after more, the curvature is asked which parameters cannot be to blame
_WORK = 1e11  # about the multiply-adds that a descent may spend on factorizations
_STEPS = 100, 5000  # the least and the most steps that this allows
_PRODUCTS, _OVERHEAD = (
    100_000,
    100,
)  # the most pairs of a descent, and what a step counts as besides
_ROUGH = 0.1  # the tolerance on a subsample, in losses of one residual. Chance moves its fit more


class Metric(NamedTuple):
    """The proximal term damping |scales move|^2 / 2, beside the summed loss."""

    damping: Array
    scales: Array

    def cost(self, move: Array) -> Array:
        return jnp.sum((jnp.sqrt(self.damping) * self.scales * move) ** 2) / 2


def least_damping(task: Task) -> Array | float:
    """The damping, over the loss's typical curvature, at which rounding still promises nothing.

    In a direction that changes nothing the gradient is about eps, and promises eps^2 / damping.
    """
    return jnp.minimum((4 * task.eps) ** 2 / task.tolerance, 1e-6)


class Outcome(NamedTuple):
    """How a step from `point` to `trial` went.

    `predicted` is the decrease of the subproblem's model, `modelled` that of the linearized
    residuals, and `actual` the true one. `change` is the norm of J s. `suspects` are the
    parameters in which inner may not be affine.
    """

    point: Point
    trial: Point
    predicted: Array
    modelled: Array
    actual: Array
    change: Array
    suspects: Array

    @property
    def ratio(self) -> Array:
        return jnp.where(self.trial.finite & (self.predicted > 0), self.actual / self.predicted, -1)


class Watch(NamedTuple):
    """The steps on credit, their gain, the first one's promise, and the metric if they fail."""

    steps: Any
    actual: Any
    predicted: Any
    refused: Metric


class Decision(NamedTuple):
    """`moves` to the trial, or `returns` to where a watch began. `actual` is what is now secure."""

    metric: Metric
    watch: Watch
    moves: Array
    returns: Array
    restrains: Array
    actual: Array


def _scales(task: Task, point: Point) -> Array:
    """The norms of J's columns, which make steps independent of the parameters' units.

    With more parameters than residuals they would pick, of the many steps that fit, one that moves
    the least sensitive parameters furthest. So there no scale is below the mean.
    """
    if task.affine or task.size <= task.rows:
        return point.scales
    return jnp.maximum(point.scales, jnp.mean(point.norms))


def initial(task: Task, point: Point) -> Metric:
    return Metric(_FIRST_DAMPING * point.sizes.weight, _scales(task, point))


def decide(task: Task, metric: Metric, watch: Watch, step: Outcome, may_relax: Array) -> Decision:
    """`may_relax` says whether a watch may begin."""
    collapsed = _collapsed(step) & task.rules[Rule.RESTRAINT]
    sound = ~jnp.any(collapsed) & step.trial.finite & (step.predicted > 0)
    accepted, refused = sound & (step.ratio > _TAKEN), _refused(metric, step, collapsed)
    curved = step.modelled - step.actual > (step.predicted - step.actual) / 2

    # From far up the side, the way back would be a sum of gains that cancel.
    near = jnp.all(_COLLAPSE * step.trial.norms <= step.point.scales)
    near &= step.ratio > -(precision.limits(step.actual.dtype).eps ** -0.75)

    watching = watch.steps > 0
    begins = may_relax & ~watching & sound & curved & near & (step.ratio < _GOOD)
    begins &= task.rules[Rule.WATCHDOG]
    watch = trees.select(watching, watch, Watch(0, 0, step.predicted, refused))
    actual = watch.actual + jnp.where(accepted | begins, step.actual, 0)
    paid = actual > _TAKEN * watch.predicted
    goes_on = begins | (watching & accepted & ~paid & (watch.steps + 1 < _WATCHED))

    damping = _lowered(metric.damping, step.trial, actual / watch.predicted, watching)
    taken = Metric(damping, _scales(task, step.trial))
    return Decision(
        metric=trees.select(goes_on, metric, trees.select(paid, taken, watch.refused)),
        watch=watch._replace(steps=jnp.where(goes_on, watch.steps + 1, 0), actual=actual),
        moves=accepted | begins,
        restrains=jnp.any(collapsed),
        returns=watching & ~paid & ~goes_on,
        actual=jnp.where(paid & ~goes_on, actual, 0),
    )


def _collapsed(step: Outcome) -> Array:
    """For each parameter, whether its own move has made its column collapse or blow up."""
    before, after, move = step.point.norms, step.trial.norms, step.trial.x - step.point.x
    felt = jnp.abs((after - before) * move) > 0.1 * step.change
    leapt = (jnp.abs(move) > 2 * jnp.abs(step.point.x)) & (step.point.x != 0)
    shrunk = (after < _COLLAPSE * before) & (felt | leapt)
    grown = (after > _BLOW_UP * before) & felt & (step.ratio < _TAKEN)
    blamed = step.suspects & jnp.where(step.trial.finite, shrunk | grown, ~jnp.isfinite(after))
    return blamed | (_flung(step) > _BLOW_UP)


def _flung(step: Outcome) -> Array:
    """The factor by which a failed step has made each parameter and its column both grow.

    It is large in a product of two factors near zero, each of which is the other's column. The
    root of it would have been the right factor on their scales.
    """
    before, after = (jnp.stack([jnp.abs(at.x), at.norms]) for at in (step.point, step.trial))
    counts = jnp.all(before > 0, axis=0) & (step.ratio < _TAKEN)
    return jnp.where(counts, jnp.nan_to_num(jnp.fmin(*(after / before)), posinf=1), 1)


def _lowered(damping: Array, trial: Point, ratio: Array, watched: Array) -> Array:
    """The damping falls the faster, the better the model was."""
    fall = jnp.where(watched, 0.5, jnp.clip(jnp.abs(1 - ratio), 0.03, 1 / 3))
    factor = jnp.where(ratio > _GOOD, fall, jnp.where(ratio > _POOR, 1, 2))
    return _bounded(factor * damping, trial)


def _refused(metric: Metric, step: Outcome, collapsed: Array) -> Metric:
    """Enough damping to halve the step, whether the model is linear or quadratic along it."""
    length = linalg.norm(metric.scales * (step.trial.x - step.point.x))
    halving = 2 * step.predicted / length / length
    raised = jnp.maximum(2 * metric.damping, jnp.where(jnp.isfinite(halving), halving, 0))
    squares = jnp.maximum(raised / metric.damping, _flung(step))
    restraint = jnp.where(collapsed, jnp.maximum(4, jnp.sqrt(squares)), 1)
    damping = jnp.where(jnp.any(collapsed), metric.damping, raised)
    return Metric(_bounded(damping, step.point), restraint * metric.scales)


def _bounded(damping: Array, point: Point) -> Array:
    limits = precision.limits(damping.dtype)
    return jnp.clip(damping, (4 * limits.eps) ** 2 * point.sizes.weight, limits.max * limits.eps)


def _has_curvature(task: Task) -> bool:
    """Whether there is any, and a matrix of it is no larger than what steps factor anyway."""
    narrow = task.plan.form is Form.ROWS and task.size <= task.rows
    return not task.affine and (task.direct or narrow)


def _curvature(task: Task, point: Point, duals: Array, least: Metric) -> tuple[Array, Array]:
    """C, and the parameters in which inner is not affine.

    C^T C is the positive part of the Hessian of duals @ inner. The part is taken in variables
    that whiten the model. It then depends on no units, and is the whole Hessian along the model's
    flat directions.
    """
    try:
        hessian = task.hessian(point.x, duals)
    except NO_DERIVATIVE:  # inner has no second derivative
        return jnp.zeros((task.size, task.size), task.dtype), jnp.ones(task.size, bool)
    free, nonlinear = _is_free(task, point), linalg.diagonal(hessian) != 0
    hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)

    weights = jnp.full(point.residuals.shape, point.sizes.weight)
    if not task.loss.smooth:
        weights /= jnp.abs(point.residuals) / point.sizes.residual + _ON_KINK
    model = subproblem.weighted_root(point.model(task), jnp.sqrt(weights))
    ridge = jnp.diag(jnp.sqrt(least.damping) * least.scales)
    upper = linalg.triangle(jnp.concatenate([model, ridge]))
    half = linalg.solve_upper(upper, hessian, transpose=True)
    values, vectors = jnp.linalg.eigh(linalg.solve_upper(upper, half.T, transpose=True))
    found = jnp.sqrt(jnp.maximum(values, 0))[:, None] * matmul(vectors.T, upper)
    return jnp.where(jnp.all(jnp.isfinite(found)), found, 0), nonlinear


def _is_free(task: Task, point: Point) -> Array:
    """Which parameters are neither on a bound nor held at zero."""
    x = point.x
    if task.regularizer is None or not task.separable:
        return jnp.ones(len(x), bool)
    nudge = task.eps**0.5 * (jnp.abs(x) + point.sizes.residual / point.scales)
    return (x != 0) & (task.feasible(x + nudge) != x) & (task.feasible(x - nudge) != x)


class Descent(NamedTuple):
    """The state of the loop.

    Attributes:
      home: the centre of the steps: the point, or where a watch began.
      returns: whether the next pass only evaluates `home`, as the first one does.
      error: the last model's error, as a share of its promise.
      curvature: inner's, or None. `second_order` says whether the model has it, and `stale` that
        it must be measured before the next pass.
      suspects: as in `Outcome`, and `restraints` counts the steps that one of them has spoilt.
      refused: the last trial that was not finite, and `broken` whether nothing has actual since.
      budget: the share of the work that is left, and `limit` that of the passes.
    """

    point: Point
    home: Any
    returns: Any
    metric: Metric
    watch: Watch
    test: Test
    duals: WarmStart
    error: Any
    curvature: Any
    second_order: Any
    stale: Any
    suspects: Any
    restraints: Any
    refused: Any
    broken: Any
    moved: Any
    passes: Any
    limit: Any
    budget: Any
    entry: Entry
    done: Any


def descend(runner: Runner, task: Task, x: Array, on: Any, limit: Any = np.int32(2**30)) -> Found:  # noqa: B008
    """Descends from x if `on`, in about `limit` passes at most. With 0 it only checks x."""

    def run(task: Task, x: Array, on: Any) -> Found:
        return runner.run(_DESCENT, task, _begin(task, x, on, limit))

    if task.plan.kept:
        mark = runner.mark()
        rough = run(runner.call(_subsample, task), x, on)
        runner.forget(mark, True)
        x = runner.call(_better, task, x, rough.x)
    found = run(task, x, on)
    if not task.plan.fallback:
        return found
    dearer = dataclasses.replace(task, plan=task.plan.fallback)
    stalled = on & found.has(Status.STALLED) & (limit > 0)
    return runner.when(stalled, lambda on: run(dearer, found.x, on), found)


def _subsample(task: Task) -> Task:
    """The task whose fit is near enough to tell which residuals to keep."""
    assert task.plan.kept is not None
    positions = jnp.arange(-(-task.plan.kept // task.width))
    indices = sample_indices("shuffle", jnp.uint32(0), jnp.uint32(0), positions, task.samples)
    tolerance = jnp.maximum(task.tolerance, _ROUGH / task.plan.kept)
    return dataclasses.replace(task.take(indices), tolerance=tolerance, plan=Plan())


def _cold(task: Task) -> WarmStart:
    return WarmStart.cold((task.samples, task.width), task.size, task.dtype)


def _work(task: Task, step: Trial) -> Array:
    """The step's share of all that one descent may spend."""
    if not task.direct:
        return (step.work + _OVERHEAD).astype(task.dtype) / _PRODUCTS
    kept = task.plan.kept or task.rows
    work = kept * task.size * min(kept, task.size) * (30 if task.piecewise else 3)
    return jnp.asarray(1 / np.clip(_WORK / work, *_STEPS), task.dtype)


def _better(task: Task, old: Array, new: Array) -> Array:
    old = task.feasible(old)
    return jnp.where(_point.excess(task, old, task.residuals(old), new)[0] < 0, new, old)


def unknown(task: Task, x: Array) -> Found:
    """A stand-in for a result."""
    nan, no, (table, *_, patience) = task.dtype.type(np.nan), np.False_, _cold(task)
    return Found(x, nan, Status.STALLED.code, nan, nan, nan, table, patience, x, x, no, no)


def _begin(task: Task, x: Array, on: Any, limit: Any) -> Descent:
    """The state before the first pass, which fills it in. Making it compiles nothing."""
    zero, count, no, d = task.dtype.type(0), np.int32(0), np.False_, task.size
    metric = Metric._make([zero, np.zeros(d, task.dtype)])
    return Descent(
        point=Point.blank(task),
        home=x,
        returns=~no,
        metric=metric,
        watch=Watch(count, zero, zero, metric),
        # The model of a convex task needs no damping.
        test=Test.first(task.dtype, (limit == 0) | task.convex),
        duals=_cold(task),
        error=task.dtype.type(_ROUGHEST),
        curvature=np.zeros((d, d), task.dtype) if _has_curvature(task) else None,
        **dict.fromkeys(("second_order", "stale", "broken", "moved"), no),
        suspects=np.ones(d, bool),
        restraints=count,
        refused=x,
        passes=count,
        limit=limit,
        budget=task.dtype.type(1),
        entry=Entry(zero, zero, count),
        done=~on,
    )


def _advance(task: Task, now: Descent) -> Descent:
    step = _propose(task, now)
    return _judge(task, now, step, *_point.linearized(task, step.x))


def _undamped(task: Task, now: Descent) -> Metric:
    least = least_damping(task) * now.point.sizes.weight
    least = jnp.minimum(least, now.metric.damping)  # nearly collinear columns need even less
    return Metric(least, now.point.scales)


def _metric(task: Task, now: Descent) -> Metric:
    least = _undamped(task, now)
    damped = now.metric._replace(damping=jnp.maximum(now.metric.damping, least.damping))
    return trees.select(now.test.checking, least, damped)


@fused
def _propose(task: Task, now: Descent) -> Trial:
    def solve() -> Trial:
        # A subproblem need not be solved more exactly than it models the objective.
        relative = jnp.where(now.test.checking, 0, now.error)
        root = None if now.curvature is None else jnp.where(now.second_order, now.curvature, 0)
        absolute = _stopping.levels(task, now.point).aim / 4
        point, metric, kept = now.point, _metric(task, now), task.plan.kept
        goal = Goal(
            absolute, relative, point.sizes, point.norms, point.noise, now.duals, task.affine, kept
        )
        rate, scales = (
            jnp.asarray(task.samples, task.dtype),
            1 / (jnp.sqrt(metric.damping) * metric.scales),
        )
        problem = Subproblem(
            point.model(task), now.home, rate, task.flat_regularizer(point.x), scales, root
        )
        return subproblem.minimize(problem, goal=goal)

    def stay() -> Trial:
        zero, table = jnp.zeros_like(now.error), jnp.zeros_like(now.point.residuals)
        return Trial(
            task.feasible(now.home), table, table, zero, zero, now.duals, zero == 0, jnp.int32(0)
        )

    return lax.cond(now.returns, stay, solve)


@fused
def _judge(
    task: Task, now: Descent, step: Trial, residuals: Array, matrix: Array | None
) -> Descent:
    trial = _point.measured(task, step.x, residuals, matrix)
    new = trees.select(now.returns, _arrived(task, now, trial), _stepped(task, now, step, trial))
    away = (new.watch.steps > 0) | new.returns
    home, value = trees.select(away, (now.home, now.entry.value), (new.point.x, new.point.value))
    rate = jnp.where(now.passes == 0, jnp.nan, task.samples / _metric(task, now).damping)
    entry = Entry(value, rate, (~step.solved).astype(jnp.int32))
    return new._replace(home=home, entry=entry, passes=now.passes + 1)


def _arrived(task: Task, now: Descent, point: Point) -> Descent:
    first = now.passes == 0
    return now._replace(
        point=point,
        returns=np.False_,
        metric=trees.select(first, initial(task, point), now.metric),
        done=first & (~point.finite | _stopping.has_no_gradient(task, point)),
    )


def _stepped(task: Task, now: Descent, step: Trial, trial: Point) -> Descent:
    point, metric, checking = now.point, _metric(task, now), now.test.checking
    levels = _stopping.levels(task, point, step.intended)
    promise = jnp.maximum(step.predicted - metric.cost(step.x - point.x) + step.gap, 0)
    if task.loss.nonnegative and task.custom is None:
        promise = jnp.minimum(promise, task.samples * point.value)

    outcome = _outcome(task, now, step, trial, levels.slack)
    may_relax = ~checking & (promise > levels.tolerated)
    decision = decide(task, metric, now.watch, outcome, may_relax)
    last = (now.passes >= now.limit) | (now.budget <= 0) | _stopping.has_vanished(task, point)
    test = _stopping.update(now.test, promise, levels, decision.actual, last)
    on_credit = now.test._replace(progress=now.test.progress + decision.actual)
    test = trees.select((now.watch.steps > 0) | (decision.watch.steps > 0), on_credit, test)

    moves, gains = decision.moves & ~test.done, decision.actual > levels.tolerated
    phase = now.passes % _PERIOD
    second_order = (
        (now.second_order & (phase > 0)) | (phase >= _PERIOD - _TRIED) | (checking & ~test.checking)
    )
    second_order &= task.rules[Rule.CURVATURE]
    asks = decision.restrains & (now.restraints == _RESTRAINTS)
    stale = asks | (second_order & (~now.second_order | (decision.actual > 0)))
    # A check that fails has gone far from the point, so its duals say little about it.
    duals = trees.select(checking & ~moves & (promise > levels.tolerated), now.duals, step.duals)
    return now._replace(
        point=trees.select(moves, trial, point),
        returns=decision.returns,
        metric=decision.metric,
        watch=decision.watch,
        test=test,
        duals=duals._replace(patience=step.duals.patience),
        error=jnp.fmin(jnp.abs(1 - outcome.ratio), _ROUGHEST),
        second_order=second_order,
        stale=stale & (now.curvature is not None),
        restraints=now.restraints + decision.restrains.astype(jnp.int32),
        refused=jnp.where(trial.finite | checking, now.refused, trial.x),
        broken=(now.broken | ~trial.finite) & ~gains,
        moved=now.moved | gains,
        budget=now.budget - _work(task, step),
        done=test.done,
    )


def _outcome(task: Task, now: Descent, step: Trial, trial: Point, slack: Array) -> Outcome:
    point, estimate = now.point, step.change
    if trial.matrix is not None:  # the trapezoidal rule
        ahead = trial.model(task).change(trial.x - point.x)
        estimate = (estimate + ahead) / 2
    actual = _point.difference(
        point.residuals, trial.residuals, estimate, point.noise + trial.noise
    )
    saved = task.penalty(point.x) - task.penalty(trial.x) + slack
    modelled, actual = (
        saved - task.loss.increase(point.residuals, c) for c in (step.change, actual)
    )
    change = linalg.norm(jnp.ravel(step.change))
    return Outcome(point, trial, step.predicted + slack, modelled, actual, change, now.suspects)


def _measure_curvature(task: Task, now: Descent) -> Descent:
    if now.curvature is None:
        return now
    duals = task.loss.slope(now.point.residuals) if task.loss.smooth else now.duals.loss
    root, suspects = _curvature(task, now.point, duals, _undamped(task, now))
    # Parameters that were restrained for what others did are let go.
    scales = jnp.where(suspects | now.second_order, now.metric.scales, _scales(task, now.point))
    metric = now.metric._replace(scales=scales)
    return now._replace(curvature=root, suspects=suspects, metric=metric, stale=np.False_)


def _conclude(task: Task, end: Descent) -> Found:
    point, test = end.point, end.test
    easy, reach = _stopping.survey(task, point, end.passes)
    return Found(
        x=point.x,
        value=point.value,
        status=_stopping.status(task, point, end.duals.loss, test, end.broken, end.passes),
        stationarity=jnp.where(
            test.promise == 0, 0, task.tolerance * (test.promise / test.tolerated)
        ),
        promise=test.promise / task.samples,
        tolerated=test.tolerated / task.samples,
        duals=task.scaled(end.duals.loss),
        patience=end.duals.patience,
        refused=end.refused,
        reach=reach,
        moved=end.moved,
        easy=easy,
    )


_DESCENT = Stage("descend", _advance, _conclude, _measure_curvature)
