"""The methods of a sweep: the package's own by name, and a user's as functions."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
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
    gauss_newton,
    preconditioners,
    prox_linear,
    prox_point,
    states_in,
    subgradient,
    truncated,
    variance_reduced,
)
from smodjax.objective import Objective
from smodjax.parameters import View
from smodjax.problems import Problem
from smodjax.subproblem import Solver
from smodjax.sweeps.grid import NESTEROV, MakeSchedule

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
    *("gauss_newton", "adam"),
)
_RIVALS = {"adam": optax.adam}


class Setting(NamedTuple):
    """The numbers that differ between the runs of one compiled program."""

    learning_rate: Array
    options: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Variant:
    """What a program's runs make of their `Setting`.

    Attributes:
      fixed: the options that are not in the setting, and are part of the program.
      schedule: from the learning rate and the budget to a schedule, or None for a constant rate.
      budget: the most steps of a run. It is 0 without a schedule, so that budgets share programs.
    """

    fixed: Mapping[str, object] = dataclasses.field(default_factory=dict)
    schedule: MakeSchedule | None = None
    budget: int = 0

    def learning_rate(self, setting: Setting) -> optax.ScalarOrSchedule:
        rate = setting.learning_rate
        return rate if self.schedule is None else self.schedule(rate, self.budget)

    def optimizer(self, make: MakeOptimizer, setting: Setting) -> Optimizer:
        made = make(self.learning_rate(setting), **self.fixed, **setting.options)
        return optax.with_extra_args_support(made)


def precision_of(params: Tree) -> DTypeLike:
    """The real dtype of these parameters, which may be complex."""
    return trees.working_dtype(trees.split(params))


def real_form(problem: Problem) -> tuple[Objective, Tree]:
    """The objective and the parameters with two real numbers for each complex one."""
    objective, params = problem.objective, problem.params
    if trees.has_complex(params):
        view = View.of(params, None)
        objective, params = view.objective(objective), view.free
    return objective.real(params, problem.data), params


def update(
    optimizer: Optimizer,
    objective: Objective,
    params: Tree,
    state: Tree,
    batch: Tree,
    indices: Tree,
) -> tuple[Tree, Tree]:
    """Any optimizer's update, with all that those of optax and of this package may ask for."""

    # optax's line searches refuse an extra argument that this function does not name.
    def value_fn(
        x: Tree,
        batch: Tree = batch,
        indices: Tree = None,
        grad_fn: Tree = None,
        obj_fn: Tree = None,
    ) -> Array:
        return objective(x, batch).astype(precision_of(x))

    def grad_fn(x: Tree, _: int = 0) -> Tree:
        found = modes.grad(lambda parts: objective(trees.joined(parts), batch))(trees.split(x))
        # optax takes the direction of ascent, and this package its conjugate, as JAX gives it.
        ascent = trees.joined(found)
        return jax.tree.map(jnp.conj, ascent) if states_in(state) else ascent

    grad = grad_fn(params)
    extras = {"batch": batch, "indices": indices, "grad": grad, "value": value_fn(params)}
    extras |= {"value_fn": value_fn, "obj_fn": value_fn, "grad_fn": grad_fn}
    named, takes_any = _parameters(optimizer.update)
    asked = {name: x for name, x in extras.items() if takes_any or name in named}
    return optimizer.update(grad, state, params, **asked)


def needs_gradient(method: Method) -> bool:
    return callable(method) or method in _RIVALS


def has_subproblem(method: Method) -> bool:
    return not (needs_gradient(method) or str(method).startswith("sgd"))


