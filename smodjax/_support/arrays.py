"""Turning what a user or a file gives into checked NumPy arrays."""

from collections.abc import Callable

import numpy as np

from smodjax._support import checks

Convert = Callable[[str, object], np.ndarray]  # `real` or `numbers`


def numbers(name: str, value: object) -> np.ndarray:
    """`value` as a finite, nonempty array: float64, or complex128 if it has an imaginary part."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}.")
    if not array.size:
        raise ValueError(f"{name} is empty.")
    checks.finite(name, array)
    if np.iscomplexobj(array) and array.imag.any():
        return np.asarray(array, np.complex128, order="C")
    return np.asarray(array.real, np.float64, order="C")


def real(name: str, value: object) -> np.ndarray:
    """`value` as a finite, nonempty float64 array."""
    array = numbers(name, value)
    if np.iscomplexobj(array):
        raise ValueError(f"{name} must hold real numbers, got complex ones.")
    return array


def matrix(name: str, value: object, kind: Convert = real) -> np.ndarray:
    array = kind(name, value)
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix with one row per sample, got {array.shape}.")
    return array


def vector(
    name: str, value: object, of: str, shape: tuple[int, ...], axis: int, kind: Convert = real
) -> np.ndarray:
    """A row, column or flat vector as long as one axis of the matrix `of`."""
    array = kind(name, value)
    flat = array.squeeze().ndim <= 1
    if array.size != shape[axis] or not flat:
        swapped = flat and axis == 0 and array.size == shape[1]
        raise ValueError(
            f"{name} has shape {array.shape}, but {of} is {shape[0]} x {shape[1]}: {name} needs "
            f"one entry per {('row', 'column')[axis]} of {of}."
            + (f" {of} looks transposed: save it with one row per sample." if swapped else "")
        )
    return array.ravel()
