"""Which solver a task gets, by cost, and how exact that solver can be."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smodjax.jacobians import NO_DERIVATIVE
from smodjax.solve import _jacobian
from smodjax.solve._task import Plan, Storage, Task
from smodjax.solve.subproblem._reduced import rows_to_keep

_FEW = 512  # so many parameters are factored, even if there are fewer residuals
_LEAST_BLOCKS = 8  # a smaller J is quicker stored than streamed
_QUICK, _BEARABLE = 1e8, 2e10  # multiply-adds of a factorization
_PRODUCTS = 1000  # an iterative solve costs as much as so many, at the speed of a factorization
_MOST_ENTRIES = 2e8  # that a plan may hold, if there is another
_SPARSE = 0.25  # the share of J's entries below which the nonzeros are stored


def planned(task: Task) -> Task:
    if not task.matrix_free and _work(task, _dense_plan(task)) <= _QUICK:
        return dataclasses.replace(task, plan=_dense_plan(task, streams=_is_two_way))
    return dataclasses.replace(task, plan=_by_cost(task))


def _by_cost(task: Task) -> Plan:
    if task.matrix_free:
        return Plan(Storage.NONE, direct=False)
    dense, entries = _dense_plan(task, streams=_is_two_way), _entries(task)
    if entries < _SPARSE * task.rows * task.size and entries < _MOST_ENTRIES / 8:
        storage = Storage.SPARSE
    elif _is_two_way(task):
        storage, entries = Storage.NONE, task.samples * task.size
    else:
        return dense
    work = _work(task, dense)
    if work > _BEARABLE or entries_held(task, dense) > _MOST_ENTRIES:
        return Plan(storage, direct=False)
    return dense if work <= _PRODUCTS * entries else Plan(storage, direct=False, fallback=dense)


def _dense_plan(task: Task, streams: Any = lambda _: True) -> Plan:
    if task.size > max(task.rows, _FEW) or not (task.outer.smooth or task.piecewise):
        return Plan(direct=False)
    kept = rows_to_keep(task.rows, task.size) if task.piecewise else None
    tall = task.samples >= _LEAST_BLOCKS * _jacobian.block_size(task)
    streamed = tall and (kept or not task.piecewise) and streams(task)
    return Plan(Storage.STREAMED if streamed else Storage.DENSE, True, kept, kept and Plan())


def _work(task: Task, plan: Plan) -> int:
    return (plan.kept or task.rows) * task.size * min(task.rows, task.size)


def entries_held(task: Task, plan: Plan) -> int:
    """About how many numbers a step holds at once, besides the data."""
    streamed = max(plan.kept or 0, _jacobian.block_size(task) * task.width)
    stored = {Storage.DENSE: task.rows, Storage.STREAMED: streamed}.get(plan.storage, 0)
    return 20 * (task.rows + task.size) + 6 * (stored * task.size + min(stored, task.size) ** 2)


def _by_shapes(function: Any) -> Any:
    """Remembers the answers of a function that traces inner, and reads no entry of an array."""

    @functools.lru_cache(maxsize=16)
    def remembered(structure: Any, *leaves: Any) -> Any:
        task = structure.unflatten(leaves)
        return function(task, jax.ShapeDtypeStruct((task.size,), task.dtype))

    def call(task: Task) -> Any:
        leaves, structure = jax.tree.flatten(task)
        types = map(jax.typeof, leaves)
        return remembered(structure, *(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))

    return call


@_by_shapes
def _entries(task: Task, x: Any) -> int:
    """The multiply-adds of a product with J."""
    return int(jax.eval_shape(_jacobian.structured, task, x).entries)


@_by_shapes
def _is_two_way(task: Task, x: Any) -> bool:
    """Whether JAX can make both products with J. A loop in inner may allow only one."""

    def both(task: Task, x: Array) -> Array:
        jacobian = _jacobian.products(task, x, None)
        return jacobian.pull_back(jacobian.apply(x))

    try:
        jax.eval_shape(both, task, x)
    except NO_DERIVATIVE:
        return False
    return True


def least_damping(task: Task) -> Any:
    """The damping, over the loss's typical curvature, at which rounding still promises nothing.

    In a direction that changes nothing the gradient is about eps, and promises eps^2 / damping.
    Conjugate gradients work on J^T J, which has fewer digits.
    """
    if task.plan.direct:
        return jnp.minimum((4 * task.eps) ** 2 / task.tolerance, 1e-6)
    return task.eps ** (2 / 3)


def precision_share(task: Task) -> float:
    """The share of the tolerance to which it is worth going on, since digits come cheap."""
    return 0.5 if not task.plan.direct else 1e-2 if task.plan.kept else 1e-6