def optimizer(method: Method, problem: Problem, solver: Solver | None, data: Tree) -> MakeOptimizer:
    """The function from a learning rate to the optimizer. `data` is the problem's, maybe traced.

    "gauss_newton" has no rate: see `entered`.
    """
    if callable(method):
        return method
    checks.one_of("method", method, NAMES)
    if method in _RIVALS:
        if problem.regularizer is not None:
            raise ValueError(f"The method {method} has no proximal step for the regularizer.")
        return _RIVALS[method]
    model, _, suffix = method.partition("_")
    make, objective = METHODS.get(model, gauss_newton), problem.objective
    given = {
        "regularizer": problem.regularizer,
        "solver": solver if has_subproblem(method) else None,
        "preconditioner": _PRECONDITIONERS.get(suffix),
    }
    options: dict[str, Tree] = {name: x for name, x in given.items() if x is not None}
    if suffix == "vr":
        if problem.sampler is not None:
            raise ValueError(f"The method {method} revisits its samples, so it takes no sampler.")
        return functools.partial(variance_reduced, make, objective, data, **options)
    if suffix == "adaptive":
        return lambda cap, **more: adaptive(
            make, objective, max_learning_rate=cap, **options | more
        )
    return functools.partial(make, objective, **options)


def entered(
    method: Method, problem: Problem, solver: Solver | None, examples: Mapping[str, object]
) -> tuple[Method, list[str]]:
    """The method in a form that takes a rate, and which of "alpha0" and the options it takes.

    `examples` has a value for each option. With `**`, a function takes those that it does not
    refuse. It does not take what `functools.partial` has fixed, except for the momentum.
    """
    if isinstance(method, optax.GradientTransformation):
        return lambda _: method, []
    make = optimizer(method, problem, solver, problem.data)
    named, takes_any = _parameters(make)
    first = next(iter(named.values()), None)
    has_rate = first is not None and first.kind is not first.KEYWORD_ONLY
    has_rate = has_rate and next(iter(named)) not in (*examples, "momentum")
    fixed = getattr(make, "keywords", {}).keys() - {"momentum"}
    own = {name: x for name, x in examples.items() if name in named.keys() - fixed}

    def accepts(name: str) -> bool:
        try:
            make(*[jnp.ones(())] * has_rate, **own, **{name: examples[name]})
        except TypeError as error:
            return f"argument {name!r}" not in str(error)  # any other is reported by `check`
        return True

    takes = [x for x in examples if x in own or (takes_any and x not in fixed and accepts(x))]
    if "momentum" in named and named["momentum"].default is inspect.Parameter.empty:
        method = make = functools.partial(make, momentum=0.0)
    if has_rate:
        return method, ["alpha0", *takes]
    return lambda _, **options: make(**options), takes


def _parameters(function: Callable[..., object]) -> tuple[dict[str, inspect.Parameter], bool]:
    """Its parameters but for `**`, and whether it has that."""
    every = inspect.signature(function).parameters
    named = {name: p for name, p in every.items() if p.kind is not p.VAR_KEYWORD}
    return named, len(named) < len(every)


def check(
    name: str,
    step: Callable[[Variant, Setting], Tree],
    options: Mapping[str, object],
    numeric: frozenset[str],
    one: Array,
) -> frozenset[str]:
    """The `numeric` options with which the method can be traced. Raises if it fails without them.

    Whole numbers are traced as floats, so whatever counts or indexes with them fails, and gets
    them as they are.
    """

    def trace(names: list[str]) -> None:
        fixed = {key: x for key, x in options.items() if key not in names}
        setting = Setting(one, dict.fromkeys(names, one))
        jax.eval_shape(functools.partial(step, Variant(fixed)), setting)

    def traces(names: list[str]) -> bool:
        try:
            trace(names)
        except Exception:  # a function refuses a tracer in its own way
            return False
        return True

    numbers = sorted(numeric)
    if numbers and traces(numbers):
        return frozenset(numbers)
    try:
        trace([])
    except (TypeError, ValueError) as error:
        if options.get("momentum") != NESTEROV:
            raise
        raise ValueError(
            f"The method {name} does not take momentum={NESTEROV!r}, which is the paper's "
            "accelerated algorithm. Sweep optax's nesterov=True as a method of its own."
        ) from error
    traced: list[str] = []
    for key in numbers if len(numbers) > 1 else ():
        traced += [key] * traces([*traced, key])
    return frozenset(traced)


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
