"""What every Jacobian offers, and every block of a stored one."""

import enum
from typing import TYPE_CHECKING, NamedTuple, Protocol

from jax import Array

from smodjax._support.trees import Tree

if TYPE_CHECKING:
    from scipy.sparse import coo_array


class ImplicitGram(NamedTuple):
    """Stands for a J J^T too large to form: roughly its diagonal D, and c in J J^T <= c D."""

    squared_norms: Array
    bound: Array | float = 1.0

    def diagonal(self) -> Array:
        return self.squared_norms


class Form(enum.Enum):
    """The most that a Jacobian can give."""

    ROWS = enum.auto()  # J itself, from `dense()`
    GRAM = enum.auto()  # J J^T as a matrix
    PRODUCTS = enum.auto()  # only `apply` and `pull_back`, with an `ImplicitGram`
    BLOCKS = enum.auto()  # those, and J itself a block of rows at a time
    NONZEROS = enum.auto()  # those, and J as a sparse matrix


class Jacobian(Protocol):
    """All that a step needs of J."""

    @property
    def form(self) -> Form: ...

    def apply(self, vector: Tree) -> Array:
        """J vector."""

    def pull_back(self, weights: Array) -> Tree:
        """J^T weights."""

    def gram(self, weights: Tree = None) -> Array | ImplicitGram:
        """J J^T, or J diag(weights) J^T. Only a step with a preconditioner passes weights."""


class Block(Protocol):
    """The columns B of J that belong to one leaf. It is a pytree."""

    @property
    def entries(self) -> int:
        """About the multiply-adds of one product."""

    def apply(self, leaf: Array) -> Array:
        """B leaf."""

    def pull_back(self, weights: Array) -> Array:
        """B^T weights, shaped like the leaf."""

    def gram(self, weights: Array | None) -> Array:
        """B diag(weights) B^T, for weights shaped like the leaf."""

    def gram_diagonal(self) -> Array:
        """The diagonal of B B^T."""

    def column_norms(self, weights: Array) -> Array:
        """The diagonal of B^T diag(weights) B, shaped like the leaf."""

    def absolute(self) -> "Block":
        """|B|, entry by entry. Where B is stored as a sum, it is the sum of the terms' sizes."""

    def dense(self) -> Array:
        """The rows, each shaped like the leaf."""

    def tocoo(self) -> "coo_array":
        """B as a SciPy matrix, over the flat leaf. Repeated entries add up."""


def coo(*arguments: object) -> "coo_array":
    import scipy.sparse  # which is slow

    return scipy.sparse.coo_array(*arguments)
