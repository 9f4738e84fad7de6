"""MATLAB files of every version, and HDF5, on which version 7.3 is built."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from smodjax._support import memory

Entries = Iterator[tuple[str, Callable[[], Any]]]

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")


def classic_entries(file: IO[bytes], source: object) -> Entries:
    """The variables of a file up to version 7, and as struct/field the fields of its structs."""
    import scipy.io

    def load(name: str, size: int) -> Any:
        memory.require(f"{name} in {source}", size)
        file.seek(0)
        with warnings.catch_warnings():  # either type of sparse matrix will do
            warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
            return scipy.io.loadmat(file, variable_names=[name])[name]

    for name, shape, kind in scipy.io.whosmat(file):
        # The shape does not tell the size of a struct or a sparse matrix, which may be logical.
        unknown = kind in ("struct", "sparse", "logical")
        size = 2 * file.seek(0, 2) if unknown else 16 * math.prod(shape)
        if kind != "struct" or math.prod(shape) != 1:
            yield name, functools.partial(load, name, size)
            continue
        struct = load(name, size)
        for field in struct.dtype.names or ():
            yield f"{name}/{field}", struct[field].item


def _hdf5_array(node: Any, matlab: bool, source: object) -> Any:
    what = f"{node.name.lstrip('/')} in {source}"
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if not kind.startswith(_NUMERIC_CLASSES):
        raise ValueError(f"{node.name.lstrip('/')} is a MATLAB {kind}, not an array of numbers.")
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if "MATLAB_sparse" in node.attrs:
        import scipy.sparse

        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        if "data" not in node:
            return scipy.sparse.csc_array(shape)
        parts = (_hdf5_array(node[part], False, source) for part in ("data", "ir", "jc"))
        sparse = scipy.sparse.csc_array(tuple(parts), shape)
        sparse.check_format()
        return sparse
    if node.external or node.is_virtual:
        raise ValueError(f"{node.name.lstrip('/')} is stored in another file.")
    memory.require(f"{what}, of shape {node.shape},", (8 + node.dtype.itemsize) * node.size)
    array = np.asarray(node[()])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.T if matlab else array  # MATLAB stores columns first


def open_hdf5(file: IO[bytes], source: object) -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{source} is a MATLAB 7.3 or HDF5 file, which needs h5py: install smodjax's hdf5 "
            "extra (pip install 'smodjax[hdf5]'), or save the file again with -v7."
        ) from None
    return h5py.File(file, "r")


def hdf5_entries(root: Any, source: object, matlab: bool) -> Entries:
    """The arrays of an open file, by their paths in it."""
    names: list[str] = []
    root.visit(names.append)  # which follows no link to another file
    for name in names:
        node = root[name]
        inside = name.startswith("#") or "MATLAB_sparse" in node.parent.attrs
        if not inside and (hasattr(node, "dtype") or "MATLAB_sparse" in node.attrs):
            yield name, functools.partial(_hdf5_array, node, matlab, source)
