"""The methods as optax optimizers.

All four take the same arguments:

  objective: a `Composite`.
  learning_rate: a number or an optax schedule. It is the paper's 1 / gamma.
  momentum: Polyak's beta in [0, 1), or "nesterov" for the paper's accelerated algorithm.
  regularizer: one of `smodjax.regularizers`, minimized inside each subproblem.
  rescale_momentum: whether Polyak's last step is rescaled by the ratio of the learning rates, as in
    `optax.sgd`. If not, the centre is the paper's x + beta (x - previous x) under any schedule.

They step with `update(None, state, params, batch=batch)`. After other members of a chain, call
`update(grad, state, params, batch=batch, grad=grad)`: what those members added to the gradient
joins the subproblem as a linear term. `update` is differentiable in forward and reverse mode.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smodjax import sparse, steps
from smodjax._compile import placement, precision, programs
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.models import TreeMinibatch, truncate
from smodjax.momentum import Nesterov, Polyak
from smodjax.objective import Composite
from smodjax.regularizers import Regularizer
from smodjax.solvers import Solver
from smodjax.steps import MAX_ITERATIONS, Step

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
Momentum = float | Array | str

_USAGE = (
    "Call update(None, state, params, {0}={0}) for the plain step, or, if earlier members of "
    "a chain transform the gradient, update(grad, state, params, {0}={0}, grad=grad)."
)


class ModelBasedState(NamedTuple):
    """The state of every smodjax optimizer. The last three fields describe the latest step.

    Attributes:
      count: the steps taken.
      memory: with Polyak momentum the last step over its learning rate (or, if not rescaled,
        the last step), with Nesterov's the point z.
      duality_gap: how far the subproblem's objective may be above its minimum.
      inner_iterations: the solver's iterations, or the prox-linear iterations of `prox_point`.
      converged: whether the subproblem was solved to tolerance.
    """

    count: Array  # type: ignore[assignment]
    memory: Tree
    duality_gap: Array
    inner_iterations: Array
    converged: Array


def subgradient(
    objective: Composite,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Momentum = 0.0,
    regularizer: Regularizer | None = None,
    rescale_momentum: bool = True,
) -> Optimizer:
    """The stochastic (proximal) subgradient method: the paper's SGD, or SEGD with momentum.

        x+ = prox of the regularizer at centre - learning_rate subgradient(anchor)

    Without a regularizer it equals `optax.sgd` with the same Polyak momentum.
    """
    check_problem(objective, regularizer)
    return _optimizer(
        Recipe(Model.LINEAR, objective, regularizer, learning_rate, momentum, rescale_momentum)
    )


def prox_linear(
    objective: Composite,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Momentum = 0.0,
    regularizer: Regularizer | None = None,
    solver: Solver | None = None,
    rescale_momentum: bool = True,
) -> Optimizer:
    """The stochastic prox-linear method: the paper's SPL, or SEPL with momentum.

        x+ = argmin mean outer(r + J (x - anchor)) + regularizer(x) + |x - centre|^2 / (2 lr)

    where r and J are inner and its Jacobian at the anchor. See Deng and Gao, "Minibatch and
    Momentum Model-based Methods for Stochastic Weakly Convex Optimization".

    >>> import jax.numpy as jnp, optax, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, b: x**2 - b)
    >>> opt = smod.prox_linear(objective, learning_rate=1000.0)
    >>> x, batch = jnp.array(1.0), jnp.array([4.0, 4.0, 99.0])
    >>> state = opt.init(x)
    >>> for _ in range(5):
    ...     updates, state = opt.update(None, state, x, batch=batch)
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(x), 4), bool(state.converged)
    (2.0, True)
    """
    check_problem(objective, regularizer)
    settings = objective, regularizer, learning_rate, momentum, rescale_momentum, solver
    return _optimizer(Recipe(Model.PROX_LINEAR, *settings))


def prox_point(
    objective: Composite,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Momentum = 0.0,
    regularizer: Regularizer | None = None,
    solver: Solver | None = None,
    max_iterations: int = MAX_ITERATIONS,
    rescale_momentum: bool = True,
) -> Optimizer:
    """The stochastic proximal point method: the paper's SPP, or SEPP with momentum.

        x+ = argmin mean outer(inner(x)) + regularizer(x) + |x - centre|^2 / (2 lr)

    The objectives of `smodjax.problems` take the global minimizer in closed form at batch size 1.
    Otherwise up to `max_iterations` damped prox-linear steps descend from the centre, which finds
    the minimizer where the subproblem is convex and a stationary point where it is not.
    """
    checks.count("max_iterations", max_iterations)
    check_problem(objective, regularizer)
    settings = objective, regularizer, learning_rate, momentum, rescale_momentum, solver
    return _optimizer(Recipe(Model.EXACT, *settings, max_iterations=max_iterations))


def truncated(
    objective: Composite | Callable[[Tree, Tree], Array],
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Momentum = 0.0,
    regularizer: Regularizer | None = None,
    solver: Solver | None = None,
    lower_bound: float = 0.0,
    rescale_momentum: bool = True,
) -> Optimizer:
    """The truncated model of Asi and Duchi (aProx), taken sample by sample.

        x+ = argmin mean max(f + <f', x - anchor>, lower_bound) + regularizer(x)
                    + |x - centre|^2 / (2 lr)

    where f is a sample's loss at the anchor. `objective` is a `Composite`, or any function
    `loss(params, sample)` of one sample that never goes below `lower_bound`.
    """
    if not callable(objective):
        raise TypeError(f"objective must be a Composite or a loss function, got {objective!r}.")
    checks.require("lower_bound", lower_bound, lambda x: abs(x) < float("inf"), "finite")
    _check_regularizer(regularizer)
    settings = objective, regularizer, learning_rate, momentum, rescale_momentum, solver
    return _optimizer(Recipe(Model.PROX_LINEAR, *settings, lower_bound=lower_bound))


def momentum_point(
    params: Tree,
    state: optax.OptState,
    momentum: Momentum,
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    rescale_momentum: bool = True,
) -> Tree:
    """The paper's point z, for an optimizer with this state and these arguments.

    With Polyak momentum z = x + beta / (1 - beta) (x - previous x), which is where the theorems
    bound stationarity. It need not satisfy a constraint. With "nesterov" z is the solution of the
    last subproblem, which has the exact zeros of `l1`. Only rescaled Polyak momentum needs the
    `learning_rate`. `state` may be that of a chain or a wrapper around one smodjax optimizer.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, b: x - b)
    >>> opt = smod.subgradient(objective, 0.5, momentum=0.75)
    >>> updates, state = opt.update(None, opt.init(0.0), 0.0, batch=jnp.array([9.0]))
    >>> float(updates), float(smod.momentum_point(updates, state, 0.75, 0.5))
    (0.5, 2.0)
    """
    _check_momentum(momentum, rescale_momentum)
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ModelBasedState))
    own = [node for node in nodes if isinstance(node, ModelBasedState)]
    if len(own) != 1:
        raise ValueError(
            f"state must hold the state of one smodjax optimizer, and holds {len(own)}."
        )
    if learning_rate is None and rescale_momentum and not isinstance(momentum, str):
        raise ValueError("Rescaled Polyak momentum needs the optimizer's learning_rate to give z.")
    dtype = trees.working_dtype(params)
    last = jnp.maximum(own[0].count - 1, 0)
    rate = rate_at(1.0 if learning_rate is None else learning_rate, last, dtype)
    kind = _extrapolation(momentum, rescale_momentum, dtype)
    return trees.cast_like(kind.z(own[0].memory, trees.cast(params, dtype), rate), params)


def check_problem(objective: Composite, regularizer: Regularizer | None) -> None:
    if not isinstance(objective, Composite):
        raise TypeError(f"objective must be a smodjax.Composite, got {objective!r}.")
    _check_regularizer(regularizer)


def _check_regularizer(regularizer: Regularizer | None) -> None:
    if not isinstance(regularizer, Regularizer | None):
        raise TypeError(
            "regularizer must come from smodjax.regularizers (use custom for your own prox), "
            f"got {regularizer!r}."
        )


def _check_solver(solver: Solver | None) -> None:
    if not (solver is None or callable(solver)):
        raise TypeError(f"solver must be such as smodjax.solvers.box_osqp(), got {solver!r}.")


def _check_params(params: Tree, usage: str) -> None:
    if params is None:
        raise ValueError(f"This optimizer needs the parameters. {usage}")
    nodes = jax.tree.leaves(params, is_leaf=lambda x: isinstance(x, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        raise ValueError(
            "optax.masked and optax.partition hide parameters that the objective needs. To freeze "
            "some, leave them out of params and close over them in inner."
        )


def _check_momentum(momentum: Momentum, rescale: bool) -> None:
    if isinstance(momentum, str):
        checks.one_of("momentum", momentum, ("nesterov",))
    else:
        checks.momentum(momentum)
    if not isinstance(rescale, bool):
        raise TypeError(f"rescale_momentum must be True or False, got {rescale!r}.")


def _extrapolation(momentum: Momentum, rescale: bool, dtype: Any) -> Polyak | Nesterov:
    return (
        Nesterov() if isinstance(momentum, str) else Polyak(jnp.asarray(momentum, dtype), rescale)
    )


def check_rate(name: str, learning_rate: optax.ScalarOrSchedule) -> None:
    if isinstance(learning_rate, Array):  # a schedule under inject_hyperparams may start at zero
        checks.nonnegative(name, learning_rate)
    elif not callable(learning_rate):
        checks.positive(name, learning_rate)


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, dtype: Any) -> Array:
    return jnp.asarray(learning_rate(count) if callable(learning_rate) else learning_rate, dtype)


class Model(enum.Enum):
    """What stands for the batch's loss in the subproblem."""

    LINEAR = enum.auto()
    PROX_LINEAR = enum.auto()
    EXACT = enum.auto()


