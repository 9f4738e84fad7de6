"""What a loss offers, and the forms in which steps take one: boxed, smoothed and weighted.

Residuals have the shape (samples, residuals per sample), and so have duals.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree


class Boxed(NamedTuple):
    """A loss as box(scales * residuals) plus a constant. `scales` of None are all 1."""

    box: "BoxLoss"
    scales: Array | None


class Loss:
    """All that steps, `solve` and sweeps ask of a loss.

    A subclass is a pytree dataclass. It defines `name` and `__call__` and, if it has kinks, sets
    `smooth = False` and defines `prox`. The rest has defaults, which it may improve on.
    """

    def __call__(self, residuals: Array) -> Array:
        """The loss of each residual or, where it couples them, of each sample."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """The function of `smodjax.losses` that makes such a loss."""
        raise NotImplementedError

    @property
    def arguments(self) -> tuple[float | Array, ...]:
        """What a `LinkedInner`'s closed form for this loss is given after the sample."""
        return ()

    @property
    def smooth(self) -> bool:
        """Whether the slope is continuous."""
        return True

    @property
    def convex(self) -> bool:
        """If not, steps minimize its `majorant`."""
        return True

    @property
    def nonnegative(self) -> bool:
        return True

    @property
    def masks(self) -> bool:
        """Whether a residual of minus infinity is one that the loss ignores."""
        return False

    @property
    def builtin(self) -> bool:
        """Whether it calls no function of a user's, so that its pytree says what it computes."""
        return type(self).__module__.startswith(f"{__package__}.")

    @property
    def box(self) -> "BoxLoss | Any":
        """The `BoxLoss` that `boxed` scales, or None. With `Any`, a box step need not check."""
        return None

    @property
    def reads_samples(self) -> bool:
        """Whether `on` takes anything from the batch."""
        return False

    @property
    def paired(self) -> bool:
        """Whether it couples a sample's residuals only two by two."""
        return False

    @property
    def kinked(self) -> np.ndarray | bool:
        """Which residuals its `envelope` smooths."""
        return True

    def largest(self, table: Array) -> Array:
        """Each sample's largest entry, in a shape that broadcasts against the table."""
        return jnp.max(table, axis=1, keepdims=True)

    def on(self, batch: Tree, dropped: Array | bool = False) -> "Loss":
        """The loss of this batch, holding what it reads. `dropped` samples may hold anything."""
        return self

    def check(self, shape: tuple[int, ...]) -> None:
        """Raises unless the loss suits a sample whose residuals have this shape."""

    def staged(self, residuals: Array) -> "Loss":
        """The same loss, with what its functions close over among the leaves of its pytree."""
        return self

    def slope(self, residuals: Array) -> Array:
        """A subgradient."""
        return jax.grad(lambda r: jnp.sum(self(r)))(residuals)

    def increase(self, residuals: Array, change: Array) -> Array:
        """What adding `change` to the residuals adds to the summed loss."""
        return jnp.sum(self.increases(residuals, change))

    def increases(self, residuals: Array, change: Array) -> Array:
        """The same term by term, since in a difference of totals one outlier drowns the rest."""
        return self(residuals + change) - self(residuals)

    def hessian_factor(self, residuals: Array) -> Array:
        """For each sample, a matrix L whose L L^T is the Hessian, or the diagonal of a diagonal L.

        Only a loss that is smooth and convex has one. A `paired` one has a matrix for each pair.
        """
        if not self.paired:
            return _root(_sample_jacobians(self.slope, residuals))

        def slope(pairs: Array) -> Array:
            return self.slope(pairs.reshape(residuals.shape)).reshape(pairs.shape)

        factors = _root(_sample_jacobians(slope, residuals.reshape(-1, 2)))
        return factors.reshape(len(residuals), -1, 2, 2)

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        """argmin over z of loss(z) + |z - residuals|^2 / (2 step), if the loss is not smooth.

        `step` is a number, or a column with one for each sample.
        """
        raise NotImplementedError(f"{self.name} is smooth: use its slope and hessian_factor.")

    def envelope(self, duals: Array, step: ArrayLike) -> "Envelope":
        return Envelope(self, duals, jnp.asarray(step, duals.dtype))

    def majorant(self, residuals: Array) -> "Loss":
        """A convex loss that lies above this one, and touches it at `residuals`."""
        return self

    def boxed(self, residuals: Array) -> Boxed | None:
        """The loss in the form whose step is a quadratic program over a box, if it has one."""
        return None

    def dispersion(self, mean_deviance: Array) -> Array | float | None:
        """The c for which loss / c is a negative log-likelihood, or None if it is not known as one.

        `mean_deviance` is twice a fit's summed loss, over its degrees of freedom.
        """
        return None

    def supports(self, residuals: Array, duals: Array, error: Array | float = 0.0) -> Array:
        """False if `duals`, give or take `error`, are found not to be a subgradient.

        That voids a duality gap. It is how a user's loss shows a wrong prox, or no convexity.
        """
        return jnp.ones((), bool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoxLoss(Loss):
    """h(r) = max over lower <= u <= upper of u r - curvature u^2 / 2, with curvature 0 or 1."""

    lower: float | Array
    upper: float | Array
    curvature: float = dataclasses.field(default=0.0, metadata={"static": True})
    bounded: bool = dataclasses.field(default=True, metadata={"static": True})
    is_absolute: bool = dataclasses.field(default=False, metadata={"static": True})
    is_hinge: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})

    smooth = property(lambda self: bool(self.curvature))
    masks = property(lambda self: self.is_hinge)
    box = property(lambda self: self)

    @property
    def name(self) -> str:
        if self.curvature:
            return "huber" if self.bounded else "squared"
        return "absolute" if self.is_absolute else "hinge" if self.is_hinge else "quantile"

    @property
    def arguments(self) -> tuple[float | Array, ...]:
        return (self.upper,) if self.name in ("huber", "quantile") else ()

    def __call__(self, residuals: Array) -> Array:
        if self.curvature:
            duals = self.slope(residuals)
            return duals * (residuals - duals / 2)
        lower, upper = self.bounds(residuals)
        residuals = unmasked(self, residuals)
        return jnp.maximum(upper * residuals, lower * residuals)

    def curvatures(self, residuals: Array) -> float | np.ndarray:
        """The curvature or, if it varies, an array of them like `residuals`."""
        return self.curvature

    def bounds(self, residuals: Array) -> tuple[Array, Array]:
        """Two numbers or, if they vary, two arrays like `residuals`, which may be flattened."""
        return spread(self.name, self.lower, residuals), spread(self.name, self.upper, residuals)

    def check(self, shape: tuple[int, ...]) -> None:
        check_parameter(self.name, self.upper, shape)

    def slope(self, residuals: Array) -> Array:
        """The maximizing u, which is a subgradient. At a kink, the middle one."""
        lower, upper = self.bounds(residuals)
        if self.curvature:
            return jnp.clip(residuals, lower, upper)
        return (upper + lower) / 2 + (upper - lower) / 2 * jnp.sign(residuals)

    def fenchel_gap(self, residuals: Array, duals: Array) -> Array:
        """h(r) + h*(u) - u r for each residual, in a form that does not cancel."""
        best = self.slope(residuals)
        return (best - duals) * (residuals - self.curvatures(residuals) * (best + duals) / 2)

    def increases(self, residuals: Array, change: Array) -> Array:
        duals = self.slope(residuals + change)
        return duals * change - self.fenchel_gap(residuals, duals)

    def hessian_factor(self, residuals: Array) -> Array:
        lower, upper = self.bounds(residuals)
        return self.curvatures(residuals) * ((lower < residuals) & (residuals < upper)).astype(
            residuals.dtype
        )

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        lower, upper = self.bounds(residuals)
        inside = residuals / (1 + self.curvatures(residuals) / step)
        return residuals - jnp.clip(inside, step * lower, step * upper)

    def dispersion(self, mean_deviance: Array) -> Array | None:
        return None if self.bounded else mean_deviance

    def boxed(self, residuals: Array) -> Boxed:
        return Boxed(self, None)

    def weighted(self, weights: Array) -> Boxed:
        """The loss times `weights`, which are shaped like the residuals."""
        if not self.curvature:
            return Boxed(self, weights)
        roots = safe_sqrt(weights)
        if not self.bounded:
            return Boxed(self, roots)
        lower, upper = (jnp.where(weights == 0, 1, roots) * x for x in self.bounds(weights))
        return Boxed(dataclasses.replace(self, lower=lower, upper=upper), roots)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Envelope(Loss):
    """r -> min over z of loss(z) + <duals, r - z> + |r - z|^2 / (2 step).

    This is the loss's Moreau envelope, shifted by the duals: its part of the augmented Lagrangian.
    It is smooth, and its slope is a subgradient of the loss at the minimizing z.
    """

    loss: Loss
    duals: Array
    step: Array
    name = "envelope"
    paired = property(lambda self: self.loss.paired)

    def nearest(self, residuals: Array) -> Array:
        """The minimizing z."""
        return self.loss.prox(residuals + self.step * self.duals, self.step)

    def __call__(self, residuals: Array) -> Array:
        nearest = self.nearest(residuals)
        apart = residuals - nearest
        rest = apart * (self.duals + apart / (2 * self.step))
        return by_sample(self.loss(nearest)) + by_sample(rest)

    def slope(self, residuals: Array) -> Array:
        return (residuals + self.step * self.duals - self.nearest(residuals)) / self.step

    def hessian_factor(self, residuals: Array) -> Array:
        if self.loss.box is None:
            return super().hessian_factor(residuals)
        diagonal = jax.jvp(self.slope, (residuals,), (jnp.ones_like(residuals),))[1]
        return safe_sqrt(jnp.maximum(diagonal, 0))

    def fenchel_gap(self, residuals: Array) -> Array:
        """loss(r) + loss*(u) - <u, r> for each sample, where u is the slope."""
        nearest = self.nearest(residuals)
        apart = residuals - nearest
        rise = by_sample(self.loss.increases(nearest, apart))
        return rise - by_sample(self.slope(residuals) * apart)

    def supports(self, residuals: Array, duals: Array, error: Array | float = 0.0) -> Array:
        """Whether the duals are a subgradient of the loss itself, at the minimizing z."""
        size = jnp.max(jnp.abs(residuals) / self.step + jnp.abs(self.duals), axis=1, keepdims=True)
        error += 8 * precision.limits(size.dtype).eps * size
        return self.loss.supports(self.nearest(residuals), duals, error)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighted(Loss):
    """A loss times a weight for each sample. A weight of zero hides even an infinite loss."""

    loss: Loss
    weights: Array

    name = property(lambda self: f"weighted {self.loss.name}")
    smooth = property(lambda self: self.loss.smooth)
    convex = property(lambda self: self.loss.convex)
    nonnegative = property(lambda self: self.loss.nonnegative)
    masks = property(lambda self: self.loss.masks)
    paired = property(lambda self: self.loss.paired)
    builtin = property(lambda self: self.loss.builtin)
    box = property(lambda self: self.loss.box)

    def __call__(self, residuals: Array) -> Array:
        return _weigh(self.weights, self.loss(self._tamed(residuals)))

    def _tamed(self, residuals: Array) -> Array:
        """Zeros for a sample of no weight whose loss overflows, as then its derivatives do."""
        finite = jnp.isfinite(by_sample(self.loss(lax.stop_gradient(residuals))))
        return jax.vmap(jnp.where, (0, 0, None))(finite | (self.weights != 0), residuals, 0)

    def staged(self, residuals: Array) -> Loss:
        return Weighted(self.loss.staged(residuals), self.weights)

    def slope(self, residuals: Array) -> Array:
        return _weigh(self.weights, self.loss.slope(self._tamed(residuals)))

    def increases(self, residuals: Array, change: Array) -> Array:
        return _weigh(self.weights, self.loss.increases(residuals, change))

    def hessian_factor(self, residuals: Array) -> Array:
        return _weigh(safe_sqrt(self.weights), self.loss.hessian_factor(self._tamed(residuals)))

    def prox(self, residuals: Array, step: ArrayLike) -> Array:
        weights = _along(self.weights, residuals)
        moved = self.loss.prox(residuals, step * jnp.where(weights == 0, 1, weights))
        # With no weight nothing moves, but the derivative in the weight is not zero.
        still = residuals - step * self.slope(lax.stop_gradient(residuals))
        return jnp.where(weights == 0, still, moved)

    def majorant(self, residuals: Array) -> Loss:
        return self if self.convex else Weighted(self.loss.majorant(residuals), self.weights)

    def boxed(self, residuals: Array) -> Boxed | None:
        if (found := self.loss.boxed(residuals)) is None:
            return None
        weights = jnp.broadcast_to(_along(self.weights, residuals), residuals.shape)
        box, scales = found.box.weighted(weights)
        assert scales is not None
        return Boxed(box, scales if found.scales is None else scales * found.scales)

    def supports(self, residuals: Array, duals: Array, error: Array | float = 0.0) -> Array:
        weights = _along(self.weights, residuals)
        weights = jnp.where(weights == 0, jnp.nan, weights)
        return self.loss.supports(residuals, duals / weights, error / weights)


