"""The paper's measure of stationarity: the gradient of the Moreau envelope."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax._compile import placement, programs
from smodjax._support import checks, memory, trees
from smodjax._support.trees import Tree
from smodjax.methods.optimizers import check_problem
from smodjax.methods.transformation import user_results
from smodjax.objective import Objective
from smodjax.parameters import View
from smodjax.regularizers import Regularizer, RegularizerLike
from smodjax.subproblem import Subproblem, TreeMinibatch, entries_held, minimize, without_overshoot


class Envelope(NamedTuple):
    """The Moreau envelope at x.

    Attributes:
      value: the minimum over y of f(y) + rho |y - x|^2 / 2.
      gradient_norm: rho |x - point|.
      point: the minimizer. It is `gradient_norm`-stationary for f.
      converged: whether the minimization met its tolerance.
    """

    value: Array
    gradient_norm: Array
    point: Tree
    converged: Array


def moreau_envelope(
    objective: Objective,
    params: Tree,
    data: Tree,
    rho: ArrayLike,
    *,
    regularizer: RegularizerLike = None,
) -> Envelope:
    """The envelope f_{1/rho} of the objective on all of `data`, plus the regularizer.

    It is differentiable only if `rho` exceeds the weak-convexity constant of f. For a smaller
    `rho` the result describes a local minimizer. Works under `jit` and `vmap`.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, b: x - b)
    >>> envelope = smod.moreau_envelope(objective, 0.25, jnp.zeros(1), rho=2.0)
    >>> float(envelope.value), float(envelope.gradient_norm)
    (0.0625, 0.5)
    """
    check_problem(objective, regularizer)
    checks.positive("rho", rho)
    view = View.of(params)
    rows = jax.eval_shape(lambda: objective.residuals(params, data)).size
    size = entries_held(objective, regularizer, rows, trees.size(view.free))
    memory.require(f"The envelope of {rows:,} residuals", 8 * size)
    recipe = objective, regularizer, jnp.asarray(rho)
    probe = functools.partial(placement.automatic, _probe, None)
    found = programs.jit_with(_placed, recipe, probe)(view, data)
    return found._replace(point=view.merged(found.point))


def _placed(recipe: Tree, view: View, data: Tree) -> Envelope:
    def envelope(recipe: Tree, view: View, data: Tree) -> Envelope:
        return full_prox(*_viewed(recipe, view, data), recipe[2])

    like = Envelope(None, None, view.free, None)  # type: ignore[arg-type]
    return placement.automatic(envelope, like, recipe, view, data)


def _probe(recipe: Tree, view: View, data: Tree) -> Tree:
    return user_results(*_viewed(recipe, view, data), 1 / recipe[2], closed_form=True)


def _viewed(
    recipe: Tree, view: View, data: Tree
) -> tuple[Objective, Regularizer | None, Tree, Tree]:
    objective = view.objective(recipe[0]).real(view.free, data)
    return objective, view.regularizer(recipe[1]), view.free, data


def full_prox(
    objective: Objective, regularizer: Regularizer | None, params: Tree, data: Tree, rho: ArrayLike
) -> Envelope:
    whole = TreeMinibatch(objective, params, data)
    x, rho = whole.iterate, jnp.asarray(rho, trees.working_dtype(params))
    shifted = regularizer and regularizer.shifted(x)
    problem = Subproblem(whole, trees.zeros_like(x), 1 / rho, shifted)
    step = minimize(problem)
    squared_norm = whole.squared_norm(step.point)
    value = whole(step.point) + problem.penalty(step.point)
    point = trees.cast_like(trees.add(x, 1, without_overshoot(x, step.point)), params)
    at_rest = squared_norm == 0  # where the root has no derivative
    norm = jnp.where(at_rest, 0, jnp.sqrt(jnp.where(at_rest, 1, squared_norm)))
    return Envelope(value + rho * squared_norm / 2, rho * norm, point, step.converged)
