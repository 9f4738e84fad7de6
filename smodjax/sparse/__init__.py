"""SciPy's sparse matrices as data: a pytree with a sample axis, whose products skip the zeros."""

from smodjax.sparse._loops import first_places
from smodjax.sparse._product import PRODUCT
from smodjax.sparse._rows import (
    SparseRows,
    checked,
    converted,
    found_in,
    is_rows,
    is_sparse,
    sparse_rows,
)

__all__ = [
    "PRODUCT",
    "SparseRows",
    "checked",
    "converted",
    "first_places",
    "found_in",
    "is_rows",
    "is_sparse",
    "sparse_rows",
]
