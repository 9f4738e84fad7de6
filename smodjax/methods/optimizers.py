"""The methods as optax optimizers.

Each is `model_based` with one model, and all take the same arguments:

  objective: a `Composite` or a `Sum`.
  learning_rate: a number or an optax schedule. It is the paper's 1 / gamma.
  momentum: Polyak's beta in [0, 1), "nesterov" for the paper's accelerated algorithm, or a
    `smodjax.momentum.Momentum`.
  preconditioner: one of `smodjax.preconditioners`, or your own: the metric of the proximal term.
  regularizer: one of `smodjax.regularizers`, or a prefix of the parameters' tree that holds such.
    It is minimized inside each subproblem.
  frozen: a prefix of the parameters' tree that holds True, or masks of booleans, for those that
    stay as they are. The step is exact over the rest.
  rescale_momentum: whether Polyak's last step is rescaled by the ratio of the learning rates, as in
    `optax.sgd`. If not, the centre is the paper's x + beta (x - previous x) under any schedule.

They step with `update(None, state, params, batch=batch)`. After other members of a chain, call
`update(grad, state, params, batch=batch, grad=grad)`: what those members added to the gradient
joins the subproblem as a linear term. Behind `optax.masked` or `optax.partition`, also pass
`all_params=params`. `update` is differentiable in forward and reverse mode.
"""

from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import Array

from smodjax import regularizers
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.methods import models
from smodjax.methods.models import Model, SampleLoss
from smodjax.methods.momentum import Momentum
from smodjax.methods.preconditioners import Preconditioner
from smodjax.methods.recipe import ModelBasedState as ModelBasedState
from smodjax.methods.recipe import (
    MomentumLike,
    Recipe,
    as_momentum,
    check_single,
    rate_at,
    states_in,
)
from smodjax.methods.transformation import Made, Optimizer, transformation
from smodjax.objective import Objective
from smodjax.parameters import View
from smodjax.regularizers import RegularizerLike
from smodjax.subproblem import MAX_ITERATIONS, Solver


def model_based(
    objective: Objective | SampleLoss,
    learning_rate: optax.ScalarOrSchedule,
    model: Model,
    *,
    momentum: MomentumLike = 0.0,
    preconditioner: Preconditioner | None = None,
    regularizer: RegularizerLike = None,
    frozen: Tree = None,
    solver: Solver | None = None,
    max_iterations: int = MAX_ITERATIONS,
    lower_bound: float | None = None,
    rescale_momentum: bool = True,
) -> Optimizer:
    """The method with this `model(minibatch, anchor)`, from `smodjax.models` or your own.

        x+ = argmin model(x; anchor) + regularizer(x) + sum of (x - centre)^2 / (2 lr d)

    The momentum gives the anchor and the centre, and the preconditioner gives d. `max_iterations`
    is as in `prox_point`. With a `lower_bound`, the model is that of `models.truncate(objective,
    lower_bound)`, so `objective` may be any loss of one sample.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> def normalized(minibatch, anchor):
    ...     slope = minibatch.subgradient(anchor)
    ...     return smod.models.Tangent.of(minibatch, anchor, slope / jnp.linalg.norm(slope))
    >>> objective = smod.Composite(smod.losses.squared(), lambda x, b: x - b)
    >>> opt, x = smod.model_based(objective, 0.5, normalized), jnp.zeros(1)
    >>> opt.update(None, opt.init(x), x, batch=jnp.array([[9.0]]))[0].tolist()
    [0.5]
    """
    if lower_bound is None:
        check_problem(objective, regularizer)
    elif not callable(objective):
        raise TypeError(f"objective must be a Composite or a loss function, got {objective!r}.")
    else:
        checks.require("lower_bound", lower_bound, lambda x: abs(x) < float("inf"), "finite")
        check_problem(models.truncate(objective, lower_bound), regularizer)
    check_rate("learning_rate", learning_rate)
    checks.function("model", model, "minibatch, anchor")
    _check_momentum(momentum, rescale_momentum)
    _check_preconditioner(preconditioner)
    checks.count("max_iterations", max_iterations)
    if not (solver is None or callable(solver)):
        raise TypeError(f"solver must be such as smodjax.solvers.box_osqp(), got {solver!r}.")
    parts = model, momentum, rescale_momentum, preconditioner, regularizer
    recipe = Recipe(objective, learning_rate, *parts, solver, max_iterations, lower_bound, frozen)
    optimizer = _Plain(*transformation(recipe, recipe.init, Recipe.step))
    optimizer.recipe, optimizer.frozen = recipe, frozen
    return optimizer


def subgradient(
    objective: Objective,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: MomentumLike = 0.0,
    preconditioner: Preconditioner | None = None,
    regularizer: RegularizerLike = None,
    frozen: Tree = None,
    rescale_momentum: bool = True,
) -> Optimizer:
    """The stochastic (proximal) subgradient method: the paper's SGD, or SEGD with momentum.

        x+ = prox of the regularizer at centre - learning_rate subgradient(anchor)

    Without a regularizer it equals `optax.sgd` with the same Polyak momentum.
    """
    return model_based(
        objective,
        learning_rate,
        models.linear,
        momentum=momentum,
        preconditioner=preconditioner,
        regularizer=regularizer,
        frozen=frozen,
        rescale_momentum=rescale_momentum,
    )


