"""Telling one experiment from another: what config.json records, and a resume must match.

Settings are known by their values, data by its bytes, and functions by what they compute. A
function's text or traced program changes with its names and with the version of JAX, and its name
does not change when it is edited. So each is evaluated at fixed points, and what it returns is
condensed to a few numbers that are compared up to rounding.
"""

import dataclasses
import functools
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from smodjax import sparse
from smodjax._compile import modes, programs
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.objective import Sum, has_closed_prox
from smodjax.problems import Problem
from smodjax.solvers import active_set
from smodjax.sweeps.engine.batches import Batches
from smodjax.sweeps.grid import (
    NESTEROV,
    Cell,
    Label,
    SweepSettings,
    axes_of,
    is_number,
    options_of,
    sizes_of,
)
from smodjax.sweeps.methods import Setting, Variant, precision_of, update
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
        **json.loads(json.dumps(grid)),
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


def functions_of(plan: Plan, settings: SweepSettings) -> dict[str, Print]:
    """What the plan's functions compute, under the names that an error message gives them.

    They are tried on the grid of `settings`, which may be that of a folder to compare with.
    """
    problem, m = plan.working_problem, min(settings["batch_sizes"])
    at, batches = _points(problem), plan.batches(m, sizes_of(settings, m))
    found = {
        LOSS: _of_loss(problem, at),
        DERIVATIVE: _of_derivative(problem, at),
    }
    if "spp" in plan.methods.values() and m == 1:
        closed = has_closed_prox(problem.objective) and problem.regularizer is None
        step = _of_closed_form(problem, at) if closed else []
        found["the closed form of the proximal step"] = step
    if callable(plan.start):
        found["the start"] = _condense([*map(plan.start_for, range(settings["seeds"]))])
    if problem.sampler is not None:
        draw = functools.partial(jax.vmap(batches.take, (None, 0)), problem.data)
        draws = batches.in_order(_OPTIMIZER_STEPS)
        found["the sampler"] = _condense(jax.tree.leaves(programs.compiled(draw, draws)(draws)))
    if problem.truth is not None:
        found["the distance"] = _condense([*map(problem.distance_to_truth, at)])
    if plan.metrics:
        stacked = jax.tree.map(lambda *x: np.stack(x), *at)
        measured = plan.recorder(np.zeros(len(at)), stacked, lenient=True)
        for name, values in zip(plan.metrics, measured.T[-len(plan.metrics) :], strict=True):
            found[f"the metric {name}"] = _condense(values)
    for name in (name for name in settings["methods"] if name in plan.methods):
        method = plan.methods[name]
        found[f"the schedule of {name}"] = _of_schedule(plan, name, m)
        if isinstance(method, str):  # whatever the sweep calls it
            found[f"the method {name}"] = _of_name(method)
        for title, cells in _trials(plan, settings, name):
            if callable(method) or title != f"the method {name}":
                found[title] = _of_optimizer(plan, at, cells, batches)
            if plan.recorder.of_state:
                found |= _of_readings(plan, title, cells[0], at[1])
    return found


def _trials(plan: Plan, settings: SweepSettings, name: str) -> Iterator[tuple[str, list[Cell]]]:
    """The runs at which to try a method, for each choice of its options that are no numbers.

    One has the least step size and numbers, and one the greatest, for each kind of momentum.
    """
    axes = axes_of(settings, name)
    beta = max(filter(is_number, axes["momentum"]), default=0.0)
    axes["momentum"] = [*dict.fromkeys(beta if is_number(x) and x else x for x in axes["momentum"])]
    keys, m = list(axes)[1:-2], min(settings["batch_sizes"])

    def groups(key: str) -> list[tuple[str, list[Label]]]:
        """The values that are tried together, and what a title says of them."""
        usual = [x for x in axes[key] if is_number(x) or (key, x) == ("momentum", NESTEROV)]
        own = plan.values.get(key, {})  # a name that only the folder has cannot be tried
        named = [(f"{key}={x}", [x]) for x in axes[key] if x not in usual and x in own]
        return [("", usual)] * bool(usual) + named

    for choice in itertools.product(*map(groups, keys)):
        words, (momentums, *options) = zip(*choice, strict=True)
        cells = [
            Cell(name, m, x, end(settings["alphas"]), 0, options_of(keys[1:], map(end, options)))
            for x in momentums
            for end in (min, max)
        ]
        suffix = ", ".join(sorted(filter(None, words)))
        yield f"the method {name}{suffix and ' with '}{suffix}", cells


def _of_readings(plan: Plan, title: str, cell: Cell, params: Tree) -> dict[str, Print]:
    """The metrics of a state that is shaped like this run's, with other numbers in each leaf."""
    shapes, structure = jax.tree.flatten(state := plan.state_of(cell))

    def filled(phase: int, leaf: jax.ShapeDtypeStruct) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jnp.zeros(leaf.shape, leaf.dtype)
        return jnp.asarray(abs(9 * _pattern(leaf.size, phase)).reshape(leaf.shape), leaf.dtype)

    names, read = plan.recorder.of_state, plan.recorder.reader(state)
    values = np.full(len(names), np.nan)
    if read is not None:
        given = params, jax.tree.unflatten(structure, itertools.starmap(filled, enumerate(shapes)))
        values = np.asarray(programs.compiled(read, *given)(*given))
    return {
        f"the metric {x} of {title}": _condense([v]) for x, v in zip(names, values, strict=True)
    }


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
        leaves = jax.tree.leaves(trees.split(tree))
        values = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)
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
    start = trees.split(problem.params)
    truth = problem.truth
    if truth is not None:  # complex where the start is
        truth = trees.split(jax.tree.map(lambda x, y: x + 0 * y, truth, problem.params))
    leaves, structure = jax.tree.flatten(start)
    found = [start]
    for centre in (jax.tree.map(np.zeros_like, start), truth):
        for scale in _SCALES if centre is not None else ():
            pairs = zip(jax.tree.leaves(centre), leaves, strict=True)
            moved = [
                np.asarray(c + scale * _pattern(x.size, len(found) + i).reshape(x.shape), x.dtype)
                for i, (c, x) in enumerate(pairs)
            ]
            found.append(jax.tree.unflatten(structure, moved))
    return jax.device_get(trees.joined(found))


