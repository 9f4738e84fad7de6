"""Pictures, and the digits of a zipcode file."""

from typing import TYPE_CHECKING

import numpy as np

from smodjax._support import arrays, memory
from smodjax.files import _source
from smodjax.files._source import PathLike

if TYPE_CHECKING:  # importing it is slow
    from PIL import Image

_SIDE = 16
_TIFF_BITS, _TIFF_SAMPLE_FORMAT, _TIFF_SIGNED = 258, 339, 2
_TIFF_PHOTOMETRIC, _TIFF_WHITE_IS_ZERO = 262, 0


def read_zipcode(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The labels and 16 x 16 images of a zipcode file: on each line a label and 256 pixels."""
    text, rows = _source.text(path), []
    memory.require(f"The digits of {path}", 16 * text.line_count * _SIDE**2)
    for number, line in enumerate(text.lines(), 1):
        fields = line.replace(",", " ").split()
        if not fields:
            continue
        where = f"{path}, line {number}"
        if len(fields) != 1 + _SIDE**2:
            raise ValueError(f"{where}: expected a label and 256 pixels, got {len(fields)} fields.")
        try:
            row = np.array(fields, dtype=float)
        except ValueError as error:
            raise ValueError(f"{where}: {error}.") from None
        if row[0] not in range(10):
            raise ValueError(f"{where}: the label {fields[0]} is not a digit.")
        if not np.all(np.abs(row[1:]) <= 1):
            raise ValueError(f"{where}: pixels must be numbers in [-1, 1].")
        rows.append(row)
    if not rows:
        raise ValueError(f"{path} holds no digits.")
    table = np.array(rows)
    return table[:, 0].astype(int), table[:, 1:].reshape(-1, _SIDE, _SIDE)


def _range(opened: "Image.Image", grey: np.ndarray) -> tuple[float, float]:
    """Black and white in a picture of more than 8 bits."""
    tags = getattr(opened, "tag_v2", {})
    # Pillow holds 16-bit PNG and PGM files in 32-bit integers, or has done so.
    sixteen = opened.mode.startswith("I;16") or (opened.mode == "I" and opened.format != "TIFF")
    bits = tags.get(_TIFF_BITS, (16 if sixteen else 32,))[0]
    if opened.mode != "F" and bits <= 16:
        low = -(2 ** (bits - 1)) if _TIFF_SIGNED in tags.get(_TIFF_SAMPLE_FORMAT, ()) else 0
        high = low + 2**bits - 1
        # Pillow turns such a picture round only if it has 8 bits.
        return (high, low) if tags.get(_TIFF_PHOTOMETRIC) == _TIFF_WHITE_IS_ZERO else (low, high)
    if grey.min() >= 0 and grey.max() <= 1:
        return 0, 1
    return grey.min(), grey.min() + (np.ptp(grey) or 1)  # 32 bits have no range that is used


def read_picture(path: PathLike) -> np.ndarray | None:
    """The grey levels in [0, 1] of a picture laid over white, or None if the file is no picture."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    _source.first_bytes(path)
    try:
        with Image.open(path) as opened:
            picture = ImageOps.exif_transpose(opened)
            if picture.mode in ("I", "F") or picture.mode.startswith("I;16"):
                grey = arrays.real(str(path), picture)
                black, white = _range(opened, grey)
                grey = np.where(grey == picture.info.get("transparency"), white, grey)
                return (grey - black) / (white - black)
            paper = Image.new("RGBA", picture.size, "white")
            return (
                np.asarray(Image.alpha_composite(paper, picture.convert("RGBA")).convert("L")) / 255
            )
    except UnidentifiedImageError:
        return None
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}.") from None