class Recipe(NamedTuple):
    """An optimizer's arguments, as a pytree."""

    model: Model
    loss: Any
    regularizer: Regularizer | None
    learning_rate: optax.ScalarOrSchedule
    momentum: Momentum
    rescale: bool
    solver: Solver | None = None
    max_iterations: int = MAX_ITERATIONS
    lower_bound: float | None = None  # at which the loss is truncated

    @property
    def objective(self) -> Composite:
        return self.loss if self.lower_bound is None else truncate(self.loss, self.lower_bound)

    def extrapolation(self, params: Tree) -> Polyak | Nesterov:
        return _extrapolation(self.momentum, self.rescale, trees.working_dtype(params))

    def init(self, params: Tree) -> ModelBasedState:
        dtype = trees.working_dtype(params)
        memory = self.extrapolation(params).init(trees.cast(params, dtype))
        zero = jnp.zeros((), jnp.int32)
        return ModelBasedState(zero, memory, jnp.zeros((), dtype), zero, jnp.ones((), bool))


class Subproblem(NamedTuple):
    """The arguments of a `steps.Method`. Its points are offsets from the iterate."""

    minibatch: TreeMinibatch
    anchor: Tree
    centre: Tree
    rate: Array
    regularizer: Regularizer | None


def pose(
    recipe: Recipe, state: ModelBasedState, params: Tree, batch: Tree, added: Tree
) -> Subproblem:
    """The next subproblem. Its model gains the linear term `added`, unless that is None."""
    dtype = trees.working_dtype(params)
    asked = rate_at(recipe.learning_rate, state.count, dtype)
    # At a rate of zero the momentum still takes in the gradient, as in optax.
    rate = jnp.where(
        asked == 0, precision.limits(dtype).eps ** 2, jnp.where(asked > 0, asked, jnp.nan)
    )
    minibatch = TreeMinibatch(recipe.objective, params, batch)
    x = minibatch.iterate
    anchor, centre = recipe.extrapolation(params).points(state.memory, x, state.count, rate)
    if added is not None:
        centre = trees.add(centre, -rate, trees.cast(added, dtype))
    return Subproblem(minibatch, anchor, centre, rate, steps.shifted(recipe.regularizer, x))


