"""Telling one experiment from another: what config.json records, and a resume must match.

Settings are known by their values, data by its bytes, and functions by what they compute. A
function's text or traced program changes with its names and with the version of JAX, and its name
does not change when it is edited. So each is evaluated at fixed points, and what it returns is
condensed to a few numbers that are compared up to rounding.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from smodjax import sparse
from smodjax._compile import modes, programs
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.objective import has_closed_prox
from smodjax.problems import Problem
from smodjax.schedules import experiment_rate
from smodjax.solvers import active_set
from smodjax.sweeps.grid import SweepSettings, kind_of
from smodjax.sweeps.methods import MakeOptimizer, Setting, Variant, update
from smodjax.sweeps.plan import Plan

# For each probe, a signed sum of what it returned and the size against which to compare that.
Print = list[list[float | None]]
LOSS, DERIVATIVE = "the loss", "the derivative of the loss"

# Rounding differs between machines, and an inner solve may then end one iteration apart.
_TOLERANCES = {"float64": 1e-7, "float32": 1e-3}
_SCALES = (1.0, 10.0, 0.1, 0.001)  # a clip or a threshold may act only far out or close in
# Times the first points, for the loss alone: an optimizer's inner solve may fail there.
_FARTHEST = 100
_OPTIMIZER_STEPS = 16  # enough for what happens every few steps, as in lookahead
_TIMES = 16  # the step counts at which an optimizer is tried, for schedules of its own
_SCHEDULE_POINTS = 4096
_PROX_SAMPLES = 16


def settings_of(plan: Plan, saved: SweepSettings) -> SweepSettings:
    """`saved` are those of the folder to resume, if there is one."""
    grid = dataclasses.asdict(plan.grid)
    solver = getattr(plan.solver, "__name__", repr(plan.solver))
    at_start = plan.objective_at(plan.start_for(0))
    if not (np.isfinite(at_start) and plan.target < np.inf):
        raise ValueError(
            f"The objective is {at_start} at the start and the target is {plan.target}: both "
            f"must be finite in {plan.dtype}."
        )
    return {
        "problem": plan.problem.name,
        "data_hash": _data_hash(plan.problem, saved.get("data_hash")),
        **{name: list(x) if isinstance(x, tuple) else x for name, x in grid.items()},
        "start": plan.start if isinstance(plan.start, str) else "custom",
        "solver": "default" if plan.solver in (None, active_set()) else solver,
        "dtype": plan.dtype.name,
        "target": None if plan.target == -np.inf else plan.target,
        "objective_at_start": at_start,
    }


def _data_hash(problem: Problem, saved: str | None) -> str:
    """A sweep that was begun on a dense matrix goes on with the same matrix kept sparse."""
    arrays = problem.data, problem.truth
    found = _of_arrays(arrays)
    if saved in (None, found) or _of_arrays(arrays, with_zeros=True) != saved:
        return found
    return str(saved)


def functions_of(plan: Plan) -> dict[str, Print]:
    """What the plan's functions compute, under the names that an error message gives them."""
    problem, grid = plan.working_problem, plan.grid
    at = _points(problem)
    found = {
        LOSS: _of_loss(problem, at),
        DERIVATIVE: _of_derivative(problem, at),
    }
    if "spp" in plan.methods.values() and 1 in grid.batch_sizes:
        closed = has_closed_prox(problem.objective) and problem.regularizer is None
        step = _of_closed_form(problem, at) if closed else []
        found["the closed form of the proximal step"] = step
    if callable(plan.start):
        found["the start"] = _condense([*map(plan.start_for, range(grid.seeds))])
    if problem.truth is not None:
        found["the distance"] = _condense([*map(problem.distance_to_truth, at)])
    if plan.metrics:
        stacked = jax.tree.map(lambda *x: np.stack(x), *at)
        measured = plan.recorder(np.zeros(len(at)), stacked, lenient=True)
        for name, values in zip(plan.metrics, measured.T[-len(plan.metrics) :], strict=True):
            found[f"the metric {name}"] = _condense(values)
    for name in plan.methods:
        variant = plan.variant(name, min(grid.batch_sizes), False)
        found[f"the schedule of {name}"] = _of_schedule(variant, plan.dtype)
        found[f"the method {name}"] = _of_method(plan, name, at)
    return found


