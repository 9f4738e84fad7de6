"""Minimizing a `Composite` with no tuning, in three layers that can each be read alone.

`search` chooses starts, `descent` goes from one to a stationary point, and `subproblem` finds each
of its steps. They share the `_task`, its `_jacobian` and the `_point`s at which it is evaluated.
`_runners` drives their loops, and `_derivative` differentiates the answer.
"""

from smodjax.solve._result import History, Solution, Status
from smodjax.solve._rules import Rule as Rule
from smodjax.solve._rules import without as without
from smodjax.solve._solve import solve

__all__ = ["History", "Solution", "Status", "solve"]
