"""The optax interface around a step: its arguments, their checks, and its compilation."""

import functools
import operator
import traceback
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smodjax._compile import placement, programs
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.methods import models
from smodjax.methods.momentum import Momentum
from smodjax.methods.recipe import PreconditionedState, Recipe, rate_at, states_in
from smodjax.objective import Objective, take
from smodjax.parameters import View
from smodjax.regularizers import Regularizer
from smodjax.subproblem import TreeMinibatch

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs

_USAGE = (
    "Call update(None, state, params, {0}={0}) for the plain step, or, if earlier members of "
    "a chain transform the gradient, update(grad, state, params, {0}={0}, grad=grad)."
)


class Made(Optimizer):
    """What `transformation` returns. A wrapper that reads the parameters needs its `frozen`."""

    frozen: Tree


def transformation(
    recipe: Recipe, init: Callable[..., Tree], step: Callable[..., Tree], data: Tree = None
) -> Optimizer:
    """The optax optimizer around a pure `step(recipe, state, params, batch, grad, added)`.

    `init(params)` and the step get only the free parameters, as real arrays, and the recipe is
    restated for those. With `data`, `update` takes `indices=`, the step gets (data, indices) as its
    batch, and `init` also gets the objective, or None if parameters that it needs are hidden.
    """
    keyword = "batch" if data is None else "indices"
    usage = _USAGE.format(keyword)
    # `inject_hyperparams` builds the optimizer anew at every update, with other arrays in it.
    probe = functools.partial(placement.automatic, _probe, None)
    take_step = programs.jit_with(_placed_step, (step, recipe._replace(frozen=None), data), probe)

    def viewed(params: Tree, all_params: Tree = None) -> View:
        if params is None:
            raise ValueError(f"This optimizer needs the parameters. {usage}")
        view = View.of(params, recipe.frozen, all_params=all_params)
        view.require_free()
        return view

    def checked_init(params: Tree) -> Tree:
        if recipe.model is not models.linear:
            _refuse_accumulation()
        view = viewed(jax.tree.map(_concrete, params))
        if data is None:
            state = init(view.free)
        else:
            known = view.is_known and view.leaves
            state = init(view.free, recipe.viewed(view, data).objective if known else None)
        # Every leaf gets a buffer of its own, so that a caller may donate them all.
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: Tree, state: Tree, params: Tree = None, *, grad: Tree = None, **extra_args: Tree
    ) -> tuple[Tree, Tree]:
        view, samples = viewed(params, extra_args.get("all_params")), extra_args.get(keyword)
        view.require_known()
        if samples is None:
            raise ValueError(
                f"This optimizer needs {keyword}=. {usage} Flax's TrainState.apply_gradients "
                "cannot pass it on: call state.tx.update yourself."
            )
        samples = (
            recipe.objective.read(samples, view.params)
            if data is None
            else _checked_indices(recipe.objective, samples, data)
        )
        if not jax.tree.leaves(updates):
            return take_step(state, view, samples, None, None)
        if grad is None:
            raise ValueError(f"Got updates without the gradient they came from. {usage}")
        updates, grad = view.arrays("updates", updates), view.arrays("grad", grad)
        added = None if all(map(operator.is_, updates, grad)) else trees.subtract(updates, grad)
        return take_step(state, view, samples, grad, added)

    optimizer = Made(checked_init, update)
    optimizer.frozen = recipe.frozen
    return optimizer


def _refuse_accumulation() -> None:
    """What `optax.MultiSteps` passes to `update` looks like a chain's, so only the caller shows."""
    callers = (frame.f_code for frame, _ in traceback.walk_stack(None))
    if optax.MultiSteps.init.__code__ in callers:
        raise ValueError(
            "optax.MultiSteps passes on only the last batch. The others would enter the model as a "
            "linear term, and large steps would diverge. Pass one larger batch instead."
        )


def _concrete(leaf: Tree) -> Tree:
    abstract = isinstance(leaf, jax.ShapeDtypeStruct)
    return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding) if abstract else leaf


def _placed_step(settings: Tree, state: Tree, view: View, *others: Tree) -> Tree:
    return placement.automatic(_viewed_step, (view.weights, state), settings, state, view, *others)


def _viewed_step(settings: Tree, state: Tree, view: View, samples: Tree, *linear: Tree) -> Tree:
    step, recipe, data = settings
    recipe = recipe.viewed(view, samples if data is None else data)
    slopes = (None if arrays is None else view.slopes(arrays) for arrays in linear)
    batch = samples if data is None else (data, samples)
    moves, state = step(recipe, state, view.free, batch, *slopes)
    return view.updates(moves), state


def _probe(settings: Tree, state: Tree, view: View, samples: Tree, *_: Tree) -> Tree:
    recipe, data = settings[1:]
    batch, params = samples if data is None else take(data, samples), view.free
    recipe = recipe.viewed(view, batch)
    rate = rate_at(recipe.learning_rate, jnp.zeros((), jnp.int32), trees.working_dtype(params))
    closed_form = recipe.model not in (models.linear, models.prox_linear)
    found = user_results(recipe.objective, recipe.regularizer, params, batch, rate, closed_form)
    return found, _results_of_parts(recipe, state, params, batch, rate)


def _results_of_parts(recipe: Recipe, state: Tree, params: Tree, batch: Tree, rate: Array) -> Tree:
    """What the model, the momentum and the preconditioner return, where a user wrote them."""
    own, minibatch = states_in(state)[0], TreeMinibatch(recipe.objective, params, batch)
    x = minibatch.iterate
    found: list[Tree] = []
    # The built-in models read nothing but the objective, and take long to trace.
    if recipe.model not in (models.linear, models.prox_linear, models.exact):
        found.append(recipe.subproblem(minibatch, x, x, rate).model(x))
    if isinstance(momentum := recipe.momentum, Momentum):
        found.append(momentum.points(own.memory, x, own.count, rate))
        found.append(recipe.move(own.memory, x, own.count, x))
    if recipe.preconditioner is not None and isinstance(own, PreconditionedState):
        x = trees.joined(x)
        found.append(recipe.preconditioner.update(x, own.preconditioner, x))
    return found


def user_results(
    objective: Objective,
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


def _checked_indices(objective: Objective, indices: Tree, data: Tree) -> Tree:
    """Keyed as the data is."""

    def checked(paths: list[tuple[str, ...]], indices: Tree, data: Tree) -> Tree:
        if paths == [()]:
            return _checked_rows(indices, data)
        if not isinstance(indices, Mapping) or set(indices) != set(data):
            raise ValueError(f"indices must be a dict with the data's keys {list(data)}.")
        below = {key: [path[1:] for path in paths if path[0] == key] for key in data}
        return {key: checked(below[key], indices[key], data[key]) for key in data}

    return checked([term.path for term in objective.terms], indices, data)


def _checked_rows(indices: Tree, data: Tree) -> Array | np.ndarray:
    concrete = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(indices))
    rows, n = np.asarray(indices) if concrete else jnp.asarray(indices), checks.sample_count(data)
    if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu":
        raise ValueError(
            "indices must be a nonempty vector of whole numbers, the batch's rows of data. "
            f"Got {rows.dtype} of shape {rows.shape}."
        )
    if concrete and not -n <= int(rows.min()) <= int(rows.max()) < n:
        raise ValueError(f"data has {n} rows, but indices go from {rows.min()} to {rows.max()}.")
    return rows.astype(np.int32)