def _of_method(plan: Plan, name: str, at: list[Tree]) -> Print:
    method, grid, m = plan.methods[name], plan.grid, min(plan.grid.batch_sizes)
    if isinstance(method, str):  # whatever the sweep calls it
        return _of_name(method)
    alphas = (min(grid.alphas), max(grid.alphas))
    rates = [experiment_rate(alpha0, grid.epochs * grid.samples, m) for alpha0 in alphas]
    beta = max((x for x in grid.momentums if not isinstance(x, str)), default=0)
    tried = [Setting(*np.array([rate, beta], plan.dtype)) for rate in rates]
    probe = functools.partial(_of_optimizer, plan.working_problem, at, method)
    return [
        pair
        for kind in dict.fromkeys(map(kind_of, grid.momentums))
        for pair in probe(plan.variant(name, m, kind), tried, m, grid.budget(m))
    ]


def _of_arrays(tree: Tree, with_zeros: bool = False) -> str:
    """`with_zeros`, sparse rows have the hash of their dense matrix, which takes far longer."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=sparse.is_rows):
        if sparse.is_rows(leaf) and with_zeros:
            digest.update(f"float64{leaf.shape}".encode())
            for row in leaf.tocsr():
                digest.update(row.toarray().astype(float).data)
            continue
        if sparse.is_rows(leaf):
            digest.update(leaf.digest.encode())
            leaf = leaf.numbers
        array = np.ascontiguousarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def differing(
    saved: Mapping[str, Print], found: Mapping[str, Print], dtype: DTypeLike
) -> list[str]:
    """The names whose prints differ. Nothing is known of a name that only one side has."""
    tolerance = _TOLERANCES[np.dtype(dtype).name]

    def close(a: Sequence[float | None], b: Sequence[float | None]) -> bool:
        if a[0] is None or a[1] is None or b[0] is None or b[1] is None:
            return a[0] is b[0]
        return max(abs(a[0] - b[0]), abs(a[1] - b[1])) <= tolerance * max(a[1], b[1])

    both = {name: (saved[name], found[name]) for name in found if name in saved}
    return [name for name, (a, b) in both.items() if len(a) != len(b) or not all(map(close, a, b))]


def _condense(probes: Sequence[Tree]) -> Print:
    def one(tree: Tree) -> list[float | None]:
        values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)
        with np.errstate(all="ignore"):
            pair = [float(_pattern(len(values), 0) @ values), float(np.linalg.norm(values))]
        return [*pair] if np.isfinite(pair).all() else [None, None]

    return [one(probe) for probe in probes]


def _pattern(size: int, phase: int) -> np.ndarray:
    """Numbers of unit variance from a hash, since libraries may change their random generators."""
    stream = hashlib.shake_128(str(phase).encode()).digest(2 * size)
    return math.sqrt(12) * ((np.frombuffer(stream, "<u2") + 0.5) / 2**16 - 0.5)


def _points(problem: Problem) -> list[Tree]:
    """Parameters at which to try functions: the start, and others around zero and the truth."""
    start = problem.params
    leaves, structure = jax.tree.flatten(start)
    found = [start]
    for centre in (jax.tree.map(np.zeros_like, start), problem.truth):
        for scale in _SCALES if centre is not None else ():
            pairs = zip(jax.tree.leaves(centre), leaves, strict=True)
            moved = [
                np.asarray(c + scale * _pattern(x.size, len(found) + i).reshape(x.shape), x.dtype)
                for i, (c, x) in enumerate(pairs)
            ]
            found.append(jax.tree.unflatten(structure, moved))
    return found


def _of_loss(problem: Problem, at: Sequence[Tree]) -> Print:
    """The residuals count too: the methods tell inner from outer, even if the value does not."""

    def probe(params: Tree, data: Tree) -> list[Tree]:
        residuals = problem.objective.residuals(params, data)
        loss = problem.objective.loss(data)
        found = [residuals, loss(residuals)]
        if not loss.builtin:
            found.append(loss.slope(residuals) if loss.smooth else loss.prox(residuals, 0.5))
        if problem.regularizer is not None:
            found += [problem.regularizer.value(params), problem.regularizer.prox(params, 0.5)]
        return found

    far = [trees.scale(_FARTHEST, params) for params in at[:3]]
    compiled = programs.compiled(probe, at[0], problem.data)
    return [pair for params in (*at, *far) for pair in _condense(compiled(params, problem.data))]


def _of_derivative(problem: Problem, at: Sequence[Tree]) -> Print:
    """A custom rule or a `stop_gradient` changes the steps, and no value of the loss."""

    def probe(params: Tree, data: Tree) -> Tree:
        def residuals(params: Tree) -> Array:
            return problem.objective.residuals(params, data)

        found = residuals(params)
        weights = _pattern(found.size, 1).reshape(found.shape).astype(found.dtype)
        return modes.either(
            lambda: [jax.vjp(residuals, params)[1](weights)],
            lambda: [jax.jvp(residuals, (params,), (trees.cast_like(at[1], params),))[1]],
        )

    compiled = programs.compiled(probe, at[0], problem.data)
    return [pair for params in at for pair in _condense(compiled(params, problem.data))]


def _of_closed_form(problem: Problem, at: Sequence[Tree]) -> Print:
    """The proximal point step on the first samples, from short steps to long ones."""
    inner, outer = problem.objective.linked, problem.objective.outer
    assert inner is not None

    def probe(params: Tree, rate: Array, data: Tree) -> Tree:
        batch = trees.take(data, slice(_PROX_SAMPLES))
        return jax.vmap(lambda sample: inner.prox_move(params, sample, rate, outer))(batch)

    rates = np.array(_SCALES, trees.working_dtype(at[0]))
    compiled = programs.compiled(probe, at[0], rates[0], problem.data)
    return _condense([[compiled(params, rate, problem.data) for params in at] for rate in rates])


def _of_name(name: str) -> Print:
    return _condense([np.frombuffer(name.encode(), np.uint8)])


def _of_schedule(variant: Variant, dtype: DTypeLike) -> Print:
    if variant.schedule is None:
        return _of_name("constant")

    def rates(counts: Array) -> Array:
        schedule = variant.learning_rate(Setting(jnp.asarray(0.5, dtype), jnp.zeros((), dtype)))
        assert callable(schedule)
        return jax.vmap(lambda count: jnp.asarray(schedule(count), dtype))(counts)

    counts = np.unique(np.linspace(0, variant.budget - 1, _SCHEDULE_POINTS).astype(np.int32))
    return _condense([programs.compiled(rates, counts)(counts)])


def _of_optimizer(
    problem: Problem,
    at: Sequence[Tree],
    make: MakeOptimizer,
    variant: Variant,
    settings: Sequence[Setting],
    batch_size: int,
    budget: int,
) -> Print:
    """Its updates at fixed points, and not along its own path, which would amplify rounding.

    After the first steps, the counters in its state jump through the budget.
    """

    def step(setting: Setting, data: Tree, state: Tree, given: Tree) -> tuple[Tree, Tree]:
        params, indices, jump = given

        def later(leaf: Array) -> Array:
            counts = not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
            return jnp.where(leaf >= _OPTIMIZER_STEPS - 1, leaf + jump, leaf) if counts else leaf

        optimizer, batch = variant.optimizer(make, setting), trees.take(data, indices)
        moved = jax.tree.map(later, state)
        updates, moved = update(optimizer, problem.objective, params, moved, batch, indices)
        return jax.tree.map(lambda x, like: x.astype(like.dtype), moved, state), updates

    def probe(setting: Setting, data: Tree, given: Tree) -> Tree:
        state = variant.optimizer(make, setting).init(trees.take(given[0], 0))
        state = jax.tree.map(jnp.asarray, state)
        return lax.scan(functools.partial(step, setting, data), state, given)[1]

    count = _OPTIMIZER_STEPS + _TIMES
    params = jax.tree.map(lambda *x: np.stack(x), *(at[i % len(at)] for i in range(count)))
    indices = np.arange(count * batch_size, dtype=np.int32).reshape(count, -1) % problem.samples
    jumps = np.array([0] * _OPTIMIZER_STEPS + [max(budget - count, 0) // _TIMES] * _TIMES, np.int32)
    given = problem.data, (params, indices, jumps)
    compiled = programs.compiled(probe, settings[0], *given)
    found = [jax.device_get(compiled(setting, *given)) for setting in settings]
    return _condense([trees.take(updates, i) for updates in found for i in range(count)])
