"""Prox-linear steps on all the data under a trust-region rule, until the model promises nothing."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from smodjax._compile import kernel, linalg, staging
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import BoxLoss
from smodjax.solve import _control, _jacobian, _point, _trust
from smodjax.solve._control import (
    DETOUR,
    GUESSED_CHECK,
    RETURN,
    START,
    STEP,
    Control,
    Facts,
    Levels,
    Verdict,
)
from smodjax.solve._curvature import Curvature, curvature
from smodjax.solve._point import Point, flat
from smodjax.solve._proposal import Metric, Proposal, is_factored, propose
from smodjax.solve._runners import Entry, Stage
from smodjax.solve._task import ROUNDING, Sizes, Task, difference, increase
from smodjax.solvers import Accuracy

_AIM, _DEAR_AIM = 1e-6, 1e-2  # steps go on to this share of the tolerance, or on many rows to that
_WORK = 1e11  # about the multiply-adds after which a descent gives up
_PASSES = 100, 5000  # the least and the most that it makes before then
_KERNEL_ENTRIES = 4096  # from this size on XLA hands a sum to a library, which no kernel can call


class Descent(NamedTuple):
    """The state of the loop.

    Attributes:
      curvature: inner's as last measured, or None where J is not factored.
      home: the parameters at which a detour began, or else those of `point`.
      duals: the slopes of the loss in the last subproblem.
      refused: the last parameters at which the loss or its gradient was not finite.
      most_passes: a limit on them, beside that on the work.
    """

    start: Tree
    point: Point
    curvature: Curvature | None
    home: Tree
    duals: Any
    refused: Tree
    most_passes: Any
    control: Control
    entry: Entry

    @property
    def done(self) -> Array:
        return self.control.done

    @property
    def stale(self) -> Array:
        return self.control.stale


class Found(NamedTuple):
    """A result. `duals` are the loss's slopes there, and `refused` is as in `Descent`."""

    params: Tree
    value: Any
    duals: Any
    refused: Tree
    verdict: Verdict


class _Plan(NamedTuple):
    """A subproblem's solution, the most that its damped model can gain, and what to evaluate.

    If the pass `checks` the point, the `target` is the survey.
    """

    proposal: Proposal
    promise: Array
    checks: Array
    target: Tree


def begin(task: Task, params: Tree, enabled: Any, passes: Any = _PASSES[1]) -> Descent:
    """The state before the first pass, which fills it in. Making it compiles nothing."""
    dtype, d, rows = task.tolerance.dtype, trees.size(params), task.samples * task.width
    zero, vector, table = (
        dtype.type(0),
        np.zeros(d, dtype),
        np.zeros((task.samples, task.width), dtype),
    )
    stored = not task.matrix_free and _jacobian.block_size(task, d) is None
    matrix = np.zeros((rows, d), dtype) if stored else None
    return Descent(
        start=params,
        point=Point(params, table, matrix, vector, table, zero, Sizes(zero, zero, zero), zero),  # type: ignore[arg-type]
        curvature=Curvature.unknown(d, dtype) if is_factored(task.matrix_free, rows, d) else None,
        home=params,
        duals=table,
        refused=params,
        most_passes=np.int32(passes) if isinstance(passes, int) else passes,
        control=_control.begin(d, dtype, enabled),
        entry=Entry(zero, zero, np.int32(0)),
    )


def _is_small(task: Task, now: Descent) -> bool:
    d, rows = trees.size(now.start), task.samples * task.width
    plain = now.curvature is not None and task.separable and isinstance(task.outer, BoxLoss)
    return plain and (rows + 4 * d) * (d + 1) < _KERNEL_ENTRIES


def _effort(task: Task, now: Descent) -> bool | None:
    """A small least-squares pass has no inner loop, so compiling it costs more than running it."""
    return (task.piecewise or task.regularizer is not None) if _is_small(task, now) else None


def _needs_no_library(task: Task, now: Descent) -> bool:
    return _is_small(task, now) and all(
        equation.primitive.name != "dot_general"
        and all(math.prod(getattr(x.aval, "shape", ())) < _KERNEL_ENTRIES for x in equation.invars)
        for equation in staging.equations(jax.make_jaxpr(_point.linearized)(task, now.start).jaxpr)
    )


