"""The Jacobian J of a minibatch's residuals, with one row per residual.

A `TreeJacobian` has a block of columns for each leaf of the parameters, in the cheapest form that
the backward pass shows: dense, outer products, lookups or sparse rows. An `OperatorJacobian` stores
nothing.
"""

from smodjax.jacobians._base import NO_DERIVATIVE, Form, ImplicitGram, Jacobian
from smodjax.jacobians._differentiate import differentiate
from smodjax.jacobians._operator import OperatorJacobian, adopted, differentiate_lazily
from smodjax.jacobians._tree import TreeJacobian

__all__ = [
    "NO_DERIVATIVE",
    "Form",
    "ImplicitGram",
    "Jacobian",
    "OperatorJacobian",
    "TreeJacobian",
    "adopted",
    "differentiate",
    "differentiate_lazily",
]
