"""The iteration. Each pass solves one subproblem, evaluates one point, and judges it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax._compile import linalg
from smodjax._support import trees
from smodjax.solve import _hints, _jacobian, _point, subproblem
from smodjax.solve._point import Point
from smodjax.solve._result import Status
from smodjax.solve._rules import Rule
from smodjax.solve._runners import Entry, Runner, Stage
from smodjax.solve._task import Task
from smodjax.solve.descent import _curvature, _stationarity, _trust, _verdict
from smodjax.solve.descent._stationarity import Test
from smodjax.solve.descent._trust import Watch
from smodjax.solve.descent._verdict import Found
from smodjax.solve.subproblem import Duals, Metric, Request, Step

_ROUGHEST = 0.1  # the largest gap of a subproblem, as a share of its gain
# inner's curvature speeds up the end of a descent, and slows its way along a valley. So a long
# descent tries it for the last passes of each period.
_PERIOD, _TRIED = 120, 20
_RESTRAINTS = 2  # after more, the curvature is asked which parameters cannot be to blame


class Descent(NamedTuple):
    """The state of the loop.

    Attributes:
      home: the centre of the steps: the point, or where a watch began.
      returns: whether the next pass only evaluates `home`, as the first one does.
      error: the last model's error, as a share of its promise.
      curvature: inner's, or None. `bent` says whether the model has it, and `stale` that it must be
        measured before the next pass.
      suspects: as in `Outcome`, and `restraints` counts the steps that one of them has spoilt.
      refused: the last trial that was not finite, and `broken` whether nothing has gained since.
      budget: the share of the work that is left, and `limit` that of the passes.
    """

    point: Point
    home: Any
    returns: Any
    metric: Metric
    watch: Watch
    test: Test
    duals: Duals
    error: Any
    curvature: Any
    bent: Any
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
        rough = run(runner.call(subproblem.subsample, task), x, on)
        runner.forget(mark, True)
        x = runner.call(_better, task, x, rough.x)
    found = run(task, x, on)
    if not task.plan.fallback:
        return found
    dearer = dataclasses.replace(task, plan=task.plan.fallback)
    stalled = on & found.has(Status.STALLED) & (limit > 0)
    return runner.when(stalled, lambda on: run(dearer, found.x, on), found)


def _better(task: Task, old: Array, new: Array) -> Array:
    old = task.feasible(old)
    return jnp.where(_point.excess(task, old, task.residuals(old), new)[0] < 0, new, old)


def unknown(task: Task, x: Array) -> Found:
    """A stand-in for a result."""
    nan, no, (table, *_, patience) = task.dtype.type(np.nan), np.False_, Duals.blank(task)
    return Found(x, nan, Status.STALLED.code, nan, nan, nan, table, patience, x, x, no, no)


def _begin(task: Task, x: Array, on: Any, limit: Any) -> Descent:
    """The state before the first pass, which fills it in. Making it compiles nothing."""
    zero, count, no, d = task.dtype.type(0), np.int32(0), np.False_, task.size
    metric = Metric(zero, np.zeros(d, task.dtype))
    return Descent(
        point=Point.blank(task),
        home=x,
        returns=~no,
        metric=metric,
        watch=Watch(count, zero, zero, metric),
        # The model of a convex task needs no damping.
        test=Test.first(task.dtype, (limit == 0) | task.convex),
        duals=Duals.blank(task),
        error=task.dtype.type(_ROUGHEST),
        curvature=np.zeros((d, d), task.dtype) if _curvature.is_modelled(task) else None,
        **dict.fromkeys(("bent", "stale", "broken", "moved"), no),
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
    least = subproblem.least_damping(task) * now.point.sizes.weight
    if task.plan.direct:  # along nearly collinear columns, steps need even less
        least = jnp.minimum(least, now.metric.damping)
    return Metric(least, now.point.scales)


def _metric(task: Task, now: Descent) -> Metric:
    least = _undamped(task, now)
    damped = now.metric._replace(damping=jnp.maximum(now.metric.damping, least.damping))
    return trees.select(now.test.checking, least, damped)


@_hints.fused
def _propose(task: Task, now: Descent) -> Step:
    def solve() -> Step:
        # A subproblem need not be solved more exactly than it models the objective.
        relative = jnp.where(now.test.checking, 0, now.error)
        root = None if now.curvature is None else jnp.where(now.bent, now.curvature, 0)
        absolute = _stationarity.levels(task, now.point).aim / 4
        request = Request(now.home, _metric(task, now), root, absolute, relative, now.duals)
        return subproblem.minimize(task, now.point, request)

    def stay() -> Step:
        zero, table = jnp.zeros_like(now.error), jnp.zeros_like(now.point.residuals)
        return Step(task.feasible(now.home), table, table, zero, zero, now.duals, zero == 0, zero)

    return lax.cond(now.returns, stay, solve)


@_hints.fused
def _judge(task: Task, now: Descent, step: Step, residuals: Array, matrix: Array | None) -> Descent:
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
        metric=trees.select(first, _trust.initial(point), now.metric),
        done=first & (~point.finite | _verdict.has_no_gradient(task, point)),
    )


def _stepped(task: Task, now: Descent, step: Step, trial: Point) -> Descent:
    point, metric, checking = now.point, _metric(task, now), now.test.checking
    levels = _stationarity.levels(task, point, step.intended)
    promise = jnp.maximum(step.promised - metric.cost(step.x - point.x) + step.gap, 0)
    if task.loss.nonnegative and task.custom is None:
        promise = jnp.minimum(promise, task.samples * point.value)

    outcome = _outcome(task, now, step, trial, levels.slack)
    lends = ~checking & (promise > levels.tolerated)
    decision = _trust.decide(task.rules, metric, now.watch, outcome, lends)
    last = (now.passes >= now.limit) | (now.budget <= 0) | _verdict.has_vanished(task, point)
    test = _stationarity.update(now.test, promise, levels, decision.gained, last)
    on_credit = now.test._replace(progress=now.test.progress + decision.gained)
    test = trees.select((now.watch.steps > 0) | (decision.watch.steps > 0), on_credit, test)

    moves, gains = decision.moves & ~test.done, decision.gained > levels.tolerated
    phase = now.passes % _PERIOD
    bent = (now.bent & (phase > 0)) | (phase >= _PERIOD - _TRIED) | (checking & ~test.checking)
    bent &= task.rules[Rule.CURVATURE]
    asks = decision.restrains & (now.restraints == _RESTRAINTS)
    stale = asks | (bent & (~now.bent | (decision.gained > 0)))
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
        bent=bent,
        stale=stale & (now.curvature is not None),
        restraints=now.restraints + decision.restrains.astype(jnp.int32),
        refused=jnp.where(trial.finite | checking, now.refused, trial.x),
        broken=(now.broken | ~trial.finite) & ~gains,
        moved=now.moved | gains,
        budget=now.budget - step.work,
        done=test.done,
    )


def _outcome(task: Task, now: Descent, step: Step, trial: Point, slack: Array) -> _trust.Outcome:
    point, estimate = now.point, step.change
    if trial.matrix is not None:  # the trapezoidal rule
        ahead = _jacobian.products(task, trial.x, trial.matrix).apply(trial.x - point.x)
        estimate = (estimate + ahead) / 2
    actual = _point.difference(
        point.residuals, trial.residuals, estimate, point.noise + trial.noise
    )
    saved = task.penalty(point.x) - task.penalty(trial.x) + slack
    modelled, gained = (
        saved - task.loss.increase(point.residuals, c) for c in (step.change, actual)
    )
    change = linalg.norm(jnp.ravel(step.change))
    return _trust.Outcome(
        point, trial, step.promised + slack, modelled, gained, change, now.suspects
    )


def _measure_curvature(task: Task, now: Descent) -> Descent:
    if now.curvature is None:
        return now
    duals = task.loss.slope(now.point.residuals) if task.loss.smooth else now.duals.loss
    root, suspects = _curvature.measured(task, now.point, duals, _undamped(task, now))
    # Parameters that were restrained for what others did are let go.
    scales = jnp.where(suspects | now.bent, now.metric.scales, now.point.scales)
    metric = now.metric._replace(scales=scales)
    return now._replace(curvature=root, suspects=suspects, metric=metric, stale=np.False_)


def _conclude(task: Task, end: Descent) -> Found:
    point, test = end.point, end.test
    easy, reach = _verdict.survey(task, point, end.passes)
    return Found(
        x=point.x,
        value=point.value,
        status=_verdict.status(task, point, end.duals.loss, test, end.broken, end.passes),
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
