"""The rules that the textbook method does not have, and that only hard small problems need.

Each has a switch, which compiles nothing. With it `experiments.benchmark_small` counts the problems
that the rule saves, and a test holds one of them.
"""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

import numpy as np


class Rule(enum.IntEnum):
    """The first three belong to the descent, and the others are legs of the search."""

    WATCHDOG = 0  # a poor step along a curved valley is judged together with the next ones
    RESTRAINT = 1  # a step that makes a column of J collapse is refused
    CURVATURE = 2  # inner's own Hessian joins a model that cannot finish without it
    NUDGE = 3  # a second descent from nearby leaves a saddle or a maximum
    LEAST_SQUARES = 4  # a kink can trap a system of equations where its squares slide on
    EXPLORATION = 5  # long minibatch steps cross the ridges between basins
    RESTARTS = 6  # scattered starts reach basins that no path leads to, as beyond a pole


_OFF: contextvars.ContextVar[tuple[Rule, ...]] = contextvars.ContextVar("rules off", default=())


def switches() -> np.ndarray:
    return np.array([rule not in _OFF.get() for rule in Rule])


@contextlib.contextmanager
def without(*rules: Rule) -> Iterator[None]:
    token = _OFF.set(rules)
    try:
        yield
    finally:
        _OFF.reset(token)