def _along(weights: Array, like: Array) -> Array:
    return weights.astype(like.dtype).reshape(-1, *(1,) * (like.ndim - 1))


def _weigh(weights: Array, terms: Array) -> Array:
    weights = _along(weights, terms)
    return weights * jnp.where((weights == 0) & ~jnp.isfinite(terms), 0, terms)


def _sample_jacobians(function: Callable[[Array], Array], residuals: Array) -> Array:
    """The (p, p) Jacobian for each sample, of a function that treats the samples apart."""

    def column(unit: Array) -> Array:
        return jax.jvp(function, (residuals,), (jnp.broadcast_to(unit, residuals.shape),))[1]

    return jax.vmap(column, out_axes=2)(jnp.eye(residuals.shape[1], dtype=residuals.dtype))


def _root(matrices: Array) -> Array:
    """Cholesky factors with pivoting, which leave out what is not positive or not finite."""
    matrices = jnp.where(jnp.isfinite(matrices), matrices, 0)
    p = matrices.shape[1]
    if p == 1:
        return safe_sqrt(jnp.maximum(matrices[:, 0], 0))
    identity = jnp.eye(p, dtype=matrices.dtype)[None]
    rounding = (
        4 * p * precision.limits(matrices.dtype).eps * jnp.sum(jnp.abs(matrices * identity), axis=2)
    )

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        diagonal = jnp.sum(rest * identity, axis=2)
        diagonal = jnp.where(diagonal > rounding, diagonal, 0)
        chosen = jax.nn.one_hot(jnp.argmax(diagonal, axis=1), p, dtype=rest.dtype)
        pivot = safe_sqrt(jnp.sum(diagonal * chosen, axis=1, keepdims=True))
        column = jnp.sum(rest * chosen[:, None], axis=2) / jnp.where(pivot > 0, pivot, jnp.inf)
        column = jnp.where(jnp.abs(column) <= 2 * pivot, column, 0)  # as it is if semidefinite
        return rest - column[:, :, None] * column[:, None], column

    return jnp.moveaxis(lax.scan(eliminate, matrices, length=p)[1], 0, 2)


