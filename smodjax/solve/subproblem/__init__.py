"""Minimizing a damped model of the objective on all the data, with a bound on the gap.

`_plan` chooses by cost. `_factored` is exact, `_reduced` spares it most of very many rows, and
`_iterative` needs only products with J.
"""

from smodjax.solve._point import Point
from smodjax.solve._task import Task
from smodjax.solve.subproblem import _factored, _iterative
from smodjax.solve.subproblem._base import Duals, Metric, Request, Step
from smodjax.solve.subproblem._newton import conjugate_gradients, preconditioner
from smodjax.solve.subproblem._plan import entries_held, least_damping, planned, precision_share
from smodjax.solve.subproblem._reduced import subsample
from smodjax.solve.subproblem._splitting import split

__all__ = [
    "Duals",
    "Metric",
    "Request",
    "Step",
    "conjugate_gradients",
    "entries_held",
    "least_damping",
    "minimize",
    "planned",
    "precision_share",
    "preconditioner",
    "split",
    "subsample",
]


def minimize(task: Task, point: Point, request: Request) -> Step:
    return (_factored if task.plan.direct else _iterative).minimize(task, point, request)
