"""SciPy's sparse matrices as data: a pytree with a sample axis, whose products skip the zeros."""

from smodjax.sparse._rows import (
    PRODUCT,
    SparseRows,
    checked,
    converted,
    found_in,
    is_rows,
    is_sparse,
    sparse_rows,
)
from smodjax.sparse._tiles import first_places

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
