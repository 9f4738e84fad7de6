"""The prox-linear step on many more residuals than parameters, at a cost linear in their number."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from smodjax._compile import precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.jacobians import Form, TreeJacobian
from smodjax.models import LinearizedModel
from smodjax.objective import Composite
from smodjax.regularizers import Regularizer
from smodjax.solvers import Accuracy, Program, gap_tolerance, minimize, rounding_floor
from smodjax.steps._base import Step, poisoned
from smodjax.steps._dense import loss_rows

# In eps. An interior point is off by about the root of its gap, and its last iterations each gain
# two digits, so in float64 it aims well below the tolerance.
_AIM = 100


def _is_tall(rows: int, columns: int) -> bool:
    return rows > max(256, 2 * columns)


def has_tall_jacobian(model: LinearizedModel) -> bool:
    rows, columns = model.residuals.size, trees.size(model.anchor)
    return model.jacobian.form is Form.ROWS and _is_tall(rows, columns)


def entries_held(
    objective: Composite, regularizer: Regularizer | None, rows: int, columns: int
) -> int:
    """About how many numbers a prox-linear step on this many residuals holds at once."""
    if objective.matrix_free:
        return 20 * (rows + columns)
    box = objective.outer.box
    needs_gram = regularizer is not None and box is not None and box.bounded
    tall = _is_tall(rows, columns) and not needs_gram
    return 4 * (rows * columns + (columns if tall else rows) ** 2)


def _matrix(model: LinearizedModel) -> Array:
    leaves = jax.tree.leaves(model.jacobian.dense())  # type: ignore[attr-defined]
    return jnp.concatenate([leaf.reshape(model.residuals.size, -1) for leaf in leaves], axis=1)


def compressed(model: LinearizedModel) -> LinearizedModel:
    """A squared-loss model with the same values and only d + 1 rows, by a QR factorization."""
    whole = jnp.concatenate([_matrix(model), model.residuals.reshape(-1, 1)], axis=1)
    triangle = jnp.linalg.qr(whole, mode="r") / model.batch_size**0.5
    rows = jax.vmap(ravel_pytree(model.anchor)[1])(triangle[:, :-1])
    return LinearizedModel(model.anchor, triangle[None, :, -1], TreeJacobian.of(rows), model.outer)


def interior_point_step(model: LinearizedModel, centre: Tree, learning_rate: Array) -> Step:
    m, at_centre, matrix = model.batch_size, model.residuals_at(centre), _matrix(model)
    x, unravel = ravel_pytree(centre)
    eps, value = precision.limits(x.dtype).eps, jnp.sum(model.outer(at_centre))
    unit = jnp.where(value > 0, value / at_centre.size, 1)
    rows = loss_rows(model.outer.box, matrix, jnp.ravel(at_centre), unit)
    root = jnp.sqrt(m / learning_rate) * jnp.eye(len(x), dtype=x.dtype)
    program = Program(rows, root, jnp.zeros_like(x), jnp.zeros_like(x))
    tolerance = gap_tolerance(x.dtype)
    aim = min(tolerance, _AIM * eps)
    # Relative to the objective at the answer, which is that at the centre less the gain.
    best = minimize(program, Accuracy(unit, (aim + eps) * value, -aim, 8 * eps))
    after = at_centre + trees.matmul(matrix, best.move).reshape(at_centre.shape)
    reached = jnp.sum(model.outer(after)) + jnp.sum(trees.matmul(root, best.move) ** 2) / 2
    zero = jnp.zeros_like(best.duals)
    terms = jnp.abs(at_centre).ravel() + model.magnitudes()
    floor = rounding_floor(model.outer.box, zero, zero, terms)
    solved = best.solved | (best.gap <= tolerance * reached + eps * value + floor)
    # With no loss at the centre it is the answer, which an interior point would only approach.
    move, duals, gap = (jnp.where(value == 0, 0, a) for a in (best.move, best.duals, best.gap))
    total = value + jnp.sum(0 * matrix)
    converged = (solved | (value == 0)) & jnp.isfinite(total)
    point = poisoned(unravel(x + move), total)
    return Step(point, duals.reshape(m, -1), gap / m, best.iterations, converged)
