"""The covariance of fitted parameters.

With A = sum J^T h'' J, the Gauss-Newton matrix of the summed loss, it is dispersion x A^-1 for a
likelihood, and else the sandwich A^-1 B A^-1, where B sums the outer squares of the samples'
gradients. J is only multiplied by, so sparse data stays sparse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from smodjax._compile import linalg, placement, precision, programs, staging
from smodjax._support import memory, trees
from smodjax._support.trees import Tree, matmul
from smodjax.methods import check_problem
from smodjax.objective import Composite
from smodjax.subproblem import LinearizedModel, linearize

_COLUMNS = 32  # of a matrix, which are computed together
_MATRICES = 8  # about how many of the covariance's size are held at once
_MOST_NAMED = 12


class _Estimate(NamedTuple):
    matrix: Array
    finite: Array  # whether the loss and its derivatives are
    undetermined: Array  # for each parameter
    freedom: Array  # the residuals with a weight, less the parameters


def covariance(objective: Composite, data: Tree, params: Tree) -> Array:
    """The estimated covariance of `params`, which minimize a smooth `objective` on `data`.

    Rows and columns follow `jax.flatten_util.ravel_pytree(params)`. The standard errors are the
    roots of the diagonal. For `squared` it is `pcov` of SciPy's `curve_fit`, with the weights as
    1 / sigma^2. For `logistic`, `softmax_cross_entropy` and `poisson` it is the inverse of the
    Fisher information, with the weights as counts. For other losses it is Huber's sandwich.

    Raises:
      ValueError: if the loss has kinks, or the data does not determine the parameters. Under
        `jit`, `vmap` or `grad` the second gives a matrix of NaN instead.

    >>> import jax.numpy as jnp, smodjax as smod
    >>> mean = smod.Composite(smod.losses.squared(), lambda x, b: x - b)
    >>> round(float(smod.covariance(mean, jnp.array([1.0, 2.0, 6.0]), 3.0)[0, 0]), 4)
    2.3333
    """
    check_problem(objective, None)
    if not objective.outer.smooth:
        raise ValueError(
            f"The {objective.outer.name} loss has kinks, so its curvature gives no standard "
            "errors. Use the bootstrap: fit again on rows drawn with replacement, and take the "
            "covariance of those fits."
        )
    params = trees.plain(params)
    data = objective.read(data, params, whole=True)
    size = trees.size(params)
    itemsize = np.dtype(trees.working_dtype(params)).itemsize
    memory.require(f"The covariance of {size:,} parameters", _MATRICES * itemsize * size**2)

    def estimate(data: Tree, params: Tree) -> _Estimate:
        return placement.automatic(_estimate, None, objective, data, params)

    found = programs.jit(programs.evaluate)(staging.trace(estimate, data, params), data, params)
    if not isinstance(found.matrix, jax.core.Tracer) and not np.isfinite(found.matrix).all():
        objective.loss(data)  # which names a negative weight or count
        raise ValueError(_reason(found, params))
    return found.matrix


def _estimate(objective: Composite, data: Tree, params: Tree) -> _Estimate:
    model = linearize(objective, params, data)
    residuals, loss, size = model.residuals, model.outer, trees.size(params)
    slopes, curvature = jax.linearize(loss.slope, residuals)
    deviance = 2 * jnp.sum(loss(residuals))
    rows = jnp.sum(objective.weights(data) != 0).astype(residuals.dtype) * residuals.shape[1]
    freedom = jnp.where(rows > size, rows - size, jnp.nan)

    def spread(change: Array) -> Array:
        return slopes * jnp.sum(slopes * change, axis=1, keepdims=True)

    first = lax.stop_gradient(_form(model, curvature, jnp.eye(size, dtype=residuals.dtype)))
    basis, inner, undetermined = _whitened(lambda basis: _form(model, curvature, basis), first)
    root = linalg.solve_upper(linalg.cholesky(inner), basis.T, transpose=True)  # A^-1 = root^T root
    dispersion = objective.outer.dispersion(deviance / freedom)
    if dispersion is None:
        matrix = rows / freedom * matmul(root.T, matmul(_form(model, spread, root.T), root))
    else:
        matrix = dispersion * matmul(root.T, root)
    finite = trees.all_finite([first, deviance])
    matrix = (matrix + matrix.T) / 2 * jnp.where(finite & ~jnp.any(undetermined), 1, jnp.nan)
    return _Estimate(matrix, finite, undetermined, rows - size)


def _form(model: LinearizedModel, middle: Callable[[Array], Array], basis: Array) -> Array:
    """basis^T J^T middle J basis, for a symmetric map `middle` of the residuals."""
    unravel = ravel_pytree(model.anchor)[1]

    def product(vector: Array) -> Array:
        change = model.jacobian.apply(unravel(vector)).reshape(model.residuals.shape)
        return ravel_pytree(model.pull_back(middle(change)))[0]

    matrix = matmul(lax.map(product, basis.T, batch_size=_COLUMNS), basis)
    return (matrix + matrix.T) / 2


def _whitened(form: Callable[[Array], Array], first: Array) -> tuple[Array, Array, Array]:
    """A basis T, the well-conditioned T^T A T, and which parameters are in the null space of A.

    Forming A, which is `first`, squares the condition number of J. Forming it anew in a basis
    that makes it nearly the identity wins those digits back: this is shifted Cholesky QR.
    """
    shift = precision.limits(first.dtype).eps ** 0.5
    identity = jnp.eye(len(first), dtype=first.dtype)

    def improved(basis: Array, matrix: Array) -> Array:
        upper = linalg.cholesky(lax.stop_gradient(matrix) + shift * identity)
        return linalg.solve_upper(upper, basis.T, transpose=True).T

    norms = jnp.sqrt(jnp.abs(linalg.diagonal(first)))
    norms = jnp.where(norms > 0, norms, 1)[:, None]
    basis = improved(identity / norms, first / norms / norms.T)
    basis = improved(basis, form(basis))
    matrix = form(basis)
    # After three shifts, T T^T is the inverse of A + shift^3 I, in units of the columns' norms.
    # So these are the diagonal of the projection on the null space.
    shares = shift**3 * jnp.sum((norms * improved(basis, matrix)) ** 2, axis=1)
    return basis, matrix, (jnp.sum(shares) > 0.5) & (shares > shift * jnp.max(shares))


def _reason(found: _Estimate, params: Tree) -> str:
    if not found.finite:
        return "The loss or its derivatives are NaN or infinite for this data and these params."
    if found.undetermined.any():
        names = [
            f"params{jax.tree_util.keystr(path)}{list(index) or ''}"
            for path, leaf in jax.tree.leaves_with_path(params)
            for index in np.ndindex(np.shape(leaf))
        ]
        names = [names[i] for i in np.flatnonzero(found.undetermined)]
        listed = ", ".join(names[:_MOST_NAMED])
        listed += f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        if len(names) == 1:
            return f"The data does not determine {listed}: the fit does not change with it."
        return (
            f"The data cannot tell apart {listed}: some change of these leaves the fit as it is, "
            f"to the precision of {found.matrix.dtype}. Hold some of them fixed, or drop them."
        )
    if found.freedom <= 0:
        return "Estimating the noise needs more residuals than parameters."
    return "The loss curves downwards at params, so they are not a minimum. Fit them first."
