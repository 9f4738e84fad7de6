"""SAGA's correction, for every model: a constant learning rate that converges."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smodjax._compile import modes
from smodjax._support import gate, trees
from smodjax._support.trees import Tree
from smodjax.losses import Stacked
from smodjax.methods import optimizers
from smodjax.methods.models import SampleLoss
from smodjax.methods.recipe import Posed, Recipe, State, state_dtype
from smodjax.methods.transformation import Optimizer, transformation
from smodjax.objective import Objective, Term, take
from smodjax.regularizers import RegularizerLike
from smodjax.subproblem import Step, TreeMinibatch, recovered_duals

_CHUNK = 256  # samples at a time, in a pass over all the data


class VarianceReducedState(NamedTuple):
    """The state of `variance_reduced`. Sample i's remembered gradient is J_i(snapshot)^T u_i.

    Attributes:
      inner_state: that of the method.
      duals: each sample's u from its last step, with shape (samples, residuals per sample). For
        a `Sum`, a dict of those by the terms' names.
      mean: the mean of the remembered gradients.
      snapshot: the parameters at which their Jacobians are taken.
      age: the samples drawn since the snapshot.
    """

    inner_state: State
    duals: Tree
    mean: Tree
    snapshot: Tree
    age: Array


def variance_reduced(
    method: Callable[..., Optimizer],
    objective: Objective | SampleLoss,
    data: Tree,
    learning_rate: optax.ScalarOrSchedule,
    regularizer: RegularizerLike = None,
    **options: object,
) -> Optimizer:
    """`method(objective, learning_rate, regularizer=regularizer, **options)` without its noise.

        centre += learning_rate (the batch's mean of J^T u - the mean of J^T u over `data`)

    where u is each sample's dual from its last step. Step with `update(None, state, params,
    indices=rows)`, for rows of `data` drawn uniformly, with or without replacement. For a `Sum`
    the rows are a dict, as the data is.

    For a linear `inner` this is SAGA with `subgradient` (Defazio, Bach and Lacoste-Julien), and
    Point-SAGA (Defazio) with `prox_linear` or `prox_point`. For any other, J is taken at a snapshot
    that is renewed once an epoch, as in SVRG. So the correction has mean zero and vanishes at a
    solution, and the memory is still one number for each residual.

    >>> import jax.numpy as jnp, optax, smodjax as smod
    >>> objective = smod.Composite(smod.losses.squared(), lambda x, b: x - b)
    >>> opt = smod.variance_reduced(smod.prox_linear, objective, jnp.array([1.0, 2.0, 9.0]), 0.5)
    >>> x = jnp.array(0.0)
    >>> state = opt.init(x)
    >>> for k in range(90):
    ...     updates, state = opt.update(None, state, x, indices=jnp.array([k % 3]))
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(x), 4)
    4.0
    """
    if regularizer is not None:
        options["regularizer"] = regularizer
    recipe = optimizers.recipe_of(method, objective, learning_rate, **options)
    arrays = recipe.objective.read(data, whole=True)
    if not gate.has_tables(data):
        return _optimizer(recipe, arrays)
    made: list[Optimizer] = []

    def given(params: Tree) -> Optimizer:
        """Whether inner reads a table by column name shows only once there are parameters."""
        if not made:
            with jax.core.eval_context():
                made.append(_optimizer(recipe, recipe.objective.read(data, params, whole=True)))
        return made[0]

    def update(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        return given(state.snapshot).update(updates, state, params, **extra)

    return Optimizer(lambda params: given(params).init(params), update)


def _optimizer(recipe: Recipe, data: Tree) -> Optimizer:
    recipe.objective.split(data)  # which names a missing key
    data = jax.tree.map(jnp.asarray, data)

    def init(params: Tree, objective: Objective | None) -> VarianceReducedState:
        dtype, params = state_dtype(params), trees.cast_like(params, params)
        duals = _no_duals(objective, data, params) if objective else jnp.zeros(0, dtype)
        mean, age = trees.zeros_like(trees.cast(params, dtype)), jnp.zeros((), jnp.int32)
        return VarianceReducedState(recipe.init(params), duals, mean, params, age)

    return transformation(recipe, init, _step, data)


def _no_duals(objective: Objective, data: Tree, params: Tree) -> Tree:
    def zeros(term: Term) -> Array:
        residuals = jax.eval_shape(term.composite.residuals, params, term.of(data))
        return jnp.zeros(residuals.shape, state_dtype(params))

    terms = _sampled(objective, data)
    return _packed(terms, list(map(zeros, terms)))


def _check_state(objective: Objective, data: Tree, state: VarianceReducedState) -> None:
    """Duals of other data of the same shape do no lasting harm: an epoch replaces them."""
    wanted = jax.eval_shape(functools.partial(_no_duals, objective), data, state.snapshot)
    found, wanted = (jax.tree.map(jnp.shape, duals) for duals in (state.duals, wanted))
    if found != wanted:
        raise ValueError(
            f"The state is that of other data: it has {found} samples and residuals per sample, "
            f"and this data has {wanted}. Make a new state with init."
        )


def _sampled(objective: Objective, data: Tree) -> list[Term]:
    """The terms that have data. The others have no noise to remove."""
    return [term for term in objective.terms if term.of(data) is not None]


def _packed(terms: list[Term], tables: list[Array]) -> Tree:
    named = {term.name: table for term, table in zip(terms, tables, strict=True)}
    return named.get("", named)


def _table(term: Term, duals: Tree) -> Array:
    return duals[term.name] if term.path else duals


def _step(
    recipe: Recipe,
    state: VarianceReducedState,
    params: Tree,
    drawn: tuple[Tree, Tree],
    grad: Tree,
    added: Tree,
) -> tuple[Tree, VarianceReducedState]:
    (data, indices), objective = drawn, recipe.objective
    if not trees.size(state.duals):  # behind `optax.masked`, `init` cannot count the residuals
        state = state._replace(duals=_no_duals(objective, data, params))
    _check_state(objective, data, state)
    terms, batch = _sampled(objective, data), take(data, indices)
    state = _renewed(terms, data, state, params, indices)

    def plus(total: Tree, term: Term, duals: Array) -> Tree:
        return trees.add(
            total, 1, _pull_back(term.composite, state.snapshot, term.of(batch), duals)
        )

    # A traced row that does not exist has NaN for its duals, and so for the step.
    old = [_table(term, state.duals).at[term.of(indices)].get(mode="fill") for term in terms]
    correction = state.mean
    for term, duals in zip(terms, old, strict=True):
        correction = plus(correction, term, -duals / len(duals))
    posed = recipe.pose(state.inner_state, params, batch, grad, correction, added)
    step = recipe.minimize(posed.problem)
    updates, inner = recipe.advance(state.inner_state, posed, step)

    found, loss = _duals(recipe, posed, step), posed.minibatch.outer
    shares = [x * len(x) for x in loss.split(found)] if isinstance(loss, Stacked) else [found]
    new = {term.name: share for term, share in zip(objective.terms, shares, strict=True)}
    mean, changes = state.mean, []
    for term, duals in zip(terms, old, strict=True):
        # A sample that is drawn twice keeps the mean of its duals.
        n, rows = len(_table(term, state.duals)), term.of(indices)
        draws = jnp.sum(rows[:, None] % n == rows[None] % n, axis=1, dtype=duals.dtype)
        changes.append((new[term.name] - duals) / draws[:, None])
        mean = plus(mean, term, changes[-1] / n)
    usable = trees.all_finite((updates, changes, mean))
    changes, mean = trees.select(usable, (changes, mean), (trees.zeros_like(changes), state.mean))
    pairs = zip(terms, changes, strict=True)
    tables = [_table(term, state.duals).at[term.of(indices)].add(x) for term, x in pairs]
    age = state.age + trees.size(indices)
    return updates, VarianceReducedState(inner, _packed(terms, tables), mean, state.snapshot, age)


def _renewed(
    terms: list[Term], data: Tree, state: VarianceReducedState, params: Tree, indices: Tree
) -> VarianceReducedState:
    """After an epoch, moves the snapshot to `params`. That also clears the mean's rounding."""
    snapshot, kept = trees.cast_like(params, state.snapshot), (state.mean, state.snapshot)
    due = state.age >= sum(map(len, jax.tree.leaves(state.duals)))

    def add_term(mean: Tree, term: Term) -> Tree:
        table = _table(term, state.duals)
        n, size = len(table), min(len(table), max(len(term.of(indices)), _CHUNK))
        sound = jnp.argmax(jnp.any(table, axis=1))

        def add_chunk(k: Array, mean: Tree) -> Tree:
            rows = k * size + jnp.arange(size, dtype=k.dtype)
            duals = table.at[rows].get(mode="fill", fill_value=0) / n
            # A row that gives NaN never gets duals, and zero times its gradient is NaN as well.
            chunk = trees.take(term.of(data), jnp.where(jnp.any(duals, axis=1), rows, sound))
            return trees.add(mean, 1, _pull_back(term.composite, snapshot, chunk, duals))

        return lax.fori_loop(0, -(-n // size), add_chunk, mean)

    def renew() -> Tree:
        mean = functools.reduce(add_term, terms, trees.zeros_like(state.mean))
        return trees.select(due & trees.all_finite(mean), (mean, snapshot), kept)

    mean, snapshot = lax.cond(_in_any_run(due), renew, lambda: kept)
    return state._replace(mean=mean, snapshot=snapshot, age=jnp.where(due, 0, state.age))


def _pull_back(objective: Objective, params: Tree, batch: Tree, duals: Array) -> Tree:
    """J^T duals, without forming J."""
    minibatch = TreeMinibatch(objective, params, batch)
    return modes.pull_back(minibatch.residuals, trees.zeros_like(minibatch.iterate), duals)


def _duals(recipe: Recipe, posed: Posed, step: Step) -> Array:
    """A dual for each of the batch's residuals. If the model has none, a prox-linear step's."""
    problem, minibatch = posed.problem, posed.minibatch
    if hasattr(problem.model, "slope"):  # a tangent
        return minibatch.outer.slope(minibatch.residuals(posed.anchor))
    if problem.model is not minibatch and posed.linearization is None:
        problem = dataclasses.replace(problem, model=minibatch.linearize(step.point))
        step = recipe.minimize(problem)
    return recovered_duals(problem, step.point) if step.duals is None else step.duals


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Array) -> Array:
    """`flag`. Under `vmap` it is one flag for all, or `cond` would always take both branches."""
    return flag


@_in_any_run.def_vmap
def _in_any_run_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_run(jnp.any(flags)), False
