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
    """The first five belong to the descent, and the others are legs of the search."""

    WATCHDOG = 0  # a poor step along a curved valley is judged together with the next ones
    RESTRAINT = 1  # a step that makes a column of J collapse is refused
    MEMORY = 2  # Moré's scaling: a parameter's scale remembers a larger column
    UNEVEN_SCALES = 3  # parameters that start alike are damped differently, so that they can part
    CURVATURE = 4  # inner's own Hessian joins a model that cannot finish without it
    NUDGE = 5  # a second descent from nearby leaves a saddle or a maximum
    LEAST_SQUARES = 6  # a kink can trap a system of equations where its squares slide on
    EXPLORATION = 7  # long minibatch steps cross the ridges between basins
    RESTARTS = 8  # scattered starts reach basins that no path leads to, as beyond a pole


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