def _advance(task: Task, now: Descent) -> Descent:
    """One pass. On a small problem all but inner is two kernels, which compile and run quickly."""

    def fused(function: Callable[..., Any], *arguments: Tree) -> Any:
        if kernel.is_tracing() or not _is_small(task, now):
            return function(task, *arguments)
        bare = dataclasses.replace(task, inner=None, data=None)  # type: ignore[arg-type]
        return kernel.where_possible(function)(bare, *arguments)

    plan = fused(_propose, now)
    return fused(_judge, now, plan, _point.linearized(task, plan.target))


def _levels(task: Task, point: Point) -> Levels:
    eps, scale = jnp.finfo(point.value.dtype).eps, point.sizes.scale
    slack = ROUNDING * eps * jnp.abs(task.penalty(point.params))
    if not task.separable:  # such a prox rounds every entry
        slopes = jnp.abs(task.outer.slope(point.residuals))
        slack += jnp.sum(slopes * jnp.minimum(point.noise, point.sizes.residual))
    share = 1 if task.rough else _DEAR_AIM if task.kept else _AIM
    aim = jnp.minimum(jnp.maximum(share * task.tolerance, eps / 16), task.tolerance)
    tolerated = task.tolerance * scale + point.floor + slack
    return Levels(tolerated, aim * scale + point.floor / 16 + slack, slack)


def _undamped(task: Task, now: Descent) -> Metric:
    point = now.point
    return _trust.undamped(
        point.norms, point.sizes.weight, task.tolerance, now.curvature is not None
    )


def _metric(task: Task, now: Descent) -> Metric:
    (mode, own), least = (now.control.mode, now.control.metric), _undamped(task, now)
    # A guess may become a step, and along nearly collinear columns steps need even less damping.
    guess = least._replace(damping=jnp.minimum(least.damping, own.damping))
    return trees.select(
        mode < GUESSED_CHECK, own, trees.select(mode == GUESSED_CHECK, guess, least)
    )


def _propose(task: Task, now: Descent) -> _Plan:
    point, control, levels = now.point, now.control, _levels(task, now.point)
    metric, unravel = _metric(task, now), ravel_pytree(point.params)[1]

    def solve() -> _Plan:
        flatness = float(jnp.finfo(point.value.dtype).eps) ** 0.5
        # The kept residuals are the smallest.
        unit = point.sizes.unit * (task.kept or point.residuals.size) / point.residuals.size
        accuracy = Accuracy(unit, levels.aim / 4, control.accuracy, flatness)
        root = None
        if now.curvature is not None:  # at a saddle, the positive part would hide the way down
            misleading = now.curvature.saddle & (control.mode >= GUESSED_CHECK)
            root = jnp.where(control.bent & ~misleading, now.curvature.root, 0)
        proposal = propose(task, point, flat(now.home), root, metric, accuracy)
        cost = _trust.cost(metric, proposal.point - flat(point.params))
        promise = jnp.maximum(proposal.promised - cost, 0) + proposal.gap
        if isinstance(task.outer, BoxLoss) and task.custom is None:  # the objective is at least 0
            promise = jnp.minimum(promise, task.samples * point.value)
        checks = _control.checks(control.mode, promise, levels)
        target = jnp.where(_tends_to_zero(now, proposal.point), 0, proposal.point)
        return _Plan(
            proposal, promise, checks, unravel(jnp.where(checks, _point.survey(point), target))
        )

    def stay() -> _Plan:
        zero, no = jnp.zeros_like(point.value), jnp.zeros((), bool)
        proposal = Proposal(flat(now.home), zero, zero, now.duals, ~no)
        return _Plan(proposal, zero, no, task.feasible(now.home))

    return lax.cond(control.mode < STEP, stay, solve)


def _tends_to_zero(now: Descent, new: Array) -> Array:
    """Whether to try zero itself, which has no last digit that the steps could get right."""
    start, old, new = (
        jnp.max(now.control.metric.scales * jnp.abs(x))
        for x in (flat(now.start), flat(now.point.params), new)
    )
    return (
        (new < jnp.finfo(new.dtype).eps * start) & (new < 0.9 * old) & (now.control.passes % 3 == 0)
    )


