"""What is minimized: the mean over samples of outer(inner(x, sample))."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smodjax._compile import placement
from smodjax._support import checks, trees
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner, MatrixFreeInner, Structure
from smodjax.losses import BoxLoss, Loss, mean_loss
from smodjax.regularizers import Regularizer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composite:
    """The loss outer(inner(x, sample)), convex outside and differentiable inside.

    Attributes:
      outer: a loss from `smodjax.losses`, the paper's h.
      inner: `inner(params, sample)`, the paper's C. It sees one sample and returns its residual,
        or an array of residuals. `LinkedInner` and `MatrixFreeInner` declare a structure in it.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, sample: x - sample)
    >>> float(objective(1.0, jnp.array([0.0, 4.0])))
    2.0
    """

    outer: Loss
    inner: Callable[[Tree, Tree], Array] = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        if callable(self.outer) and not isinstance(self.outer, Loss):
            raise TypeError(
                "outer must be a loss such as smodjax.losses.absolute(), with the parentheses, "
                f"got {self.outer!r}. For any other loss with a lower bound use smodjax.truncated."
            )
        checks.function("inner", self.inner, "params, sample")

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
        return mean_loss(self.outer, self.residuals(params, batch))

    def residuals(self, params: Tree, batch: Tree) -> Array:
        """inner at every sample, with shape (samples, residuals per sample)."""
        checks.sample_count(batch)
        return placement.automatic(jax.vmap(self.sample_residuals, (None, 0)), None, params, batch)

    def sample_residuals(self, params: Tree, sample: Tree) -> Array:
        """inner at one sample, flattened."""
        residuals = placement.as_written(self.inner, params, sample)
        if not isinstance(residuals, jax.Array) or jnp.iscomplexobj(residuals):
            found = jax.tree.map(jnp.result_type, residuals)
            raise TypeError(f"inner must return one real array, got {found}.")
        if isinstance(self.outer, BoxLoss):
            self.outer.check(residuals.shape)
        return jnp.ravel(residuals)


def has_closed_prox(objective: Composite) -> bool:
    """Whether the proximal point step on one sample has a closed form."""
    return objective.linked is not None and objective.linked.has_prox(objective.outer)


def full_value(
    objective: Composite, regularizer: Regularizer | None, params: Tree, data: Tree
) -> Array:
    """The objective plus the regularizer, in the working dtype."""
    value = objective(params, data) + (0 if regularizer is None else regularizer.value(params))
    return value.astype(trees.working_dtype(params))
