"""Built-in problems, generated or read from files. Each module makes a `Problem`."""

from smodjax.problems import (
    blind_deconvolution,
    coded_diffraction,
    images,
    matrix_completion,
    phase_retrieval,
    regression,
)
from smodjax.problems._problem import Problem

__all__ = [
    "Problem",
    "blind_deconvolution",
    "coded_diffraction",
    "images",
    "matrix_completion",
    "phase_retrieval",
    "regression",
]