def _of_loss(problem: Problem, at: Sequence[Tree]) -> Print:
    """The residuals count too: the methods tell inner from outer, even if the value does not."""

    def probe(params: Tree, data: Tree) -> list[Tree]:
        found: list[Tree] = []
        for term, samples in problem.objective.real(params, data).split(data):
            residuals, loss = term.residuals(params, samples), term.loss(samples)
            found += [residuals, loss(residuals)]
            if not loss.builtin:
                found.append(loss.slope(residuals) if loss.smooth else loss.prox(residuals, 0.5))
        if isinstance(problem.objective, Sum):  # for its factors
            found += problem.objective.values(params, data).values()
        if problem.regularizer is not None:
            found += [problem.regularizer.value(params), problem.regularizer.prox(params, 0.5)]
        return found

    far = [trees.scale(_FARTHEST, params) for params in at[:3]]
    compiled = programs.compiled(probe, at[0], problem.data)
    return [pair for params in (*at, *far) for pair in _condense(compiled(params, problem.data))]


def _of_derivative(problem: Problem, at: Sequence[Tree]) -> Print:
    """A custom rule or a `stop_gradient` changes the steps, and no value of the loss."""

    def probe(params: Tree, data: Tree) -> Tree:
        objective, params = problem.objective.real(params, data), trees.split(params)

        def residuals(params: Tree) -> Array:
            return objective.residuals(trees.joined(params), data)

        found = residuals(params)
        weights = _pattern(found.size, 1).reshape(found.shape).astype(found.dtype)
        return modes.either(
            lambda: [jax.vjp(residuals, params)[1](weights)],
            lambda: [
                jax.jvp(residuals, (params,), (trees.cast_like(trees.split(at[1]), params),))[1]
            ],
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

    rates = np.array(_SCALES, precision_of(at[0]))
    compiled = programs.compiled(probe, at[0], rates[0], problem.data)
    return _condense([[compiled(params, rate, problem.data) for params in at] for rate in rates])


def _of_name(name: str) -> Print:
    return _condense([np.frombuffer(name.encode(), np.uint8)])


def _of_schedule(plan: Plan, name: str, batch_size: int) -> Print:
    variant, dtype = Variant({}, plan.schedules.get(name), plan.grid.budget(batch_size)), plan.dtype
    if variant.schedule is None:
        return _of_name("constant")

    def rates(counts: Array) -> Array:
        schedule = variant.learning_rate(Setting(jnp.asarray(0.5, dtype), {}))
        assert callable(schedule)
        return jax.vmap(lambda count: jnp.asarray(schedule(count), dtype))(counts)

    counts = np.unique(np.linspace(0, variant.budget - 1, _SCHEDULE_POINTS).astype(np.int32))
    return _condense([programs.compiled(rates, counts)(counts)])


def _of_optimizer(plan: Plan, at: Sequence[Tree], cells: Sequence[Cell], batches: Batches) -> Print:
    """Its updates at fixed points, and not along its own path, which would amplify rounding.

    After the first steps, the counters in its state jump through the budget.
    """

    problem, name, count = plan.working_problem, cells[0].method, _OPTIMIZER_STEPS + _TIMES

    def probe(variant: Variant, setting: Setting, data: Tree, given: Tree) -> Tree:
        optimizer = variant.optimizer(plan.make(name, data), setting)

        def step(state: Tree, given: Tree) -> tuple[Tree, Tree]:
            params, draw, jump = given

            def later(leaf: Array) -> Array:
                counts = not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
                return (
                    jnp.where(leaf >= _OPTIMIZER_STEPS - 1, leaf + jump, leaf) if counts else leaf
                )

            moved, batch = jax.tree.map(later, state), batches.take(data, draw)
            updates, moved = update(optimizer, problem.objective, params, moved, *batch)
            return jax.tree.map(lambda x, like: x.astype(like.dtype), moved, state), updates

        state = jax.tree.map(jnp.asarray, optimizer.init(trees.take(given[0], 0)))
        return lax.scan(step, state, given)[1]

    params = jax.tree.map(lambda *x: np.stack(x), *(at[i % len(at)] for i in range(count)))
    jump = max(plan.grid.budget(cells[0].batch_size) - count, 0) // _TIMES
    jumps = np.array([0] * _OPTIMIZER_STEPS + [jump] * _TIMES, np.int32)
    given, found = (problem.data, (params, batches.in_order(count), jumps)), []
    for _, alike in itertools.groupby(cells, plan.program_key):
        first, *others = alike
        function = functools.partial(probe, plan.variant(first))
        compiled = programs.compiled(function, plan.setting(first), *given)
        found += [jax.device_get(compiled(plan.setting(x), *given)) for x in (first, *others)]
    return _condense([trees.take(updates, i) for updates in found for i in range(count)])
