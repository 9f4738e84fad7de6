"""A sweep's `folder` and `tables`, and the `fingerprints` that a resume must match."""

from smodjax.sweeps.outcomes import FIGURES
from smodjax.sweeps.storage.folder import (
    COMPUTED,
    CONFIG,
    FORMAT_VERSION,
    PARTIAL,
    RUNS,
    Folder,
    continues,
    load_results,
    saved_settings,
)

__all__ = [
    "COMPUTED",
    "CONFIG",
    "FIGURES",
    "FORMAT_VERSION",
    "PARTIAL",
    "RUNS",
    "Folder",
    "continues",
    "load_results",
    "saved_settings",
]