def minimize(recipe: Recipe, problem: Subproblem, grad: Tree) -> Step:
    """Solves the subproblem. `grad` is the batch's gradient at the iterate, or None."""
    if recipe.model is Model.PROX_LINEAR:
        return steps.differentiable_prox_linear(*problem, recipe.solver)
    if recipe.model is Model.EXACT:
        return steps.differentiable_prox_point(*problem, recipe.solver, recipe.max_iterations)
    at_anchor = isinstance(recipe.extrapolation(problem.anchor), Polyak)
    step = steps.linear_step(*problem, trees.cast(grad, problem.rate.dtype) if at_anchor else None)
    # An infinite residual has a finite slope, so the step alone would not show it.
    return step._replace(converged=trees.all_finite(problem.minibatch.residuals(problem.anchor)))


def advance(
    recipe: Recipe, state: ModelBasedState, problem: Subproblem, step: Step
) -> tuple[Tree, ModelBasedState]:
    """The updates and the new state, given the subproblem's solution."""
    params, x, rate = problem.minibatch.params, problem.minibatch.iterate, problem.rate
    kind, asked = recipe.extrapolation(x), rate_at(recipe.learning_rate, state.count, rate.dtype)
    move, memory = kind.advance(step.point, x, state.count, rate)

    # A rate of zero moves nothing, unless the momentum does not scale with the rate.
    paused = (asked == 0) & (recipe.rescale or isinstance(kind, Nesterov))
    usable = finite = trees.all_finite(memory)
    if recipe.regularizer is None:
        slope = trees.scale(asked / rate, move) if isinstance(kind, Polyak) else trees.zeros_like(x)
        updates = trees.cast_like(trees.select(paused, slope, move), params)
    else:
        updates = steps.without_overshoot(params, trees.cast_like(move, params))
        usable &= ~paused
    # A step that is not finite is returned for all to see, but is not remembered.
    memory = trees.select(usable, memory, state.memory)
    count = jnp.asarray(optax.safe_increment(state.count))
    gap = jnp.where(finite, step.duality_gap, jnp.nan)
    return updates, ModelBasedState(count, memory, gap, step.iterations, step.converged & finite)


