"""The paper's minibatch steps, at a step size that is held and then decays.

Their long steps cross the ridges between basins, at a cost that does not grow with the data. Each
pass of the loop is an epoch, and the best point seen is kept.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from smodjax._support import trees
from smodjax._support.sampling import sample_indices
from smodjax._support.trees import Tree
from smodjax.inners import MatrixFreeInner
from smodjax.losses import Loss
from smodjax.methods import Optimizer
from smodjax.objective import Composite, Objective
from smodjax.solve._point import excess, sizes
from smodjax.solve._result import Status
from smodjax.solve._runners import Entry, Runner, Stage
from smodjax.solve._task import NO, YES, ZERO, Part, Task, host, joined, keyed, static
from smodjax.subproblem import linearize

# Long steps escape poor minima, and short ones stay near a good start: attempts take turns.
MULTIPLES = (4.0, 0.25, 1.0)
_HANDOVER = 1e-2  # once the step size has decayed by this, steps on all the data do better
_RETRIES = 8  # each cuts the step size tenfold
_PLATEAU = 1e-3  # how far above the best value a flat objective counts as a plateau
_WINDOW = 5  # the epochs over which the objective is seen to halve, or to stay flat
_PROBED = 256  # samples from which the step size is measured


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `solve` that steer exploration, with every default worked out.

    Attributes:
      searches: whether any start but x0 and its nudge may be tried.
      requested: whether the user has set an option of exploration.
    """

    learning_rate: Array | None
    hold_epochs: Array
    decay: Array
    max_epochs: Array
    attempts: Array
    seed: Array
    method: Callable[..., Optimizer] = dataclasses.field(metadata={"static": True})
    batch_size: int = static()
    epoch_length: int = static()
    precondition: bool = static()
    searches: bool = static()
    requested: bool = static()
    polish: bool = static()


class Exploration(NamedTuple):
    """The state of the loop.

    Attributes:
      best: the best parameters so far, with their `residuals` and `value`.
      above: how far the objective at `params` is above the best.
      levels: the typical loss after each of the latest epochs.
      first: the objective at the start.
      rate: Polyak's step size for a typical sample, and `norms` the size of each gradient entry.
      multiple: the factor on that step size, and `factor` its decay.
      caution: a further factor, which falls each time an epoch is taken back.
    """

    params: Array
    best: Array
    residuals: Array
    value: Array
    above: Array
    levels: Array
    first: Array
    flat_epochs: Array
    rate: Array
    norms: Array
    multiple: Array
    factor: Array
    caution: Array
    failures: Array
    holding: Array
    seed: Array
    epoch: Array
    status: Array
    done: Array

    @property
    def stale(self) -> Array:
        return NO


def explore(
    runner: Runner, task: Task, options: Options, x0: Array, attempt: Array, on: Array
) -> Exploration:
    """The end of the attempt that has this number."""
    multiple = task.zeros()
    for turn, factor in enumerate(MULTIPLES):
        multiple = runner.select(
            attempt % len(MULTIPLES) == turn, host(factor, task.dtype), multiple
        )
    seed = options.seed + np.uint32(1000) * attempt.astype(np.uint32)
    return runner.run(_EXPLORATION, (task, options), _begin(task, x0, seed, multiple, on))


def _begin(task: Task, params: Array, seed: Array, multiple: Array, on: Array) -> Exploration:
    """The state before the first pass, which evaluates the start."""
    zero, one = task.zeros(), host(1, task.dtype)
    return Exploration(
        params=params,
        best=params,
        residuals=task.zeros(task.samples, task.width),
        value=zero,
        above=zero,
        levels=host(np.full(_WINDOW, np.inf), task.dtype),
        first=zero,
        flat_epochs=ZERO,
        rate=one,
        norms=task.zeros(task.size),
        multiple=multiple,
        factor=one,
        caution=one,
        failures=ZERO,
        holding=YES,
        seed=seed,
        epoch=host(-1, np.int32),
        status=Status.MAX_EPOCHS.code,
        done=~on,
    )


def _advance(shared: tuple[Task, Options], now: Exploration) -> tuple[Exploration, Entry]:
    task, options = shared
    starting = now.epoch < 0
    halving = (now.epoch > 1) & (now.levels[-1] < now.levels[-jnp.clip(now.epoch, 1, _WINDOW)] / 2)
    holding = now.holding & ((now.epoch < options.hold_epochs) | halving)
    factor = jnp.where(holding, 1, options.decay) * now.factor
    params = task.feasible(now.params)
    measured, norms = lax.cond(
        holding & (now.epoch != 0),
        lambda: _measure(task, options, params, now),
        lambda: (now.rate, now.norms),
    )
    natural = jnp.where((measured > 0) & (measured < jnp.inf), measured, now.rate)
    norms = jnp.where(trees.all_finite(norms), norms, now.norms)
    rate = options.learning_rate
    if rate is None:  # the samples of a batch point in different directions, up to d of them
        rate = now.multiple * min(options.batch_size, len(norms)) * natural
    rate = now.caution * factor * rate

    params, unconverged = lax.cond(
        starting,
        lambda: (params, jnp.int32(0)),
        lambda: _epoch(task, options, params, _scales(norms), rate, now),
    )
    above, residuals = excess(task, now.best, now.residuals, params)
    value, scale = task.value(params, residuals), sizes(task, params, residuals).scale
    finite = jnp.isfinite(value)
    better = starting | (above <= 0)
    steady = jnp.abs(above - now.above) <= task.tolerance * scale
    flat_epochs = jnp.where(steady & ~starting, now.flat_epochs + 1, 0)
    # A long step can leave the domain, or land on a plateau such as exp(-x) for large x.
    back = ~finite | ((flat_epochs >= _WINDOW) & (above > _PLATEAU * scale))
    failures = now.failures + ~finite

    # With an exact fit the objective falls to rounding noise, which never stops changing.
    last_factor = _HANDOVER if options.polish else task.eps
    settled = ~back & ((flat_epochs >= _WINDOW) | (factor <= last_factor))
    status = jnp.where(settled, Status.SETTLED.code, Status.MAX_EPOCHS.code)
    status = jnp.where(starting & (measured == jnp.inf), Status.ZERO_GRADIENT.code, status)
    failed = (failures >= _RETRIES) | (starting & ~finite)
    status = jnp.where(failed, Status.NON_FINITE.code, status)
    best = trees.select(better, (params, residuals, value), (now.best, now.residuals, now.value))
    new = now._replace(
        params=trees.select(back, best[0], params),
        best=best[0],
        residuals=best[1],
        value=best[2],
        above=jnp.where(better | back, 0, above),
        levels=jnp.append(now.levels[1:], jnp.where(back, now.levels[-1], scale)),
        first=jnp.where(starting, value, now.first),
        flat_epochs=jnp.where(back, 0, flat_epochs),
        rate=natural,
        norms=norms,
        factor=factor,
        caution=jnp.where(back, now.caution / 10, now.caution),
        failures=failures,
        holding=holding,
        epoch=now.epoch + 1,
        status=status,
        done=(status != Status.MAX_EPOCHS.code) | (now.epoch + 1 >= options.max_epochs),
    )
    return new, Entry(value, jnp.where(starting, jnp.nan, rate), unconverged)


