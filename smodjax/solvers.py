"""Solvers of the dual subproblem, for the `solver=` of an optimizer.

A solver is a function `solver(matrix, linear, lower, upper) -> (u, iterations)` that maximizes
`linear @ u - u @ matrix @ u / 2` over the box.
"""

from smodjax.subproblem import Solver, active_set, box_osqp

__all__ = ["Solver", "active_set", "box_osqp"]