def _step(
    recipe: Recipe, state: ModelBasedState, params: Tree, batch: Tree, grad: Tree, added: Tree
) -> tuple[Tree, ModelBasedState]:
    problem = pose(recipe, state, params, batch, added)
    return advance(recipe, state, problem, minimize(recipe, problem, grad))


def user_results(
    objective: Composite,
    regularizer: Regularizer | None,
    params: Tree,
    batch: Tree,
    rate: Array,
    closed_form: bool = False,
) -> Tree:
    """What the user's functions return, for a probe of `programs.jit_with`."""
    found: list[Tree] = [objective(params, batch), rate]
    if regularizer is not None:
        found += [regularizer.prox(params, rate), regularizer.value(params)]
    if closed_form:
        minibatch = TreeMinibatch(objective, params, batch)
        found.append(minibatch.closed_prox(minibatch.iterate, rate))
    return found


def probe(recipe: Recipe, state: ModelBasedState, params: Tree, batch: Tree) -> Tree:
    rate = rate_at(recipe.learning_rate, state.count, trees.working_dtype(params))
    exact = recipe.model is Model.EXACT
    return user_results(recipe.objective, recipe.regularizer, params, batch, rate, exact)


class _Plain(Optimizer):
    """One of the four methods, which keeps its arguments for those that are built on it."""

    recipe: Recipe


def _optimizer(recipe: Recipe) -> Optimizer:
    _check_solver(recipe.solver)
    check_rate("learning_rate", recipe.learning_rate)
    _check_momentum(recipe.momentum, recipe.rescale)
    optimizer = _Plain(*transformation(recipe, recipe.init, _step, probe))
    optimizer.recipe = recipe
    return optimizer


def recipe_of(method: Callable[..., Optimizer], *arguments: Any, **options: Any) -> Recipe:
    """The checked arguments of `method(*arguments, **options)`."""
    if getattr(method, "func", method) not in (subgradient, prox_linear, prox_point, truncated):
        raise TypeError(
            "method must be one of the functions smodjax.subgradient, prox_linear, prox_point and "
            f"truncated, not yet called, got {method!r}."
        )
    optimizer = method(*arguments, **options)
    assert isinstance(optimizer, _Plain)
    return optimizer.recipe


def transformation(
    settings: Tree,
    init: Callable[[Tree], Tree],
    step: Callable[..., tuple[Tree, Tree]],
    probe: Callable[..., Tree],
    keyword: str = "batch",
    checked: Callable[[Tree], Tree] = sparse.converted,
) -> Optimizer:
    """The optax optimizer around a pure `step(settings, state, params, samples, grad, added)`.

    `samples` is `checked` of what `update` is given as `keyword`. `probe(settings, state, params,
    samples)` calls the user's functions, for `programs.jit_with`.
    """
    usage = _USAGE.format(keyword)
    # `inject_hyperparams` builds the optimizer anew at every update, with other arrays in it.
    take_step = programs.jit_with(
        _placed_step,
        (step, settings),
        lambda both, *arguments: placement.automatic(probe, None, both[1], *arguments[:3]),
    )

    def checked_init(params: Tree) -> Tree:
        _check_params(params, usage)
        # Every leaf gets a buffer of its own, so that a caller may donate them all.
        return jax.tree.map(jnp.copy, init(params))

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Tree]:
        _check_params(params, usage)
        if extra_args.get(keyword) is None:
            raise ValueError(
                f"This optimizer needs {keyword}=. {usage} Flax's TrainState.apply_gradients "
                "cannot pass it on: call state.tx.update yourself."
            )
        samples = checked(extra_args[keyword])
        if not jax.tree.leaves(updates):
            return take_step(state, params, samples, None, None)
        if grad is None:
            raise ValueError(f"Got updates without the gradient they came from. {usage}")
        import chex  # importing it defines absl flags, so not before it is needed

        chex.assert_trees_all_equal_shapes(updates, grad, params, exception_type=ValueError)
        added = None if updates is grad else trees.subtract(updates, grad)
        return take_step(state, params, samples, grad, added)

    return Optimizer(checked_init, update)


def _placed_step(both: Tree, state: Tree, params: Tree, *others: Tree) -> tuple[Tree, Tree]:
    step, settings = both
    return placement.automatic(step, (params, state), settings, state, params, *others)