def safe_sqrt(values: Array) -> Array:
    """The root, with a derivative of 0 at 0."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


def by_sample(terms: Array) -> Array:
    """The sum of each sample's terms."""
    return jnp.sum(terms.reshape(len(terms), -1), axis=1)


def mean_loss(outer: Loss, residuals: Array) -> Array:
    """The mean over samples, for residuals of shape (samples, residuals per sample)."""
    return jnp.sum(outer(residuals)) / len(residuals)


def safe_size(dtype: DTypeLike) -> float:
    """A number so large that 10^8 of its squares just overflow."""
    return 1e-4 * float(precision.limits(dtype).max) ** 0.5


def unmasked(outer: Loss, residuals: Array) -> Array:
    """Raises a mask of minus infinity to a finite number, if the loss ignores both.

    Steps can then subtract and square every residual that has a finite loss.
    """
    if not outer.masks:
        return residuals
    lowest = -safe_size(jnp.result_type(residuals, float))
    return jnp.where(residuals < lowest, lowest, residuals)


def nonnegative_or_nan(name: str, values: Array) -> Array:
    """Raises at a negative value. A traced one becomes NaN, so that no step looks plausible."""
    values = values if trees.is_float(values) else values.astype(float)
    if not isinstance(least := jnp.nanmin(values), jax.core.Tracer) and least < 0:
        raise ValueError(f"{name} must be nonnegative, got {float(least)}.")
    return jnp.where(values < 0, jnp.nan, values)