def prox_linear(
    objective: Objective,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: MomentumLike = 0.0,
    preconditioner: Preconditioner | None = None,
    regularizer: RegularizerLike = None,
    frozen: Tree = None,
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
    return model_based(
        objective,
        learning_rate,
        models.prox_linear,
        momentum=momentum,
        preconditioner=preconditioner,
        regularizer=regularizer,
        frozen=frozen,
        rescale_momentum=rescale_momentum,
        solver=solver,
    )


def prox_point(
    objective: Objective,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: MomentumLike = 0.0,
    preconditioner: Preconditioner | None = None,
    regularizer: RegularizerLike = None,
    frozen: Tree = None,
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
    return model_based(
        objective,
        learning_rate,
        models.exact,
        momentum=momentum,
        preconditioner=preconditioner,
        regularizer=regularizer,
        frozen=frozen,
        rescale_momentum=rescale_momentum,
        solver=solver,
        max_iterations=max_iterations,
    )


def truncated(
    objective: Objective | SampleLoss,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: MomentumLike = 0.0,
    preconditioner: Preconditioner | None = None,
    regularizer: RegularizerLike = None,
    frozen: Tree = None,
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
    return model_based(
        objective,
        learning_rate,
        models.prox_linear,
        momentum=momentum,
        preconditioner=preconditioner,
        regularizer=regularizer,
        frozen=frozen,
        rescale_momentum=rescale_momentum,
        solver=solver,
        lower_bound=lower_bound,
    )


def momentum_point(
    params: Tree,
    state: optax.OptState,
    momentum: MomentumLike,
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    frozen: Tree = None,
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
    own = states_in(state)
    if len(own) != 1:
        raise ValueError(
            f"state must hold the state of one smodjax optimizer, and holds {len(own)}."
        )
    view = View.of(params, frozen)
    dtype = trees.working_dtype(view.free)
    kind = as_momentum(momentum, rescale_momentum, dtype)
    if learning_rate is None and getattr(kind, "rescaled", False):
        raise ValueError("Rescaled Polyak momentum needs the optimizer's learning_rate to give z.")
    last = jnp.maximum(own[0].count - 1, 0)
    rate = rate_at(jnp.nan if learning_rate is None else learning_rate, last, dtype)
    if not hasattr(kind, "z"):
        raise TypeError(f"{kind!r} has no method z(memory, params, last_rate).")
    return view.merged(kind.z(own[0].memory, trees.cast(view.free, dtype), rate))


def check_problem(objective: object, regularizer: RegularizerLike) -> None:
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be a smodjax.Composite or Sum, got {objective!r}.")
    regularizers.check(regularizer)


def _check_momentum(momentum: MomentumLike, rescale: bool) -> None:
    if isinstance(momentum, str):
        checks.one_of("momentum", momentum, ("nesterov",))
    elif momentum is None or isinstance(momentum, int | float) or hasattr(momentum, "dtype"):
        checks.momentum(momentum)
    else:
        _check_part("momentum", momentum, Momentum, "init, points and advance")
    if not isinstance(rescale, bool):
        raise TypeError(f"rescale_momentum must be True or False, got {rescale!r}.")


def _check_preconditioner(preconditioner: Preconditioner | None) -> None:
    if isinstance(preconditioner, optax.GradientTransformation):
        raise TypeError(
            "An optax transformation returns a direction, and a preconditioner returns each "
            "parameter's factor. Use smodjax.preconditioners, or put it first in an optax.chain."
        )
    if preconditioner is not None:
        _check_part("preconditioner", preconditioner, Preconditioner, "init and update")


def _check_part(name: str, part: object, protocol: type, methods: str) -> None:
    if isinstance(part, type) or not isinstance(part, protocol):
        hint = " Call it first." if callable(part) else ""
        raise TypeError(f"A {name} must be an object with {methods}, got {part!r}.{hint}")


def check_rate(name: str, learning_rate: optax.ScalarOrSchedule) -> None:
    if not callable(learning_rate):
        check_single(name, learning_rate)
    if isinstance(learning_rate, Array):  # a schedule under inject_hyperparams may start at zero
        checks.nonnegative(name, learning_rate)
    elif not callable(learning_rate):
        checks.positive(name, learning_rate)


class _Plain(Made):
    """What `model_based` returns. It keeps its arguments for the wrappers and for sweeps."""

    recipe: Recipe


def recipe_in(optimizer: object) -> Recipe | None:
    """The arguments of a model-based optimizer. A chain or a wrapper has none."""
    return getattr(optimizer, "recipe", None) if isinstance(optimizer, _Plain) else None


def unpacked(options: dict[str, object]) -> dict[str, object]:
    """`optax.inject_hyperparams` hands a function its `**options` as one argument of that name."""
    gathered, others = options.get("options"), {k: x for k, x in options.items() if k != "options"}
    return others | gathered if isinstance(gathered, dict) else options


def recipe_of(method: Callable[..., Optimizer], *arguments: object, **options: object) -> Recipe:
    """The checked arguments of `method(*arguments, **options)`."""
    recipe = recipe_in(method(*arguments, **unpacked(options))) if callable(method) else None
    if recipe is None:
        raise TypeError(
            "method must be one of the functions smodjax.subgradient, prox_linear, prox_point and "
            "truncated, not yet called, or a function like them that returns what model_based "
            f"does, got {method!r}."
        )
    return recipe
