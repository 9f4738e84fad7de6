"""Minimizing a `Composite` with no tuning.

`_search` chooses starts, `_descent` goes from one to a stationary point by steps of `subproblem`,
`_stopping` judges the end, and `_runaway` finds where there is no minimum. They share the `_task`
and the `_point`s at which it is evaluated. `_runners` drives their loops, and `_derivative`
differentiates the answer.
"""

from smodjax.solve._result import History, Solution, Status
from smodjax.solve._solve import solve
from smodjax.solve._task import Rule as Rule
from smodjax.solve._task import without as without

__all__ = ["History", "Solution", "Status", "solve"]
