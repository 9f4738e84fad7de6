"""Minimizing a `Composite` with no tuning."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smodjax import _checks, _memory, _trees, steps
from smodjax import _solve_kernels as kernels
from smodjax._trees import Tree
from smodjax.objective import Composite
from smodjax.optimizers import Optimizer, check_problem, prox_linear
from smodjax.regularizers import Regularizer
from smodjax.solution import History, Solution, Status
from smodjax.solvers._base import gap_tolerance

_POLISH_ENTRIES = 1e8  # the largest step on all the data that is taken unasked
_POLISH_FLOPS = 2e10
_POLISH_STEPS = 12
_RETRIES = 8


def solve(
    objective: Composite,
    data: Tree,
    x0: Tree,
    *,
    regularizer: Regularizer | None = None,
    method: Callable[..., Optimizer] = prox_linear,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    hold_epochs: int = 20,
    decay: float = 0.88,
    max_epochs: int = 1000,
    tolerance: float | None = None,
    precondition: bool | None = None,
    polish: bool | None = None,
    seed: int = 0,
) -> Solution:
    """Minimizes objective(x, data) + regularizer(x) from `x0`.

    Minibatch steps explore at a step size taken from the data, which then decays geometrically.
    Where it is affordable, proximal point steps on all the data finish and check the result.

    Args:
      objective: the loss.
      data: all samples, as a pytree with a leading sample axis.
      x0: the start. Its dtype sets the precision.
      regularizer: one of `smodjax.regularizers`.
      method: the optimizer, called as `method(objective, learning_rate, regularizer=...)`.
      batch_size: by default 32 samples, or fewer if each has many residuals.
      learning_rate: the step size before the decay. By default it is measured at each epoch of
        the hold, as min(m, d) times Polyak's step size for a typical sample.
      hold_epochs: the least number of epochs before the decay. The hold lasts longer while the
        objective keeps halving. An epoch has at least 16 steps, and before a polish at most 512.
      decay: the factor on the step size per epoch.
      max_epochs: the most epochs.
      tolerance: the relative change of the objective that counts as none. By default 1e-10 in
        float64 and 1e-5 in float32.
      precondition: whether to scale each parameter by the size of its gradients. By default yes,
        unless there is a regularizer or `learning_rate` is given.
      polish: whether to finish on all the data. By default yes, if such a step is cheap.
      seed: fixes the order of the samples.

    Returns:
      A `Solution`. Read its `status`.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, b: x - b)
    >>> solution = smod.solve(objective, jnp.array([1.0, 2.0, 3.0, 4.0, 1e3]), 0.0)
    >>> round(float(solution.params), 3), str(solution.status)
    (3.0, 'converged')
    """
    check_problem(objective, regularizer)
    n, d, dtype = _checks.sample_count(data), _trees.size(x0), _trees.working_dtype(x0)
    _checks.finite("data", data)
    _checks.finite("x0", x0)
    rows = jax.eval_shape(objective.residuals, x0, data).size
    if batch_size is None:
        batch_size = max(1, min(32, n // 4, 256 * n // rows))
    if tolerance is None:
        tolerance = gap_tolerance(dtype)
    _checks.count("batch_size", batch_size)
    _checks.require("batch_size", batch_size, lambda m: m <= n, f"at most the {n} samples")
    _checks.require("decay", decay, lambda x: 0 < x <= 1, "in (0, 1]")
    _checks.positive("tolerance", tolerance)
    for name, count in (("hold_epochs", hold_epochs), ("max_epochs", max_epochs), ("seed", seed)):
        _checks.count(name, count, least=0)
    if learning_rate is not None:
        _checks.positive("learning_rate", learning_rate)

    implicit = hasattr(objective.inner, "differentiate")
    if precondition is None:
        precondition = regularizer is None and learning_rate is None and not implicit
    elif precondition and (regularizer is not None or implicit):
        raise ValueError("precondition works neither with a regularizer nor on coded diffraction.")
    entries = steps.entries_held(objective, regularizer, rows, d)
    if polish is None:
        side = d if entries < 4 * rows**2 else 10 * rows  # the dual solver does not run at BLAS speed
        polish = not implicit and entries < _POLISH_ENTRIES and entries / 4 * side < _POLISH_FLOPS
    if polish:
        _memory.require("A step on all the data (polish)", 8 * entries)
    _memory.require(
        f"A step at batch size {batch_size}",
        8 * steps.entries_held(objective, regularizer, rows // n * batch_size, d),
    )

    x0 = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), x0)
    if regularizer is not None:
        x0 = regularizer.prox(x0, 0.0)
    task = kernels.Task(objective, regularizer, jax.tree.map(jnp.asarray, data))
    length = max(16, min(n // batch_size, 512) if polish else n // batch_size)
    search = _Search(task, x0, method, batch_size, length, precondition, tolerance, seed)
    status = search.descend(learning_rate, hold_epochs, decay, max_epochs, 1e-2 if polish else 0.0)
    if polish and status is not Status.ZERO_GRADIENT:
        status = search.polish(failed=status is Status.NON_FINITE)
    history = History(*map(np.array, zip(*search.history, strict=True)))
    return Solution(search.best, search.best_value, status, history)


@dataclasses.dataclass
class _Search:
    """The state of one `solve`, which keeps the best point seen."""

    task: kernels.Task
    best: Tree
    method: Callable[..., Any]
    batch_size: int
    epoch_length: int
    precondition: bool
    tolerance: float
    seed: int

    def __post_init__(self) -> None:
        self.best_value = float(kernels.value(self.task, self.best))
        if not math.isfinite(self.best_value):
            residuals = self.task.objective.residuals(self.best, self.task.data)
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
        rate = self._default_rate()
        for number in range(_POLISH_STEPS):
            before, rate = self.best_value, rate * (10 if number < 6 else 1)
            trial, value, solved = kernels.polish(
                self.task, self.best, self.scales, self.dtype.type(rate)
            )
            self._record(trial, float(value), rate, True, int(not solved))
            if solved and number >= 3 and before - self.best_value <= self.tolerance * abs(before):
                return Status.CONVERGED
        return Status.NON_FINITE if failed else Status.STALLED

    def _default_rate(self) -> float:
        known = 0 < self.natural_rate < math.inf
        return min(self.batch_size, len(self.norms)) * (self.natural_rate if known else 1.0)

    def _measure(self, params: Tree) -> float:
        n = _checks.sample_count(self.task.data)
        probe = self.rng.choice(n, min(n, 256, max(1, 2**24 // len(self.norms))), replace=False)
        rate, scales, norms = kernels.measure(self.task, params, probe, self.norms, self.precondition)
        if np.isfinite(norms).all():
            self.scales, self.norms = scales, norms
        return float(rate)

    def _record(self, params: Tree, value: float, rate: float, polishing: bool, inexact: int) -> bool:
        self.history.append((value, rate, polishing, inexact))
        if math.isfinite(value) and value <= self.best_value:
            self.best, self.best_value = params, value
        return math.isfinite(value)
