"""One attempt of `solve`: epochs at a held and then decaying step size, and a polish."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smodjax import _checks, _trees
from smodjax import _solve_kernels as kernels
from smodjax._trees import Tree
from smodjax.solution import Status

_POLISH_STEPS = 16
_RETRIES = 8


@dataclasses.dataclass
class Attempt:
    """Keeps the best point seen. `heat` is the factor on the measured step size."""

    task: kernels.Task
    best: Tree
    method: Callable[..., Any]
    batch_size: int
    epoch_length: int
    precondition: bool
    tolerance: float
    seed: int
    heat: float

    def __post_init__(self) -> None:
        self.best_value = float(kernels.value(self.task, self.best))
        if not math.isfinite(self.best_value):
            residuals = kernels.residuals(self.task, self.best)
            _checks.finite("At x0, the loss is not finite: the array of residuals", residuals)
            raise ValueError(f"At x0, the loss is not finite: it overflows to {self.best_value}.")
        self.history = [(self.best_value, math.nan, False, 0)]
        self.dtype = np.dtype(_trees.working_dtype(self.best))
        self.norms: Any = np.zeros(_trees.size(self.best), self.dtype)
        self.scales: Tree = None
        self.rng = np.random.default_rng(self.seed)
        self.natural_rate = self._measure(self.best)

    def descend(
        self, fixed_rate: float | None, hold: int, decay: float, max_epochs: int, enough: float
    ) -> Status:
        """Runs epochs until the objective settles or the step size has decayed to `enough`."""
        if math.isinf(self.natural_rate):
            return Status.ZERO_GRADIENT
        params, values = self.best, [self.best_value]
        factor, caution, failures, holding = 1.0, 1.0, 0, True
        for number in range(max_epochs):
            holding &= number < hold or (hold > 0 and values[-1] < values[-min(5, number)] / 2)
            if not holding:
                factor *= decay
            elif number:
                measured = self._measure(params)
                self.natural_rate = measured if 0 < measured < math.inf else self.natural_rate
            rate = caution * factor * (fixed_rate or self._default_rate())
            arguments = (self.task, params, self.scales, self.dtype.type(rate), self.seed, number)
            trial, value, unconverged = kernels.epoch(
                *arguments, self.method, self.batch_size, self.epoch_length
            )
            if not self._record(trial, float(value), rate, False, int(unconverged)):
                params, caution, failures = self.best, caution / 10, failures + 1
                if failures == _RETRIES:
                    return Status.NON_FINITE
                continue
            params, values = trial, [*values[-5:], float(value)]
            # With an exact fit the objective falls to rounding noise, which never stops changing.
            flat = len(values) > 5 and np.ptp(values) <= self.tolerance * abs(values[-1])
            if flat or factor <= max(enough, np.finfo(self.dtype).eps):
                return Status.SETTLED
        return Status.MAX_EPOCHS

    def polish(self, failed: bool) -> Status:
        """Takes ever longer proximal point steps on all the data, until one gains nothing."""
        rate = 10 * self._default_rate()
        for number in range(_POLISH_STEPS):
            before = self.best_value
            trial, value, solved = kernels.polish(
                self.task, self.best, self.scales, self.dtype.type(rate)
            )
            self._record(trial, float(value), rate, True, int(not solved))
            if solved and number >= 3 and before - self.best_value <= self.tolerance * abs(before):
                return Status.CONVERGED
            rate *= 10 if solved else 0.3
        return Status.NON_FINITE if failed else Status.STALLED

    def _default_rate(self) -> float:
        known = 0 < self.natural_rate < math.inf
        return (
            self.heat
            * min(self.batch_size, len(self.norms))
            * (self.natural_rate if known else 1.0)
        )

    def _measure(self, params: Tree) -> float:
        n = _checks.sample_count(self.task.data)
        probe = self.rng.choice(n, min(n, 256, max(1, 2**24 // len(self.norms))), replace=False)
        rate, scales, norms = kernels.measure(
            self.task, params, probe, self.norms, self.precondition
        )
        if np.isfinite(norms).all():
            self.scales, self.norms = scales, norms
        return float(rate)

    def _record(
        self, params: Tree, value: float, rate: float, polishing: bool, inexact: int
    ) -> bool:
        self.history.append((value, rate, polishing, inexact))
        if math.isfinite(value) and value <= self.best_value:
            self.best, self.best_value = params, value
        return math.isfinite(value)
