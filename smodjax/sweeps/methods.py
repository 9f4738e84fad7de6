"""The methods of a sweep: the package's own by name, and a user's as functions."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from smodjax._compile import modes
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.methods import (
    Optimizer,
    adaptive,
    preconditioners,
    prox_linear,
    prox_point,
    subgradient,
    truncated,
    variance_reduced,
)
from smodjax.objective import Composite
from smodjax.problems import Problem
from smodjax.subproblem import Solver
from smodjax.sweeps.grid import NESTEROV, Grid, MakeSchedule

MakeOptimizer = Callable[..., optax.GradientTransformation]
Method = str | MakeOptimizer

METHODS: dict[str, MakeOptimizer] = {
    "sgd": subgradient,
    "spl": prox_linear,
    "spp": prox_point,
    "truncated": truncated,
}
_PRECONDITIONERS = {"adagrad": preconditioners.adagrad(), "rmsprop": preconditioners.rmsprop()}
NAMES = (
    *METHODS,
    *("spl_adaptive", "sgd_vr", "spl_vr", "spp_vr"),
    *(f"{model}_{metric}" for metric in _PRECONDITIONERS for model in METHODS),
)


class Setting(NamedTuple):
    """The numbers that differ between the runs of one compiled program."""

    learning_rate: Array
    momentum: Array


@dataclasses.dataclass(frozen=True)
class Variant:
    """What a program's runs make of their `Setting`.

    Attributes:
      momentum: False for none, True for Polyak's, or "nesterov".
      schedule: from the learning rate and the budget to a schedule, or None for a constant rate.
      budget: the most steps of a run. It is 0 without a schedule, so that budgets share programs.
    """

    momentum: bool | str = False
    schedule: MakeSchedule | None = None
    budget: int = 0

    def learning_rate(self, setting: Setting) -> optax.ScalarOrSchedule:
        rate = setting.learning_rate
        return rate if self.schedule is None else self.schedule(rate, self.budget)

    def optimizer(self, make: MakeOptimizer, setting: Setting) -> Optimizer:
        momentum = setting.momentum if self.momentum is True else self.momentum
        options = {"momentum": momentum} if self.momentum else {}
        return optax.with_extra_args_support(make(self.learning_rate(setting), **options))


def update(
    optimizer: Optimizer,
    objective: Composite,
    params: Tree,
    state: Tree,
    batch: Tree,
    indices: Array,
) -> tuple[Tree, Tree]:
    """A user's optimizer's update, with all that those of optax and of this package may ask for."""
    value = objective(params, batch).astype(trees.working_dtype(params))
    grad = modes.grad(lambda x: objective(x, batch))(params)
    extras = {"batch": batch, "indices": indices, "grad": grad, "value": value}
    return optimizer.update(grad, state, params, **extras)


def has_subproblem(method: Method) -> bool:
    return isinstance(method, str) and not method.startswith("sgd")


def optimizer(method: Method, problem: Problem, solver: Solver | None, data: Tree) -> MakeOptimizer:
    """The function from a learning rate to the optimizer. `data` is the problem's, maybe traced."""
    if callable(method):
        return method
    model, _, suffix = method.partition("_")
    make, objective = METHODS[model], problem.objective
    options: dict[str, Tree] = {"regularizer": problem.regularizer}
    if has_subproblem(method):
        options["solver"] = solver
    if suffix == "vr":
        return functools.partial(variance_reduced, make, objective, data, **options)
    if suffix == "adaptive":
        return lambda cap, **more: adaptive(
            make, objective, max_learning_rate=cap, **options, **more
        )
    return functools.partial(
        make, objective, preconditioner=_PRECONDITIONERS.get(suffix), **options
    )


def check(name: str, method: Method, grid: Grid, params: Tree, data: Tree) -> None:
    """Refuses now the method or momentum that would fail when its turn comes."""
    if not callable(method):
        checks.one_of("method", method, NAMES)
        return
    if any(grid.momentums) and not _takes_momentum(method):
        raise ValueError(f"The method {name} takes no momentum=, so momentums must be 0.")
    if NESTEROV in grid.momentums:
        one = jnp.ones((), trees.working_dtype(params))
        try:
            made = Variant(NESTEROV).optimizer(method, Setting(one, one))
            first = jnp.zeros(1, jnp.int32)
            extras = {
                "batch": trees.take(data, first),
                "indices": first,
                "grad": params,
                "value": one,
            }
            jax.eval_shape(lambda x: made.update(x, made.init(x), x, **extras), params)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The method {name} does not take momentum={NESTEROV!r}, which is the paper's "
                "accelerated algorithm. Sweep optax's nesterov=True as a method of its own."
            ) from error


def check_schedule(name: str, variant: Variant, dtype: DTypeLike) -> None:
    if variant.schedule is not None:
        try:
            rate = variant.schedule(jnp.ones((), dtype), variant.budget)(jnp.int32(0))
        except TypeError as error:
            raise TypeError(
                f"The schedule of {name} must be a function from (learning rate, steps) to an "
                f"optax schedule: {error}"
            ) from error
        checks.nonnegative(f"The first learning rate of {name}", rate)


def _takes_momentum(method: MakeOptimizer) -> bool:
    parameters = inspect.signature(method).parameters.values()
    return any(p.name == "momentum" or p.kind is p.VAR_KEYWORD for p in parameters)
