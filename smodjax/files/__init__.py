"""Reading tables, LIBSVM files, arrays and images as people save them. Nothing is unpickled."""

from smodjax.files._arrays import holds_arrays, read_arrays
from smodjax.files._dataset import Dataset
from smodjax.files._export import write_coefficients, write_table
from smodjax.files._images import read_picture, read_zipcode
from smodjax.files._read import read
from smodjax.files._source import PathLike

__all__ = [
    "Dataset",
    "PathLike",
    "holds_arrays",
    "read",
    "read_arrays",
    "read_picture",
    "read_zipcode",
    "write_coefficients",
    "write_table",
]
