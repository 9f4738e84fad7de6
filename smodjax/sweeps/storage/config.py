"""What config.json records of a plan, all of which must match for a sweep to be resumed."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from smodjax.objective import has_closed_prox
from smodjax.problems import Problem
from smodjax.schedules import experiment_rate
from smodjax.solvers import active_set
from smodjax.sweeps.grid import kind_of
from smodjax.sweeps.methods import Setting
from smodjax.sweeps.plan import Plan
from smodjax.sweeps.storage import fingerprints


def settings_of(plan: Plan, saved: dict[str, Any]) -> dict[str, Any]:
    """`saved` are those of the folder to resume, if there is one."""
    grid = dataclasses.asdict(plan.grid)
    solver = getattr(plan.solver, "__name__", repr(plan.solver))
    at_start = plan.value(plan.start_for(0))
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
    found = fingerprints.of_arrays(arrays)
    if saved in (None, found) or fingerprints.of_arrays(arrays, with_zeros=True) != saved:
        return found
    return str(saved)


def functions_of(plan: Plan) -> dict[str, fingerprints.Print]:
    """What the plan's functions compute, under the names that an error message gives them."""
    problem, grid = plan.cast, plan.grid
    at = fingerprints.points(problem)
    found = {
        fingerprints.LOSS: fingerprints.of_loss(problem, at),
        fingerprints.DERIVATIVE: fingerprints.of_derivative(problem, at),
    }
    if "spp" in plan.methods.values() and 1 in grid.batch_sizes:
        closed = has_closed_prox(problem.objective) and problem.regularizer is None
        step = fingerprints.of_closed_form(problem, at) if closed else []
        found["the closed form of the proximal step"] = step
    if callable(plan.start):
        found["the start"] = fingerprints.condense([*map(plan.start_for, range(grid.seeds))])
    if problem.truth is not None:
        found["the distance"] = fingerprints.condense([*map(problem.distance_to_truth, at)])
    if plan.metrics:
        stacked = jax.tree.map(lambda *x: np.stack(x), *at)
        measured = plan.recorder(np.zeros(len(at)), stacked, lenient=True)
        for name, values in zip(plan.metrics, measured.T[-len(plan.metrics) :], strict=True):
            found[f"the metric {name}"] = fingerprints.condense(values)
    for name in plan.methods:
        variant = plan.variant(name, min(grid.batch_sizes), False)
        found[f"the schedule of {name}"] = fingerprints.of_schedule(variant, plan.dtype)
        found[f"the method {name}"] = _of_method(plan, name, at)
    return found


def _of_method(plan: Plan, name: str, at: list[Any]) -> fingerprints.Print:
    method, grid, m = plan.methods[name], plan.grid, min(plan.grid.batch_sizes)
    if isinstance(method, str):  # whatever the sweep calls it
        return fingerprints.of_name(method)
    alphas = (min(grid.alphas), max(grid.alphas))
    rates = [experiment_rate(alpha0, grid.epochs * grid.samples, m) for alpha0 in alphas]
    beta = max((x for x in grid.momentums if not isinstance(x, str)), default=0)
    tried = [Setting(*np.array([rate, beta], plan.dtype)) for rate in rates]
    probe = functools.partial(fingerprints.of_optimizer, plan.cast, at, method)
    return [
        pair
        for kind in dict.fromkeys(map(kind_of, grid.momentums))
        for pair in probe(plan.variant(name, m, kind), tried, m, grid.budget(m))
    ]