def _judge(task: Task, now: Descent, plan: _Plan, linear: _point.Linearization) -> Descent:
    point, mode, proposal = now.point, now.control.mode, plan.proposal
    trial = _point.measured(task, linear)
    facts = _observe(task, now, plan, trial)
    fused = not kernel.is_tracing() and len(point.norms) < _KERNEL_ENTRIES
    advance = kernel.where_possible(_control.advance) if fused else _control.advance
    control, accept = advance(now.control, facts)
    if task.rough:
        control = control._replace(done=control.done | (control.mode >= GUESSED_CHECK))

    point, checking = trees.select(accept, trial, point), plan.checks
    rate = jnp.where(mode == START, jnp.nan, task.samples / _metric(task, now).damping)
    # A check that fails has gone far from the point, so its duals say little about it.
    duals = jnp.where((mode >= GUESSED_CHECK) & ~accept & ~control.done, now.duals, proposal.duals)
    refused = trees.select(trial.finite | checking, now.refused, trial.params)
    away = (control.mode == DETOUR) | (control.mode == RETURN)
    home, value = trees.select(away, (now.home, now.entry.value), (point.params, point.value))
    entry = Entry(value, rate, (~proposal.solved).astype(jnp.int32))
    return Descent(
        now.start, point, now.curvature, home, duals, refused, now.most_passes, control, entry
    )


def _observe(task: Task, now: Descent, plan: _Plan, trial: Point) -> Facts:
    """What the control needs to know of a pass."""
    point, levels, outer, proposal = now.point, _levels(task, now.point), task.outer, plan.proposal
    x, eps = flat(point.params), jnp.finfo(point.value.dtype).eps
    linear, ahead = (_point.change(task, end, flat(trial.params) - x) for end in (point, trial))
    noise = point.noise + trial.noise
    actual = difference(point.residuals, trial.residuals, (linear + ahead) / 2, noise)

    saved = task.penalty(point.params) - task.penalty(trial.params) + levels.slack
    outcome = _trust.Outcome(
        origin=x,
        move=proposal.point - x,
        promised=proposal.promised + levels.slack,
        modelled=saved - increase(outer, point.residuals, linear),
        gained=saved - increase(outer, point.residuals, actual),
        change=linalg.norm(jnp.ravel(linear)),
        error=linalg.norm(jnp.ravel(actual - linear)),
        before=point.norms,
        after=trial.norms,
        linear=jnp.zeros(len(x), bool) if now.curvature is None else now.curvature.linear,
        finite=trial.finite,
        weight=point.sizes.weight,
    )
    exact, lacks_digits = lax.cond(
        plan.checks,
        lambda: (_point.is_exact(task, point), _point.lacks_digits(task, point)),
        lambda: (plan.checks, plan.checks),
    )
    rows = task.kept or linear.size
    most = _WORK / (rows * len(x) * min(rows, len(x)) * (30 if task.piecewise else 3))
    return Facts(
        outcome=outcome,
        levels=levels,
        tolerance=task.tolerance,
        promise=plan.promise,
        checks=plan.checks,
        gap=proposal.gap,
        smooth=np.bool_(task.rough or not task.kinked),
        first=_trust.initial(trial.norms, trial.sizes.weight, bold=task.rough or bool(task.kept)),
        trial_floor=trial.floor,
        stuck=jnp.all(trial.norms == 0) & (trial.value > 0) & (task.penalty(trial.params) == 0),
        exact=exact,
        mild=_point.is_mild(point, outcome.error, now.control.passes),
        lacks_digits=lacks_digits,
        vanished=(jnp.abs(point.value) < eps) & (not isinstance(outer, BoxLoss)),
        last=now.control.passes >= jnp.minimum(int(np.clip(most, *_PASSES)), now.most_passes),
    )


def _measure_curvature(task: Task, now: Descent) -> Descent:
    point, control = now.point, now.control._replace(stale=np.False_)
    if now.curvature is None:
        return now._replace(control=control)
    duals = now.duals if task.kinked else task.outer.slope(point.residuals)
    found = curvature(task, point, duals, _undamped(task, now))
    # Parameters that were restrained for what others did are let go.
    scales = jnp.where(found.linear & ~control.bent, point.norms, control.metric.scales)
    control = control._replace(metric=control.metric._replace(scales=scales))
    return now._replace(curvature=found, control=control)


def _result(end: Descent) -> Found:
    return Found(end.point.params, end.point.value, end.duals, end.refused, end.control.verdict)


DESCEND = Stage("descend", _advance, _result, _measure_curvature, _effort, _needs_no_library)
