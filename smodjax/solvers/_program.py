"""The subproblem in primal form, for a Jacobian with few enough columns to be factored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smodjax._compile.linalg import apply


class Rows(NamedTuple):
    """The sum over i of the max over lower <= u <= upper of u (r + A s) - curvature u^2 / 2.

    Every field has one entry per row. The bounds are finite, and the curvature is 0 or 1. The
    solver starts with no u larger in size than `typical_dual`. A row that is the sum of several
    has their `multiplicity`, and a barrier that much stronger.
    """

    matrix: Array
    residuals: Array
    lower: Array
    upper: Array
    curvature: Array
    typical_dual: Array
    multiplicity: Array

    def slope(self, residuals: Array) -> Array:
        kinked = jnp.where(residuals > 0, self.upper, self.lower)
        return jnp.where(self.curvature > 0, jnp.clip(residuals, self.lower, self.upper), kinked)

    def increase(self, change: Array) -> Array:
        """What adding `change` to the residuals adds to the sum, however large they are."""
        old, new = self.slope(self.residuals), self.slope(self.residuals + change)
        crossed = (new - old) * (self.residuals - self.curvature * (new + old) / 2)
        return jnp.sum(new * change + crossed)


class Program(NamedTuple):
    """Minimize rows(s) + |root s + offset|^2 / 2 + linear @ s. `root` has full column rank."""

    rows: Rows | None
    root: Array
    offset: Array
    linear: Array

    def plus_squares(self, root: Array, offset: Array | float = 0.0) -> "Program":
        """With |root s + offset|^2 / 2 added."""
        offset = jnp.broadcast_to(jnp.asarray(offset, root.dtype), len(root))
        return self._replace(
            root=jnp.concatenate([self.root, root]), offset=jnp.concatenate([self.offset, offset])
        )

    def plus_rows(self, rows: Rows) -> "Program":
        if self.rows is not None:
            rows = Rows(*map(jnp.concatenate, zip(self.rows, rows, strict=True)))
        return self._replace(rows=rows)

    def centred_at(self, move: Array) -> "Program":
        """As a function of what is added to `move`."""
        rows = self.rows
        if rows is not None:
            rows = rows._replace(residuals=rows.residuals + apply(rows.matrix, move))
        return self._replace(rows=rows, offset=self.offset + apply(self.root, move))

    def gain(self, move: Array) -> Array:
        """The objective at zero less that at `move`."""
        change = apply(self.root, move)
        rise = jnp.sum(change * (self.offset + change / 2)) + jnp.sum(self.linear * move)
        if self.rows is not None:
            rise += self.rows.increase(apply(self.rows.matrix, move))
        return -rise


class Accuracy(NamedTuple):
    """A program is solved when its duality gap is at most absolute + relative * gain.

    `unit` is the size of a typical row's term, from which the solver starts. Directions in which
    the quadratic has less than `flat` of the rows' weight count as having that much. The gap then
    bounds the gain of all moves up to 1 / `flat` times the typical residual.
    """

    unit: Array
    absolute: Array
    relative: Array | float
    flat: float


class Minimum(NamedTuple):
    """`duals` has one entry per row. `solved` says whether `gap` met the accuracy."""

    move: Array
    duals: Array
    gap: Array
    solved: Array
    iterations: Array
