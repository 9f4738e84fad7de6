"""A search is a list of legs. Each finds a start in its own way, and descends from there.

1. *x0* itself. For a convex task that is all.
2. *A nudge* of the result, which leaves a saddle or a maximum.
3. *Least squares*, for a system of equations. A kink can trap it where its squares slide on.
4. *Attempts* that explore from x0, until one confirms the best result.
5. *Restarts* of a small fit: short descents from scattered points. These reach the basins that no
   path from x0 leads to, such as those beyond a pole.

It ends as soon as the best result is in no doubt. Where a descent from afar is dear, one attempt
comes before all this.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smodjax import losses
from smodjax._support.sampling import sample_indices
from smodjax.jacobians import Form
from smodjax.solve import _point
from smodjax.solve._descent import descend, unknown
from smodjax.solve._explore import Options, explore
from smodjax.solve._result import Status
from smodjax.solve._runners import Runner
from smodjax.solve._stopping import Found
from smodjax.solve._task import Plan, Rule, Task

_UNLIMITED = 2**30
_AGREEMENT = 100  # in tolerances: two results this close are the same minimum
_REDUNDANCY = 3  # with fewer residuals to a parameter, they are a system of equations
# On NIST's hardest fits, 5 to 20% of the restarts find the best basin within this many passes.
_RESTARTS, _RESTART_PASSES = 32, 100  # for each attempt
_RESTART_WORK = 4e5  # multiply-adds in one pass of each, so that larger fits make fewer
_MANY = 32  # parameters, from which a step on all of a kinked loss costs more than several epochs
_NEAR = 0.01  # the share of the objective that may be left to gain, where steps have settled
_NUDGE, _PROBES = 0.1, 8  # of the parameters' reach: enough to show the way down from a saddle


class _Search(NamedTuple):
    """The state between legs.

    Attributes:
      leg: the next one, and `repeats` how often it has been made.
      confirmed: whether an attempt has ended at the best result again.
      rugged: whether there are signs of several minima. Two results that agree then prove little.
    """

    best: Found
    leg: Any
    repeats: Any
    confirmed: Any
    rugged: Any
    done: Any


class _Leg(NamedTuple):
    """It is made from `start(search, on)`, up to `times` times, while it is `wanted(search)`.

    A `blind` one has often just swapped signs or terms. So it has to be clearly better to be kept,
    and is else left out of the history.
    """

    start: Callable[[_Search, Any], Array]
    times: Any
    wanted: Callable[[_Search], Any]
    passes: int = _UNLIMITED
    confirms: bool = False
    blind: bool = False


def search(runner: Runner, task: Task, options: Options, x0: Any) -> Found:
    if not options.polish:
        return _without_descent(runner, task, options, x0)
    if task.convex:
        return descend(runner, task, x0, np.True_)

    def nudge(now: _Search, _: Any) -> Array:
        return runner.call(_nudged, task, now.best)

    def least_squares(_: _Search, on: Any) -> Array:
        mark = runner.mark()
        found = descend(runner, _squared(task), x0, on)
        runner.forget(mark, True)
        return found.x

    def attempt(now: _Search, on: Any) -> Array:
        number = now.repeats + np.int32(early) * (now.leg > 0)
        if early and not task.direct:
            return _lower_of_two(runner, task, options, x0, number, on)
        return explore(runner, task, options, x0, number, on).best

    def restart(now: _Search, _: Any) -> Array:
        return runner.call(_scattered, x0, now.best.x, options.seed, now.repeats)

    def times(rule: Rule, count: Any) -> Any:
        return task.rules[rule].astype(np.int32) * count

    early, restarts = options.explores and _is_dear(task), _restarts(task)
    in_doubt = functools.partial(_in_doubt, restarts > 0)
    legs = [_Leg(attempt, 1, in_doubt)] * early + [
        _Leg(lambda *_: x0, 1, in_doubt, confirms=True),
        _Leg(nudge, times(Rule.NUDGE, 1), _may_be_saddle, blind=True),
    ]
    if options.explores:
        attempts = times(Rule.EXPLORATION, options.attempts - np.int32(early))
        scattered = times(Rule.RESTARTS, np.int32(restarts) * options.attempts)
        legs += [_Leg(least_squares, times(Rule.LEAST_SQUARES, 1), in_doubt)] * _is_system(task)
        legs += [_Leg(attempt, attempts, in_doubt, confirms=True)]
        legs += [_Leg(restart, scattered, in_doubt, _RESTART_PASSES, blind=True)] * (restarts > 0)

    zero, no = np.int32(0), np.False_
    start = _Search(unknown(task, x0), zero, zero, no, np.bool_(_expects_root(task)), no)
    return runner.repeat(functools.partial(_make, runner, task, legs), start).best


def _make(runner: Runner, task: Task, legs: list[_Leg], now: _Search) -> _Search:
    """Makes the leg that is due. Each function has one call, so that it is compiled once."""
    start, mark, no = now.best.x, runner.mark(), np.bool_(False)
    manner: Any = np.int32(0), no, no
    for find in dict.fromkeys(leg.start for leg in legs):
        due = sum(now.leg == number for number, leg in enumerate(legs) if leg.start is find) > 0
        start = runner.when(due & ~now.done, functools.partial(find, now), start)
    for number, leg in enumerate(legs):
        own = np.int32(leg.passes), np.bool_(leg.confirms), np.bool_(leg.blind)
        manner = runner.select(now.leg == number, own, manner)
    passes, confirms, blind = manner
    found = descend(runner, task, start, ~now.done, passes)

    def compare(_: Any) -> tuple[Array, Array]:
        return runner.call(_compare, task, now.best, found)

    better, same = runner.when(now.leg > 0, compare, (~no, no))
    old_ok, new_ok = now.best.has(Status.CONVERGED), found.has(Status.CONVERGED)
    # A restart that does not end at a minimum may be chasing a huge outlier.
    short = (passes < _UNLIMITED) & old_ok & ~new_ok
    better &= ~blind | ~(same | short | found.has(Status.NON_FINITE))
    runner.forget(mark, blind & ~better)
    # Its descent may have been short only because it began beside the old result.
    found = found._replace(easy=found.easy & (~blind | (found.value < now.best.value / 2)))
    now = now._replace(
        best=runner.select(better, found, now.best),
        confirmed=(confirms & old_ok & new_ok & same) | (now.confirmed & (same | ~better)),
        rugged=now.rugged | (old_ok & new_ok & ~same),
    )
    return _following(runner, legs, now)


def _following(runner: Runner, legs: list[_Leg], now: _Search) -> _Search:
    """The same leg again if it is due, or else the next that is."""
    following, repeats = np.int32(len(legs)), now.repeats + np.int32(1)
    for number, leg in reversed(list(enumerate(legs))):
        left = (now.leg <= number) & (repeats * (now.leg == number) < leg.times)
        following = runner.select(left & leg.wanted(now), np.int32(number), following)
    repeats = runner.select(following == now.leg, repeats, np.int32(0))
    return now._replace(leg=following, repeats=repeats, done=following == len(legs))


class _Walks(NamedTuple):
    best: Any
    value: Any
    made: Any
    done: Any


def _lower_of_two(
    runner: Runner, task: Task, options: Options, x0: Any, number: Any, on: Any
) -> Array:
    """Explores at two step sizes, which costs far less than iterative steps in a poor basin."""

    def walk(now: _Walks) -> _Walks:
        end = explore(runner, task, options, x0, np.int32(2) * number + now.made, ~now.done)
        best, value = runner.select(end.value < now.value, (end.best, end.value), now[:2])
        return _Walks(best, value, now.made + np.int32(1), now.made > 0)

    return runner.repeat(walk, _Walks(x0, task.dtype.type(np.inf), np.int32(0), ~on)).best


def _in_doubt(can_restart: bool, now: _Search) -> Any:
    best = now.best
    solved = best.has(Status.CONVERGED, Status.PRECISION) & best.easy
    hopeless = best.has(Status.ZERO_GRADIENT) | ~(abs(best.value) < np.inf)
    return ~(solved | hopeless | (now.confirmed & ~(now.rugged & can_restart)))


def _may_be_saddle(now: _Search) -> Any:
    return now.best.has(Status.CONVERGED) & ~(now.best.easy & now.best.moved)


def _compare(task: Task, old: Found, new: Found) -> tuple[Array, Array]:
    """Whether `new` should replace `old`, and whether both are about as good."""
    residuals = task.residuals(old.x)
    rise = _point.excess(task, old.x, residuals, new.x)[0]
    old_ok, new_ok = (found.has(Status.CONVERGED, Status.SETTLED) for found in (old, new))
    tolerated = task.samples * old.tolerated
    # Between results that are equally good, the one that was checked wins.
    margin = jnp.where(new_ok == old_ok, 0, jnp.where(new_ok, tolerated, -tolerated))
    return rise < margin, jnp.abs(rise) <= _AGREEMENT * tolerated


def _is_dear(task: Task) -> bool:
    """A sparse task is not, since a minibatch moves few of its parameters."""
    return task.size >= _MANY and not task.outer.smooth and task.plan.form is not Form.NONZEROS


def _is_system(task: Task) -> bool:
    kinked = task.piecewise and not (task.outer.smooth or task.outer.masks)
    return kinked and task.rows < _REDUNDANCY * task.size and task.direct


def _squared(task: Task) -> Task:
    squared = task.with_parts(lambda part: dataclasses.replace(part, outer=losses.squared()))
    return dataclasses.replace(squared, plan=Plan())


def _expects_root(task: Task) -> bool:
    """With no more equations than unknowns, a loss that is left says that the minimum is local."""
    return task.rows <= task.size and task.regularizer is None and task.outer.box is not None


def _restarts(task: Task) -> int:
    if task.plan.form is not Form.ROWS or task.plan.kept:
        return 0
    work = (task.rows + 4 * task.size) * (task.size + 1) ** 2
    return int(min(_RESTARTS, _RESTART_WORK / work))


def _without_descent(runner: Runner, task: Task, options: Options, x0: Array) -> Found:
    """Attempts, until one settles where the model on all the data sees little left to gain."""

    def attempt(now: _Search) -> _Search:
        end, mark = explore(runner, task, options, x0, now.repeats, ~now.done), runner.mark()
        found = descend(runner, task, end.best, ~now.done, np.int32(0))
        runner.forget(mark, True)
        near = found.promise <= _NEAR * abs(found.value) + task.eps**0.5 * abs(end.first)
        stalled = (end.status == Status.SETTLED.code) & ~near
        status = runner.select(stalled, Status.STALLED.code, end.status)
        found = found._replace(x=end.best, value=end.value, status=status)
        best = runner.select(now.best.value <= found.value, now.best, found)
        repeats = now.repeats + np.int32(1)
        return now._replace(
            best=best, repeats=repeats, done=~stalled | (repeats >= options.attempts)
        )

    zero, no = np.int32(0), np.False_
    return runner.repeat(attempt, _Search(unknown(task, x0), zero, zero, no, no, no)).best


def _nudged(task: Task, found: Found) -> Array:
    """Of a few points nearby, that at which inner curves most in the loss's favour.

    The model is blind to that curvature. From the wrong side of a saddle, it leads back into it.
    """
    plain = dataclasses.replace(task, folded=False)

    def probe(number: Array) -> Array:
        drawn = _uniform(np.uint32(1), number, found.x)
        return task.feasible(found.x + _NUDGE * (jnp.sign(drawn) + drawn) * found.reach)

    def lagrangian(number: Array) -> Array:
        return jnp.sum(found.duals * plain.residuals(probe(number)))

    values = lax.map(lagrangian, jnp.arange(_PROBES, dtype=jnp.int32))
    return probe(jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf)).astype(jnp.int32))


def _scattered(x0: Array, best: Array, seed: Array, number: Array) -> Array:
    """x0 and the best point in turn, each entry times a random factor of either sign.

    Half of the factors' sizes lie between 1/3 and 3. So the parameters' units do not matter.
    """
    centre = jnp.where((x0 == 0) | ((number % 2 == 1) & (best != 0)), best, x0)
    drawn = _uniform(seed, number, x0)
    return centre * drawn / (1 - jnp.abs(drawn))


def _uniform(seed: Array | np.uint32, number: Array, like: Array) -> Array:
    """Entries between -1 and 1, and never 0."""
    levels = 2**16
    drawn = sample_indices("iid", jnp.asarray(seed), number, jnp.arange(len(like)), 2 * levels)
    return ((drawn - levels).astype(like.dtype) + 0.5) / levels
