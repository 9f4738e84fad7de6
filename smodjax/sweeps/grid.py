"""The settings of a sweep, the runs that they stand for, and the schedules of their rates."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax.numpy as jnp
import optax
from jax import Array

from smodjax._support import checks, memory
from smodjax._support.sampling import SAMPLINGS
from smodjax._support.trees import Tree

Label = float | str  # what the results call an option's value: a number, a boolean or a name
Options = tuple[tuple[str, Label], ...]  # by name, in the order of the names
Momentum = Label  # Polyak's beta, NESTEROV, or the name of a user's
NESTEROV = "nesterov"
FRESH = "sampler"  # the sampling of a problem that has one
# From a run's learning rate and its budget in steps.
MakeSchedule = Callable[[Array, int], optax.Schedule]
Schedules = Sequence[str | MakeSchedule] | Mapping[str, str | MakeSchedule]

KEYS = ("method", "batch_size", "momentum", "alpha0", "seed")  # the first columns of every table
AXES = ("methods", "batch_sizes", "momentums", "alphas")  # their values, but for the seeds
# What config.json records of a sweep: the fields of its `Grid` and more, as JSON.
SweepSettings = dict[str, Any]
Config = dict[str, Any]  # all of config.json: the settings, fingerprints, versions and notes

_BYTES_PER_RUN = 1000
_BYTES_PER_NUMBER = 100  # of a trace: in the run's array, in the table, and thrice as text
# Over the budget, "geometric" shrinks the rate by this. On a sharp problem the distance to the
# solution follows the rate, so this is about the accuracy that it aims for.
_GEOMETRIC_DECAY = 1e-6


class Cell(NamedTuple):
    """The settings of one run. `options` has those that its method takes."""

    method: str
    batch_size: int
    momentum: Momentum
    alpha0: float
    seed: int
    options: Options = ()

    @property
    def arguments(self) -> dict[str, Label]:
        """What its method is passed by name. A momentum of 0 is not."""
        return dict(self.options) | ({"momentum": self.momentum} if self.momentum else {})


@dataclasses.dataclass(frozen=True)
class Grid:
    """The axes of a sweep, and what all its runs share.

    Attributes:
      options: the labels of each further axis.
      takes: for each method, which of "alpha0", "momentum" and the options it takes.
      batches: the size of each term of a `Sum`, where they were given, by their total as text.
    """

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
    options: Mapping[str, Sequence[Label]] = dataclasses.field(default_factory=dict)
    takes: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    batches: Mapping[str, Tree] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in AXES:
            checks.distinct(name, getattr(self, name))
        checks.count("A batch size", self.batch_sizes)
        checks.momentum([x for x in self.momentums if not isinstance(x, str)])
        checks.positive("The step size alpha0", self.alphas)
        for name in ("seeds", "epochs", "check_every"):
            checks.count(name, getattr(self, name))
        checks.one_of("sampling", self.sampling, (*SAMPLINGS, FRESH))
        if max(self.batch_sizes) > self.samples and self.sampling != FRESH:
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
        return count_of(vars(self))

    def __iter__(self) -> Iterator[Cell]:
        return cells_of(vars(self))

    def budget(self, batch_size: int) -> int:
        return budget_of(vars(self), batch_size)

    def stride(self, batch_size: int) -> int:
        return stride_of(vars(self), batch_size)

    def points(self, batch_size: int) -> int:
        """How many points a run records if it uses its whole budget, with the start."""
        return 1 + -(-self.budget(batch_size) // self.stride(batch_size)) if self.record else 0


def takes_of(settings: SweepSettings, method: str) -> Sequence[str]:
    return settings.get("takes", {}).get(method, ("alpha0", "momentum"))


def axes_of(settings: SweepSettings, method: str) -> dict[str, Sequence[Label]]:
    """The values of each column among a method's runs, from the slowest to the fastest."""
    takes = takes_of(settings, method)
    return {
        "batch_size": settings["batch_sizes"],
        "momentum": settings["momentums"] if "momentum" in takes else [0.0],
        **{name: axis for name, axis in settings.get("options", {}).items() if name in takes},
        "alpha0": settings["alphas"],
        "seed": range(settings["seeds"]),
    }


def cells_of(settings: SweepSettings) -> Iterator[Cell]:
    for method in settings["methods"]:
        axes: dict[str, Any] = axes_of(settings, method)
        names = list(axes)[2:-2]
        for m, momentum, *labels, alpha0, seed in itertools.product(*axes.values()):
            yield Cell(method, m, momentum, alpha0, seed, options_of(names, labels))


def count_of(settings: SweepSettings) -> int:
    return sum(math.prod(map(len, axes_of(settings, x).values())) for x in settings["methods"])


def options_of(names: Iterable[str], labels: Iterable[Label | None]) -> Options:
    """From a row of a table, which has None for an option that the method does not take."""
    return tuple(sorted((k, x) for k, x in zip(names, labels, strict=True) if x is not None))


def lacking(settings: SweepSettings, other: SweepSettings) -> list[str]:
    """What the grid of `settings` lacks to hold all runs of the `other`."""
    found = []
    for method in other["methods"]:
        if method not in settings["methods"]:
            found.append(f"the method {method}")
            continue
        own, wanted = axes_of(settings, method), axes_of(other, method)
        found += [f"{method} without {name}" for name in own if name not in wanted]
        for name, axis in wanted.items():
            if missing := [x for x in axis if x not in own.get(name, ())]:
                found.append(f"{name} = {checks.listed(missing)}")
    for m in set(settings["batch_sizes"]) & set(other["batch_sizes"]):
        if sizes_of(settings, m) != sizes_of(other, m):
            found.append(f"batch_size = {sizes_of(other, m)}")
    return list(dict.fromkeys(found))


def is_number(label: object) -> TypeGuard[float]:
    return isinstance(label, int | float) and not isinstance(label, bool)


def sizes_of(settings: SweepSettings, batch_size: int) -> Tree:
    """The batch size as it was given: a number, or one for each term."""
    return settings.get("batches", {}).get(str(batch_size), batch_size)


def steps_per_epoch(samples: int, batch_size: int) -> int:
    """An epoch drops the samples that fill no batch. A sampler's batch may be larger than all."""
    return max(1, samples // batch_size)


def budget_of(settings: SweepSettings, batch_size: int) -> int:
    """The most steps that a run may take."""
    return settings["epochs"] * steps_per_epoch(settings["samples"], batch_size)


def stride_of(settings: SweepSettings, batch_size: int) -> int:
    """The most steps between recorded points that still give `record` of them after the start."""
    return max(1, budget_of(settings, batch_size) // (settings["record"] or 1))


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