def _scales(norms: Array) -> Array:
    return 1 / jnp.where(norms > 0, norms, jnp.where(norms.max() > 0, norms.max(), 1))


def _measure(task: Task, options: Options, params: Array, now: Exploration) -> tuple[Array, Array]:
    """Polyak's step size for a typical sample, and the updated norms.

    A parameter's scale is one over the largest norm that its gradients have had.
    """

    def one(sample: Tree) -> tuple[Array, Array]:
        objective, batch = _objective(task, lambda x: x), trees.take(sample, None)
        model = linearize(objective, task.unravel(params), batch)
        loss = model.outer
        return jnp.sum(loss(model.residuals)), trees.flat(
            model.pull_back(loss.slope(model.residuals))
        )

    count = min(task.most_samples, _PROBED, max(1, 2**24 // len(now.norms)))
    probe = sample_indices(
        "shuffle", ~now.seed, now.epoch + 1, jnp.arange(count), task.most_samples
    )
    losses, gradients = jax.vmap(one)(_batch(task, probe))
    losses = jnp.abs(losses)
    squares, norms = jnp.sum(gradients**2, axis=0) / jnp.maximum(jnp.sum(losses > 0), 1), now.norms
    if options.precondition:
        norms = jnp.maximum(norms, jnp.sqrt(squares))
        squares *= _scales(norms) ** 2
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(losses > 0, losses, jnp.nan)))
    return typical / jnp.sum(squares), norms


def _epoch(
    task: Task, options: Options, params: Array, scales: Array, rate: Array, now: Exploration
) -> tuple[Array, Array]:
    """The parameters after an epoch, and its unconverged solves. It works on y = x / scales."""
    factors, regularizer, start = task.unravel(scales), task.regularizer, task.unravel(params)
    if options.precondition:
        start, regularizer = (
            task.unravel(params / scales),
            regularizer and regularizer.scaled(factors),
        )

    def unscaled(y: Tree) -> Tree:
        return jax.tree.map(jnp.multiply, factors, y) if options.precondition else y

    optimizer = options.method(_objective(task, unscaled), rate, regularizer=regularizer)
    n, m, steps = task.most_samples, options.batch_size, options.epoch_length
    passes, positions = -(-steps // (n // m)), jnp.arange(min(steps, n // m) * m)
    orders = jax.vmap(lambda i: sample_indices("shuffle", now.seed, i, positions, n))
    batches = orders(now.epoch * passes + jnp.arange(passes)).reshape(-1, m)[:steps]

    def step(carry: Tree, indices: Array) -> tuple[Tree, None]:
        y, state, unconverged = carry
        updates, state = optimizer.update(None, state, y, batch=_batch(task, indices))
        return (optax.apply_updates(y, updates), state, unconverged + ~state.converged), None

    (end, _, unconverged), _ = lax.scan(step, (start, optimizer.init(start), jnp.int32(0)), batches)
    return task.feasible(trees.flat(unscaled(end))), unconverged  # it may round to outside a bound


def _batch(task: Task, indices: Array) -> Tree:
    """These samples, with their weights and what the loss holds of them."""
    parts = task.take(indices).parts
    return keyed([(p.data, p.weights, p.outer if p.reads_samples else None) for p in parts])


@jax.tree_util.register_static
class _Carried(Loss):
    """The loss that a `_batch` brings along."""

    name = "carried"

    def on(self, batch: Tree, dropped: Array | bool = False) -> Loss:
        return batch[2]


def _objective(task: Task, unscaled: Callable[[Tree], Tree]) -> Objective:
    """The objective on a `_batch`, as a function of scaled parameters."""
    return joined([_term(part, unscaled) for part in task.parts])


def _term(part: Part, unscaled: Callable[[Tree], Tree]) -> Composite:
    def inner(y: Tree, sample: Tree) -> Array:
        return part.inner(unscaled(y), sample[0])

    norms = part.squared_norms
    free = MatrixFreeInner(inner, norms and (lambda y, sample: norms(y, sample[0])))
    return Composite(
        _Carried() if part.reads_samples else part.outer,
        free if part.matrix_free else inner,
        None if part.weights is None else lambda sample: sample[1],
    )


_EXPLORATION = Stage("explore", _advance)