def weighted(loss: Loss, batch: Tree, weights: Array) -> Loss:
    """`loss.on(batch)` times the weights. A sample with no weight may hold anything."""
    weights = nonnegative_or_nan("A weight", weights)
    return Weighted(loss.on(batch, weights == 0), weights)


def parameter(value: ArrayLike) -> float | Array:
    """A loss's parameter as it is stored: a number, or one for each residual of a sample."""
    array = trees.plain(value)
    if isinstance(array, list | tuple):
        traced = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(array))
        array = jnp.asarray(array) if traced else np.asarray(array)
    return 1.0 * array


def check_parameter(name: str, value: ArrayLike, shape: tuple[int, ...]) -> None:
    given = jnp.shape(value)
    if math.prod(given) != 1 and given not in (shape, (math.prod(shape),)):
        raise ValueError(_mismatch(name, value, shape))


def spread(name: str, value: ArrayLike, residuals: Array) -> Array:
    """A parameter as a number or, if it varies, as an array like `residuals`, flat or not."""
    array, shape = jnp.asarray(value, jnp.result_type(residuals, float)), jnp.shape(residuals)
    if array.size == 1:
        return array.reshape(())
    if not shape or (shape[-1] % array.size and array.shape != shape):
        raise ValueError(_mismatch(name, value, shape))
    return jnp.resize(array, shape)


def _mismatch(name: str, value: ArrayLike, shape: tuple[int, ...]) -> str:
    return (
        f"The parameter of {name} must be a number, or have one value for each residual "
        f"of a sample. It has shape {jnp.shape(value)}, and the residuals {shape}."
    )
