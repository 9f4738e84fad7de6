"""The settings of a sweep, the runs that they stand for, and the schedules of their rates."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from smodjax._support import checks, memory
from smodjax._support.sampling import SAMPLINGS

Momentum = float | str  # Polyak's beta, or NESTEROV
MomentumKind = bool | str  # whether there is Polyak's, or NESTEROV
NESTEROV = "nesterov"
# From a run's learning rate and its budget in steps.
MakeSchedule = Callable[[Array, int], optax.Schedule]
Schedules = Sequence[str | MakeSchedule] | Mapping[str, str | MakeSchedule]

AXES = ("methods", "batch_sizes", "momentums", "alphas")  # with the seeds, the fields of a `Cell`
# What config.json records of a sweep: the fields of its `Grid` and more, as JSON.
SweepSettings = dict[str, Any]
Config = dict[str, Any]  # all of config.json: the settings, fingerprints, versions and notes

_BYTES_PER_RUN = 1000
_BYTES_PER_NUMBER = 100  # of a trace: in the run's array, in the table, and thrice as text
# Over the budget, "geometric" shrinks the rate by this. On a sharp problem the distance to the
# solution follows the rate, so this is about the accuracy that it aims for.
_GEOMETRIC_DECAY = 1e-6


class Cell(NamedTuple):
    """The settings of one run."""

    method: str
    batch_size: int
    momentum: Momentum
    alpha0: float
    seed: int


@dataclasses.dataclass(frozen=True)
class Grid:
    methods: tuple[str, ...]
    batch_sizes: tuple[int, ...]
    momentums: tuple[Momentum, ...]
    alphas: tuple[float, ...]
    seeds: int
    epochs: int
    samples: int
    sampling: str
    check_every: int
    record: int | None = None
    metrics: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in AXES:
            checks.distinct(name, getattr(self, name))
        checks.count("A batch size", self.batch_sizes)
        for momentum in self.momentums:
            if not isinstance(momentum, str):
                checks.momentum(momentum)
            elif momentum != NESTEROV:
                raise ValueError(f"momentum must be in [0, 1) or {NESTEROV}, got {momentum!r}.")
        checks.positive("The step size alpha0", self.alphas)
        for name in ("seeds", "epochs", "check_every"):
            checks.count(name, getattr(self, name))
        checks.one_of("sampling", self.sampling, SAMPLINGS)
        if max(self.batch_sizes) > self.samples:
            raise ValueError(
                f"The batch size {max(self.batch_sizes)} is larger than the {self.samples} samples."
            )
        longest = max(self.budget(min(self.batch_sizes)), self.check_every)
        if longest >= 2**31:
            raise ValueError(f"A run can count {2**31 - 1:,} steps, and this needs {longest:,}.")
        memory.require(f"A grid of {len(self):,} runs", _BYTES_PER_RUN * len(self))
        if self.record is not None:
            checks.count("record", self.record)
            points = sum(map(self.points, self.batch_sizes)) * len(self) // len(self.batch_sizes)
            size = _BYTES_PER_NUMBER * points * (len(self.metrics) + 4)
            memory.require(f"Recording {points:,} points", size)
        elif self.metrics:
            raise ValueError("Metrics are measured at the recorded points, so set record= too.")

    def __len__(self) -> int:
        return math.prod(map(len, axes_of(vars(self))))

    def __iter__(self) -> Iterator[Cell]:
        return itertools.starmap(Cell, itertools.product(*axes_of(vars(self))))

    def budget(self, batch_size: int) -> int:
        return budget_of(vars(self), batch_size)

    def stride(self, batch_size: int) -> int:
        return stride_of(vars(self), batch_size)

    def points(self, batch_size: int) -> int:
        """How many points a run records if it uses its whole budget, with the start."""
        return 1 + -(-self.budget(batch_size) // self.stride(batch_size)) if self.record else 0


def axes_of(settings: SweepSettings) -> list[Sequence[str | float]]:
    """The values of each field of a `Cell`."""
    return [*(settings[axis] for axis in AXES), range(settings["seeds"])]


def budget_of(settings: SweepSettings, batch_size: int) -> int:
    """The most steps that a run may take. An epoch drops the samples that fill no batch."""
    return settings["epochs"] * (settings["samples"] // batch_size)


def stride_of(settings: SweepSettings, batch_size: int) -> int:
    """The most steps between recorded points that still give `record` of them after the start."""
    return max(1, budget_of(settings, batch_size) // (settings["record"] or 1))


def kind_of(momentum: Momentum) -> MomentumKind:
    """Runs share a program if they agree in this: no momentum, Polyak's or Nesterov's."""
    return momentum if isinstance(momentum, str) else momentum > 0


def _spent(count: Array, rate: Array, steps: int) -> Array:
    """The share of the budget spent before this step, in the precision of the rate."""
    return jnp.asarray(count, jnp.result_type(rate)) / steps


def _inverse_sqrt(rate: Array, steps: int) -> optax.Schedule:
    """At each step, the constant rate of a budget that ends there."""
    return lambda count: rate / jnp.sqrt(_spent(count + 1, rate, steps))


def _linear(rate: Array, steps: int) -> optax.Schedule:
    return lambda count: rate * (1 - _spent(count, rate, steps))


def _cosine(rate: Array, steps: int) -> optax.Schedule:
    return lambda count: rate * jnp.cos(jnp.pi / 2 * _spent(count, rate, steps)) ** 2


def _geometric(rate: Array, steps: int) -> optax.Schedule:
    return lambda count: rate * _GEOMETRIC_DECAY ** _spent(count, rate, steps)


SCHEDULES: dict[str, MakeSchedule | None] = {
    "constant": None,
    "inverse_sqrt": _inverse_sqrt,
    "linear": _linear,
    "cosine": _cosine,
    "geometric": _geometric,
}


def resolve_schedule(schedule: str | MakeSchedule) -> MakeSchedule | None:
    """The function that a name stands for, or None for a constant rate."""
    if callable(schedule):
        return schedule
    checks.one_of("schedule", schedule, SCHEDULES)
    return SCHEDULES[schedule]


def method_label(method: str, schedule: str) -> str:
    """What the results call a method under a schedule."""
    return method if schedule == "constant" else f"{method}/{schedule}"
