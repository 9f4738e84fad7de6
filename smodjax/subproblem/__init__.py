"""The step that every method takes, and each iteration of `solve`:

    x+ = argmin over x of model(x) + regularizer(x) + |(x - centre) / scales|^2 / (2 rate)

That is a `Subproblem`, and `minimize` is the one way to solve it. A tangent has a closed form. For
a linearized inner it chooses by cost among `_dual`, `_primal` and `_products`, and `_newton` brings
other losses to the first two. `_prox_point` minimizes the loss itself by a sequence of such steps.
"""

from smodjax.subproblem._active_set import ActiveSet, active_set
from smodjax.subproblem._derivative import recovered_duals
from smodjax.subproblem._minimize import Way, entries_held, minimize, prox, way
from smodjax.subproblem._models import LinearizedModel, Minibatch, Tangent, TreeMinibatch, linearize
from smodjax.subproblem._primal import rows_to_keep, spaced, weighted_root
from smodjax.subproblem._problem import (
    ROUNDING,
    Goal,
    Sizes,
    Step,
    Subproblem,
    Trial,
    WarmStart,
    column_scales,
    shifted,
    without_overshoot,
)
from smodjax.subproblem._products import Iterate, Split, conjugate_gradients, preconditioner
from smodjax.subproblem._prox_point import MAX_ITERATIONS
from smodjax.subproblem._solvers import Solver, box_osqp, gap_tolerance

__all__ = [
    "MAX_ITERATIONS",
    "ROUNDING",
    "ActiveSet",
    "Goal",
    "Iterate",
    "LinearizedModel",
    "Minibatch",
    "Sizes",
    "Solver",
    "Split",
    "Step",
    "Subproblem",
    "Tangent",
    "TreeMinibatch",
    "Trial",
    "WarmStart",
    "Way",
    "active_set",
    "box_osqp",
    "column_scales",
    "conjugate_gradients",
    "entries_held",
    "gap_tolerance",
    "linearize",
    "minimize",
    "preconditioner",
    "prox",
    "recovered_duals",
    "rows_to_keep",
    "shifted",
    "spaced",
    "way",
    "weighted_root",
    "without_overshoot",
]
