"""Named arrays: .npz, .mat and HDF5 files, and .npy files that lie side by side.

Each format lists its `Entries`, a name and a loader for each array, and an `Archive` finds among
them. MATLAB's version 7.3 is built on HDF5.
"""

import contextlib
import functools
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np

from smodjax._support import memory
from smodjax.files import _source
from smodjax.files._dataset import dense
from smodjax.files._source import PathLike

if TYPE_CHECKING:  # one is optional, and the other slow to import
    import h5py
    from scipy.sparse import sparray

_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF"
_SUFFIXES = (".npz", ".npy", ".h5", ".hdf5")
_PLAIN_TEXT = re.compile(rb"[-+.\deE\s]+|# Created by Oct")
# The array's name in A.npy, X_train.npy or train-y.npy.
_ROLE = re.compile(r"(?<![^\W_])(x_true|y_true|opt[xy]|masks|[abuvxy])(?![^\W_])", re.IGNORECASE)
_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")  # of MATLAB

Stored: TypeAlias = "np.ndarray | sparray"
Entries = Iterator[tuple[str, Callable[[], Stored]]]


def holds_arrays(path: PathLike) -> bool:
    """Whether `path` is a file or folder of arrays, as opposed to text or an image."""
    suffix = Path(path).suffix.lower()
    if os.path.isdir(path) or suffix in _SUFFIXES:
        return True
    with _source.binary(path) as file:
        head = file.read(16)
        if suffix == ".mat":  # version 4 has no mark, and `save -ascii` writes a table
            return not _PLAIN_TEXT.fullmatch(head)
        if head.startswith(b"PK\x03\x04"):
            return any(name.endswith(".npy") for name in zipfile.ZipFile(file).namelist())
    return head.startswith((_NPY, _HDF5, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"))


def _npy(file: IO[bytes], name: str, source: object) -> np.ndarray:
    formats = np.lib.format
    readers = formats.read_array_header_1_0, formats.read_array_header_2_0
    shape, _, dtype = readers[formats.read_magic(file) != (1, 0)](file)
    if dtype.hasobject:
        raise ValueError(f"{name} holds Python objects, which are never unpickled.")
    memory.require(f"{name} {shape} in {source}", (8 + dtype.itemsize) * math.prod(shape))
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_npy(path: PathLike) -> np.ndarray:
    with _source.binary(path) as file, _source.parsing(path):
        return _npy(file, "the file", path)


def is_npy(path: PathLike) -> bool:
    return not os.path.isdir(path) and _source.first_bytes(path).startswith(_NPY)


def is_named(path: PathLike) -> bool:
    """Whether the name of a .npy file says which array it is."""
    return bool(_ROLE.search(Path(path).name))


def _npz_entries(file: IO[bytes], source: object) -> Entries:
    archive = zipfile.ZipFile(file)

    def load(entry: str) -> np.ndarray:
        with archive.open(entry) as member:
            return _npy(member, entry.removesuffix(".npy"), source)

    return ((e.removesuffix(".npy"), functools.partial(load, e)) for e in archive.namelist())


def _npy_entries(path: Path) -> Entries:
    """The .npy files of a folder, or those whose names differ from `path` only in the array's."""
    if path.is_dir():
        names = {other.stem: other for other in sorted(path.glob("*.npy"))}
    else:
        roles = ((_ROLE.search(other.name), other) for other in sorted(path.parent.iterdir()))
        family = _ROLE.split(path.name, maxsplit=1)[::2]
        names = {
            role[0]: other
            for role, other in roles
            if role and _ROLE.split(other.name, maxsplit=1)[::2] == family
        }
        # Of A.npy and X.npy, or b.npy and y.npy, the one that was asked for.
        asked = next((name for name in names if names[name].name == path.name), "")
        rivals = next((set(group) for group in ("AaXx", "bByY") if asked in set(group)), set())
        names = {name: other for name, other in names.items() if name not in rivals - {asked}}
    return ((name, functools.partial(read_npy, other)) for name, other in names.items())


def _matlab_entries(file: IO[bytes], source: object) -> Entries:
    """The variables of a MATLAB file up to version 7, and its structs' fields as struct/field."""
    import scipy.io

    def load(name: str, size: int) -> Stored:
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


def _hdf5_array(node: "h5py.Dataset | h5py.Group", matlab: bool, source: object) -> Stored:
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


def _open_hdf5(file: IO[bytes], source: object) -> "h5py.File":
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{source} is a MATLAB 7.3 or HDF5 file, which needs h5py: install smodjax's hdf5 "
            "extra (pip install 'smodjax[hdf5]'), or save the file again with -v7."
        ) from None
    return h5py.File(file, "r")


def _hdf5_entries(root: "h5py.File", source: object, matlab: bool) -> Entries:
    """The arrays of an open file, by their paths in it."""
    names: list[str] = []
    root.visit(names.append)  # which follows no link to another file
    for name in names:
        node = root[name]
        inside = name.startswith("#") or "MATLAB_sparse" in node.parent.attrs
        if not inside and (hasattr(node, "dtype") or "MATLAB_sparse" in node.attrs):
            yield name, functools.partial(_hdf5_array, node, matlab, source)


class Archive:
    """The arrays of an open file, each read when it is asked for."""

    def __init__(self, path: PathLike, entries: Entries, loose: bool = False) -> None:
        self._path, self._loose = path, loose
        with _source.parsing(path):
            self._loaders = dict(entries)

    def find(self, *names: str) -> str | None:
        """The first of `names` that is there, loose or in one struct, and else in another case."""
        for spelling in (str, str.lower):
            for name in names:
                found = [
                    entry
                    for entry in self._loaders
                    if spelling(name) in (spelling(entry), spelling(entry.rpartition("/")[2]))
                ]
                found = [entry for entry in found if "/" not in entry] or found
                if len(found) > 1:
                    raise ValueError(f"{self._path} holds {' and '.join(found)}: keep only one.")
                if found:
                    return found[0]
        return None

    def read(self, entry: str, sparse: bool = False) -> Stored:
        with contextlib.nullcontext() if self._loose else _source.parsing(self._path):
            value = self._loaders[entry]()
        return value if sparse else dense(f"{entry} in {self._path}", value)

    def lacks(self, wanted: str) -> ValueError:
        found = ", ".join(sorted(self._loaders)) or "no arrays"
        if self._loose:
            return ValueError(
                f"{self._path} has no .npy file for {wanted} with it. Found: {found}. Name a "
                "matrix and its response as --data=A.npy,b.npy."
            )
        return ValueError(f"{self._path} has no array {wanted}. It holds: {found}.")


@contextlib.contextmanager
def archive(path: PathLike) -> Iterator[Archive]:
    """Opens a file, whose format is told by its content."""
    if os.path.isdir(path) or is_npy(path):
        yield Archive(path, _npy_entries(Path(path)), loose=True)
        return
    with _source.binary(path) as file, contextlib.ExitStack() as stack:
        head = file.read(16)
        file.seek(0)
        if head.startswith((b"MATLAB 7.3", _HDF5)):
            with _source.parsing(path):
                root = stack.enter_context(_open_hdf5(file, path))
            entries = _hdf5_entries(root, path, matlab=head.startswith(b"MATLAB"))
        elif head.startswith(b"PK"):
            with _source.parsing(path):
                entries = _npz_entries(file, path)
        elif head.startswith(b"MATLAB") or Path(path).suffix.lower() == ".mat":
            entries = _matlab_entries(file, path)
        else:
            raise ValueError(f"{path} is not a .npz, .npy, .mat or HDF5 file.")
        yield Archive(path, entries)


def read_arrays(
    path: PathLike, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The named arrays of a .npz, .mat or HDF5 file, or of a folder of .npy files, as stored."""
    with archive(path) as arrays:
        entries = {name: arrays.find(name) for name in (*required, *optional)}
        if missing := [name for name in required if entries[name] is None]:
            raise arrays.lacks(" or ".join(missing))
        return {name: arrays.read(entry) for name, entry in entries.items() if entry}
