"""The Jacobian J of a minibatch's residuals, with one row per residual.

A `TreeJacobian` has a block of columns for each leaf of the parameters, in the cheapest form that
the backward pass shows: dense, outer products, lookups or sparse rows. An `OperatorJacobian` stores
nothing. For a whole data set there are two more, streamed and sparse, and any can be weighted.
"""

from smodjax.jacobians._base import Form, ImplicitGram, Jacobian
from smodjax.jacobians._differentiate import differentiate
from smodjax.jacobians._flat import NonzerosJacobian, StreamedJacobian, fold, squares
from smodjax.jacobians._operator import OperatorJacobian, adopted, differentiate_lazily
from smodjax.jacobians._stacked import stack
from smodjax.jacobians._tree import TreeJacobian
from smodjax.jacobians._weighted import WeightedJacobian, stored

__all__ = [
    "Form",
    "ImplicitGram",
    "Jacobian",
    "NonzerosJacobian",
    "OperatorJacobian",
    "StreamedJacobian",
    "TreeJacobian",
    "WeightedJacobian",
    "adopted",
    "differentiate",
    "differentiate_lazily",
    "fold",
    "squares",
    "stack",
    "stored",
]
