"""What is minimized: the mean over samples of weight(sample) outer(inner(x, sample))."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smodjax import sparse
from smodjax._compile import placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner, MatrixFreeInner, Structure
from smodjax.losses import Loss, mean_loss, weighted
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
            return jax.vmap(self.sample_residuals, (None, 0))(params, self.usable(params, batch))

        return placement.automatic(of_batch, None, params, batch)

    def usable(self, params: Tree, batch: Tree) -> Tree:
        """The batch, with a stand-in for each sample that has no weight and is not finite.

        Hiding its loss would not do, since zero times NaN is NaN in every derivative.
        """
        if self.weight is None:
            return batch

        def is_finite(sample: Tree) -> Array:
            residuals = self.sample_residuals(*jax.lax.stop_gradient((params, sample)))
            return trees.all_finite([residuals, *filter(trees.is_float, jax.tree.leaves(sample))])

        finite = jax.vmap(is_finite)(batch)
        kept = finite | (self.weights(batch) != 0)

        def replaced(leaf: Array) -> Array:
            stand_in = jnp.asarray(leaf)[jnp.argmax(finite)][None]
            if trees.is_float(leaf):  # no sample may be finite
                stand_in = jnp.where(jnp.isfinite(stand_in), stand_in, 1)
            return jnp.where(kept.reshape(-1, *(1,) * (leaf.ndim - 1)), leaf, stand_in)

        return jax.tree.map(replaced, batch)

    def sample_residuals(self, params: Tree, sample: Tree) -> Array:
        """inner at one sample, flattened."""
        residuals = placement.as_written(self.inner, jax.tree.map(jnp.asarray, params), sample)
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
