"""A file's bytes and lines, whatever its compression and encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from smodjax._support import memory

PathLike = str | os.PathLike[str]

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    "a zip archive of several files: save the table as CSV or .xlsx": (b"PK\x03\x04",),
    "in Octave's text format: save it again with -v7": (b"# Created by Octave",),
    "a Matrix Market file: save the matrix and the response in a .npz or .mat file": (
        b"%%MatrixMarket",
    ),
    "a pickle, which is never loaded: save the arrays with numpy.savez": tuple(
        bytes([0x80, protocol]) for protocol in range(2, 6)
    ),
    "an image: measure it with --problem=image or coded_diffraction": (b"\x89PNG", b"\xff\xd8\xff"),
}
_BLOCK = 2**20
# A line becomes one Python string per cell, of some 60 bytes for as few as two characters.
_BYTES_PER_CHARACTER = 30


def _sole_member(file: IO[bytes]) -> IO[bytes] | None:
    """The one file in a zip archive, unless it is an array, which makes the archive a .npz."""
    archive = zipfile.ZipFile(file)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    return archive.open(names[0]) if len(names) == 1 and not names[0].endswith(".npy") else None


@contextlib.contextmanager
def binary(path: PathLike) -> Iterator[IO[bytes]]:
    """Opens a file, through gzip, bzip2, xz or zip if its first bytes say so."""
    try:
        if stat.S_ISFIFO(os.stat(path).st_mode):
            raise ValueError(f"{path} is a pipe, and data is read twice: save it to a file first.")
        with open(path, "rb") as file:
            head = file.peek(8)
            inner = _sole_member(file) if head.startswith(b"PK\x03\x04") else None
            file.seek(0)
            for magic, decompress in _DECOMPRESSORS.items():
                inner = decompress(file) if head.startswith(magic) else inner
            with inner or file as content:
                yield content
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error) as error:
        if isinstance(error, OSError) and error.strerror:
            raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
        raise ValueError(f"Cannot read {path}, which is damaged or cut short: {error}.") from None


def first_bytes(path: PathLike) -> bytes:
    with binary(path) as file:
        return file.read(128)


@contextlib.contextmanager
def parsing(what: object) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # the parsers raise many types for a damaged file
        raise ValueError(f"Cannot read {what}: {error}") from error


class Text(NamedTuple):
    """A text file that is known to decode, with `size` characters in at most `line_count` lines."""

    path: PathLike
    encoding: str
    guessed: bool
    line_count: int
    size: int

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[str]]:
        with binary(self.path) as file, io.TextIOWrapper(file, self.encoding) as text:
            yield text

    def lines(self) -> Iterator[str]:
        with self.opened() as text:
            yield from map(unmarked, text)


def line_breaks(text: str) -> int:
    """Several times faster than `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def unmarked(text: str) -> str:
    """Without byte-order marks and DOS's end of file."""
    return text.replace("\ufeff", "").replace("\x1a", "")


def _marked_encoding(head: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return None


def _measure(path: PathLike, encoding: str) -> tuple[int, int]:
    count, size, unbroken = 1, 0, 0
    with binary(path) as file, io.TextIOWrapper(file, encoding) as text:
        while block := text.read(_BLOCK):
            if "\0" in block:
                raise ValueError(f"{path} is not text, nor a .npz, .npy, .mat or HDF5 file.")
            breaks, size = line_breaks(block), size + len(block)
            count, unbroken = count + breaks, 0 if breaks else unbroken + len(block)
            if unbroken > _BLOCK:
                memory.require(f"Line {count} of {path}", _BYTES_PER_CHARACTER * unbroken)
    return count, size


def text(path: PathLike, encoding: str | None = None) -> Text:
    """Finds a file's encoding: the one it marks, else UTF-8, else Windows' Western code page."""
    head = first_bytes(path)
    for what, magics in _OTHER_FORMATS.items():
        if head.startswith(magics):
            raise ValueError(f"{path} is {what}.")
    known = encoding or _marked_encoding(head)
    # Latin-1 decodes the five bytes that cp1252 lacks, so numbers survive any code page.
    for candidate in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            guessed = not known and candidate != "utf-8"
            return Text(path, candidate, guessed, *_measure(path, candidate))
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}: try utf-8 or cp1250.") from None
    raise ValueError(f"{path} is not {known} throughout: name its encoding with --encoding.")
