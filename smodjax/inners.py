"""Inner functions that declare a structure, which steps and sweeps then use.

Each is an ordinary `inner(params, sample)` as well.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smodjax import losses, sparse
from smodjax._support import checks, trees
from smodjax._support.trees import Tree


class Structure:
    """What an inner declares. A plain function declares nothing."""

    @property
    def linked(self) -> "LinkedInner | None":
        return None

    @property
    def matrix_free(self) -> "MatrixFreeInner | None":
        return None


@dataclasses.dataclass(frozen=True)
class LinkedInner(Structure):
    """An inner that sees the parameters only through linear maps of the sample.

        inner(params, sample) = link(features, sample),   a leaf's feature = its rows @ the leaf

    Sweeps then work on Gram matrices, at a cost per step that does not grow with the parameters.
    Both functions are written for one sample.

    Attributes:
      rows: `rows(sample)`, a pytree like the parameters, or one array for all leaves. Each is a
        vector, a row of a sparse matrix, a matrix, or a number, which just multiplies its leaf. A
        leaf may be a matrix.
      link: `link(features, sample)`, the residual or an array of them.
      absolute_prox: short for `prox={"absolute": absolute_prox}`.
      prox: closed forms of the `prox_point` step on one sample, by the name of the loss they hold
        for. `prox[name](features, steps, sample)` returns the features t that globally minimize

            loss(link(t, sample)) + the sum over leaves of |t - features|^2 / (2 steps),

        where a leaf's step is learning_rate rows @ rows.T. For a matrix of rows that is a matrix,
        whose inverse weighs the square. Those of "huber" and "quantile" also get delta or q.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> inner = smod.LinkedInner(rows=lambda s: s[0], link=lambda t, s: t**2 - s[1])
    >>> float(inner(jnp.array([1.0, 2.0]), (jnp.array([1.0, 1.0]), 4.0)))
    5.0
    """

    rows: Callable[[Tree], Tree]
    link: Callable[[Tree, Tree], Array]
    absolute_prox: Callable[[Tree, Tree, Tree], Tree] | None = None
    prox: Any = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        checks.function("rows", self.rows, "sample")
        checks.function("link", self.link, "features, sample")
        try:  # an inner is a static argument of compiled programs, so it must be hashable
            object.__setattr__(self, "prox", tuple(dict(self.prox or ()).items()))
        except (TypeError, ValueError):
            raise TypeError(
                "prox must map the name of a loss to its closed form, as in "
                f"prox={{'absolute': function}}, got {self.prox!r}."
            ) from None
        for name, function in self._closed_forms().items():
            checks.one_of("loss", name, losses.__all__)
            checks.function(f"prox[{name!r}]", function, "features, steps, sample")

    def __call__(self, params: Tree, sample: Tree) -> Array:
        return self.link(self.features(params, sample), sample)

    @property
    def linked(self) -> "LinkedInner":
        return self

    def leaf_rows(self, params: Tree, sample: Tree) -> Tree:
        """`rows(sample)`, with one array for each leaf of `params`."""
        rows = jax.tree.map(jnp.asarray, self.rows(sample))
        try:
            return jax.tree.broadcast(rows, params, is_leaf=sparse.is_rows)
        except ValueError as error:
            raise ValueError(
                "rows(sample) must be one array, or a pytree like the parameters. Got "
                f"{jax.tree.structure(rows, sparse.is_rows)} for {jax.tree.structure(params)}."
            ) from error

    def features(self, params: Tree, sample: Tree) -> Tree:
        return jax.tree_util.tree_map_with_path(_feature, params, self.leaf_rows(params, sample))

    def has_prox(self, outer: losses.Loss) -> bool:
        return outer.name in self._closed_forms()

    def prox_weights(
        self,
        features: Tree,
        norms: Tree,
        sample: Tree,
        learning_rate: Array,
        outer: losses.Loss | None = None,
    ) -> Tree:
        """The w, shaped like the features, with which an exact proximal step adds rows.T w.

        `features` are those of the centre, and `norms` is rows @ rows.T for each leaf. The loss is
        `outer`, or the absolute one.
        """
        outer = outer or losses.absolute()
        steps = trees.scale(learning_rate, norms)
        best = self._closed_forms()[outer.name](features, steps, sample, *outer.arguments)
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (best, features))
        if found != wanted:
            raise ValueError(f"prox must return features of shape {wanted}, got {found}.")
        return jax.tree.map(_divide, trees.subtract(best, features), norms)

    def prox_move(
        self, centre: Tree, sample: Tree, learning_rate: Array, outer: losses.Loss
    ) -> Tree:
        """What an exact proximal step on one sample adds to `centre`."""
        dtype = trees.working_dtype(centre)
        rows = jax.tree.map(
            lambda a: a.toarray(dtype) if sparse.is_rows(a) else a.astype(dtype),
            self.leaf_rows(centre, sample),
            is_leaf=sparse.is_rows,
        )
        norms = jax.tree.map(lambda a: trees.matmul(a, a.T) if a.ndim else a * a, rows)
        features, pull_back = jax.vjp(lambda x: self.features(x, sample), centre)
        weights = self.prox_weights(features, norms, sample, learning_rate, outer)
        return pull_back(trees.cast_like(weights, features))[0]

    def _closed_forms(self) -> dict[str, Callable[..., Tree]]:
        short = {} if self.absolute_prox is None else {"absolute": self.absolute_prox}
        return short | dict(self.prox)


def _feature(path: Any, leaf: Array, rows: Any) -> Array:
    if not rows.ndim:
        return rows * leaf
    shape = jnp.shape(leaf)
    if not shape or rows.shape[-1] != shape[max(len(shape) - 2, 0)]:
        raise ValueError(
            f"A feature is rows @ leaf, but params{jax.tree_util.keystr(path)} has shape {shape} "
            f"and its rows have shape {rows.shape}."
        )
    return rows @ leaf if sparse.is_rows(rows) else trees.matmul(rows, leaf)


def _divide(change: Array, norm: Array) -> Array:
    """Solves norm @ weights = change. Rows may be zero, or depend on each other."""
    if not jnp.ndim(norm):
        return change / jnp.where(norm > 0, norm, 1)
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.pinv(norm, hermitian=True) @ change


@dataclasses.dataclass(frozen=True)
class MatrixFreeInner(Structure):
    """An inner whose Jacobian J is too large to store, as for an FFT or a convolution.

    Steps then use only the products J v and J^T u, which JAX derives from `function`. To supply
    your own, give `function` a `jax.custom_jvp` or `jax.custom_vjp`.

    Attributes:
      function: `function(params, sample)`, the residuals of one sample.
      squared_norms: `squared_norms(params, sample)`, the squared norms of that sample's rows of J,
        shaped like its residuals, or one number for all. They only precondition the solver, so
        rough values will do. With exact ones, a step on orthogonal rows needs no iteration. By
        default they are estimated from a few products.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> blur = smod.MatrixFreeInner(lambda x, b: x + jnp.roll(x, 1) / 2 - b)
    >>> model = smod.linearize(smod.Composite(smod.losses.squared(), blur), jnp.zeros(10**5),
    ...                        jnp.full((1, 10**5), 3.0))
    >>> round(float(smod.prox(model, model.anchor, 1e3).point.mean()), 2)
    2.0
    """

    function: Callable[[Tree, Tree], Array]
    squared_norms: Callable[[Tree, Tree], Array] | None = None

    def __post_init__(self) -> None:
        checks.function("function", self.function, "params, sample")
        if self.squared_norms is not None:
            checks.function("squared_norms", self.squared_norms, "params, sample")

    def __call__(self, params: Tree, sample: Tree) -> Array:
        return self.function(params, sample)

    @property
    def matrix_free(self) -> "MatrixFreeInner":
        return self
