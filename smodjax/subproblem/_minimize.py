"""The one way in: choosing by cost how to solve a subproblem, once it is as small as it gets."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import ClassVar, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax._compile import placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree, matmul
from smodjax.jacobians import Form, TreeJacobian, WeightedJacobian, adopted
from smodjax.losses import Loss
from smodjax.objective import Objective
from smodjax.parameters import View
from smodjax.regularizers import Regularizer, RegularizerLike
from smodjax.subproblem._active_set import ActiveSet
from smodjax.subproblem._derivative import with_derivative
from smodjax.subproblem._dual import dual_step
from smodjax.subproblem._models import LinearizedModel, Tangent, is_tall
from smodjax.subproblem._newton import newton_step
from smodjax.subproblem._primal import compressed, primal_step, primal_trial
from smodjax.subproblem._problem import Goal, Step, Subproblem, Trial, closed_form
from smodjax.subproblem._products import products_trial
from smodjax.subproblem._prox_point import MAX_ITERATIONS, prox_point_step
from smodjax.subproblem._solvers import Solver, cholesky

_FEW = 512  # so many parameters are factored, even if there are fewer residuals
# In float64, the most iterations past the tolerance that make a proximal point step as smooth in
# its inputs as its derivative says.
_POLISH = 30

Solve = Callable[[Subproblem], Step]


class Way(enum.Enum):
    """How a subproblem with a `LinearizedModel` is solved."""

    DUAL = enum.auto()  # a variable for each residual. With one residual, a closed form
    PRIMAL = enum.auto()  # a factorization with a column for each parameter
    PRODUCTS = enum.auto()  # conjugate gradients, which need only J v and J^T u


def way(
    form: Form, rows: int, columns: int, loss: Loss, regularizer: Regularizer | None, damped: bool
) -> Way:
    """The cheapest way that can take the subproblem. It reads only shapes and types.

    The dual needs a `damped` one: with a proximal term of next to nothing, its matrix is singular.
    """
    if damped:
        bounded = loss.box is not None and loss.box.bounded
        tall = form is Form.ROWS and is_tall(rows, columns)
        return Way.PRIMAL if tall and not (bounded and regularizer) else Way.DUAL
    narrow = form in (Form.ROWS, Form.BLOCKS) and columns <= max(rows, _FEW)
    known = loss.smooth or loss.box is not None
    return Way.PRIMAL if narrow and known else Way.PRODUCTS


def _way_of(problem: Subproblem, damped: bool = True) -> Way:
    model = problem.linearized
    shape = model.residuals.size, trees.size(model.anchor)
    return way(model.jacobian.form, *shape, model.outer, problem.regularizer, damped)


def entries_held(
    objective: Objective, regularizer: Regularizer | None, rows: int, columns: int
) -> int:
    """About how many numbers a prox-linear step on this many residuals holds at once."""
    if objective.matrix_free:
        return 20 * (rows + columns)
    dual = way(Form.ROWS, rows, columns, objective.outer, regularizer, damped=True) is Way.DUAL
    return 4 * (rows * columns + (rows if dual else columns) ** 2)


@overload
def minimize(problem: Subproblem, *, goal: Goal) -> Trial: ...
@overload
def minimize(
    problem: Subproblem,
    solver: Solver | None = None,
    max_iterations: int | Array = MAX_ITERATIONS,
    differentiable: bool = True,
) -> Step: ...
def minimize(
    problem: Subproblem,
    solver: Solver | None = None,
    max_iterations: int | Array = MAX_ITERATIONS,
    differentiable: bool = True,
    *,
    goal: Goal | None = None,
) -> Step | Trial:
    """Solves the subproblem to rounding or, given a `goal`, as well as that asks.

    Args:
      problem: the subproblem.
      solver: for the dual's quadratic programs. Passing one chooses the dual.
      max_iterations: the most prox-linear steps on a model that is the loss itself.
      differentiable: whether to attach the derivative, which takes time to trace.
      goal: for a trust-region method.
    """
    model = problem.model
    if goal is not None:
        factored = _way_of(problem, damped=False) is Way.PRIMAL
        return (primal_trial if factored else products_trial)(problem, goal)
    if isinstance(model, Tangent):
        point = problem.prox(problem.descend(problem.centre, model.slope))
        return closed_form(point)._replace(converged=model.finite)

    convex = functools.partial(_convex_step, solver=solver)
    if not isinstance(model, LinearizedModel):
        polish = _POLISH if differentiable and problem.rate.dtype == jnp.float64 else 0
        limits = max_iterations, polish
        solve = functools.partial(prox_point_step, problem, convex, solver, *limits)
        return with_derivative(solve, problem) if differentiable else solve()
    if not differentiable:
        return convex(problem)
    # The derivative's system is then as small as the step's.
    return _on_touched(lambda part: with_derivative(lambda: convex(part), part), problem)


def prox(
    model: LinearizedModel,
    centre: Tree,
    learning_rate: ArrayLike,
    *,
    regularizer: RegularizerLike = None,
    solver: Solver | None = None,
) -> Step:
    """Minimizes model(x) + regularizer(x) + |x - centre|^2 / (2 learning_rate).

    The point and the duals are differentiable in the model and in every other argument.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, b: x**2 - b)
    >>> model = smod.linearize(objective, 1.0, jnp.array([3.0, 4.0, 50.0]))
    >>> step = smod.prox(model, 1.0, learning_rate=100.0)
    >>> round(float(step.point), 4), round(float(model(step.point)), 4), bool(step.converged)
    (2.5, 15.6667, True)
    """
    checks.positive("learning_rate", learning_rate)
    centre, rate = trees.cast((trees.split(centre), learning_rate), model.residuals.dtype)
    regularizer = View.of(trees.joined(centre)).regularizer(regularizer)
    jacobian = adopted(model.jacobian, centre, jnp.ravel(model.residuals))
    model = dataclasses.replace(model, jacobian=jacobian)

    def step(model: LinearizedModel, centre: Tree, rate: Array, g: Regularizer | None) -> Step:
        return minimize(Subproblem(model, centre, rate, g), solver)

    like = Step(centre, None, None, None, None)  # type: ignore[arg-type]
    found = placement.automatic(step, like, model, centre, rate, regularizer)
    return found._replace(point=trees.joined(found.point))


def _convex_step(problem: Subproblem, duals: Array | None = None, *, solver: Solver | None) -> Step:
    """The step for a `LinearizedModel`, from the duals of a similar one if they are given."""
    solve: Solve = functools.partial(_step_for_loss, solver=solver, duals=duals)
    model = problem.linearized
    if not isinstance(model.jacobian, TreeJacobian) or model.tall:
        return solve(problem)
    loss = model.loss
    if model.jacobian.has_sparse_rows and loss.smooth and loss.boxed(model.residuals) is None:
        solve = functools.partial(_in_row_space, solve)
    return _on_touched(lambda part: solve(_without_ridge(part)), problem)


def _step_for_loss(problem: Subproblem, solver: Solver | None, duals: Array | None) -> Step:
    """Any loss, by steps for a `BoxLoss`: one on scaled rows, or one for each Newton step."""
    model = problem.linearized
    boxed = model.loss.boxed(model.residuals)
    if boxed is None:
        if solver is not None or not model.tall:
            problem = problem.replace(held_gram=problem.gram())
        return newton_step(problem, functools.partial(_box_step, solver=solver, duals=None))
    box, weights = boxed
    if weights is None:
        return _box_step(problem, solver, duals)
    rows = WeightedJacobian(weights, model.jacobian)
    scaled = dataclasses.replace(
        model, residuals=weights * model.residuals, jacobian=rows, outer=box
    )
    if duals is not None:
        duals = jnp.clip(jnp.where(weights > 0, duals / weights, 0), *box.bounds(weights))
    step = _box_step(problem.replace(model=scaled), solver, duals)
    assert step.duals is not None
    return step._replace(duals=weights * step.duals)


def _box_step(problem: Subproblem, solver: Solver | None, duals: Array | None) -> Step:
    model = problem.linearized
    if solver is not None or _way_of(problem) is Way.DUAL:
        return dual_step(problem, solver or (ActiveSet() if model.piecewise else cholesky), duals)
    if model.piecewise:
        return primal_step(problem)
    step = dual_step(problem.replace(model=compressed(model)), cholesky, None)
    return step._replace(duals=model.residuals_at(step.point))


def _on_touched(solve: Solve, problem: Subproblem) -> Step:
    """Solves for the parameters that were looked up. The others go to the prox of the centre.

    The iterations then cost what the batch touches, and only a few passes go over everything.
    """
    model, regularizer = problem.linearized, problem.regularizer
    jacobian = model.jacobian
    if not isinstance(jacobian, TreeJacobian) or (regularizer and not regularizer.separable):
        return solve(problem)
    places, smaller = jacobian.restricted()
    if all(where is None for where in places):
        return solve(problem)

    def each(function: Callable[..., Array], *arguments: Tree) -> Tree:
        leaves = zip(places, *map(jacobian.structure.flatten_up_to, arguments), strict=True)
        return jacobian.structure.unflatten(
            [x[-1] if x[0] is None else function(*x) for x in leaves]
        )

    def take(tree: Tree) -> Tree:
        if tree is None:
            return None
        return each(lambda where, x: jnp.ravel(x).at[where].get(mode="fill", fill_value=0), tree)

    def put(where: Array, leaf: Array, values: Array) -> Array:
        flat = jnp.ravel(leaf).at[where].set(values, mode="drop", unique_indices=True)
        return flat.reshape(leaf.shape)

    anchor, origin = take(model.anchor), take(model.origin)
    model = dataclasses.replace(model, anchor=anchor, jacobian=smaller, origin=origin)
    part = regularizer and regularizer.mapped(take, problem.centre)
    step = solve(Subproblem(model, take(problem.centre), problem.rate, part, take(problem.scales)))
    return step._replace(point=each(put, problem.prox(problem.centre), step.point))


def _without_ridge(problem: Subproblem) -> Subproblem:
    """A quadratic regularizer joins the proximal term.

    Up to a constant their sum is a proximal term around prox(centre), in the metric P D, where P is
    the derivative of the prox.
    """
    if problem.regularizer is None or not problem.regularizer.quadratic:
        return problem
    diagonal = problem.preconditioned(jax.tree.map(jnp.ones_like, problem.centre))
    nearest, metric = jax.jvp(problem.prox, (problem.centre,), (diagonal,))
    return problem.replace(centre=nearest, regularizer=None, scales=jax.tree.map(jnp.sqrt, metric))


@dataclasses.dataclass(frozen=True)
class _RowSpace:
    """J on the points J^T w, each of which is known by its w."""

    held_gram: Array
    form: ClassVar[Form] = Form.GRAM

    def apply(self, vector: Array) -> Array:
        return matmul(self.held_gram, vector)

    def pull_back(self, weights: Array) -> Array:
        return weights

    def gram(self, weights: Tree = None) -> Array:
        return self.held_gram

    def dot(self, a: Array, b: Array) -> Array:
        return jnp.sum(a * self.apply(b))


def _in_row_space(solve: Solve, problem: Subproblem) -> Step:
    """With no regularizer a step is a combination of the rows of J, so J J^T is all it takes.

    This is for smooth losses. At a kink, the step needs J itself to win back the digits that
    J J^T loses.
    """
    if problem.regularizer is not None:
        return solve(problem)
    model, gram = problem.linearized, problem.gram()
    assert isinstance(gram, Array)
    rows, zeros, residuals = (
        _RowSpace(gram),
        jnp.zeros_like(gram[0]),
        model.residuals_at(problem.centre),
    )
    model = LinearizedModel(zeros, residuals, rows, model.loss, dot=rows.dot)
    step = solve(Subproblem(model, zeros, problem.rate))
    return step._replace(point=trees.add(problem.centre, 1, problem.adjoint(step.point)))
