"""What is minimized: the mean over samples of weight(sample) outer(inner(x, sample))."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smodjax import sparse
from smodjax._compile import modes, placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner, MatrixFreeInner, Structure
from smodjax.losses import Loss, mean_loss, safe_size, weighted
from smodjax.regularizers import Regularizer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composite:
    """The loss outer(inner(x, sample)), convex outside and differentiable inside.

    Attributes:
      outer: a loss from `smodjax.losses`, the paper's h.
      inner: `inner(params, sample)`, the paper's C. It sees one sample and returns its residual,
        or an array of residuals. `LinkedInner` and `MatrixFreeInner` declare a structure in it.
      weight: `weight(sample)`, a nonnegative number that multiplies the sample's loss. The mean
        still divides by the number of samples. A sample of weight zero may hold NaN.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, sample: x - sample)
    >>> float(objective(1.0, jnp.array([0.0, 4.0])))
    2.0
    """

    outer: Loss
    inner: Callable[[Tree, Tree], Array] = dataclasses.field(metadata={"static": True})
    weight: Callable[[Tree], ArrayLike] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        if callable(self.outer) and not isinstance(self.outer, Loss):
            raise TypeError(
                "outer must be a loss such as smodjax.losses.absolute(), with the parentheses, "
                f"got {self.outer!r}. For a function of your own use smodjax.losses.custom."
            )
        checks.function("inner", self.inner, "params, sample")
        if not (self.weight is None or callable(self.weight)):
            raise TypeError(
                "weight must be a function of one sample. Put an array of weights in the data, "
                "and pick from there, as in weight=lambda sample: sample[2]."
            )

    @property
    def linked(self) -> LinkedInner | None:
        """inner, if it declares that it sees the parameters through linear maps."""
        return self._structure.linked

    @property
    def matrix_free(self) -> MatrixFreeInner | None:
        """inner, if it declares that its Jacobian must not be stored."""
        return self._structure.matrix_free

    @property
    def _structure(self) -> Structure:
        return self.inner if isinstance(self.inner, Structure) else Structure()

    def __call__(self, params: Tree, batch: Tree = None) -> Array:
        """The mean loss over a batch, which is any pytree with a leading sample axis."""
        if batch is None:
            raise TypeError(
                "Call a Composite as objective(params, batch). With optax.inject_hyperparams, pass "
                "static_args=('objective', 'solver'), or it takes them for schedules."
            )
        batch = sparse.converted(batch)
        residuals = self.residuals(params, batch)
        return placement.automatic(mean_loss, None, self.loss(batch), residuals)

    def loss(self, batch: Tree) -> Loss:
        """The outer loss of this batch's residuals, with its weights and what else it reads."""
        batch = sparse.converted(batch)
        if self.weight is None:
            return self.outer.on(batch)
        return weighted(self.outer, batch, self.weights(batch))

    def weights(self, batch: Tree) -> Array:
        """The weight of each sample."""
        if self.weight is None:
            return jnp.ones(checks.sample_count(batch))
        return jax.vmap(self._sample_weight)(batch)

    def residuals(self, params: Tree, batch: Tree) -> Array:
        """inner at every sample, with shape (samples, residuals per sample)."""
        batch = sparse.converted(batch)
        checks.sample_count(batch)

        def of_batch(params: Tree, batch: Tree) -> Array:
            return self.guarded(jax.vmap(self.sample_residuals, (None, 0)), params, batch)

        return placement.automatic(of_batch, None, params, batch)

    def usable(self, params: Tree, batch: Tree) -> Tree:
        """The batch, with another sample standing in for each that has no weight and may overflow.

        Hiding its loss would not do, since zero times NaN is NaN in every derivative. The other
        samples of no weight stay, for their residuals and for the derivative in their weights.
        """
        return batch if self.weight is None else _filled(batch, self._kept(params, batch))

    def guarded(self, function: Callable[[Tree, Tree], Tree], params: Tree, batch: Tree) -> Tree:
        """`function` of the parameters and the `usable` batch, or ones if no sample is usable."""
        if self.weight is None:
            return function(params, batch)
        kept = self._kept(params, batch)

        def gated(tree: Tree, otherwise: Callable[[Array], ArrayLike]) -> Tree:
            return jax.tree.map(
                lambda x: jnp.where(jnp.any(kept), x, otherwise(x)) if trees.is_float(x) else x,
                tree,
            )

        return gated(
            function(*gated((params, _filled(batch, kept)), lax.stop_gradient)), lambda _: 1
        )

    def _kept(self, params: Tree, batch: Tree) -> Array:
        params, batch = lax.stop_gradient((params, batch))
        residuals = jax.vmap(self.sample_residuals, (None, 0))

        def probe(direction: Tree) -> list[Array]:
            return list(jax.jvp(lambda x: residuals(x, batch), (params,), (direction,)))

        def with_slopes() -> list[Array]:
            ones = jax.tree.map(lambda x: jnp.ones_like(x)[None], params)
            jax.eval_shape(jax.vmap(probe), ones)  # which shows at once that there is no such mode
            return probe(trees.take(ones, 0))

        found = modes.either(with_slopes, lambda: [residuals(params, batch)])
        dtype = jnp.float64 if found[0].dtype == jnp.float64 else jnp.float32
        tame = [
            jnp.all(jnp.abs(x.astype(dtype)) < safe_size(dtype), axis=tuple(range(1, x.ndim)))
            for x in filter(trees.is_float, found + jax.tree.leaves(batch))
        ]
        return (self.weights(batch) != 0) | jnp.all(jnp.stack(tame), axis=0)

    def sample_residuals(self, params: Tree, sample: Tree) -> Array:
        """inner at one sample, flattened."""
        # A lookup needs JAX's arrays. Other leaves, such as a model's functions, stay as they are.
        params = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, params)
        residuals = placement.as_written(self.inner, params, sample)
        if not isinstance(residuals, jax.Array) or jnp.iscomplexobj(residuals):
            found = jax.tree.map(jnp.result_type, residuals)
            raise TypeError(f"inner must return one real array, got {found}.")
        self.outer.check(residuals.shape)
        return jnp.ravel(residuals)

    def _sample_weight(self, sample: Tree) -> Array:
        assert self.weight is not None
        weight = jnp.asarray(placement.as_written(self.weight, sample))
        if weight.size != 1 or jnp.iscomplexobj(weight):
            raise ValueError(
                f"weight must return one real number for a sample, got {jax.typeof(weight)}. To "
                "weigh residuals one by one, scale them in inner."
            )
        return weight.reshape(())


def _filled(batch: Tree, kept: Array) -> Tree:
    """The batch, with its first kept sample in place of those that are not kept."""
    sources = jnp.where(kept, jnp.arange(len(kept)), jnp.argmax(kept))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[sources], batch)


def has_closed_prox(objective: Composite) -> bool:
    """Whether the proximal point step on one sample has a closed form."""
    inner = objective.linked
    return inner is not None and objective.weight is None and inner.has_prox(objective.outer)


def full_value(
    objective: Composite, regularizer: Regularizer | None, params: Tree, data: Tree
) -> Array:
    """The objective plus the regularizer, in the working dtype."""
    value = objective(params, data) + (0 if regularizer is None else regularizer.value(params))
    return value.astype(trees.working_dtype(params))
